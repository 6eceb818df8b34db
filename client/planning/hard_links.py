"""Decides which names share an inode after an update with `--archive`, and which inodes are kept.

A *group* is the selected names that are one inode in the library. It keeps an inode that one of its names has
here, or else its first name gets a new one. Its other names become hard links to that.

An inode may also have names outside its group: in other groups, outside the selection, or outside the
folder. Such an inode is kept only if it needs neither other metadata nor another name.
"""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Mapping
from typing import NamedTuple


class SharedInode(NamedTuple):
    """An inode here that has several names."""

    key: int
    link_count: int


class HardLinks(NamedTuple):
    """The names that cannot keep their inodes."""

    renewed: Collection[str] = frozenset()  # each gets a new inode
    linked: Mapping[str, str] = {}  # each with the name whose inode it gets

    def replaces(self, name: str) -> bool:
        return name in self.renewed or name in self.linked


def plan_hard_links(
    groups: Iterable[list[str]],
    inodes: Mapping[str, SharedInode],
    wrong: Container[str],
    altered: Container[str],
) -> HardLinks:
    """`wrong` names are absent or must be replaced anyway, and `altered` ones need only other metadata."""
    renewed: set[str] = set()
    linked: dict[str, str] = {}
    taken: set[SharedInode | str] = set()

    def may_keep(inode: SharedInode | str, names: list[str], group: list[str]) -> bool:
        if inode in taken or any(name in wrong for name in names):
            return False
        is_exact = not any(name in altered for name in names)
        is_complete = len(names) == len(group)
        if isinstance(inode, SharedInode) and inode.link_count > len(names):
            return is_exact and is_complete
        return is_exact or is_complete  # a new name must never show the old metadata

    for group in groups:
        by_inode = defaultdict(list)
        for name in group:
            by_inode[inodes.get(name, name)].append(name)  # a name stands for an inode that has no other
        if usable := [inode for inode, names in by_inode.items() if may_keep(inode, names, group)]:
            best = max(usable, key=lambda inode: len(by_inode[inode]))
            taken.add(best)
            staying = by_inode[best]
        else:
            staying = group[:1]
            renewed.add(group[0])
        linked |= dict.fromkeys(sorted(set(group).difference(staying)), staying[0])
    return HardLinks(renewed, linked)
