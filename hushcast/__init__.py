"""Private coded multicast. The names in `__all__`, here and in `hushcast.coding`, are the public ones.

Each is imported at its first use, so that a client never pays for loading the server or the planner.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hushcast.client.api import follow, get, ls, sync
    from hushcast.client.results import Change, Delivery, Entry, IncompleteError, Outcome, SyncError, Update
    from hushcast.coding import limit, plan
    from hushcast.errors import HushcastError, InputError, ProtocolError, RefusedError, UnreachableError
    from hushcast.lab.simulation import Simulation, simulate
    from hushcast.lab.sweeps import Sweep, sweep
    from hushcast.lab.workloads import random_instance
    from hushcast.server.access.tickets import invite, revoke
    from hushcast.server.rounds.report import RoundReport
    from hushcast.server.server import Server

__version__ = "0.4.0"

_HOMES = {
    "client.api": ("follow", "get", "ls", "sync"),
    "client.results": ("Change", "Delivery", "Entry", "IncompleteError", "Outcome", "SyncError", "Update"),
    "coding": ("limit", "plan"),
    "errors": ("HushcastError", "InputError", "ProtocolError", "RefusedError", "UnreachableError"),
    "lab.simulation": ("Simulation", "simulate"),
    "lab.sweeps": ("Sweep", "sweep"),
    "lab.workloads": ("random_instance",),
    "server.rounds.report": ("RoundReport",),
    "server.server": ("Server",),
    "server.access.tickets": ("invite", "revoke"),
}

__all__ = [
    "Change",
    "Delivery",
    "Entry",
    "HushcastError",
    "IncompleteError",
    "InputError",
    "Outcome",
    "ProtocolError",
    "RefusedError",
    "RoundReport",
    "Server",
    "Simulation",
    "Sweep",
    "SyncError",
    "UnreachableError",
    "Update",
    "follow",
    "get",
    "invite",
    "limit",
    "ls",
    "plan",
    "random_instance",
    "revoke",
    "simulate",
    "sweep",
    "sync",
]


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
