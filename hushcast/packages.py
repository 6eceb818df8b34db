"""Says how to add a package that is missing."""

import shlex
import sys


def install_command(*requirements: str) -> str:
    """The shell command that installs packages for this very Python, whatever `pip` is on the path."""
    return shlex.join([sys.executable, "-m", "pip", "install", *requirements])
