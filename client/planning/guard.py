"""Makes sure that `sync` writes and deletes only in the folder that the user meant."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NoReturn

from hushcast.client.planning.holdings import cache_path
from hushcast.client.planning.plan import Plan
from hushcast.client.planning.target import Target
from hushcast.client.results import StuckError
from hushcast.client.selection import is_named
from hushcast.content.disks import KnownDisks, folder_id
from hushcast.content.mounts import paths_to
from hushcast.content.names import all_parents
from hushcast.content.scanning import ROOT
from hushcast.protocol.causes import Cause
from hushcast.protocol.messages import TreeNotes


class FolderGuard:
    """Watches over one folder, through all updates of a run. Its checks raise `StuckError`."""

    def __init__(self, folder: Path, patterns: Sequence[str], cache_home: Path) -> None:
        self._folder = folder
        self._patterns = patterns
        # The record goes by the path as it is spelt, since a link in that may be on the disk that goes away.
        self._disks = KnownDisks(cache_path(folder, cache_home, os.path.abspath).with_suffix(".disks"))
        self._identity: tuple[int, int] | None = None  # of the folder at the last update

    def check_disks(self) -> None:
        """The folder's own disk must be there, and those below it that the user has named."""
        if missing := self._disks.missing(self._folder, partial(is_named, self._patterns)):
            raise StuckError(Cause.DISK_GONE, f"nothing is changed, as {missing[min(missing)]}")

    def check_deletions(self, plan: Plan) -> None:
        """`--delete` must not empty the server's own folders, or one that the user cannot have meant."""
        if not (plan.target.policy.deletes and self._folder.exists()):
            return
        top, notes = self._folder.resolve(), plan.target.listing.notes or TreeNotes()
        if top == top.parent and not self._patterns and notes.scope is None:  # as with `--into "$UNSET/"`
            _refuse("the whole system", "if you mean that, give . as the name to sync")
        roles = {notes.library_id: "library", notes.state_id: "state folder", None: ""}
        for path in paths_to(top):
            for place in (path, *path.parents):
                is_served = path == place or str(path.relative_to(place)) in plan.target.listing.nodes
                if (role := roles.get(folder_id(place))) and (is_served or role != "library"):
                    cure = "choose a folder outside it with --into"
                    _refuse(f"the server's {role}, which is {place}", cure)
        for name in all_parents(plan.deletions):
            if role := roles.get(folder_id(top / name)):
                cure = f"choose another folder, or pass --exclude /{name}"
                _refuse(f"the server's {role}, which is {top / name}", cure)
        if plan.target.only is None:  # a quick update may miss what would go
            identity = os.statvfs(top).f_fsid, top.stat().st_ino
            is_replaced = self._identity not in (None, identity)
            if is_replaced and (plan.deletions or plan.refusal or ROOT in plan.failures):
                cure = "if you mean that, start the follower again"
                _refuse(f"another folder or disk, which has taken the place of {self._folder}", cure)
            self._identity = identity


def check_rights(target: Target) -> None:
    """Raises `StuckError` if only root could make the folder like a target with metadata."""
    user, groups = os.geteuid(), {os.getegid(), *os.getgroups()}
    for name, node in target.nodes.items() if user else ():
        if (wanted := node.metadata) and (wanted.owner != user or wanted.group not in groups):
            raise StuckError(
                Cause.NOT_WRITABLE,
                f"nothing is changed, as only root can give {name} its owner, {wanted.owner}:{wanted.group}; "
                "run as root, or leave out --archive",
            )


def _refuse(victim: str, cure: str) -> NoReturn:
    raise StuckError(Cause.WRONG_FOLDER, f"--delete would remove files of {victim}; {cure}")
