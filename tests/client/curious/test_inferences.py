"""Each inference, where it must succeed and where it must not."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast.client.curious.findings import Findings, FoundRow
from hushcast.client.curious.recording import Recording
from hushcast.client.curious.solving import Solver
from hushcast.lab.scoring import Truth, score
from hushcast.lab.workloads import Needs, random_needs
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import MODES
from hushcast.protocol.repair import repair_symbols
from tests.client.curious.rounds import DATAGRAM, PAPER, Round, equal, needs, noise
from tests.protocol.blocks import build


def origins(findings):
    return sorted(row.origin for row in findings.rows)


def xor(one, other):
    return bytes(a ^ b for a, b in zip(one, other, strict=True))


def test_headers_give_what_the_paper_says_they_do(tmp_path):
    findings, _ = Round(tmp_path, equal("abcde"), PAPER, mode="conventional").attack(public=False)
    assert origins(findings) == ["headers", "headers"]
    assert (findings.wanted, findings.unwanted) == (("a", "b", "c"), ("e",))
    assert findings.held == ("a", "b", "d")
    assert {("a", "b"), ("b", "a")} <= set(findings.links)


def test_a_sealed_round_gives_a_client_only_its_grant(tmp_path):
    findings, result = Round(tmp_path, equal("abcde"), PAPER).attack()
    assert origins(findings) == ["grant"]
    assert (findings.wanted, findings.unwanted, findings.held) == (("c",), (), ("d",))
    assert (findings.links, result.precision, result.recall) == ((("c", "d"),), 1, 1 / 3)


@pytest.mark.parametrize(("mode", "solved"), [("clear", 2), ("sealed", 0)])
def test_sealing_and_not_the_hidden_bounds_is_what_stops_the_solver(tmp_path, mode, solved):
    played = Round(tmp_path, equal("abcde"), PAPER, mode=mode)
    view = played.view()
    payloads = {row.position: view.stream.payload(row) for row in played.rows}
    assert len(Solver(view.files, False).solve(payloads)) == solved


def test_the_library_solves_a_clear_round(tmp_path):
    findings, result = Round(tmp_path, equal("abcde"), PAPER, mode="clear").attack()
    assert origins(findings) == ["grant", "payload"]
    assert (result.rows_recovered, result.requests_exposed, findings.unwanted) == (2, 3, ("e",))


def test_without_the_library_a_row_of_unknown_files_stays_shut(tmp_path):
    findings, _ = Round(tmp_path, equal("abcde"), PAPER, mode="clear").attack(public=False)
    assert origins(findings) == ["grant"]
    assert (findings.wanted, findings.unwanted) == (("c",), ())


@pytest.mark.parametrize("has", ["ab", "a"], ids=["by solving", "by the catalogue's hash"])
def test_the_opponents_own_files_open_a_row_but_prove_nothing(tmp_path, has):
    played = Round(tmp_path, equal("abcde"), needs(f"d:{has}", "a:b", "b:a"), mode="clear")
    findings, result = played.attack(public=False)
    assert (result.rows_recovered, findings.suspected, findings.wanted) == (2, ("a", "b"), ())


@pytest.mark.parametrize("options", [{}, {"pad": True}, {"decoys": 2}, {"decoys": 1, "pad": True}])
def test_the_opponent_follows_files_through_stretches_messages_and_blocks(tmp_path, options):
    rng = random.Random(3)
    sizes = {f"f{index}": rng.randrange(20_000, 400_000) for index in range(18)}
    names = list(sizes)
    clients = [
        Needs(
            tuple(names[3 * c : 3 * c + 3]),
            tuple(n for i, n in enumerate(names) if i // 3 != c and (i // 3 + c) % 4),
        )
        for c in range(5)
    ]
    played = Round(tmp_path, noise(**sizes), clients, mode="clear", **options)
    assert played.broadcast.layout.blocks > 1
    assert any(extent.at for row in played.rows for extent in row.extents)
    assert any(extent.offset for row in played.rows for extent in row.extents)
    _, result = played.attack()
    assert result.rows_recovered == len(played.rows)
    assert result.recall == 1 or "decoys" in options


def test_files_that_begin_alike_or_hold_zeros_are_told_apart(tmp_path):
    files = {name: b"header" * 2000 + bytes(40) + data + bytes(13) for name, data in equal("abcde").items()}
    _, result = Round(tmp_path, files, PAPER, mode="clear").attack()
    assert (result.rows_recovered, result.requests_exposed) == (2, 3)


A, B, C = equal("abc").values()


@pytest.mark.parametrize(
    ("files", "wants"),
    [
        ({"x": xor(A, B), "a": A, "b": B}, ["a:b", "b:a"]),
        ({"x": A + B, "a": A, "b": B}, ["ab:"]),
        ({"x": b"tiny" + B, "a": b"tiny", "b": B}, ["ab:"]),
        ({"a": bytes(5000), "b": B}, ["a:b", "b:a"]),
    ],
    ids=["a sum of others", "two end to end", "a tiny one first", "all zeros"],
)
def test_a_row_with_two_solutions_is_not_called_certain(tmp_path, files, wants):
    findings, _ = Round(tmp_path, files | {"c": C}, needs("c:", *wants), mode="clear").attack()
    assert [row.certain for row in findings.rows if row.origin == "payload"] == [False]
    assert findings.wanted == findings.unwanted == ()


def test_lost_datagrams_hide_no_row_unless_they_hold_its_end(tmp_path):
    played = Round(tmp_path, equal("abcde", 100_000), needs("a:", "b:", "c:", "d:"), mode="clear")
    ends = [
        (played.broadcast.layout.end(row) - 1) // played.broadcast.layout.symbol_bytes for row in played.rows
    ]
    _, result = played.attack(
        lost=lambda _, count: (np.arange(count) % 3 == 0) & ~np.isin(range(count), ends)
    )
    assert (result.rows_recovered, result.requests_exposed) == (4, 3)
    findings, _ = played.attack(lost=lambda _, count: np.isin(range(count), ends))
    assert (origins(findings), findings.unwanted) == (["grant"], ())


def test_the_opponent_mends_its_recording_with_the_repair_that_others_asked_for():
    source = np.random.default_rng(0).integers(0, 256, (20, DATAGRAM - 16), np.uint8)
    recording, layout = Recording(DATAGRAM, 7), Layout(DATAGRAM, source.size)
    assert recording.add(build(8, 1, 0, 0, source)) == 0  # another round's
    recording.add(build(7, 1, 0, 3, source[3:]))
    assert not recording.stream(layout).blocks[0].heard.all()
    recording.add(build(7, 1, 0, 20, repair_symbols(source, 6)))
    data, heard = recording.stream(layout).blocks[0]
    assert heard.all() and data.tobytes() == source.tobytes()


def test_a_holding_is_shown_only_for_a_coded_file_that_it_lacks(tmp_path):
    findings, _ = Round(tmp_path, equal("abcd"), needs("d:a", "a:b", "b:a", "c:d"), mode="clear").attack()
    coded = {name for row in findings.rows if len(row.extents) > 1 for _, name, _, _ in row.extents}
    assert coded == {"a", "b"}
    assert findings.held == ("b",)


SIZES = {"a": 100_000, "b": 100_100, "c": 100_200, "d": 7000, "e": 150_000, "f": 30_000, "g": 600_000}


def test_the_length_of_a_sealed_round_names_the_only_other_request(tmp_path):
    findings, _ = Round(tmp_path, noise(**SIZES), needs("d:", "b:")).attack()
    assert (findings.suspected, findings.wanted) == (("b",), ())
    assert findings.unwanted == ("c", "e", "g")


@pytest.mark.parametrize("seed", range(3))
def test_lengths_name_two_requests_wherever_its_row_lies(tmp_path, seed):
    findings, _ = Round(tmp_path, noise(**SIZES), needs("d:", "b:", "f:"), seed).attack()
    assert findings.suspected == ("b", "f")


def test_padding_hides_a_file_among_those_of_about_its_size(tmp_path):
    findings, _ = Round(tmp_path, noise(**SIZES), needs("d:", "b:"), pad=True).attack()
    assert (findings.suspected, findings.unwanted) == (("a", "b", "c"), ("e", "g"))


def test_lengths_say_nothing_when_all_files_have_one_size(tmp_path):
    findings, _ = Round(tmp_path, equal("abcde"), needs("d:", "b:")).attack()
    assert findings.suspected == findings.unwanted == ()


def test_a_listener_guesses_from_the_length_to_within_a_datagram(tmp_path):
    findings, _ = Round(tmp_path, noise(**SIZES), needs("e:")).attack(participations=0)
    assert (findings.rows, findings.suspected, findings.unwanted) == ((), ("e",), ())


def test_decoys_take_proof_away_and_show_more_holdings(tmp_path):
    clients = needs("d:cxy", "c:dxyz")
    _, plain = Round(tmp_path, equal("cdxyz"), clients).attack()
    findings, blurred = Round(tmp_path, equal("cdxyz"), clients, decoys=2).attack()
    assert (plain.requests_exposed, plain.precision, plain.holdings_guessed) == (1, 1, 1)
    assert (blurred.requests_exposed, blurred.precision, blurred.holdings_guessed) == (0, 1 / 3, 3)
    assert findings.suspected == ("c", "x", "y")


def test_decoys_do_not_hide_the_file_that_a_row_ends_with(tmp_path):
    files = noise(d=9000, c=4000, x=20_000, y=30_000)
    findings, _ = Round(tmp_path, files, needs("d:cxy", "c:dxy"), decoys=2).attack()
    assert (findings.suspected, findings.wanted) == (("c",), ())


def test_decoys_do_not_hide_a_file_in_its_row_that_it_lacks(tmp_path):
    exposed = 0
    for seed in range(6):  # of a cycle's three clients, one reads two rows with a file that cancels
        played = Round(tmp_path, equal("abcx"), needs("a:bx", "b:cx", "c:ax"), seed, decoys=1)
        findings, _ = played.attack()
        assert findings.wanted == (("c",) if len(findings.rows) == 2 else ())
        exposed += len(findings.wanted)
    assert exposed


def test_decoys_copy_a_wanted_offset_fill_the_row_and_add_no_rows(tmp_path):
    files = noise(a=9000, b=4000, long=20_000, short=6000)
    clients = [Needs(("a",), ("b", "long", "short")), Needs(("b",), ("a", "long", "short"))]
    plain, played = Round(tmp_path, files, clients), Round(tmp_path, files, clients, decoys=1)
    assert sorted(row.length for row in played.rows) == sorted(row.length for row in plain.rows)
    (later,) = (row for row in played.rows if row.length == 5000)
    assert set(later.extents) == {(0, played.number[name], 4000, 5000) for name in ("a", "long")}


def test_a_coalition_pools_its_grants_and_learns_no_other_row(tmp_path):
    played = Round(tmp_path, equal("abcdef"), needs("a:b", "c:d", "b:a", "d:c", "e:f", "f:e"))
    assert played.attack(participations=1)[0].wanted == ("b",)
    assert played.attack(participations=2)[0].wanted == ("b", "d")


def test_the_score_counts_every_kind_of_false_claim():
    row = FoundRow(0, 9, ((0, "a", 0, 9),), "payload", True)
    findings = Findings(("c",), (row,), ("a",), ("b",), ("b",), ("a", "b"), (("a", "b"), ("b", "c")))
    truth = Truth("abc", needs("b:c"), frozenset({(0, 9, ((0, "b", 0, 9),))}))
    assert tuple(score(findings, truth)) == (0, 1, 0, 0, 0, 1, 0.5, 1, 0.5, 4)


@st.composite
def awkward_libraries(draw):
    """Files of few sizes that are zeros, sums, beginnings or sequels of each other, besides plain ones."""
    rng, files = random.Random(draw(st.integers(0, 99))), []
    for kind in draw(st.lists(st.integers(0, 9), min_size=2, max_size=8)):
        size = rng.choice([1, 5, 300, 2000, 2000, 2001, 3500])
        one, other = (rng.choice(files or [b"x"]) for _ in range(2))
        odd = [bytes(size), bytes(a ^ b for a, b in zip(one, other, strict=False)), one[:size], one + other]
        files.append(odd[kind] if kind < len(odd) else rng.randbytes(size))
    return {f"f{index}": data for index, data in enumerate(dict.fromkeys(files))}


@settings(max_examples=300)
@given(
    awkward_libraries(),
    st.integers(0, 999),
    st.fixed_dictionaries(
        {
            "mode": st.sampled_from(("clear", *MODES)),
            "k": st.integers(1, 3),
            "decoys": st.sampled_from([0, 0, 1, 3]),
            "pad": st.booleans(),
        }
    ),
    st.integers(0, 2),
    st.booleans(),
    st.sampled_from([0, 0, 0.2]),
)
def test_nothing_that_it_calls_certain_is_false(
    tmp_path_factory, files, seed, options, participations, public, loss
):
    rng, names = random.Random(seed), list(files)
    clients = random_needs(names, rng.randint(2, 6), rng.choice([0.3, 0.7]), rng)
    for index, (wants, has) in enumerate(clients):
        more = [name for name in names if name not in wants + has and rng.random() < 0.3]
        clients[index] = Needs((*wants, *more), has)
    played = Round(tmp_path_factory.mktemp("library"), files, clients, seed, **options)
    losses = np.random.default_rng(seed)
    _, result = played.attack(
        participations, public=public, lost=lambda _, count: losses.random(count) < loss
    )
    assert result.false_claims == 0
