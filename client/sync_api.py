"""`hushcast.sync` and `hushcast.follow`. They are apart from `get`, which need not load them."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from msgspec.structs import replace

from hushcast.arguments import check_names, check_path
from hushcast.client.download import Download
from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.sync_results import Update
from hushcast.client.syncing import OnUpdate, Syncer
from hushcast.protocol.excludes import PatternFiles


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
    copy_links: bool = False,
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
        copy_links: Copy what a link points to, if that is a file or folder that the ticket may see.
        dry_run: Only find out what would change.

    Returns:
        What was changed, and what was received.

    Raises:
        SyncError: Something could not be made like the library. The rest is.
        InputError, UnreachableError, RefusedError, ProtocolError: As for `get`.
    """
    check_names(names)
    check_path("into", into)
    options = MirrorOptions.from_arguments(
        exclude,
        exclude_from,
        delete=delete,
        delete_before=delete_before,
        max_delete=max_delete,
        copy_links=copy_links,
    )
    download = Download.from_arguments(names, into, ticket, server, interface, alone, leave_early)
    syncer = Syncer(replace(download, retry=retry, on_progress=on_progress), options)
    return await syncer.once(dry_run=dry_run)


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
    copy_links: bool = False,
    server: str | None = None,
    interface: str | None = None,
    alone: bool = False,
    leave_early: bool = False,
    on_update: OnUpdate | None = None,
) -> NoReturn:
    """Do `sync` now and whenever the library changes, until it is cancelled.

    It waits for a lost server for good. An update that fails is logged, and tried again. The arguments that
    are not listed are as for `sync`.

    Args:
        on_update: Is called with each complete `Update`, also one with no changes. It may be `async`.
            It is not called for a periodic check of the folder that finds nothing to repair.

    Raises:
        InputError: The ticket, the interface or an option is not usable.
        RefusedError: The server has another key than the ticket names, refuses the ticket, or is too old.
    """
    check_names(names)
    check_path("into", into)
    options = MirrorOptions.from_arguments(
        exclude,
        exclude_from,
        delete=delete,
        delete_before=delete_before,
        max_delete=max_delete,
        copy_links=copy_links,
    )
    syncer = Syncer(
        Download.from_arguments(names, into, ticket, server, interface, alone, leave_early), options
    )
    await syncer.follow(on_update or (lambda update: None))
