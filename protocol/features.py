"""The optional parts of the protocol, which a peer lists as its `abilities` in `hello` or `welcome`.

On the wire, a feature has the name of its field, with a space for each underscore. Version 0.1.0 lists none.
Version 0.2.0 lists a server's up to `chunks`, and a client's up to `returns`. Version 0.3.0 lists a server's
up to `rechecks`, and a client's up to `parity`.

A server of 0.1.0 also closes the connection after one round, and ignores `Browse.cached`.
"""

from typing import Self

from msgspec import Struct

from hushcast.protocol.messages import Abilities


class _Features(Struct, frozen=True):
    """Converts between a peer's features and their names on the wire."""

    @classmethod
    def from_abilities(cls, abilities: Abilities) -> Self:
        """Names that this version does not know are ignored."""
        return cls(**{field: _wire_name(field) in abilities for field in cls.__struct_fields__})

    def as_abilities(self) -> Abilities:
        return tuple(_wire_name(field) for field in self.__struct_fields__ if getattr(self, field))


class ServerFeatures(_Features, frozen=True):
    """What a server can do. The defaults are those of this version."""

    alone: bool = True  # it heeds `Request.alone`
    sync: bool = True  # it sends trees, takes followers and reads `Request.deflated`
    omissions: bool = True  # it heeds `Browse.omissions` and `Browse.settled`
    check_in: bool = True  # it takes a `Confirm` from a client that lacks nothing
    chunks: bool = True  # it answers `Compare`
    blake3: bool = True  # it sends BLAKE3 hashes to a client that reads them, and answers `Digest`
    rechecks: bool = True  # it takes a `Browse` from a follower that it has not told of a change
    sections: bool = True  # it heeds `Compare.sections`
    segments: bool = True  # it may multicast what a client asks for again
    archive: bool = True  # it heeds `Browse.archive`, as it was started with `--archive`
    strict_privacy: bool = False  # all its rounds are strict, as it was started with `--strict-privacy`


class ClientFeatures(_Features, frozen=True):
    """What a client can do. The defaults are those of this version."""

    compact_grants: bool = True  # it reads `Grant.packed`
    notices: bool = True  # it reads `Notice` and `Refusal.busy`, and confirms even if it lacks nothing
    returns: bool = True  # it heeds `Fallback.may_return`
    tree_notes: bool = True  # it reads `Tree.notes`
    stays: bool = True  # it reads `Grant.stay`
    masks: bool = True  # it reads `Grant.seeds`
    blake3: bool = True  # it reads `Page.blake3`
    parity: bool = True  # it reads parity symbols
    git_patterns: bool = True  # it reads `TreeNotes.excludes` as git does
    segments: bool = True  # it reads `Grant.bytes_to_come` and `Void.block`
    strict_privacy: bool = True  # it reads `Grant.share`, and keeps the rules of a strict round


def _wire_name(field: str) -> str:
    return field.replace("_", " ")
