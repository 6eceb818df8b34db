"""The client's commands as Python calls: `ls`, `get`, `sync` and `follow`."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.download import Download
from hushcast.client.receiving.receiver import BUFFER_BYTES
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import Delivery, Update
from hushcast.client.storage.holdings import cache_home
from hushcast.client.syncing import OnUpdate, Syncer
from hushcast.interfaces import interface_named
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.tickets import parse_ticket


async def ls(*, ticket: str, server: str | None = None) -> list[Entry]:
    """List a server's library.

    Args:
        ticket: The line that `invite` gave.
        server: The server's `HOST:PORT`, if it is no longer the one in the ticket.

    Returns:
        An `Entry` for each file, sorted by name.

    Raises:
        InputError: The ticket is damaged.
        UnreachableError: The server cannot be reached.
        RefusedError: The server has another key than the ticket names, or does not accept the ticket.
        ProtocolError: The server sent something malformed.
    """
    parsed = parse_ticket(ticket).moved_to(server)
    cache = CatalogueCache(cache_home(), parsed)
    return await with_connection(parsed, None, lambda connection: connection.browse(cache=cache))


async def get(
    names: str | Sequence[str],
    *,
    into: str | os.PathLike[str],
    ticket: str,
    server: str | None = None,
    interface: str | None = None,
    overwrite: bool = False,
    sync: bool = False,
    alone: bool = False,
    retry: float | None = None,
    receive_buffer: int = BUFFER_BYTES,
    on_progress: Callable[[int, int], None] | None = None,
) -> Delivery:
    """Fetch files into a folder. Cancel it at any time, and call it again to resume.

    Args:
        names: One or more files, folders or globs of the library; `.` is all of it.
        into: The folder. The library's files that it holds already serve as side information.
        ticket: The line that `invite` gave.
        server: The server's `HOST:PORT`, if it is no longer the one in the ticket.
        interface: Where to listen for the multicast; by default, where the connection runs.
        overwrite: Replace a different file of the same name. Otherwise that file fails.
        sync: Flush each file to the disk before it gets its name.
        alone: Share no row with any other client. The files come over the private channel.
        retry: Seconds to keep trying to reach the server: by default 2 at first, and 60 once it has answered.
        receive_buffer: The bytes of socket buffer to ask the system for.
        on_progress: Is called with the bytes of the client's rows that are done, and their total.

    Returns:
        What became of each file, and what was received.

    Raises:
        IncompleteError: Some files failed. The others are in place.
        InputError: A name matches nothing, or the ticket, the interface or the folder is not usable.
        UnreachableError: The server cannot be reached, or went away for longer than `retry`.
        RefusedError: The server has another key than the ticket names, or refuses the ticket or request.
        ProtocolError: The server sent something malformed.
    """
    download = dataclasses.replace(
        _download(names, into, ticket, server, interface, alone),
        overwrite=overwrite,
        sync=sync,
        retry=retry,
        receive_buffer=receive_buffer,
        on_progress=on_progress,
    )
    return await download.run()


async def sync(
    names: str | Sequence[str] = (),
    *,
    into: str | os.PathLike[str],
    ticket: str,
    delete: bool = False,
    dry_run: bool = False,
    server: str | None = None,
    interface: str | None = None,
    alone: bool = False,
    retry: float | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Update:
    """Make a folder like the library, with its links, modes, times and empty folders.

    Cancel it at any time, and call it again to resume. The arguments that are not listed are as for `get`.

    Args:
        names: Files, folders or globs of the library; by default all of it.
        into: The folder. Its files are replaced where they differ.
        delete: Also remove what the library does not have, within the chosen folders.
        dry_run: Only find out what would change.

    Returns:
        What was changed, and what was received.

    Raises:
        SyncError: Something could not be made like the library. The rest is.
        InputError, UnreachableError, RefusedError, ProtocolError: As for `get`.
    """
    download = _download(names, into, ticket, server, interface, alone)
    syncer = Syncer(dataclasses.replace(download, retry=retry, on_progress=on_progress), delete=delete)
    return await syncer.once(dry_run=dry_run)


async def follow(
    names: str | Sequence[str] = (),
    *,
    into: str | os.PathLike[str],
    ticket: str,
    delete: bool = False,
    server: str | None = None,
    interface: str | None = None,
    alone: bool = False,
    on_update: OnUpdate | None = None,
) -> NoReturn:
    """Do `sync` now and whenever the library changes, until it is cancelled.

    It waits for a lost server for good. An update that fails is logged, and tried again. The arguments that
    are not listed are as for `sync`.

    Args:
        on_update: Is called with each complete `Update`, also one with no changes. It may be `async`.

    Raises:
        InputError: The ticket or the interface is not usable.
        RefusedError: The server has another key than the ticket names, refuses the ticket, or is too old.
    """
    syncer = Syncer(_download(names, into, ticket, server, interface, alone), delete=delete)
    await syncer.follow(on_update or (lambda update: None))


def _download(
    names: str | Sequence[str],
    into: str | os.PathLike[str],
    ticket: str,
    server: str | None,
    interface: str | None,
    alone: bool,
) -> Download:
    return Download(
        [names] if isinstance(names, str) else names,
        Path(into),
        parse_ticket(ticket).moved_to(server),
        interface=interface_named(interface) if interface else None,
        alone=alone,
    )
