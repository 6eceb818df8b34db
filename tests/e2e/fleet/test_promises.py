"""The five promises of a mirror, over random libraries, folders and options, with rsync as the oracle."""

import asyncio
import fnmatch
import os
import random
import shutil
import subprocess
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hushcast
from hushcast.client.download import Download
from hushcast.client.planning.policy import Policy
from hushcast.client.syncing import Syncer
from hushcast.concurrency import cancel_and_wait
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.library.hashing import Hashing
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.trees import described, edit, remove, working_links
from tests.support import cannot_run

pytestmark = pytest.mark.slow

# These mean the same to git and to rsync. Each selection has `keep`, which the library always has.
PATTERNS = ["b", "/c", "a/", "/a/c", "-*"]
SELECTIONS = [(), (), ("keep", "a"), ("keep", "b", "c"), ("keep", "[ab]")]


class Trial:
    """One folder with one set of options, through several changes of the library."""

    def __init__(self, fleet, rng, server_patterns):
        self.fleet, self.rng, self.library = fleet, rng, fleet.library
        self.into, self.outside = fleet.top / "into", fleet.top / "outside"
        self.client_patterns = rng.sample(PATTERNS, rng.choice([0, 0, 1, 2]))
        self.patterns = server_patterns + self.client_patterns
        self.names = rng.choice(SELECTIONS)
        self.unready, self.hook_fails = set(), False
        self.owed = set()  # names that have changed since the hook last succeeded
        self.into.mkdir()
        self.outside.mkdir()

    def change(self):
        rng = self.rng
        for _ in range(10):
            edit(rng.choice([self.library] * 3 + [self.into]), rng)
        edit(self.library, rng)
        if rng.random() < 0.3:
            remove(self.library / rng.choice("abc"))  # a selected name vanishes
        for name in _files(self.into):
            if rng.random() < 0.3:
                os.link(self.into / name, self.outside / str(len(os.listdir(self.outside))))
        self.unready.clear()
        if rng.random() < 0.3 and (files := [name for name in _files(self.library) if name != "keep"]):
            self.unready.add(name := rng.choice(files))
            os.utime(self.library / name, ns=(0, rng.randrange(10**18)))  # so that it must be hashed again
        self.hook_fails = rng.random() < 0.3

    async def update_and_check(self):
        before, outside, worked = described(self.into), described(self.outside), working_links(self.into)
        expected = self._by_rsync()
        self._hooked = None
        stuck_on = await (self._follow() if self.rng.random() < 0.3 else self._sync())
        after, library = described(self.into), described(self.library)
        after = {name: each for name, each in after.items() if not name.startswith(".hushcast")}
        is_unready = any(self._is_selected(name, library) for name in self.unready)

        # 1. Success is true.
        if stuck_on in (None, "hook failed") and not self._has_failed:
            assert not is_unready
            assert self._comparable(after, library) == self._comparable(expected, library)
        # 2. Nothing is removed before its replacement is there.
        if self._has_failed:
            assert before.keys() - after.keys() <= {name for name in before if name.startswith(".hushcast")}
        for name in worked & after.keys() & working_links(self.library):
            if not self.names and not self.patterns:
                assert (self.into / name).exists()
        # 3. Only what is selected is changed.
        assert described(self.outside) == outside
        for name in {*before, *after} - {"."}:
            if not name.startswith(".hushcast") and not self._is_selected(name, after | before):
                assert _without_folder_time(after.get(name)) == _without_folder_time(before.get(name))
        # 4. The hook is owed until it has succeeded.
        self.owed |= {
            name
            for name in {*before, *after}
            if not name.startswith(".hushcast")
            and _without_folder_time(before.get(name)) != _without_folder_time(after.get(name))
        }
        assert set(self._hooked or ()) == self.owed
        if not self.hook_fails:
            self.owed = set()
        # 5. Being stuck is visible, and nothing is stuck without a reason.
        if self.owed:
            assert stuck_on == "hook failed"
        elif is_unready or stuck_on:
            assert stuck_on in ("file not ready", "name in the way", "link target not selected")
            assert is_unready or self.names or self.patterns

    def _syncer(self):
        async def hook(names):
            self._hooked = names
            if self.hook_fails:
                raise hushcast.HushcastError("the hook has failed")

        download = Download(self.names, self.into, parse_ticket(self.fleet.local.ticket))
        return Syncer(download, Policy(delete=True, excludes=Excludes(self.client_patterns)), hook)

    async def _sync(self):
        syncer, stuck_on, self._has_failed = self._syncer(), None, False
        try:
            await syncer.once(dry_run=False)
        except hushcast.SyncError:
            stuck_on, self._has_failed = syncer._stuck_on.value, True
        try:
            await syncer.run_hook()
        except hushcast.HushcastError:
            stuck_on = "hook failed"
        return stuck_on

    async def _follow(self):
        """Returns the cause that `status` shows, once the follower has made one update."""
        updates = []
        following = asyncio.create_task(self._syncer().follow(updates.append))
        while not (idle := [each for each in await self.fleet.machines() if each["activity"] == "idle"]):
            assert not following.done(), following.result()
            await asyncio.sleep(0.01)
        await cancel_and_wait([following])
        while any(each["connected"] for each in await self.fleet.machines()):
            await asyncio.sleep(0.01)
        self._has_failed = not updates
        assert (idle[0]["state"] == "up to date") == (idle[0]["cause"] is None)
        return idle[0]["cause"]

    def _by_rsync(self):
        copy = self.fleet.top / "by rsync"
        shutil.rmtree(copy, ignore_errors=True)
        subprocess.run(["cp", "-a", self.into, copy], check=True)
        shutil.rmtree(copy / ".hushcast", ignore_errors=True)
        rules = [f"--exclude={pattern}" for pattern in self.patterns]
        if self.names:
            rules += [*(f"--include=/{name}" for name in self.names), "--exclude=/*"]
        flags = ["-rlpt", "--checksum", "--modify-window=-1", "--delete", "--force"]
        subprocess.run(["rsync", *flags, *rules, f"{self.library}/", copy], capture_output=True)
        return described(copy)

    def _is_selected(self, name, tree):
        parts = name.split("/")
        if self.names and not any(fnmatch.fnmatch(parts[0], each) for each in self.names):
            return False
        for depth, part in enumerate(parts, 1):
            path = "/".join(parts[:depth])
            is_folder = depth < len(parts) or tree[name][0][0] == "d"
            by_pattern = {"b": part == "b", "/c": path == "c", "a/": part == "a" and is_folder}
            by_pattern |= {"/a/c": path == "a/c", "-*": part.startswith("-")}
            if any(by_pattern[pattern] for pattern in self.patterns):
                return False
        return True

    def _comparable(self, tree, library):
        """The time of a folder that the library lacks is that of the last deletion in it."""
        return {
            name: each if name in library and self._is_selected(name, library) else _without_folder_time(each)
            for name, each in tree.items()
            if name != "." or not self.names
        }


def _files(top):
    return sorted(name for name, (mode, _, _) in described(top).items() if mode[0] == "-" and name[0] != ".")


def _without_folder_time(description):
    return description and (description[0] if description[0][0] == "d" else description)


@pytest.mark.timeout(600)
@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_a_mirror_keeps_its_five_promises(tmp_path_factory, seed):
    if not shutil.which("rsync"):
        cannot_run("rsync is not installed")
    asyncio.run(run_trial(tmp_path_factory.mktemp("trial"), seed))


async def run_trial(top, seed):
    rng, choose_batch = random.Random(seed), Hashing.choose_batch
    server_patterns = rng.sample(PATTERNS, rng.choice([0, 0, 1]))
    async with fleet_in(top, exclude=server_patterns) as fleet:
        trial = Trial(fleet, rng, server_patterns)

        def passing_over(self, files):
            return choose_batch(
                self, {name: each for name, each in files.items() if name not in trial.unready}
            )

        with mock.patch.object(Hashing, "choose_batch", passing_over):
            for _ in range(4):
                trial.change()
                await trial.update_and_check()
