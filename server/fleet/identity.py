"""Decides which followers are one and the same, and how many machines some followers are.

No one thing identifies a machine. Clones share all that is on their disks, an address goes to whoever asks
for it next, and a network card can be replaced. So a follower is recognised by the strongest likeness that it
has to an earlier one. Where the signs allow two readings, we take the one with fewer machines: a count that
is too low ends when the other machine connects, but one that is too high would start a job without its files.
"""

import enum
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Sequence

import msgspec

from hushcast.protocol.messages import Selection

_MOST_ALIKE = 32  # what more followers share, such as a router's address, is no sign of one machine


class Follower(msgspec.Struct, eq=False):
    """One mirror of the library. `Enrol` explains the ids, which are empty where an older client sends none.

    `digest` is that of the library when the mirror last ended an update. It is None from when the mirror
    begins an update to another state of the library.
    """

    record: str  # the file name of its ticket's record
    machine: str
    host: str
    address: str
    last_seen: float
    digest: str | None = None
    intact: bool = False
    cause: str = ""  # why that update did not leave it intact
    part: str = ""
    card: str = ""
    path: str = ""
    inode: str = ""
    name: str = ""
    unnamed: str = ""
    selection: Selection | None = None
    is_local: bool = False  # it runs on the server's machine

    @property
    def card_and_path(self) -> str:
        """The id that every version sends for its network card and folder."""
        return self.unnamed or self.machine

    @property
    def job(self) -> tuple[str, ...]:
        """Two connections have the same if they do the same work on the same machine."""
        return self.record, self.machine, self.address, self.part


class _Likeness(enum.IntEnum):
    """What shows that a follower is an earlier one, from the weakest sign to the strongest."""

    NONE = enum.auto()
    ADDRESS = enum.auto()  # and its host name or its folder's inode: it has a new network card
    CARD = enum.auto()  # it has a new address
    CARD_AND_ADDRESS = enum.auto()
    NAME = enum.auto()


def earlier_selves(follower: Follower, known: Iterable[Follower]) -> list[Follower]:
    """The known followers that one which has just enrolled takes the place of, unless they still answer.

    If several are equally alike, it may be any of them, so it takes the place of all.
    """
    ranks = {
        each: (likeness, each.part == follower.part)
        for each in known
        if (likeness := _likeness(follower, each)) is not _Likeness.NONE
    }
    best = max(ranks.values(), default=None)
    alike = [each for each, rank in ranks.items() if rank == best]
    return alike if len(alike) <= _MOST_ALIKE else []


def without_doubles(stored: Sequence[Follower]) -> list[Follower]:
    """Servers up to version 0.3.0 could store a follower again at each new address. The latest is kept."""
    latest = {(each.record, each.machine, each.part): each for each in stored}
    return [each for each in stored if each.card or latest[each.record, each.machine, each.part] is each]


def count_machines(groups: Sequence[Collection[Follower]], connected: Container[Follower]) -> int:
    """How many different machines have a follower in every one of these groups."""
    keys = _machine_keys([each for group in groups for each in group])
    counts = []
    for group in groups:
        machines = defaultdict(list)
        for each in group:
            machines[keys[each]].append(each)
        counts.append(Counter({key: _clones_among(each, connected) for key, each in machines.items()}))
    return sum(min(each[key] for each in counts) for key in counts[0])


def _likeness(one: Follower, other: Follower) -> _Likeness:
    if one.record != other.record or _differ(one.part, other.part) or _differ(one.path, other.path):
        return _Likeness.NONE
    if one.name and other.name:
        return _Likeness.NAME if one.name == other.name else _Likeness.NONE
    has_address = one.address == other.address
    if one.card_and_path == other.card_and_path or one.machine == other.machine:
        return _Likeness.CARD_AND_ADDRESS if has_address else _Likeness.CARD
    if one.is_local and not (one.path and other.path):
        return _Likeness.NONE  # no card is used, so the other id is that of another folder
    has_second_sign = one.host == other.host or (one.inode and one.inode == other.inode)
    return _Likeness.ADDRESS if has_address and has_second_sign else _Likeness.NONE


def _differ(one: str, other: str) -> bool:
    return bool(one and other) and one != other


def _machine_keys(followers: Collection[Follower]) -> dict[Follower, str]:
    """For each, what it shares with the other followers of its machine: the name, or else the network card.

    On the server's own machine each folder stands for a machine, so that a fleet can be tried out there.
    """
    cards = {each.card_and_path: each.card for each in followers if each.card and not each.is_local}
    unnamed = {each: cards.get(each.card_and_path, each.card_and_path) for each in followers}
    names = {key: each.name for each, key in unnamed.items() if each.name}
    return {each: each.name or names.get(key, key) for each, key in unnamed.items()}


def _clones_among(followers: Collection[Follower], connected: Container[Follower]) -> int:
    """How many machines these followers with one key are. Only clones have one mirror more than once."""
    if any(each.name for each in followers):
        return 1
    mirrors = Counter((each.record, each.card_and_path, each.part) for each in followers)
    # Older clients do not tell of their machines, so each of their connections counts, as it always has.
    return max(*mirrors.values(), sum(each in connected and not each.card for each in followers))
