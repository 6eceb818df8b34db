"""All that an opponent knows after a round."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hushcast.client.curious.recording import Stream
from hushcast.content.sources import Source
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Grant, Row


class Participation(NamedTuple):
    """One ticket's part in the round: the files asked for, those said to be held, and the grant."""

    wants: frozenset[int]
    claims: frozenset[int]
    grant: Grant


@dataclass(frozen=True)
class View:
    """What an opponent has collected. A listener takes no part, a client one and a coalition several."""

    catalogue: Mapping[int, Entry]  # without empty files, which nobody asks for
    participations: tuple[Participation, ...]
    stream: Stream
    files: Mapping[int, Source]  # those whose bytes the opponent has

    @property
    def grants(self) -> list[Grant]:
        return [participation.grant for participation in self.participations]

    @property
    def tables(self) -> list[Row]:
        """The table of a conventional round, once for each grant. It lies in the stream but holds no file."""
        return [grant.table for grant in self.grants if grant.table]


class Rules(NamedTuple):
    """How the server and its clients are set up, which is no secret."""

    decoys: int = 0
    padded: Callable[[int], int] = int  # how it rounds a length up
    is_rotated: bool = False  # it rounds the stream's length up too, and starts the rows at a random place
    clients_leave_early: bool = False
    only_wanted: bool = True  # a row holds only wanted files, and decoys
    only_held: bool = True  # a file is added to another only if some client has it
