"""The arguments that `get`, `sync` and `follow` all take."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from msgspec import Struct, field

from hushcast.arguments import check_names, check_path
from hushcast.client.receiving.receiver import BUFFER_BYTES
from hushcast.client.receiving.transfer import OnProgress
from hushcast.errors import InputError
from hushcast.interfaces import Interface, interface_named
from hushcast.observer import Observer
from hushcast.protocol.tickets import Ticket, parse_ticket
from hushcast.xdg import cache_home


class Arguments(Struct, frozen=True):
    """What to fetch, from where, and into which folder. `get` describes them; experiments add an observer."""

    names: Sequence[str]
    into: Path
    ticket: Ticket
    interface: Interface | None = None
    alone: bool = False
    leave_early: bool = False
    retry: float | None = None
    receive_buffer: int = BUFFER_BYTES
    on_progress: OnProgress | None = None
    observer: Observer | None = None
    cache: Path = field(default_factory=cache_home)

    @classmethod
    def checked(
        cls,
        names: str | Sequence[str],
        into: str | os.PathLike[str],
        ticket: str,
        server: str | None,
        interface: str | None,
        **others: Any,
    ) -> Self:
        """From what the user has given. Raises `InputError` if something is not usable."""
        check_names(names)
        check_path("into", into)
        return cls(
            [names] if isinstance(names, str) else names,
            Path(into),
            parse_ticket(ticket).moved_to(server),
            interface_named(interface) if interface else None,
            **others,
        )


def check_output(
    names: str | Sequence[str], into: str | os.PathLike[str] | None, output: str | os.PathLike[str]
) -> None:
    """Raises `InputError` unless the arguments of `get` go with an `output`."""
    if not os.fspath(output):
        raise InputError("output is an empty path; give a path, or '-' for standard output")
    if into is not None:
        raise InputError("give either `into` or `output`, and not both")
    if not isinstance(names, str) and len(names) != 1:
        raise InputError(f"`output` takes one name, and not {len(names):,}; fetch several with `into`")
