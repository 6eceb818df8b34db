"""Patterns match what they match in git, in any locale, and a path in place of one gets a warning."""

import os
import random
import re
import shutil
import subprocess

import pytest

import hushcast
from hushcast.content.names import nearest_in
from hushcast.protocol.excludes import Excludes
from tests.client.folders import write_files
from tests.protocol.random_patterns import excluded_names, random_patterns, random_tree
from tests.support import cannot_run, content, finish

ASCII_LOCALE = ["env", "LC_ALL=C", "PYTHONUTF8=0", "PYTHONCOERCECLOCALE=0"]
STARS_AFTER_LITERAL = re.compile(r"[^*?[\\]*[^*?[\\/]\*\*")


def ignored_by_git(top, cases):
    """For each tree and its patterns, the names that git ignores. Each gets a folder in one repository."""
    if not shutil.which("git"):
        cannot_run("git is not installed")
    for number, (tree, patterns) in enumerate(cases):
        (top / str(number)).mkdir(parents=True)
        (top / f"{number}/.gitignore").write_bytes(os.fsencode("\n".join(patterns)))
        for name in filter(tree.get, tree):  # git takes what is not there for a file
            (top / f"{number}/{name}").mkdir()
    subprocess.run(["git", "init", "--quiet"], cwd=top, check=True)
    names = "\0".join(f"{number}/{name}" for number, (tree, _) in enumerate(cases) for name in tree)
    git = ["git", "-c", "core.excludesFile=", "-c", "core.ignoreCase=false"]
    command = [*git, "check-ignore", "--no-index", "-z", "--stdin"]
    done = subprocess.run(command, input=os.fsencode(names), cwd=top, capture_output=True)
    assert not done.stderr
    ignored = [set() for _ in cases]
    for line in os.fsdecode(done.stdout).split("\0")[:-1]:
        number, _, name = line.partition("/")
        ignored[int(number)].add(name)
    return ignored


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 10))])
def test_random_patterns_exclude_what_git_ignores(tmp_path, seed):
    rng = random.Random(seed)
    cases = [(tree, random_patterns(rng, tree)) for tree in (random_tree(rng) for _ in range(300))]
    if ignored_by_git(tmp_path / "probe", [({"ab": False}, ["a**/b"])]) != [{"ab"}]:  # gits differ on this
        cases = [case for case in cases if not any(map(STARS_AFTER_LITERAL.match, case[1]))]
    by_git = ignored_by_git(tmp_path / "cases", cases)
    assert sum(map(bool, by_git)) > len(cases) / 3
    for number, (tree, patterns) in enumerate(cases):
        excludes = Excludes.from_options((), tmp_path / f"cases/{number}/.gitignore")
        assert excluded_names(excludes, tree) == by_git[number], patterns
        scope = [rng.choice(list(tree))]
        told = excluded_names(Excludes(excludes.patterns_for(scope)), tree)
        assert not any(nearest_in(name, scope) for name in told ^ by_git[number]), (patterns, scope)


def test_accents_are_excluded_under_an_ascii_locale(commands, tmp_path):
    theirs = ["caf\u00e9/a", "cafe\u0301/a", "th\u00e9/a", "the\u0301/a", "\u00e9t\u00e9", "plain"]
    write_files(tmp_path / "library", dict.fromkeys(theirs, b"theirs"))
    mine = {"caf\u00e9/mine": b"mine", "th\u00e9/mine": b"mine"}
    write_files(tmp_path / "into", mine)
    write_files(tmp_path, {"server": "caf\u00e9/".encode(), "client": "th\u00e9/".encode("utf-16")})
    _, address = commands.serve("library", "--max-wait", 0, "--exclude-from", "server", prefix=ASCII_LOCALE)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    flags = ["--delete", "--exclude-from", "client", "--exclude", "e\u0301te\u0301"]
    done = commands.run("sync", "--into", "into", *flags, ticket=ticket, prefix=ASCII_LOCALE)
    assert done.returncode == 0, done.stderr
    assert content(tmp_path / "into") == mine | {"plain": b"theirs"}


def test_both_commands_give_the_pattern_for_an_absolute_path(commands, tmp_path):
    write_files(tmp_path / "library", {"tmp/a": b"a", "docs/b": b"b"})
    flags = ["--state", "state", "--listen", "127.0.0.1:0", "--exclude", tmp_path / "library/tmp"]
    server = commands.start("serve", "library", *flags)
    assert "write '/tmp'" in server.stderr.readline()
    server.terminate()
    finish(server)
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    flags = ["--exclude", f"{tmp_path}/into/mine/", "--exclude", "/srv/library/docs/*.pdf"]
    warnings = commands.run("sync", "--into", "into", *flags, ticket=ticket).stderr
    assert warnings.count("write '/mine/'") == warnings.count("write '/docs/*.pdf'") == 1
