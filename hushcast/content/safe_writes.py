"""Writes small files so that they appear whole or not at all."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from hushcast.content.flushing import flush, flush_path


def write_private(
    path: Path, data: bytes | Iterable[bytes], *, durable: bool = True, replace: bool = True
) -> None:
    """Write a file that only its owner may read, and make its folder if need be.

    With `durable`, the bytes are on the disk before the file has its name, and the name before this returns.
    Without `replace`, a file that is already there wins, even against a concurrent writer. What root writes
    goes to the folder's owner.
    """
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            give_to_owner_of(path.parent, file.fileno())
            file.writelines([data] if isinstance(data, bytes) else data)
            file.flush()
            if durable:
                flush(file.fileno())
        if replace:
            temporary.replace(path)
        else:
            with contextlib.suppress(FileExistsError):
                os.link(temporary, path)
        if durable:
            flush_path(path.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def give_to_owner_of(folder: Path, descriptor: int) -> None:
    """What root makes in a service's folder must stay of use to the service."""
    if os.geteuid() == 0:
        status = folder.stat()
        with contextlib.suppress(OSError):  # as on a share that does not trust root
            os.fchown(descriptor, status.st_uid, status.st_gid)
