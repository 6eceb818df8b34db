"""The progress bar, for the commands."""

from hushcast.lab.progress import tracked

__all__ = ["tracked"]
