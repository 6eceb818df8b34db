"""Patterns mean what they mean to git, and links lead where the system says they do."""

import os
import random
import shutil
import subprocess
import threading

import pytest

from hushcast.client.planning.routes import follow, node_in
from hushcast.content.names import all_parents, parents
from hushcast.content.scanning import scan
from hushcast.protocol.excludes import Excludes
from tests.client.folders import write_files
from tests.e2e.fleet.trees import edit
from tests.support import cannot_run

FILES = ["x.log", "a/x.log", "a/a/a/a", "a/a/b", "a/b/x.log", "b/a", "b/b/b", "new\nline/a", "!b", "a b "]
GLOBS = ["a", "b", "*", "*.log", "**", "?", "[ab]", "[!a]", "\\!b", "a b\\ ", "a b "]


def random_pattern(rng):
    parts = rng.choices(GLOBS, k=rng.choice([1, 1, 2, 3]))
    return rng.choice(["", "", "!"]) + rng.choice(["", "", "/"]) + "/".join(parts) + rng.choice(["", "", "/"])


def excluded_names(excludes):
    folders = all_parents(FILES)
    return {
        name
        for name in {*FILES, *folders}
        if any(excludes.matches(each, each in folders) for each in [name, *parents(name)])
    }


def test_patterns_exclude_what_git_ignores(tmp_path):
    if not shutil.which("git"):
        cannot_run("git is not installed")
    rng, names = random.Random(0), "\0".join({*FILES, *all_parents(FILES)})
    write_files(tmp_path, dict.fromkeys(FILES, b""))
    subprocess.run(["git", "init", "--quiet"], cwd=tmp_path, check=True)
    check_ignore = ["git", "-c", "core.excludesFile=", "check-ignore", "-z", "--stdin"]
    for _ in range(300):
        patterns = [random_pattern(rng) for _ in range(rng.randint(1, 4))]
        (tmp_path / ".gitignore").write_text("\n".join(patterns))
        by_git = subprocess.run(
            check_ignore, input=names, cwd=tmp_path, capture_output=True, text=True
        ).stdout
        excludes = Excludes(patterns)
        assert excluded_names(excludes) == set(by_git.split("\0")) - {""}, patterns
        # The patterns that a ticket is told exclude the same within its scope.
        told = Excludes(excludes.patterns_for(["a/b"]))
        assert not {
            name for name in excluded_names(told) ^ excluded_names(excludes) if name.startswith("a/b")
        }


@pytest.mark.parametrize("seed", range(20))
def test_a_route_ends_where_the_system_does(tmp_path, seed):
    rng = random.Random(seed)
    for _ in range(40):
        edit(tmp_path, rng, rng.choice(["link", "link", "folder", "folder", "file"]))
    found = scan(tmp_path, threading.Event())
    for name in found.nodes:
        route = follow(name, lambda each: node_in(each, found.files, found.nodes))
        if route.end is not None:
            assert route.is_broken != (tmp_path / name).exists()
            assert route.is_broken or os.path.samefile(tmp_path / name, tmp_path / route.end)
