"""Private coded multicast."""

__version__ = "0.1.0"
