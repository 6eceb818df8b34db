"""Works out which files a `get` is for, and accounts for each name that it cannot deliver."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.connection import Connection
from hushcast.client.results import UNAVAILABLE, Outcome
from hushcast.client.selection import Name, select
from hushcast.client.storage.download_job import DownloadJob
from hushcast.client.storage.workspace import OtherContent
from hushcast.content.scanning import Node
from hushcast.errors import InputError
from hushcast.protocol.catalogue import Entry

_REMOVED = "it was removed from the library before it arrived"


class Choice(NamedTuple):
    """The catalogue, and the files in it that are asked for. With `others`, both are only a part."""

    catalogue: Sequence[Entry]
    chosen: Sequence[Entry]
    others: OtherContent | None = None


class Chooser:
    """Chooses a job's files, anew for each try, since the library may change meanwhile.

    `left_out` are the links, special files and unsendable names among those asked for. They are no failure.
    """

    def __init__(self, names: Sequence[str], cache: CatalogueCache, job: DownloadJob) -> None:
        self._names = names
        self._cache = cache
        self._job = job
        self.left_out: tuple[str, ...] = ()

    async def choose(self, connection: Connection) -> Choice:
        """The catalogue, and the files in it that the names stand for. It waits for unready ones."""
        browse_waits = connection.browse_waits
        for wait in browse_waits:
            catalogue, omissions, unsendable = await connection.browse_with_omissions(self._cache, wait)
            try:
                chosen, omitted = self._select(catalogue, omissions)
            except InputError:
                if wait is browse_waits[-1]:  # else a server that names no omissions may be hashing it
                    raise
                continue
            if not any(node.kind == "unready" for node in omitted.values()):
                break
        self._account_for(chosen, omitted)
        self.left_out += tuple(
            each.name for each in select(list(map(Name, unsendable)), self._names, must_match=False)
        )
        return Choice(catalogue, chosen)

    def _select(
        self, catalogue: Sequence[Entry], omissions: Mapping[str, Node]
    ) -> tuple[list[Entry], dict[str, Node]]:
        """Once files have been chosen, a name that is gone fails only those, unless nothing is left."""
        names: list[Entry | Name] = [*catalogue, *map(Name, omissions)]
        is_first_try = not self._job.outcomes()
        matched = select(names, self._names, must_match=is_first_try) or select(names, self._names)
        omitted = {each.name: omissions[each.name] for each in matched if isinstance(each, Name)}
        uncopied = {name for name, node in omitted.items() if node.kind not in UNAVAILABLE}
        if uncopied and is_first_try:
            self._check_each_name_has_a_file(matched, uncopied)
        return [each for each in matched if isinstance(each, Entry)], omitted

    def _check_each_name_has_a_file(self, matched: Sequence[Entry | Name], uncopied: set[str]) -> None:
        files = [each for each in matched if each.name not in uncopied]
        try:
            if select(files, self._names):
                return
        except InputError:
            pass
        raise InputError(
            f"a name stands only for links or special files, such as {min(uncopied)!r}, which `get` does not "
            "copy; `hushcast sync` copies links"
        )

    def _account_for(self, chosen: Sequence[Entry], omitted: Mapping[str, Node]) -> None:
        """Tell the job of what it is not to fetch, and should still report."""
        others = {
            name: Outcome(name, 0, "", "failed", UNAVAILABLE[node.kind].message)
            for name, node in omitted.items()
            if node.kind in UNAVAILABLE
        }
        self.left_out = tuple(sorted(omitted.keys() - others.keys()))
        names = {entry.name for entry in chosen}
        for earlier in self._job.outcomes():
            if earlier.name not in names and not earlier.error:
                others[earlier.name] = earlier
            elif earlier.name not in names:
                others.setdefault(earlier.name, dataclasses.replace(earlier, error=_REMOVED))
        self._job.other_outcomes = others
