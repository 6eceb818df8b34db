"""What a follower remembers of its last update, so that the next need look only at what has changed.

Such a *quick* update is an ordinary one, on a target that has only some names. It is made only where it comes
to the same as a full one, given that nobody else has changed the folder.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

from hushcast.client.listing import Listing
from hushcast.client.planning.plan import LocalTree, Plan, Result
from hushcast.client.planning.routes import node_in
from hushcast.client.planning.target import Target
from hushcast.client.planning.versions import LEAST_BYTES, possible_older_versions
from hushcast.content.duplicates import NamesByContent
from hushcast.content.hashes import HashCache
from hushcast.content.layers import flat
from hushcast.content.names import all_parents, nearest_in
from hushcast.content.scanning import ROOT
from hushcast.content.sources import Source
from hushcast.content.stamps import make_stamp, mtime_of
from hushcast.protocol.bitmaps import to_mask
from hushcast.protocol.catalogue import Entry


class OtherContent(NamedTuple):
    """Content that is selected and in place, and that the job is not told of, since it has not changed."""

    mask: int  # of its ids
    sources: Mapping[int, Source]


@dataclass(frozen=True)
class Baseline:
    """The library as the folder last matched it."""

    listing: Listing
    selected: NamesByContent  # the files that the folder has of it
    mask: int  # of their ids
    examples: Collection[str]  # some selected names, which show that the selection still stands for something
    strays: frozenset[str]  # the folder's other files that are large enough to serve as older versions
    own_names: Collection[str]
    left_out: tuple[str, ...]
    warnings: Collection[str]  # of the last full update

    @classmethod
    def after(cls, plan: Plan, result: Result, earlier: Self | None) -> Self | None:
        """After an update in which nothing has failed. None if the next cannot be a quick one."""
        target, deleted = plan.target, set(plan.deletions)
        if target.only is None:
            earlier = None
        if not target.may_be_limited:
            return None
        strays = frozenset(
            name
            for name in plan.local.strays
            if plan.local.scan.files[name].size >= LEAST_BYTES and name not in deleted
        )
        added = ((name, entry.id) for name, entry in target.files.items())
        if earlier:
            removed = earlier._selected_among(target.only or ())
            selected = earlier.selected.changed(removed, added)
            mask = earlier.mask & ~to_mask([each for each in removed.values() if each not in selected])
            strays |= earlier.strays.difference(target.only or ())
        else:
            selected, mask = NamesByContent().changed({}, added), 0
        mask |= to_mask([entry.id for entry in target.files.values()])
        examples = [min(names) for names in (*target.matches.values(), target.files) if names]
        warnings = earlier.warnings if earlier else result.warnings
        return cls(
            target.listing, selected, mask, examples, strays, target.own_names, result.left_out, warnings
        )

    def names_to_look_at(self, listing: Listing, announced: Collection[str]) -> set[str] | None:
        """For a quick update, given the names that the server has sent since. None if none will do."""
        before = self.listing
        changed = [name for name in announced if not before.agrees_with(listing, name)]
        if listing.notes != before.notes or not all(self._is_plain(name, listing) for name in changed):
            return None
        entries = [listing.files[name] for name in changed if name in listing.files]
        names = {*changed, *self.examples, *self._possible_bases(entries)}
        for entry in entries:  # a duplicate that is here already can be copied
            names.update(islice(self.selected.of(entry.id), 1))
        return names | all_parents(names) | {ROOT}

    def is_as_left(self, target: Target, local: LocalTree) -> bool:
        """Whether the folder shows no sign of another's changes, as far as a quick update has looked."""
        for name in target.only or ():
            node, ours = self.listing.nodes.get(name), local.lookup(name)
            if node and node.kind == "folder" and name in target and ours != node:
                return False
        for name in self._selected_among(target.only or ()):
            entry, source = self.listing.files[name], local.scan.files.get(name)
            if not source or (source.size, mtime_of(source.stamp)) != (entry.size, entry.mtime_ns):
                return False
        return True

    def other_content(self, target: Target, folder: Path, cache: HashCache) -> OtherContent:
        """What the folder has besides the content of a quick update's names."""
        looked_at = self._selected_among(target.only or ())
        names = self.selected.changed(looked_at, ())
        withdrawn = {content for content in looked_at.values() if content not in names}

        def source_of(name: str) -> Source:
            entry = self.listing.files[name]
            stamp = cache.hashed_stamp(name)
            # With no stamp of its own the file counts as changed, and what needs it is asked for again.
            return Source(str(folder), name, stamp or make_stamp(entry.size, 0, 0, 0, False))

        return OtherContent(self.mask & ~to_mask(withdrawn), names.described(source_of))

    def _selected_among(self, names: Collection[str]) -> dict[str, int]:
        """Those of the names that were selected files, with their ids."""
        entries = (self.listing.files.get(name) for name in names)
        return {each.name: each.id for each in entries if each and each.name in self.selected.of(each.id)}

    def _is_plain(self, name: str, listing: Listing) -> bool:
        """Whether a change to this name bears on no other, as one to a link or to its kind would."""
        if any(name in each.nodes and each.nodes[name].inode for each in (self.listing, listing)):
            return False  # it has hard links
        before, after = (node_in(name, each.files, each.nodes) for each in (self.listing, listing))
        kinds = {node.kind for node in (before, after) if node}
        is_lost_example = after is None and name in self.examples
        return (
            kinds in ({"file"}, {"folder"}) and not is_lost_example and not nearest_in(name, self.own_names)
        )

    def _possible_bases(self, entries: Collection[Entry]) -> list[str]:
        """The files from which new ones might be built, besides those of the same names."""
        older = self.listing.files
        new = [
            entry
            for entry in entries
            if entry.size >= LEAST_BYTES
            and not (entry.name in older and older[entry.name].size >= LEAST_BYTES)
        ]
        return [*self.strays, *possible_older_versions(new, flat(older).values())] if new else []
