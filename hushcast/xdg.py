"""The user's folders for hushcast, by the XDG Base Directory Specification."""

import os
import pwd
from pathlib import Path

# Nothing can be made below a device, and a client works on without the caches that it cannot write.
_NO_CACHE = Path(os.devnull, "no cache without HOME or XDG_CACHE_HOME")


def cache_home() -> Path:
    """Where a client caches hashes and catalogues."""
    return _folder("XDG_CACHE_HOME", ".cache") or _NO_CACHE


def state_home() -> Path | None:
    """Where a server keeps its key and tickets, unless it is given `--state`. None if there is no home."""
    return _folder("XDG_STATE_HOME", ".local/state")


def _folder(variable: str, below_home: str) -> Path | None:
    if chosen := _if_absolute(os.environ.get(variable, "")):
        return chosen / "hushcast"
    home = _if_absolute(os.environ.get("HOME", "")) or _home_in_passwd()
    return home / below_home / "hushcast" if home else None


def _home_in_passwd() -> Path | None:
    try:
        return _if_absolute(pwd.getpwuid(os.getuid()).pw_dir)
    except KeyError:
        return None


def _if_absolute(path: str) -> Path | None:
    """An empty or relative path would put our folders into whichever folder is the current one."""
    return Path(path) if os.path.isabs(path) else None
