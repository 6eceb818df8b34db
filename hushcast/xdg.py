"""The user's folders for hushcast, by the XDG Base Directory Specification."""

import os
from pathlib import Path


def cache_home() -> Path:
    """Where a client caches hashes and catalogues."""
    return _folder("XDG_CACHE_HOME", "~/.cache")


def state_home() -> Path:
    """Where a server keeps its key and tickets, unless it is given `--state`."""
    return _folder("XDG_STATE_HOME", "~/.local/state")


def _folder(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(default), "hushcast")
