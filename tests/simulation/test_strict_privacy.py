"""With strict privacy, two rounds of the same members and padded length look the same to all but the server.

Hashing, planning and decoding take time here, during which the machine does nothing else.
"""

import asyncio
import dataclasses
import random
from unittest import mock

import numpy as np
import pytest

from hushcast.client import legacy
from hushcast.client.connection import connect
from hushcast.client.receiving.decoder import Decoder
from hushcast.coding import gf2
from hushcast.content.hashes import HashCache
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.channel import Channel
from hushcast.protocol.features import ServerFeatures
from hushcast.protocol.limits import DATAGRAM_BYTES
from hushcast.protocol.messages import Request, Want
from hushcast.server.connections import request_decoder
from hushcast.server.planning import shuffle
from hushcast.server.planning.defences import padded
from tests.simulation import transcripts
from tests.simulation.virtual_time import current_host
from tests.simulation.world import MBIT, Client, Fault, Kind, Scenario, simulate

_COALITION = 2
_OWN_BYTES = 300_000  # that each of its members wants
_SMALL_FILES = 200


class Liar:
    """Claims to have all other files, asks to be served alone, and keeps its grant."""

    async def play(self, download):
        async with connect(download.ticket) as connection:
            entries = await connection.browse()
            (wanted,) = [entry for entry in entries if entry.name in download.names]
            claims = to_bitmap([entry.id for entry in entries if entry is not wanted])
            request = Request((Want(wanted.id, 0, wanted.size),), claims, 1500, alone=True)
            self.grant = await connection.request(request)
            connection.confirm(intact=False)


def pooled_view(grants):
    """Keys and scattered slots are random. But slots that lie side by side show how many come before them."""
    view = []
    for grant in grants:
        slots = gf2.ones(int.from_bytes(grant.share.slots, "little"))
        place = slots[0] if slots[-1] - slots[0] < len(slots) else None
        lengths = [row.length for row in (*grant.rows, grant.share.table, grant.share.row)]
        view.append((grant.datagram_bytes, grant.stream_bytes, grant.report_ms, lengths, len(slots), place))
    return view


def _blocks(sizes, everyone, pad):
    """The round's length, if the clients want these files. Each one's table takes a slot."""
    rows = [sum(sizes[name] for name in wants) for wants, *_ in everyone] + [_OWN_BYTES] * _COALITION
    with mock.patch.object(shuffle, "padded", pad):
        return shuffle._padded_layout(rows + [1] * len(rows), DATAGRAM_BYTES).layout.blocks


def _random_needs(sizes, clients, rng):
    """For each client: the files that it wants, those that it has, and those of which it has a version."""
    large = [name for name in sizes if name.startswith("large")]
    small = [name for name in sizes if name.startswith("small")]
    everyone = []
    for _ in range(clients):
        wants = rng.sample(large, rng.randint(0, 3)) + rng.sample(small, rng.choice([1, 5, _SMALL_FILES]))
        has = [name for name in large if name not in wants and rng.random() < 0.3]
        older = [name for name in wants if name in large and rng.random() < 0.5]
        everyone.append((wants, has, older))
    return everyone


def random_worlds(seed):
    """Two scenarios, each with its clients' older versions. The last clients are the coalition's."""
    rng = random.Random(seed)
    count = rng.randint(2, 4)
    sizes = {f"large-{number}": round(100_000 * 1.5 ** (number + rng.random())) for number in range(10)}
    sizes |= {f"small-{number}": rng.randint(300, 2000) for number in range(_SMALL_FILES)}
    sizes |= {f"own-{number}": _OWN_BYTES for number in range(_COALITION)}
    by_length = {}
    while True:  # until two draws differ in their length, and only before it is padded
        needs = _random_needs(sizes, count, rng)
        alike = by_length.setdefault(_blocks(sizes, needs, padded), {})
        alike[_blocks(sizes, needs, int)] = needs
        if len(alike) == 2:
            break
    machines = [
        Client(ticket=f"ticket-{number}", starts_at=0.2 + 0.05 * number, window=rng.choice([184, 3640]))
        for number in range(count + _COALITION)
    ]
    lossy = rng.sample(range(count), rng.randint(0, count))
    faults = [Fault(Kind.LOSS, (number,), 0, 100, rng.choice([0.01, 0.05, 1])) for number in lossy]
    settings = {"strict_privacy": True, "rate": rng.choice([None, 80e6])}
    first = Scenario(sizes, machines, faults, 100 * MBIT, settings, seed=seed)
    for needs in alike.values():
        clients = [
            each._replace(wants=(*wants, *has), has=tuple(has))
            for each, (wants, has, _) in zip(machines, needs, strict=False)
        ]
        clients += (each._replace(wants=(f"own-{number}",)) for number, each in enumerate(machines[count:]))
        yield dataclasses.replace(first, clients=clients), [older for *_, older in needs]


