"""Says what a folder should hold: the part of the library that is selected, and not excluded."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from msgspec.structs import replace

from hushcast.client import legacy
from hushcast.client.listing import Listing
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.routes import FOLDER, Lookup, follow, node_in
from hushcast.client.results import UNAVAILABLE, UNSENDABLE
from hushcast.client.selection import NameIndex, tidy_pattern
from hushcast.content.layers import flat
from hushcast.content.metadata import Metadata
from hushcast.content.names import all_parents, nearest_in, parents
from hushcast.content.scanning import ROOT, STAGING, Node, usual_mode
from hushcast.errors import InputError, ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.scopes import Scope
from hushcast.protocol.tree import OWNERS

_FOLDER_KINDS = ("folder", "unreadable")  # the second may be a folder


class Target:
    """The `files` and `nodes` that a folder should have, and the rules for which other names may go.

    `library` is all that the ticket sees. `matches` has the names there of each pattern but `.`, and
    `unmatched` are the patterns that have none. `left_out` are the selected names that are not copied, each
    with the reason. With `--archive`, `link_groups` has a number for each name that is a hard link.
    """

    def __init__(
        self,
        listing: Listing,
        patterns: Sequence[str],
        policy: Policy,
        own_names: Collection[str],
        only: Collection[str] | None = None,
    ) -> None:
        """`own_names` are those in the folder that belong to hushcast or to the disk.

        With `only`, the target is as if neither the library nor the folder had any other names.
        """
        notes = listing.notes or legacy.guess_notes(listing)
        self.listing = listing
        self.policy = policy
        self.only = only
        listing = listing.flat() if only is None else listing.limited_to(only)
        self.own_names = own_names
        self.roots = [os.fsdecode(root) for root in notes.roots]
        self._scope = None if notes.scope is None else Scope(frozenset(map(os.fsdecode, notes.scope)))
        self._server_excludes = _server_excludes(notes.excludes)
        self._excludes = [each for each in (policy.excludes, self._server_excludes) if each]
        self._excluded_folders = {"": False}  # whether each is, as far as that has been asked
        # A ticket is not sent the folders above its scope, but links lead through them.
        self._implied_folders = all_parents(self._scope.paths) if self._scope else set()
        self.library = listing
        if policy.copy_links:
            self.library = _with_links_copied(listing, self.in_library, self.roots)
        # A copy of a link changes with what the link points to, and a guess at the scope needs all names.
        has_copies = policy.copy_links and any(node.kind == "link" for node in listing.nodes.values())
        self.may_be_limited = not has_copies and (listing.notes is not None or ROOT in listing.nodes)
        if only is None and listing.nodes:
            policy.excludes.warn_of_paths_on_server(self.in_library)

        self.patterns = [tidy_pattern(pattern) for pattern in patterns]
        self._is_whole = ROOT in self.patterns
        narrow = [pattern for pattern in patterns if tidy_pattern(pattern) != ROOT]
        self._index = NameIndex(list({*self.library.files, *self.library.nodes} - {ROOT}) if narrow else [])
        self.matches = {pattern: self._index.names_matching(pattern) for pattern in narrow}
        self.unmatched = [pattern for pattern, found in self.matches.items() if not found]
        matched = None if self._is_whole else set[str]().union(*self.matches.values())

        self.files = flat(self.library.files)  # usually all, and then a large library is in memory once
        if matched is not None or self._excludes or any(map(self.in_library, own_names)):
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
        self.link_groups = {name: node.inode for name, node in self.nodes.items() if node.inode}
        for name in self.link_groups:  # so that the nodes can be compared with the folder's
            self.nodes[name] = self.nodes[name]._replace(inode=0)
        # Only root would expect to get the owners.
        self.unarchived = [trait for trait in notes.unarchived if trait != OWNERS or os.geteuid() == 0]
        self.left_out = self._find_left_out(matched, [os.fsdecode(name) for name in notes.unsendable])
        if not policy.is_mirror:
            self.nodes = {name: node for name, node in self.nodes.items() if node.kind in UNAVAILABLE}

    @property
    def matches_nothing(self) -> bool:
        return bool(self.unmatched) and len(self.unmatched) == len(self.matches) and not self._is_whole

    def __contains__(self, name: str) -> bool:
        return name in self.files or name in self.nodes

    def kind_of(self, name: str) -> str | None:
        node = node_in(name, self.files, self.nodes)
        return node and node.kind

    def is_made(self, name: str) -> bool:
        """Whether the folder should get this name."""
        node = node_in(name, self.files, self.nodes)
        return node is not None and is_copyable(node)

    def metadata_of(self, name: str) -> Metadata | None:
        node = self.nodes.get(name)
        return node.metadata if node else None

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
        if (is_parent_excluded := self._excluded_folders.get(parent)) is None:
            above = (self.is_excluded_itself(each, is_folder=True) for each in parents(name))
            is_parent_excluded = self._excluded_folders[parent] = any(above)
        return is_parent_excluded or self.is_excluded_itself(name, is_folder)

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

    def no_match_error(self, pattern: str) -> str:
        return self._index.no_match_error(pattern)

    def _find_left_out(self, matched: Collection[str] | None, unsendable: Sequence[str]) -> dict[str, str]:
        left_out = {
            name: "which is a special file" for name in self.named("special") if not self.is_made(name)
        }
        if not self.policy.is_mirror:
            left_out |= dict.fromkeys(self.named("link"), "which is a link")
        for name in self.select(unsendable):
            if not self.is_excluded(posixpath.dirname(name), is_folder=True):
                left_out[name] = UNSENDABLE
        if self.files is self.library.files:
            return left_out
        for name in self.library.files.keys() - self.files.keys():
            if (matched is None or name in matched) and (own := nearest_in(name, self.own_names)):
                left_out[own] = "which belongs to hushcast or to the disk here"
        return left_out


def is_copyable(node: Node) -> bool:
    return node.kind in ("file", "folder", "link") or (node.kind == "special" and node.metadata is not None)


def _server_excludes(patterns: Sequence[bytes]) -> Excludes:
    try:
        return legacy.as_the_server_reads([os.fsdecode(pattern) for pattern in patterns])
    except InputError as error:
        raise ProtocolError(f"the server has sent patterns that cannot be read: {error}") from None


def _with_links_copied(listing: Listing, lookup: Lookup, roots: Collection[str]) -> Listing:
    """For `--copy-links`: the listing with what each link points to in the place of the link.

    A link stays a link if it leads out of the listing, to nothing, or to a folder that it is in.
    """
    children = defaultdict(list)
    for name in {*listing.files, *listing.nodes} - {ROOT}:
        children[posixpath.dirname(name)].append(name)
    files, nodes = dict(listing.files), dict(listing.nodes)

    def destination(link: str, above: frozenset[str]) -> str:
        route = follow(link, lookup, roots)
        if route.is_broken or route.end is None or route.end == ROOT or route.end in above:
            return link
        node = listing.nodes.get(route.end)
        return route.end if route.end in listing.files or (node and node.kind != "special") else link

    # Each is a name to make, the name that it is a copy of, and the folders that have been entered for it.
    todo = [(name, name, frozenset[str]()) for name, node in listing.nodes.items() if node.kind == "link"]
    while todo:
        copy, original, entered = todo.pop()
        if (node := listing.nodes.get(original)) and node.kind == "link":
            entered = entered.union(parents(original))
            original = destination(original, entered)
        nodes.pop(copy, None)
        if entry := listing.files.get(original):
            files[copy] = replace(entry, name=copy)
        if node := listing.nodes.get(original):
            nodes[copy] = node
        if node and node.kind == "folder":
            todo += [(f"{copy}/{posixpath.basename(each)}", each, entered) for each in children[original]]
        if max(len(files), len(nodes)) > limits.FILES:
            raise InputError(f"with its links copied, the library has over {limits.FILES:,} files or folders")
    return listing._replace(files=files, nodes=nodes)
