"""Version 0.3.0 read patterns by other rules. Neither side of a mixed pair deletes what the other hides."""

import importlib.util
import os
import random

import pytest

from hushcast import InputError
from hushcast.client.legacy import as_recorded, as_the_server_reads
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.features import ClientFeatures
from hushcast.server.legacy import readable_patterns
from tests.client.folders import write_files
from tests.e2e.releases.versions import only
from tests.protocol.random_patterns import LETTERS, excluded_names, random_patterns, random_tree
from tests.support import content

pytestmark = [pytest.mark.slow, only("0.3.0")]


@pytest.fixture
def old_excludes(release_folder):
    spec = importlib.util.spec_from_file_location("old_excludes", release_folder / "protocol/excludes.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.Excludes


def sent(patterns, client):
    return list(map(os.fsdecode, readable_patterns(Excludes(patterns).patterns_for(None), client)))


def test_clients_of_both_versions_exclude_what_a_new_server_does(old_excludes):
    rng = random.Random(0)
    for _ in range(600):
        tree = random_tree(rng, [each for each in LETTERS if each.isascii() and each != "\n"])
        patterns = random_patterns(rng, tree)
        hidden = excluded_names(Excludes(patterns), tree)
        old_client = old_excludes(sent(patterns, ClientFeatures(git_patterns=False)))
        assert excluded_names(old_client, tree) == hidden, patterns
        assert excluded_names(as_the_server_reads(sent(patterns, ClientFeatures())), tree) == hidden, patterns


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_new_client_excludes_what_an_old_server_does(old_excludes):
    rng, compared = random.Random(0), 0
    for _ in range(600):
        tree = random_tree(rng)
        patterns = random_patterns(rng, tree)
        try:
            server = old_excludes(patterns)
        except InputError:
            continue
        compared += 1
        client = as_the_server_reads(server.patterns_for(None))
        assert excluded_names(client, tree) == excluded_names(server, tree), patterns
        assert as_recorded(Excludes(patterns)) == server.patterns_for(None)
    assert compared > 150


def test_a_file_of_patterns_names_the_same_records(old_excludes, tmp_path):
    (tmp_path / "patterns").write_bytes(b"# a\r\n*.log  \r\n\t\nIcon\r\r\nb\rc\r\r\rd/\n")
    old, new = (each.from_options("e", tmp_path / "patterns") for each in (old_excludes, Excludes))
    assert as_recorded(new) == old.patterns_for(None) == ["*.log  ", "Icon", "b", "c", "d/", "e"]


def test_an_old_client_keeps_what_patterns_that_it_cannot_read_protect(old, new, tmp_path):
    mine = dict.fromkeys(["log1", "]", "z", "Icon\r"], b"mine")
    write_files(tmp_path / "into", mine | {"extra": b"extra"})
    write_files(tmp_path, {"library/a/b": b"b", "library/log1": b"theirs"})
    (tmp_path / "patterns").write_bytes(b"log[[:digit:]]\n[\\]]\n[z-a]\nIcon[\r]\na[!x]b\n")
    _, address = new.serve("library", "--max-wait", 0, "--exclude-from", "patterns")
    old.run("sync", "--delete", "--into", "into", ticket=new.invite("lab", address))
    assert content(tmp_path / "into") == mine | {"a/b": b"b"}


def test_a_new_client_keeps_what_an_old_server_hides(old, new, tmp_path):
    hidden = dict.fromkeys(["a/b", "caf\u00e9"], b"hidden")
    write_files(tmp_path / "into", hidden | {"extra": b"extra"})
    write_files(tmp_path / "library", hidden | {"log-": b"1"})
    flags = [f"--exclude={each}" for each in ("a[!x]b", "caf?", "log[a\\-z]")]
    _, address = old.serve("library", "--max-wait", 0, *flags)
    new.run("sync", "--delete", "--into", "into", ticket=old.invite("lab", address))
    assert content(tmp_path / "into") == hidden | {"log-": b"1"}
