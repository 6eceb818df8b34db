"""A minimal Debian system, which has no Python. It takes root and debootstrap, and is fetched only once."""

import shutil
import subprocess
import tempfile
from pathlib import Path

_ROOT = Path(tempfile.gettempdir(), "hushcast-bookworm")


def minimal_root() -> Path:
    """Leave it as it is, since later runs use it too."""
    if not _ROOT.exists():
        with tempfile.TemporaryDirectory(prefix="hushcast-", dir=_ROOT.parent) as top:
            root = Path(top, "root")
            subprocess.run(
                ["debootstrap", "--variant=minbase", "bookworm", root], check=True, stdout=subprocess.DEVNULL
            )
            for downloads in ("var/cache/apt/archives", "var/lib/apt/lists"):
                shutil.rmtree(root / downloads)
            root.rename(_ROOT)
    return _ROOT
