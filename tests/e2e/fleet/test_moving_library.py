"""Releases are switched and folders are moved while the server scans. No success may be untrue."""

import itertools
import os
import random
import re
import shutil
import threading

import pytest

import hushcast
from hushcast.content import scanning
from hushcast.server.library import scanner
from tests.client.folders import write_files
from tests.e2e.fleet.trees import described
from tests.support import local_server

SHELVES = "abcd"


def state_of(top):
    return {name: data for name, (_, _, data) in described(top.resolve()).items()}


class Operator:
    """Changes a library, which is behind a link, in atomic steps. It notes each state that results."""

    def __init__(self, top, rng):
        self.top, self.library, self.rng = top, top / "library", rng
        self.numbers = itertools.count()
        self.states, self.moves_left, self.lock = [], 0, threading.Lock()
        write_files(top / "tree", {f"{shelf}/fixed": shelf.encode() for shelf in SHELVES})
        write_files(top / "tree", {"a/box/inner/x": b"x", "b/loose": b"loose"})
        self.library.symlink_to("tree")
        self.add_release()

    def rename(self, old, new):
        old.rename(new)
        self.states.append(state_of(self.library))

    def point(self, link, target):
        (self.top / "link").symlink_to(target)
        self.rename(self.top / "link", link)

    def add_release(self):
        name = f"{self.rng.choice(SHELVES)}/v{next(self.numbers)}"
        write_files(self.top / "new", {"app": name.encode(), "lib/core": name.encode()[::-1]})
        self.rename(self.top / "new", self.library / name)
        self.point(self.library / "current", name)

    def switch_release(self):
        old = (self.library / "current").resolve()
        self.add_release()
        self.rename(old, self.top / "old")
        shutil.rmtree(self.top / "old")

    def switch_library(self):
        old = self.library.resolve()
        self.point(self.library, shutil.copytree(old, self.top / f"tree{next(self.numbers)}", symlinks=True))
        shutil.rmtree(old)

    def move(self):
        (path,) = self.library.glob(self.rng.choice(["*/box", "*/loose"]))
        others = [shelf for shelf in SHELVES if shelf != path.parent.name]
        self.rename(path, self.library / self.rng.choice(others) / path.name)

    def act(self):
        self.rng.choice([self.move] * 4 + [self.switch_release] * 3 + [self.switch_library])()

    def meddle_with_scans(self, monkeypatch):
        open_folder = scanning._open_folder

        def meddling(root, folder):
            with self.lock:
                if "/tree" in root and self.moves_left and self.rng.random() < 0.5:
                    self.moves_left -= 1
                    self.act()
            return open_folder(root, folder)

        monkeypatch.setattr(scanning, "_open_folder", meddling)


async def untrue_successes(top, monkeypatch, seed, is_polled, steps=25):
    rng, untrue, successes = random.Random(seed), [], 0
    if is_polled:
        monkeypatch.setattr(scanner, "_REMOTE_SYSTEMS", re.compile(""))
    operator = Operator(top, rng)
    operator.meddle_with_scans(monkeypatch)
    async with local_server(operator.library, top / "state", max_wait=0) as local:
        for step in range(steps):
            with operator.lock:
                operator.act()
                if rng.random() < 0.5:
                    os.utime(operator.library)  # so that everything is scanned
                del operator.states[:-1]
                operator.moves_left = rng.choice([1, 1, 2, 3, 40])
            try:
                await hushcast.sync(into=top / "into", ticket=local.ticket, delete=True)
            except (hushcast.SyncError, hushcast.RefusedError):
                continue
            successes += 1
            with operator.lock:
                if state_of(top / "into") not in operator.states:
                    untrue.append(step)
        with operator.lock:
            operator.moves_left = 0
        await hushcast.sync(into=top / "into", ticket=local.ticket, delete=True)
    assert successes > steps / 2
    assert untrue or state_of(top / "into") == state_of(operator.library)
    return untrue


@pytest.mark.parametrize("is_polled", [False, True])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
async def test_the_copy_is_always_one_state_of_the_library(tmp_path, monkeypatch, seed, is_polled):
    assert await untrue_successes(tmp_path, monkeypatch, seed, is_polled) == []


@pytest.mark.slow
async def test_it_is_not_if_one_scan_is_believed(tmp_path, monkeypatch):
    monkeypatch.setattr(scanner, "_MOST_SCANS_TO_AGREE", 1)
    monkeypatch.setattr(scanner.ScanDiff, "disagreements", lambda *_: set())
    assert await untrue_successes(tmp_path, monkeypatch, 0, is_polled=True, steps=60)
