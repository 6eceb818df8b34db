"""Opponents at real rounds: TLS, multicast and a socket of their own."""

import asyncio
import random

import msgspec
import pytest

from hushcast.client.curious.findings import Findings
from hushcast.client.download import Download
from hushcast.errors import InputError
from hushcast.lab.audit import measure, wire_bytes
from hushcast.lab.codebook import Codebook
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.scoring import Truth, score
from hushcast.lab.snooping import Opponent, Scene, rules, snoop, watch_round
from hushcast.lab.workloads import make_library, stock_all
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.settings import Settings
from tests.client.curious.rounds import PAPER, needs
from tests.support import local_server

# Nothing repairs what only the wiretap drops, so these rounds stay within the smallest usual buffer.
SIZE = 8000
PAIRS = needs("a:b", "c:d", "b:a", "d:c", "e:f", "f:e")


def run_trial(library, clients, scratch, opponent, **options):
    settings = Settings(**options)
    return watch_round(
        Scene(library, clients, scratch), opponent, settings, Codebook([settings.k], 0), rules()
    )


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", dict.fromkeys("abcdefg", SIZE))


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("mode", ["conventional", "clear", "sealed"])
async def test_the_opponent_recovers_every_row_unless_they_are_sealed(tmp_path, mode, k):
    sizes, clients = Workload(clients=12, files=16, size=SIZE).draw(random.Random(k))
    library = make_library(tmp_path / "library", sizes)
    trial = await run_trial(library, clients, tmp_path, Opponent(), mode=mode, k=k)
    assert trial.report.delivered == 12 and trial.score.false_claims == 0
    assert all(heard.all() for _, heard in trial.view.stream.blocks.values())
    if mode == "sealed":
        granted = [row.position for row in trial.view.participations[0].grant.rows]
        assert [row.position for row in trial.findings.rows] == sorted(granted)
        assert 1 <= trial.score.rows_recovered == len(granted) <= k < trial.report.T_k
    else:
        assert trial.score.rows_recovered == trial.report.T_k
        assert (trial.score.requests_exposed, trial.score.files_ruled_out) == (11, 4)


async def test_the_opponent_hears_out_a_round_that_goes_on_after_its_row(tmp_path):
    library = make_library(tmp_path / "library", {"a": 1000, "b": 1_500_000, "c": 700_000})
    trial = await run_trial(
        library, needs("a:", "b:", "c:"), tmp_path, Opponent(), mode="clear", rate="20mbit"
    )
    assert trial.findings.wanted == ("b", "c")


@pytest.mark.parametrize(
    ("mode", "public", "rows"),
    [("clear", True, 3), ("conventional", True, 3), ("clear", False, 0), ("sealed", True, 0)],
)
async def test_a_listener_without_a_ticket(library, tmp_path, mode, public, rows):
    trial = await run_trial(library, PAIRS, tmp_path, Opponent("listener", public=public), mode=mode)
    assert trial.view.stream.layout.stream_bytes >= 3 * SIZE and not trial.view.participations
    assert (trial.score.rows_recovered, trial.score.requests_exposed) == (rows, 2 * rows)
    assert trial.score.false_claims == 0


async def test_a_coalition_learns_its_members_rows_and_no_others(library, tmp_path):
    trial = await run_trial(library, PAIRS, tmp_path, Opponent("coalition", 2))
    assert (trial.score.rows_recovered, trial.report.T_k) == (2, 3)
    assert (trial.findings.wanted, trial.score.false_claims) == (("b", "d"), 0)


async def test_a_liar_is_put_into_rows_that_an_honest_client_is_not(library, tmp_path):
    clients = needs("a:b", "c:a", "d:b", "e:")
    honest = await run_trial(library, clients, tmp_path / "honest", Opponent(), k=1)
    liar = await run_trial(library, clients, tmp_path / "liar", Opponent("liar", 2), k=1)
    assert honest.findings.wanted == ()
    # Asking for a and b, it is paired with whoever has one of them. The client with nothing is safe.
    assert (liar.findings.wanted, liar.score.false_claims) == (("c", "d"), 0)
    assert liar.report.delivered == 3


async def test_where_it_cannot_join_the_group_it_still_has_its_grant(library, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("no multicast here")

    monkeypatch.setattr("hushcast.client.curious.opponents.Receiver", refuse)
    trial = await run_trial(library, PAPER, tmp_path, Opponent(), mode="clear")
    assert (trial.score.rows_recovered, trial.findings.wanted, trial.findings.unwanted) == (1, ("c",), ())


async def test_the_opponent_runs_on_its_own_and_is_scored_from_json(library, tmp_path):
    folders = stock_all(library, PAPER, tmp_path)
    async with local_server(library, tmp_path / "state", min_clients=4, mode="clear") as local:
        curious, *others = (
            Download(each.wants, folder, parse_ticket(local.ticket))
            for each, folder in zip(PAPER, folders, strict=True)
        )
        (findings, delivery), *_ = await asyncio.gather(
            snoop(curious, library, rules()), *(each.run() for each in others)
        )
        with pytest.raises(InputError, match="want a file that they lack"):
            await snoop(curious, None, rules())
    assert [file.status for file in delivery.files] == ["delivered"]
    sent = msgspec.json.decode(msgspec.json.encode(findings), type=Findings)
    assert sent == findings
    result = score(sent, Truth(list("abcdefg"), PAPER[1:]))
    assert (result.rows_recovered, result.requests_exposed, result.files_ruled_out) == (2, 3, 3)


@pytest.mark.slow
async def test_the_wire_is_within_5_percent_of_the_formula():
    workload = Workload(clients=16, files=16, has=0.5, size=2_000_000)
    # The formula is for a link without loss. At this rate no socket overflows, even on a busy machine.
    line = await measure(Experiment(workload, [2], 0), Opponent(public=False), Settings(k=2, rate="60mbit"))
    n, k, m, F = 16, 2, 16, 8 * 2_000_000
    assert line["formula_bits"] == {"C": line["T_conventional"] * (F + m), "C_k": n * k * m + line["T_k"] * F}
    assert line["T_k"] < n
    assert 1 < 8 * wire_bytes(line) / line["formula_bits"]["C_k"] < 1.05
