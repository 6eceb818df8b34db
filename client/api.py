"""The client's commands as Python calls: `hushcast.ls`, `get`, `sync` and `follow`."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from msgspec.structs import astuple

from hushcast.client.arguments import Arguments, check_output
from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.client.connection import Connection
from hushcast.client.download import Download
from hushcast.client.planning.policy import Policy
from hushcast.client.receiving.receiver import BUFFER_BYTES
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import Delivery, Entry, Update
from hushcast.client.syncing import OnUpdate, Syncer
from hushcast.errors import InputError
from hushcast.protocol.excludes import PatternFiles
from hushcast.protocol.tickets import Ticket, parse_ticket
from hushcast.xdg import cache_home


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
    return await list_files(parse_ticket(ticket).moved_to(server), with_sha256=True)


async def list_files(ticket: Ticket, *, with_sha256: bool) -> list[Entry]:
    """Without `with_sha256`, that field is empty. The server may take long to compute it."""

    async def work(connection: Connection) -> list[Entry]:
        entries = await connection.browse(CatalogueCache(cache_home(), ticket))
        by_id = await connection.sha256s(entries) if with_sha256 else {entry.id: "" for entry in entries}
        return [
            Entry._make((*astuple(entry)[:-1], by_id[entry.id])) for entry in entries if entry.id in by_id
        ]

    return await with_connection(ticket, None, work)


async def get(
    names: str | Sequence[str],
    *,
    into: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    ticket: str,
    server: str | None = None,
    interface: str | None = None,
    overwrite: bool = False,
    sync: bool = False,
    alone: bool = False,
    leave_early: bool = False,
    retry: float | None = None,
    receive_buffer: int = BUFFER_BYTES,
    on_progress: Callable[[int, int], None] | None = None,
    sha256: bool = True,
) -> Delivery:
    """Fetch files into a folder, or one to a given place. Cancel it at any time; call it again to resume.

    Args:
        names: One or more files, folders or globs of the library; `.` is all of it.
        into: The folder. The library's files that it holds already serve as side information.
        output: In place of `into`, where the one file goes: a file, a block device, a named pipe, or the
            string `"-"` for standard output. A device is restored in place. A pipe cannot be resumed.
        ticket: The line that `invite` gave.
        server: The server's `HOST:PORT`, if it is no longer the one in the ticket.
        interface: Where to listen for the multicast; by default, where the connection runs.
        overwrite: Replace a different file of the same name, which otherwise fails, or what a device holds.
        sync: Has no effect, since each file is always flushed to the disk before it gets its name.
        alone: Share no row with any other client. The files come over the private channel.
        leave_early: End as soon as the files are in place. A listener on the network can then often tell
            which files they were.
        retry: Seconds to keep trying to reach the server: by default 2 at first, and 60 once it has answered.
        receive_buffer: The bytes of socket buffer to ask the system for.
        on_progress: Is called with the bytes of the client's rows that are done, and their total.
            For a pipe, it counts the bytes of the file that have been written.
        sha256: Give each outcome its `sha256`. That can take longer than the transfer does, and files
            are verified without it.

    Returns:
        What became of each file, and what was received.

    Raises:
        IncompleteError: Some files failed, were not ready or were removed. The others are in place.
        InputError: A name matches no file, or the ticket, interface, folder or output is not usable.
        BrokenPipeError: The reader of the output has gone.
        UnreachableError: The server cannot be reached, or went away for longer than `retry`.
        RefusedError: The server has another key than the ticket names, or refuses the ticket or request.
        ProtocolError: The server sent something malformed.
    """
    if output is not None:
        check_output(names, into, output)
    elif into is None:
        raise InputError("give a folder as `into`, or a place for one file as `output`")
    download = Download.checked(
        names,
        os.curdir if into is None else into,
        ticket,
        server,
        interface,
        overwrite=overwrite,
        alone=alone,
        leave_early=leave_early,
        retry=retry,
        receive_buffer=receive_buffer,
        on_progress=on_progress,
        gives_sha256=sha256,
    )
    if output is None:
        return await download.run()
    from hushcast.client.output import fetch_to  # only --output pays for this

    return await fetch_to(output, download)


async def sync(
    names: str | Sequence[str] = (),
    *,
    into: str | os.PathLike[str],
    ticket: str,
    delete: bool = False,
    delete_before: bool = False,
    max_delete: int | None = None,
    exclude: str | Iterable[str] = (),
    exclude_from: PatternFiles = None,
    archive: bool = False,
    copy_links: bool = False,
    all_or_nothing: bool = False,
    dry_run: bool = False,
    server: str | None = None,
    interface: str | None = None,
    alone: bool = False,
    leave_early: bool = False,
    retry: float | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Update:
    """Make a folder like the library, with its links, modes, times and empty folders, and flush it.

    Cancel it at any time, and call it again to resume. The arguments that are not listed are as for `get`.

    Args:
        names: Files, folders or globs of the library; by default all of it.
        into: The folder. Its files are replaced where they differ.
        delete: Also remove the selected names that the library does not have, once all else is in place.
        delete_before: Remove them first, to make room. The old files are then gone before the new ones come.
        max_delete: If more names than this would be removed, remove none, and fail.
        exclude: One or more patterns, as in `.gitignore`, for names that are neither fetched nor removed.
        exclude_from: One or more files of such patterns, one a line. All count, in order.
        archive: Also copy owners, set-id bits, hard links, extended attributes and special files. The server
            needs it too, and can then make set-uid programs here.
        copy_links: Copy what a link points to, if that is a file or folder that the ticket may see.
        all_or_nothing: Change no name unless every selected file has arrived, and make new names first.
        dry_run: Only find out what would change.

    Returns:
        What was changed, and what was received.

    Raises:
        SyncError: Something could not be made like the library. The rest is.
        InputError, UnreachableError, RefusedError, ProtocolError: As for `get`.
    """
    policy = Policy.from_arguments(
        exclude,
        exclude_from,
        delete=delete,
        delete_before=delete_before,
        max_delete=max_delete,
        archive=archive,
        copy_links=copy_links,
        all_or_nothing=all_or_nothing,
    )
    arguments = Arguments.checked(
        names,
        into,
        ticket,
        server,
        interface,
        alone=alone,
        leave_early=leave_early,
        retry=retry,
        on_progress=on_progress,
    )
    return await Syncer(arguments, policy).once(dry_run=dry_run)


async def follow(
    names: str | Sequence[str] = (),
    *,
    into: str | os.PathLike[str],
    ticket: str,
    delete: bool = False,
    delete_before: bool = False,
    max_delete: int | None = None,
    exclude: str | Iterable[str] = (),
    exclude_from: PatternFiles = None,
    archive: bool = False,
    copy_links: bool = False,
    all_or_nothing: bool = False,
    server: str | None = None,
    interface: str | None = None,
    alone: bool = False,
    leave_early: bool = False,
    machine: str | None = None,
    on_update: OnUpdate | None = None,
) -> NoReturn:
    """Do `sync` now and whenever the library changes, until it is cancelled.

    It waits for a lost server for good. An update that fails is logged, and tried again. The arguments that
    are not listed are as for `sync`.

    Args:
        machine: The name to follow under, if both the machine's address and its network card change.
        on_update: Is called with each complete `Update`, also one with no changes. It may be `async`.
            It is not called for a periodic check of the folder that finds nothing to repair.

    Raises:
        InputError: The ticket, the interface or an option is not usable.
        RefusedError: The server has another key than the ticket names, refuses the ticket, or is too old.
    """
    policy = Policy.from_arguments(
        exclude,
        exclude_from,
        delete=delete,
        delete_before=delete_before,
        max_delete=max_delete,
        archive=archive,
        copy_links=copy_links,
        all_or_nothing=all_or_nothing,
    )
    arguments = Arguments.checked(
        names, into, ticket, server, interface, alone=alone, leave_early=leave_early
    )
    await Syncer(arguments, policy, machine=machine).follow(on_update or (lambda update: None))