def _slow(owner, name, seconds_for):
    function = getattr(owner, name)

    def slowly(*arguments, **keywords):
        host = current_host.get()
        host.paused_until = max(host.paused_until, asyncio.get_running_loop().time()) + seconds_for(
            *arguments
        )
        return function(*arguments, **keywords)

    return mock.patch.object(owner, name, slowly)


def observe(scenario, older_versions, scratch):
    """A listener's transcript, and what the coalition is told."""
    for number, names in enumerate(older_versions):
        (folder := scratch / f"client-{number}").mkdir(parents=True)
        for name in names:
            (folder / name).write_bytes(random.Random(name).randbytes(scenario.sizes[name]))
    liars = [Liar() for _ in range(_COALITION)]
    scenario.clients[-_COALITION:] = [
        each._replace(plays=liar.play)
        for each, liar in zip(scenario.clients[-_COALITION:], liars, strict=True)
    ]
    record = []
    with (
        _slow(HashCache, "hash_files", lambda _, files, *__: sum(each.size for each in files.values()) / 1e9),
        _slow(Decoder, "accept", lambda *_: 0.001),
        _slow(request_decoder, "check_request", lambda request, *_: len(request.wants) * 1e-4),
        _slow(legacy, "shortest_readable_form", lambda request, _: len(request.wants) * 1e-4),
        _slow(shuffle, "write_table", lambda rows: len(rows[0].extents) * 1e-4),
    ):
        assert len(simulate(scenario, scratch, 60, record)) == len(scenario.clients)
    return transcripts.transcript(record), pooled_view(liar.grant for liar in liars)


def differences(seed, scratch):
    (one, one_view), (other, other_view) = (
        observe(*world, scratch / str(number)) for number, world in enumerate(list(random_worlds(seed)))
    )
    return transcripts.differences(one, other) | (
        {"the coalition's view"} if one_view != other_view else set()
    )


@pytest.mark.parametrize("seed", [0, *(pytest.param(each, marks=pytest.mark.slow) for each in range(1, 16))])
def test_neither_a_listener_nor_a_coalition_can_tell_the_two_worlds_apart(seed, tmp_path):
    assert differences(seed, tmp_path) == set()


async def _not_hidden(*_):
    pass


def _close_only_at_the_end():
    close, seen = Channel.close, set()

    async def at_second_call(channel):
        if channel in seen or current_host.get().name == "server":
            await close(channel)
        seen.add(channel)

    return at_second_call


SWITCHED_OFF = {
    "padding the round": ("hushcast.server.planning.shuffle.padded", int),
    "shuffling": ("hushcast.server.planning.shuffle.random_order", lambda count, _: np.arange(count)),
    "padding grants": ("hushcast.server.rounds.grants._pad_to", lambda *_: None),
    "padding requests": ("hushcast.client.fetching._LONGEST_WANT_BYTES", 0),
    "no chunk lists": (
        "hushcast.server.service.ServerFeatures",
        lambda **_: ServerFeatures(strict_privacy=True),
    ),
    "a set time for decoding": ("hushcast.server.connections.session.hide_time_since", _not_hidden),
    "a set time for planning": ("hushcast.server.rounds.feeder.hide_time_since", _not_hidden),
    "a set time for asking": ("hushcast.client.connection.hide_time_since", _not_hidden),
    "closing before decoding": ("hushcast.protocol.channel.Channel.close", _close_only_at_the_end()),
}


@pytest.mark.slow
@pytest.mark.parametrize("protection", SWITCHED_OFF)
def test_they_can_without_any_one_of_the_protections(protection, tmp_path):
    with mock.patch(*SWITCHED_OFF[protection]):
        assert any(differences(seed, tmp_path / str(seed)) for seed in range(4))
