"""Tunes glibc's allocator. Elsewhere these functions do nothing."""

import ctypes
import sys

# From glibc's headers
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

_REUSED_BUFFER_BYTES = 5 << 19
_KEPT_FREE_BYTES = 16 << 20
_MANY_FILES = 10_000


def tune_allocator() -> None:
    """Have it reuse the buffers of blocks, give back larger ones, and share memory between threads."""
    _call("mallopt", _M_MMAP_THRESHOLD, _REUSED_BUFFER_BYTES)
    _call("mallopt", _M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
    _call("mallopt", _M_ARENA_MAX, 1)


def release_free_memory(files: int) -> None:
    """After work on very many files, give back the free memory that lies between what is still in use."""
    if files >= _MANY_FILES:
        _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
