"""Clients and servers of different releases deliver files to each other."""

import hashlib
import json
import time

import pytest

import hushcast
from benchmarks import lan as lans
from hushcast.lab.workloads import make_library, stock
from tests.client.folders import write_files
from tests.e2e.releases.versions import SIZES, only, output_of, since
from tests.support import MB, assert_holds, content, finish, journaled, prose, wait_until

pytestmark = pytest.mark.slow


def test_a_client_lists_and_fetches_from_the_other_version(old, new, serving, library, tmp_path):
    client = new if serving is old else old
    server, address = serving.serve(library, "--max-wait", 0, "--rounds", 1)
    ticket = serving.invite("lab-1", address)

    listed = json.loads(client.run("ls", "--json", ticket=ticket))["files"]
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in content(library).items()}
    assert {file["name"]: file["sha256"] for file in listed} == hashes

    delivery = json.loads(client.run("get", ".", "--into", "into", "--json", ticket=ticket))
    assert delivery["fallback"] is None
    assert_holds(tmp_path / "into", library, SIZES)
    assert json.loads(output_of(server))["delivered"] == 1


@pytest.mark.parametrize("is_old_first", [True, False])
def test_an_old_client_neither_joins_a_round_nor_is_joined(old, new, is_old_first, tmp_path):
    library = make_library(tmp_path / "library", {"file": 6 * MB})
    server, address = new.serve(library, "--max-wait", 0, "--rate", "40mbit", "--rounds", 2)
    ticket = new.invite("lab", address)
    first, second = (old, new) if is_old_first else (new, old)
    clients = [first.start("get", "file", "--into", "first", ticket=ticket)]
    wait_until(lambda: journaled(tmp_path / "first"))
    clients.append(second.start("get", "file", "--into", "second", ticket=ticket))
    for client, folder in zip(clients, ("first", "second"), strict=True):
        output_of(client)
        assert_holds(tmp_path / folder, library, ["file"])
    assert [json.loads(line)["delivered"] for line in output_of(server).splitlines()] == [1, 1]


@pytest.mark.parametrize("mode", ["sealed", "clear", "conventional"])
def test_an_old_and_a_new_client_are_coded_together(serving, swap, library, mode):
    server, address = serving.serve(library, "--mode", mode, "--min-clients", 2, "--rounds", 1)
    assert swap(server, address)["mode"] == mode


def masked_ring(serving, fetching, tmp_path):
    """Three clients each fetch a file of 300 kB, and have the next. Returns their deliveries."""
    library = make_library(tmp_path / "library", dict.fromkeys("abc", 300_000))
    server, address = serving.serve(library, "--mode", "masked", "--min-clients", 3, "--rounds", 1)
    ticket = hushcast.invite("all", state=tmp_path / "state", address=address)
    clients = [
        version.start("get", wants, "--into", stock(library, tmp_path / wants, has), "--json", ticket=ticket)
        for version, (wants, has) in zip(fetching, ("ab", "bc", "ca"), strict=True)
    ]
    deliveries = [json.loads(output_of(client)) for client in clients]
    assert json.loads(output_of(server))["delivered"] == 3
    for names in ("ab", "bc", "ca"):
        assert_holds(tmp_path / names[0], library, list(names))
    return deliveries


@only("0.1.0", "0.2.0")
def test_an_old_client_in_a_masked_ring_gets_one_row_without_a_mask(old, new, tmp_path):
    by_old, _, _ = masked_ring(new, (old, new, new), tmp_path)
    assert (by_old["max_rows_read"], by_old["received_bytes"], by_old["fallback"]) == (1, 300_001, None)


@since("0.3.0")
def test_clients_take_the_masks_off_the_other_versions_rows(old, new, serving, tmp_path):
    deliveries = masked_ring(serving, [new if serving is old else old] * 3, tmp_path)
    assert sorted(each["max_rows_read"] for each in deliveries) == [1, 1, 2]
    assert [each["fallback"] for each in deliveries] == [None] * 3


@only("0.1.0")
def test_an_old_client_gets_a_whole_file_beside_one_that_updates(old, new, serving, tmp_path):
    text = prose(900_000) + bytes(100_000)
    write_files(
        tmp_path,
        {"texts/book": text + b"more", "texts/notes": prose(50_000, 1), "old/book": text, "new/book": text},
    )
    server, address = serving.serve("texts", "--min-clients", 2, "--rounds", 1)
    ticket = hushcast.invite("both", state=tmp_path / "state", address=address)
    clients = [
        old.start("get", "book", "--into", "old", "--overwrite", "--json", ticket=ticket),
        new.start("get", ".", "--into", "new", "--overwrite", "--json", ticket=ticket),
    ]
    by_old, by_new = (json.loads(output_of(client))["received_bytes"] for client in clients)
    assert_holds(tmp_path / "old", tmp_path / "texts", ["book"])
    assert_holds(tmp_path / "new", tmp_path / "texts", ["book", "notes"])
    assert by_old == len(text) + 4 + (serving is new)  # a closing row has one byte
    assert by_new == by_old + 50_000 if serving is old else by_new < 100_000
    assert json.loads(output_of(server))["delivered"] == 2


def test_an_old_and_a_new_client_repair_their_losses(lan, serving, swap, library):
    lan.lose(0.05)
    flags = ["--min-clients", 2, "--rounds", 1, "--rate", "100mbit"]
    server, _ = serving.serve(library, *flags, listen=":7477", host=lan.on(lans.SERVER))
    report = swap(server, f"{lans.address(lans.SERVER)}:7477", hosts=[lan.on(1), lan.on(2)])
    assert report["measured_bytes"]["repair"] > 0


