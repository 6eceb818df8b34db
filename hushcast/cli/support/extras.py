"""The advice on optional libraries, for the commands."""

from hushcast.lab.extras import needing_figures

__all__ = ["needing_figures"]
