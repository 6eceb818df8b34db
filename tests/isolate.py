"""Runs a command in a network namespace that has only loopback, where the system allows one.

Elsewhere the command runs as it is. The demo and the tests multicast on loopback with TTL 0 either way.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys

SIOCSIFFLAGS, IFF_UP = 0x8914, 1


def loopback_up():
    with socket.socket() as sock:
        fcntl.ioctl(sock, SIOCSIFFLAGS, struct.pack("16sh22x", b"lo", IFF_UP))


if __name__ == "__main__":
    command = sys.argv[1:]
    if command[0] == "--inside":
        loopback_up()
        command = command[1:]
    elif shutil.which("unshare"):
        user = ["--map-root-user"] if os.geteuid() else []
        isolated = ["unshare", "--net", *user, sys.executable, __file__, "--inside"]
        if subprocess.run([*isolated, "true"], capture_output=True).returncode == 0:
            command = isolated + command
    os.execvp(command[0], command)
