"""Says what a folder should hold: the part of the library that is selected, and not excluded."""

import os
import posixpath
from collections.abc import Collection, Iterable, Sequence
from functools import cache, partial

from hushcast.client import legacy
from hushcast.client.listing import Listing
from hushcast.client.mirroring.link_copies import with_links_copied
from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.mirroring.routes import FOLDER, node_in
from hushcast.client.results import UNSENDABLE
from hushcast.client.selection import NameIndex, tidy_pattern
from hushcast.content.layers import flat
from hushcast.content.names import all_parents, nearest_in, parents
from hushcast.content.scanning import DISK_FOLDER, ROOT, STAGING, Node, usual_mode
from hushcast.errors import InputError, ProtocolError
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.scopes import Scope

_FOLDER_KINDS = ("folder", "unreadable")  # the second may be a folder


class Target:
    """The `files` and `nodes` that a folder should have, and the rules for which other names may go.

    `library` is all that the ticket sees. `unmatched` are the patterns that match nothing there, and
    `left_out` the selected names that are not copied, each with the reason.
    """

    def __init__(
        self,
        listing: Listing,
        patterns: Sequence[str],
        options: MirrorOptions,
        own_names: Collection[str],
        only: Collection[str] | None = None,
    ) -> None:
        """`own_names` are those of hushcast's own files in the folder.

        With `only`, the target is as if neither the library nor the folder had any other names.
        """
        notes = listing.notes or legacy.guess_notes(listing)
        self.listing = listing
        self.only = only
        listing = listing.flat() if only is None else listing.limited_to(only)
        self.own_names = {*own_names, DISK_FOLDER}
        self.roots = [os.fsdecode(root) for root in notes.roots]
        self._scope = None if notes.scope is None else Scope(frozenset(map(os.fsdecode, notes.scope)))
        self._server_excludes = _server_excludes(notes.excludes)
        self._excludes = [each for each in (options.excludes, self._server_excludes) if each]
        is_excluded_itself = cache(partial(self.is_excluded_itself, is_folder=True))
        self._is_folder_excluded = cache(lambda name: any(map(is_excluded_itself, [name, *parents(name)])))
        # A ticket is not sent the folders above its scope, but links lead through them.
        self._implied_folders = all_parents(self._scope.paths) if self._scope else set()
        self.library = listing
        if options.copy_links:
            self.library = with_links_copied(listing, self.in_library, self.roots)
        # A copy of a link changes with what the link points to, and a guess at the scope needs all names.
        has_copies = options.copy_links and any(node.kind == "link" for node in listing.nodes.values())
        self.may_be_limited = not has_copies and (listing.notes is not None or ROOT in listing.nodes)
        self.has_server_excludes = bool(self._server_excludes)
        if only is None and listing.nodes:
            options.excludes.warn_of_paths_on_server(self.in_library)

        self.patterns = [tidy_pattern(pattern) for pattern in patterns]
        self._is_whole = not patterns or ROOT in self.patterns
        names = [] if self._is_whole else sorted({*self.library.files, *self.library.nodes} - {ROOT})
        self._index = NameIndex(names)
        matches = {} if self._is_whole else {each: self._index.names_matching(each) for each in patterns}
        self.unmatched = [pattern for pattern, found in matches.items() if not found]
        self.matches_nothing = bool(matches) and len(self.unmatched) == len(matches)
        self.examples = [min(found) for found in matches.values() if found]  # of what each pattern matches
        matched = None if self._is_whole else set[str]().union(*matches.values())

        self.files = flat(self.library.files)  # usually all, and then a large library is in memory once
        if matched is not None or self._may_exclude_files():
            self.files = {
                name: entry
                for name, entry in self.files.items()
                if (matched is None or name in matched) and not self.is_excluded(name, is_folder=False)
            }
        self.nodes = {
            name: node
            for name, node in self.library.nodes.items()
            if (matched is None or name in matched)
            and (name == ROOT or not self.is_excluded(name, node.kind in _FOLDER_KINDS))
        }
        self.left_out = self._find_left_out(matched, [os.fsdecode(name) for name in notes.unsendable])

    def __contains__(self, name: str) -> bool:
        return name in self.files or name in self.nodes

    def kind_of(self, name: str) -> str | None:
        node = node_in(name, self.files, self.nodes)
        return node and node.kind

    def mode_of(self, entry: Entry) -> int:
        return self.nodes[entry.name].mode if entry.name in self.nodes else usual_mode(entry.executable)

    def named(self, kind: str) -> list[str]:
        """The nodes of one kind, each after its parent."""
        names = (name for name, node in self.nodes.items() if node.kind == kind)
        return sorted(names, key=lambda name: (name != ROOT, name))

    def in_library(self, name: str) -> Node | None:
        """What has this name in the library, whether or not it is selected."""
        node = node_in(name, self.library.files, self.library.nodes)
        return node or (FOLDER if name in self._implied_folders else None)

    def is_offered(self, name: str) -> bool:
        """Whether the library has this name, and it is not excluded. It need not be selected."""
        if name in self:
            return True
        node = self.in_library(name)
        return node is not None and not self.is_excluded(name, node.kind in _FOLDER_KINDS)

    def is_visible(self, name: str) -> bool:
        """Whether the client would have been told of this name, if the library had it."""
        server = self._server_excludes
        is_hidden = server.matches(name, is_folder=False) or server.matches(name, is_folder=True)
        return not is_hidden and (self._scope is None or name in self._scope)

    def is_excluded_itself(self, name: str, is_folder: bool) -> bool:
        """Whether a name must not be changed, given that the folders above it may be."""
        if name in self.own_names or name.lower() == STAGING:
            return True
        return bool(self._excludes) and any(each.matches(name, is_folder) for each in self._excludes)

    def is_excluded(self, name: str, is_folder: bool) -> bool:
        parent = name.rpartition("/")[0]
        return bool(parent and self._is_folder_excluded(parent)) or self.is_excluded_itself(name, is_folder)

    def select(self, names: Iterable[str]) -> set[str]:
        """Those of some names outside the library that would be selected, if the library had them."""
        in_scope = {name for name in names if self._scope is None or name in self._scope}
        if self._is_whole:
            return in_scope
        index = NameIndex(sorted(in_scope))
        return {
            name
            for pattern in self.patterns
            for name in index.names_matching(pattern, as_glob=not self._index.has_literally(pattern))
        }

    def no_match_error(self) -> str:
        return self._index.no_match_error(self.unmatched[0])

    def _may_exclude_files(self) -> bool:
        names, own_folders = self.library.files, tuple(f"{name}/" for name in self.own_names)
        return bool(self._excludes) or any(
            name in self.own_names or name.startswith(own_folders) for name in names
        )

    def _find_left_out(self, matched: Collection[str] | None, unsendable: Sequence[str]) -> dict[str, str]:
        left_out = dict.fromkeys(self.named("special"), "which is a special file")
        for name in self.select(unsendable):
            if not self.is_excluded(posixpath.dirname(name), is_folder=True):
                left_out[name] = UNSENDABLE
        if self.files is self.library.files:
            return left_out
        for name in self.library.files.keys() - self.files.keys():
            if (matched is None or name in matched) and (own := nearest_in(name, self.own_names)):
                left_out[own] = "which belongs to hushcast or to the disk here"
        return left_out


def _server_excludes(patterns: Sequence[bytes]) -> Excludes:
    try:
        return legacy.as_the_server_reads([os.fsdecode(pattern) for pattern in patterns])
    except InputError as error:
        raise ProtocolError(f"the server has sent patterns that cannot be read: {error}") from None
