"""What a follower tells the server of itself: which machine it is, and what it selects."""

import contextlib
import os
import socket
from pathlib import Path

from hushcast.client import legacy
from hushcast.client.arguments import Arguments
from hushcast.client.planning.policy import Policy
from hushcast.client.selection import tidy_pattern
from hushcast.content.scanning import ROOT
from hushcast.errors import InputError, printable
from hushcast.interfaces import Interface
from hushcast.protocol import limits
from hushcast.protocol.messages import Enrol
from hushcast.protocol.selections import part_id, short_id, write_selection


class Enrolment:
    """Describes one mirror. `part` tells it from others in its folder, however their arguments are spelt."""

    def __init__(self, arguments: Arguments, policy: Policy, name: str | None) -> None:
        """`name` is the operator's for the machine. Raises `InputError` if it is not usable."""
        most = limits.MACHINE_NAME_CHARACTERS
        if name is not None and not (isinstance(name, str) and 0 < len(name) <= most and name.isprintable()):
            raise InputError(f"the machine's name must be 1 to {most} printable characters; choose another")
        names = {tidy_pattern(each) for each in arguments.names} or {ROOT}
        self._name = name or ""
        self._into = arguments.into
        self._selection = None
        with contextlib.suppress(
            UnicodeEncodeError
        ):  # the locale has no bytes for a name, so it matches none
            excludes = policy.excludes.patterns_for(None)
            self._selection = write_selection(names, excludes, copy_links=policy.copy_links)
        self.part = part_id(names, legacy.as_recorded(policy.excludes))

    def message(self, interface: Interface | None) -> Enrol:
        """For a connection over this interface. It touches the disk.

        Clones have the same ticket, host name and folder, but each has its own network card.
        """
        host = printable(socket.gethostname())[: limits.MACHINE_NAME_CHARACTERS]
        address = interface.hardware_address() if interface else b""
        card = address if any(address) else host.encode()
        path = os.fsencode(self._into.resolve())
        unnamed = short_id(card + path)
        return Enrol(
            short_id(self._name.encode() + b"\0" + path) if self._name else unnamed,
            host,
            part=self.part,
            card=short_id(card),
            path=short_id(path),
            inode=_inode_id(self._into),
            name=self._name,
            unnamed=unnamed if self._name else b"",
            selection=self._selection,
        )


def _inode_id(folder: Path) -> bytes:
    """It stays with a container's volume, when the container gets another host name."""
    try:
        return short_id(b"%d %d" % (os.statvfs(folder).f_fsid, folder.stat().st_ino))
    except OSError:
        return b""
