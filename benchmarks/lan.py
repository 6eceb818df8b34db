"""A closed LAN on one Linux machine: hosts are network namespaces on one bridge, with no route out.

Host 0 is the server and hosts 1 to n are clients. It takes root, iproute2 and nftables.
"""

import contextlib
import os
import shutil
import subprocess
from collections.abc import Iterator

SERVER = 0
INTERFACE = "eth0"
SWITCH = "switch"


def obstacle() -> str | None:
    """Why this machine cannot build a LAN, if it cannot."""
    if os.geteuid():
        return "network namespaces need root"
    if missing := [tool for tool in ("ip", "tc", "nft", "unshare") if not shutil.which(tool)]:
        return f"{', '.join(missing)} not found; install iproute2, nftables and util-linux"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "this system allows no network namespaces"
    return None


def address(host: int, ipv6: bool = False) -> str:
    return f"fd48::{host + 1:x}" if ipv6 else f"10.48.{host // 250}.{host % 250 + 1}"


class Lan:
    def __init__(self, clients: int) -> None:
        self.clients = range(1, clients + 1)
        self._prefix = f"hushcast-{os.urandom(4).hex()}"

    def on(self, host: int | str, *command: object) -> list[str]:
        """The command line that runs a command on a host, as the same process."""
        return ["ip", "netns", "exec", self.namespace(host), *map(str, command)]

    def namespace(self, host: int | str) -> str:
        return f"{self._prefix}-{host}"

    def run(self, host: int | str, *command: object, script: str | None = None) -> str:
        done = subprocess.run(self.on(host, *command), input=script, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed on host {host}: {done.stderr.strip()}")
        return done.stdout

    def ip(self, host: int | str, *lines: str) -> None:
        self.run(host, "ip", "-batch", "-", script="\n".join(lines))

    def split_batches(self) -> None:
        """Make the server's offload batches cross as single datagrams, as on a wire."""
        self.ip(SERVER, f"link set {INTERFACE} gso_max_segs 1")

    def cap(self, mbit: float) -> None:
        """Limit what the server sends, at the switch: only loss and delay tell the server of it."""
        self.split_batches()
        self._shape(SWITCH, "uplink", mbit)

    def cap_clients(self, mbit: float) -> None:
        """Limit what each client sends, and what it receives."""
        for host in self.clients:
            self._shape(host, INTERFACE, mbit)
            self._shape(SWITCH, f"port{host}", mbit)

    def _shape(self, host: int | str, interface: str, mbit: float) -> None:
        shaper = ["tbf", "rate", f"{mbit}mbit", "burst", "32kb", "latency", "50ms"]
        self.run(host, "tc", "qdisc", "replace", "dev", interface, "root", *shaper)

    def lose(self, share: float) -> None:
        """Each client drops this share of UDP datagrams, independently."""
        self.split_batches()
        for host in self.clients:
            self.drop(host, f"meta l4proto udp numgen random mod 1000 < {round(share * 1000)}")

    def drop(self, host: int, match: str = "meta l4proto udp") -> None:
        """From now on, the host drops what arrives and fits an nftables expression."""
        chain = f"chain arriving {{ type filter hook prerouting priority 0; {match} drop; }}"
        self.run(host, "nft", "-f", "-", script=f"table inet faults {{ {chain}; }}\n")

    def sent(self, host: int = SERVER) -> int:
        """The bytes that a host has put on the wire, headers included."""
        return int(self.run(host, "cat", f"/sys/class/net/{INTERFACE}/statistics/tx_bytes"))


@contextlib.contextmanager
def build(clients: int) -> Iterator[Lan]:
    """The server has a bridge of its own, whose link to the clients' bridge is the one that is capped."""
    if reason := obstacle():
        raise SystemExit(reason)
    lan = Lan(clients)
    with contextlib.ExitStack() as stack:
        for host in (SWITCH, SERVER, *lan.clients):
            subprocess.run(["ip", "netns", "add", lan.namespace(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", lan.namespace(host)])
        lines = [f"link add {side} up type bridge mcast_snooping 0" for side in ("near", "far")]
        lines += [
            "link add uplink type veth peer name downlink",
            "link set uplink master near up",
            "link set downlink master far up",
        ]
        for host in (SERVER, *lan.clients):
            lines.append(f"link add port{host} type veth peer name {INTERFACE} netns {lan.namespace(host)}")
            lines.append(f"link set port{host} master {'far' if host else 'near'} up")
        lan.ip(SWITCH, *lines)
        for host in (SERVER, *lan.clients):
            lan.ip(
                host,
                "link set lo up",
                f"address add {address(host)}/16 broadcast + dev {INTERFACE}",
                f"link set {INTERFACE} up",
            )
        yield lan