def test_the_new_code_takes_over_tickets_state_and_half_a_download(old, new, tmp_path):
    size = 5 * MB
    library = make_library(tmp_path / "library", {"large": size})
    get = ["get", "large", "--into", "into", "--json"]
    server, address = old.serve(library, "--max-wait", 0, "--rate", "20mbit")
    ticket = old.invite("lab-1", address)
    client = old.start(*get, ticket=ticket)
    wait_until(lambda: journaled(tmp_path / "into"))
    client.kill()
    finish(client)
    server.terminate()
    output_of(server)
    assert not (tmp_path / "into/large").exists()
    old_state = content(tmp_path / "state")
    hash_cache = tmp_path / ("state/hashes" if old.is_before("0.3.0") else "state/hashes.blake3")
    cache_written = hash_cache.stat().st_mtime_ns

    new.serve(library, "--max-wait", 0, listen=address)
    delivery = json.loads(new.run(*get, ticket=ticket))
    assert delivery["resumed_bytes"] > MB
    assert delivery["resumed_bytes"] + delivery["received_bytes"] == size
    assert_holds(tmp_path / "into", library, ["large"])
    new_state = content(tmp_path / "state")
    assert new_state["hashes.blake3"] and new_state.items() >= old_state.items()
    assert hash_cache.stat().st_mtime_ns == cache_written  # hashing the library again would rewrite it

    new.run("revoke", "lab-1", "--state", "state")
    refused = finish(old.start("ls", ticket=ticket))
    assert refused.returncode == 1
    assert "revoked" in refused.stderr


@only("0.1.0")
def test_an_old_server_cannot_be_made_to_ignore_a_tickets_limits_or_alone(old, new, library, tmp_path):
    _, address = old.serve(library, "--max-wait", 0)
    limited = hushcast.invite("lab-1", state=tmp_path / "state", address=address, only="folder")
    assert "secret is wrong or was revoked" in finish(new.start("ls", ticket=limited)).stderr
    alone = finish(
        new.start("get", "first", "--into", "into", "--alone", ticket=old.invite("lab-2", address))
    )
    assert (alone.returncode, content(tmp_path / "into")) == (1, {})
    assert "too old to serve a client alone" in alone.stderr
    assert "revoked 1 ticket" in old.run("revoke", "lab-1", "--state", "state")


@pytest.mark.parametrize("flags", [["--cohort", 1], ["--mode", "clear"]])
def test_old_clients_are_kept_to_their_cohorts_and_scopes(old, new, library, tmp_path, flags):
    server, address = new.serve(library, "--min-clients", 2, "--rounds", 1, *flags)
    scoped = hushcast.invite("lab-1", state=tmp_path / "state", address=address, only=["first", "second"])
    folders = [stock(library, tmp_path / name, [has]) for name, has in (("one", "second"), ("two", "first"))]
    clients = [
        old.start("get", ".", "--into", folders[0], ticket=scoped),
        old.start("get", "second", "--into", folders[1], ticket=new.invite("lab-2", address)),
    ]
    for client, folder in zip(clients, folders, strict=True):
        output_of(client)
        assert_holds(folder, library, ["first", "second"])
    report = json.loads(output_of(server))
    assert (report["delivered"], report["cohorts"], report["T_k"]) == (2, 2, 2)


def test_an_old_client_is_told_of_a_file_that_is_being_written(old, new, library, tmp_path):
    _, address = new.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    (library / "growing").write_bytes(b"1")
    client = old.start("get", ".", "--into", "into", ticket=ticket)
    while client.poll() is None:
        with open(library / "growing", "ab") as file:
            file.write(b"more")
        time.sleep(0.3)
    done = finish(client)
    assert (done.returncode, "growing" in done.stderr) == (1, True)
    assert_holds(tmp_path / "into", library, SIZES)
    old.run("get", ".", "--into", "into", ticket=ticket)
    assert_holds(tmp_path / "into", library, [*SIZES, "growing"])


def test_an_old_client_gets_the_new_version_of_a_file_that_it_fetches_privately(old, new, tmp_path):
    library = make_library(tmp_path / "library", {"large": 8 * MB})
    newer = make_library(tmp_path / "newer", {"large": MB}, seed=1)
    _, address = new.serve(library, "--max-wait", 0, "--rate", "40mbit", "--mode", "clear")
    ticket = hushcast.invite(
        "lab", state=tmp_path / "state", address=address, only="large"
    )  # so it is direct
    client = old.start("get", "large", "--into", "into", ticket=ticket)
    wait_until(lambda: journaled(tmp_path / "into"))
    (newer / "large").rename(library / "large")
    output_of(client)
    assert_holds(tmp_path / "into", library, ["large"])


def test_an_old_client_that_is_up_to_date_counts_as_arrived(old, new, library, tmp_path):
    _, address = new.serve(library, "--min-clients", 2, "--max-wait", 600)
    one, other = (hushcast.invite(name, state=tmp_path / "state", address=address) for name in "ab")
    old.run("get", "first", "--into", stock(library, tmp_path / "done", ["first"]), ticket=one)
    old.run("get", "first", "--into", "into", ticket=other)
    assert_holds(tmp_path / "into", library, ["first"])
