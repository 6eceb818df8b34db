"""Two rounds in which some clients have swapped their requests must look the same to all others.

In the simulation a client's processor and disk take no time in proportion to its work. So this shows that the
protocol tells nothing, and not that a client's speed tells nothing.
"""

import contextlib
import dataclasses
import random

import pytest

from hushcast.client.connection import connect
from hushcast.client.curious.traffic import probe_repairs
from hushcast.client.receiving.receiver import Receiver
from hushcast.observer import Observer
from tests.simulation import transcripts
from tests.simulation.world import MBIT, Client, Fault, Kind, Scenario, simulate


class CuriousTicket(Observer):
    """Asks for a file and for repair of all others' blocks, and keeps all that only it is told."""

    def __init__(self):
        self.told = []

    async def play(self, download):
        async with connect(download.ticket) as connection:
            (wanted,) = [entry for entry in await connection.browse() if entry.name in download.names]
            receive = connection.channel.receive

            async def keeping():
                self.told.append(message := await receive())
                return message

            connection.channel.receive = keeping
            group = connection.welcome.group, connection.welcome.port, connection.interface()
            with contextlib.closing(Receiver(*group)) as receiver:
                traffic = await probe_repairs(connection, wanted, receiver)
        own_end = traffic.own_span[1] // traffic.layout.block_bytes
        self.others_ends = set(traffic.end_blocks) - {own_end, traffic.layout.blocks - 1}

    def view(self):
        """It may learn where its own rows lie. Their keys and the round's id are random."""
        (grant,) = self.told
        return grant.datagram_bytes, grant.stream_bytes, grant.report_ms, grant.stay, self.others_ends


def random_worlds(seed, **changes):
    """Two scenarios. Their last client is the curious one, and all others have passed their requests on."""
    rng = random.Random(seed)
    count = rng.randint(2, 4)
    sizes = {f"file-{number}": round(20_000 * 200 ** rng.random()) for number in range(count + 1)}
    sizes["file-0"] += 3_000_000
    needs = [((name,), ()) for name in sizes]
    if count > 2 and rng.random() < 0.5:  # two are coded together, unless each is a cohort by itself
        needs[:2] = [(("file-0",), ("file-1",)), (("file-1",), ("file-0",))]
    clients = [
        Client(
            ticket=f"ticket-{number}",
            starts_at=0.2 + 0.05 * number,
            window=rng.choice([184, 3640]),
            **changes,
        )
        for number in range(count + 1)
    ]
    lossy = rng.sample(range(count), rng.randint(0, count))
    faults = [Fault(Kind.LOSS, (number,), 0, 100, rng.choice([0.01, 0.05])) for number in lossy]
    settings = {"min_clients": count + 1, "cohort": 1 + (count > 2), "pad": rng.random() < 0.3}
    settings["rate"] = rng.choice([None, 80e6])
    first = Scenario(sizes, clients, faults, 100 * MBIT, settings, seed=seed)
    shift = rng.randrange(1, count)
    for order in (needs, [*needs[shift:count], *needs[:shift], needs[count]]):
        yield dataclasses.replace(
            first,
            clients=[
                each._replace(wants=wants, has=has) for each, (wants, has) in zip(clients, order, strict=True)
            ],
        )


def observe(scenario, scratch):
    """What a listener records, by host and kind, and what the curious ticket is told."""
    ticket, record = CuriousTicket(), []
    scenario.clients[-1] = scenario.clients[-1]._replace(plays=ticket.play)
    assert len(simulate(scenario, scratch, 30, record)) == len(scenario.clients)
    return transcripts.transcript(record), ticket.view()


def differences(seed, scratch, **changes):
    """Which of the records differ between the two worlds."""
    (one, one_view), (other, other_view) = (
        observe(world, scratch / str(number)) for number, world in enumerate(random_worlds(seed, **changes))
    )
    return transcripts.differences(one, other) | ({"the ticket's view"} if one_view != other_view else set())


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(each, marks=pytest.mark.slow) for each in range(2, 80))]
)
def test_neither_a_listener_nor_a_ticket_can_tell_the_two_worlds_apart(seed, tmp_path):
    assert differences(seed, tmp_path) == set()


def test_they_can_if_the_clients_leave_early(tmp_path):
    assert "leaves" in {kind for _, kind in differences(0, tmp_path, leave_early=True)}


@pytest.mark.slow
def test_a_ticket_is_refused_no_repair_even_then(tmp_path):
    for seed in range(3):
        world, _ = random_worlds(seed, leave_early=True)
        *_, others_ends = observe(world, tmp_path / str(seed))[1]
        assert others_ends == set()
