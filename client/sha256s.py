"""Gets the SHA-256 of files that the client knows only by BLAKE3, for callers that are to be given it.

The server is asked for that of large files, so that many clients need not each compute it. For a small file
that would cost more bytes than it is worth, so the client hashes its own copy, and caches the result.
"""

import contextlib
import dataclasses
import os
import threading
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from hushcast.client.connection import Connection
from hushcast.client.results import Outcome
from hushcast.content.hashes import HashCache
from hushcast.content.names import nearest_in
from hushcast.content.sources import Source
from hushcast.content.stamps import stamp_of
from hushcast.errors import RefusedError, UnreachableError
from hushcast.protocol.catalogue import Entry

_LEAST_ASKED_BYTES = 1 << 18


async def ask_server(
    connection: Connection, chosen: Mapping[str, Entry], failures: Collection[str]
) -> dict[str, str]:
    """By name, for the files that are large or have failed. A download never fails for want of these.

    It waits for the server only if a file has failed, since there is then no copy to hash. Otherwise the
    wait would show a listener how far into the library the files lie.
    """
    failed = {name for name in chosen if nearest_in(name, failures)} if failures else ()
    asked = [entry for name, entry in chosen.items() if entry.size >= _LEAST_ASKED_BYTES or name in failed]
    with contextlib.suppress(UnreachableError, RefusedError):
        by_id = await connection.sha256s(asked, at_once=not failures)
        return {entry.name: by_id[entry.id] for entry in asked if entry.id in by_id}
    return {}


def fill_in(
    outcomes: Sequence[Outcome],
    told: Mapping[str, str],
    folder: Path,
    cache: HashCache,
    stop: threading.Event,
) -> tuple[Outcome, ...]:
    """The outcomes with their `sha256`. What the server has not `told` is computed from the folder."""
    files = {}
    for name in (each.name for each in outcomes if not (each.sha256 or each.error or each.name in told)):
        with contextlib.suppress(OSError):
            files[name] = Source(str(folder), name, stamp_of(os.lstat(os.path.join(folder, name))))
    known = dict(told)
    if files:
        cache.hash_files(files, stop)
        known |= {name: digest for name, each in files.items() if (digest := cache.hash_of(name, each.stamp))}
    return tuple(dataclasses.replace(each, sha256=known.get(each.name, each.sha256)) for each in outcomes)
