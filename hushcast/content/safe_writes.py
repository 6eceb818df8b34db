"""Writes small files so that they appear whole or not at all."""

import contextlib
import os
from pathlib import Path


def write_private(path: Path, data: bytes, *, durable: bool = True, replace: bool = True) -> None:
    """Write a file that only its owner may read, and make its folder if need be.

    With `durable`, the bytes are on the disk before the file has its name. Without `replace`, a file
    that is already there wins, even against a concurrent writer.
    """
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.urandom(8).hex()}")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        if replace:
            temporary.replace(path)
        else:
            with contextlib.suppress(FileExistsError):
                os.link(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
