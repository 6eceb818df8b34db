"""How the process of any command starts, and how it tells of a failure."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator

from hushcast.cli.support.streams import make_forgiving
from hushcast.errors import HushcastError, describe, printable
from hushcast.memory import tune_allocator

FAILURES = (HushcastError, OSError, KeyboardInterrupt)  # which end a command with one line and status 1
_OBJECTS_PER_COLLECTION = 20_000  # at Python's 700, a large tree's objects would be walked again and again


def set_up() -> None:
    _restart_in_utf8()
    _open_closed_streams()
    make_forgiving("stderr")
    # numpy would start a spinning BLAS thread for each core, which nothing here uses.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    tune_allocator()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """What imports make lives to the end, so the collector need not walk it, now or at exit."""
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


def failure_line(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return printable(describe(error) if isinstance(error, OSError) else str(error))


def _restart_in_utf8() -> None:
    """Names are UTF-8 under any locale. Python fixes how it reads names and arguments when it starts.

    A flag does it, and not a variable, so that a hook gets the environment that the user has set.
    """
    if sys.getfilesystemencoding() != "utf-8" and sys.executable:
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])


def _open_closed_streams() -> None:
    """After `2>&-`, the next file or socket to be opened would get the stream's number, and its messages."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
            os.set_inheritable(getattr(sys, name).fileno(), True)
