"""What a download job needs of whatever puts its files in place."""

import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Protocol

from hushcast.client.storage.partial import Partial
from hushcast.content.hashes import HashCache
from hushcast.content.sources import Source
from hushcast.content.stamps import Stamp
from hushcast.protocol.catalogue import Entry


class Destination(Protocol):
    """Owns the names in a folder. `get` has an `Installer`, and `sync` a `Mirror`.

    A job calls the methods in this order, each time that it reviews the folder.
    """

    overwrite: bool  # whether it replaces files of other content

    @property
    def stage_whole(self) -> Callable[[Entry, memoryview, int], None] | None:
        """If there is one, it stands in for `install` for verified bytes. It is given the staging folder."""

    def list_files(self, cache: HashCache, stop: threading.Event) -> dict[str, Source]:
        """The folder's files that the job may read, by name. The cache forgets those that are gone."""

    def keep_in_place(self, entry: Entry, stamp: Stamp) -> Stamp | None:
        """A file has the right bytes. Returns its stamp from now on, or None if it must be written anew."""

    def obstacle(self, name: str) -> str | None:
        """Why a file cannot be given this name, as far as can be told before it is fetched."""

    def take_renamed(self, missing: Sequence[Entry], hashes: Mapping[str, str]) -> Collection[str]:
        """The names of the missing files that need no download or copy, since an old file will be moved."""

    def make_room(self, lacking: Collection[str], stop: threading.Event) -> Collection[str]:
        """The content with these hashes is about to be staged. Returns the names that have been deleted."""

    def install(self, partial: Partial, entry: Entry, *, as_copy: bool) -> Stamp | None:
        """Make a verified partial, or a copy of it, the entry's file.

        Returns the file's stamp, or None if that is done later, and the partial's file must stay until then.
        """
