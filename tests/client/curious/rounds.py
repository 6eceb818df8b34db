"""Rounds that the real planner and encoder make, handed to the curious client without a socket."""

import hashlib
import random
import threading
import time

import numpy as np

from hushcast.client.curious.inference import infer
from hushcast.client.curious.recording import Recording
from hushcast.client.curious.view import Participation, View
from hushcast.content.scanning import scan
from hushcast.lab.scoring import Truth, named_rows, score
from hushcast.lab.snooping import rules
from hushcast.lab.workloads import Needs
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Request, Want
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings
from tests.protocol.blocks import build

DATAGRAM = 1472


def needs(*clients):
    """From texts like "a:bc", for a client that wants a and has b and c."""
    return [Needs(*map(tuple, client.split(":"))) for client in clients]


def noise(**sizes):
    rng = random.Random(0)
    return {name: rng.randbytes(size) for name, size in sizes.items()}


def equal(names, size=5000):
    return noise(**dict.fromkeys(names, size))


PAPER = needs("d:c", "c:d", "a:b", "b:a")  # the paper's example, with its curious client first


class Round:
    def __init__(self, folder, files, clients, seed=0, **options):
        for name, data in files.items():
            (folder / name).write_bytes(data)
        self.clients, self.settings = clients, Settings(**options)
        self.number = {name: file for file, name in enumerate(files)}
        self.catalogue = {
            self.number[name]: Entry(self.number[name], name, len(data), 0, False, sha256(data))
            for name, data in files.items()
        }
        found = scan(folder, threading.Event()).files
        self.sources = {self.number[name]: found[name] for name in files}
        sizes = {file: entry.size for file, entry in self.catalogue.items()}
        requests = [
            Request(
                tuple(Want(file, 0, sizes[file]) for file in self.ids(each.wants)),
                to_bitmap(list(self.ids(each.has))),
                1500,
            )
            for each in clients
        ]
        budget = Budget(0, time.monotonic, lambda: False)
        self.broadcast = Planner(self.settings, random.Random(seed)).plan(requests, sizes, DATAGRAM, budget)
        self.rows = self.broadcast.coded_rows

    def ids(self, names):
        return frozenset(self.number[name] for name in names)

    def view(self, participations=1, public=True, lost=lambda block, count: np.zeros(count, bool)):
        layout, encoder = self.broadcast.layout, Encoder(self.broadcast, self.sources)
        recording = Recording(DATAGRAM, None)
        for block in range(layout.blocks):
            batch = build(self.broadcast.round, 1, block, 0, encoder.block(block))
            recording.add(batch[~lost(block, len(batch))])
        taken = tuple(
            Participation(self.ids(each.wants), self.ids(each.has), self.broadcast.grant(client, 15, False))
            for client, each in enumerate(self.clients[:participations])
        )
        own = {file for participation in taken for file in participation.wants | participation.claims}
        files = {file: source for file, source in self.sources.items() if public or file in own}
        return View(self.catalogue, taken, recording.stream(layout if participations else None), files)

    def attack(self, participations=1, **options):
        """The findings and their score. Whatever else a test checks, it may claim nothing false."""
        findings = infer(self.view(participations, **options), rules(self.settings.decoys, self.settings.pad))
        rows = named_rows(self.rows, list(self.catalogue.values()))
        result = score(findings, Truth(list(self.number), self.clients[participations:], rows))
        assert result.false_claims == 0
        return findings, result


def sha256(data):
    return hashlib.sha256(data).hexdigest()
