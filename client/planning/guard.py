"""Makes sure that `sync` writes and deletes only in the folder that the user meant."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from hushcast.client.planning.plan import Plan
from hushcast.client.results import StuckError
from hushcast.client.selection import is_named
from hushcast.content.disks import KnownDisks, folder_id
from hushcast.content.names import all_parents
from hushcast.content.scanning import ROOT
from hushcast.protocol.causes import Cause


class FolderGuard:
    """Watches over one folder, through all updates of a run. Its checks raise `StuckError`."""

    def __init__(self, folder: Path, patterns: Sequence[str], disks_record: Path) -> None:
        self._folder = folder
        self._patterns = patterns
        self._disks = KnownDisks(disks_record)
        self._identity: tuple[int, int] | None = None  # of the folder at the last update

    def check_disks(self) -> None:
        """The folder's own disk must be there, and those below it that the user has named."""
        if missing := self._disks.missing(self._folder, partial(is_named, self._patterns)):
            raise StuckError(Cause.DISK_GONE, f"nothing is changed, as {missing[min(missing)]}")

    def check_deletions(self, plan: Plan) -> None:
        """`--delete` must not empty the server's own folders, or one that has replaced ours."""
        if not plan.target.policy.deletes:
            return
        self._check_for_servers_folders(plan)
        if self._folder.exists() and plan.target.only is None:  # a quick update may miss what would go
            identity = os.statvfs(self._folder).f_fsid, self._folder.stat().st_ino
            if plan.deletions and self._identity not in (None, identity):
                raise StuckError(
                    Cause.WRONG_FOLDER,
                    f"nothing is changed, as another folder or disk has taken the place of {self._folder}; "
                    "if --delete may remove its files, start the follower again",
                )
            self._identity = identity

    def _check_for_servers_folders(self, plan: Plan) -> None:
        """On the server's machine, the library or the state folder may lie in the folder, or around it."""
        listing, top = plan.target.listing, self._folder.resolve()
        if not listing.notes:
            return
        roles = {listing.notes.library_id: "library", listing.notes.state_id: "state folder"}
        roles.pop(None, None)

        def refusal(role: str, place: Path, cure: str) -> StuckError:
            message = f"--delete would remove files of the server's {role}, which is {place}; {cure}"
            return StuckError(Cause.WRONG_FOLDER, message)

        for place in (top, *top.parents):
            our_name = str(top.relative_to(place))
            if (role := roles.get(folder_id(place))) and (our_name == ROOT or our_name in listing.nodes):
                raise refusal(role, place, "choose a folder outside it with --into")
        for name in all_parents(plan.deletions):
            if role := roles.get(folder_id(top / name)):
                raise refusal(role, top / name, f"choose another folder, or pass --exclude /{name}")
