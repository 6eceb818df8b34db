"""How each tool is run. The rivals are told the link's rate and sent only what is wanted.

Their daemons are running before the clock starts. hushcast's clock includes starting the server and
every client, with no hash cached, and it has to find the rate itself.
"""

import json
import subprocess
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hushcast
from benchmarks.lan import INTERFACE, SERVER, address
from benchmarks.processes import HUSHCAST, Crew, Process
from benchmarks.trial import Launch, Site

PACKAGES = {
    "uftp": "uftp",
    "udp-sender": "udpcast",
    "nginx": "nginx-light",
    "curl": "curl",
    "rsync": "rsync",
    "zstd": "zstd",
    "debootstrap": "debootstrap",
    "mkfs.ext4": "e2fsprogs",
}
_BUFFER = 4 << 20
_SETTLE_SECONDS = 0.5

_NGINX = """
daemon off; master_process off; pid {scratch}/nginx.pid; error_log stderr;
events {{ worker_connections 1024; }}
http {{ access_log off; sendfile on; tcp_nopush on; server {{ listen 80; root {library}; }} }}
"""

_RSYNCD = """
uid = root
use chroot = no
reverse lookup = no
log file = /dev/null
[library]
path = {library}
"""


def start_server(site: Site, crew: Crew, serve_flags: Sequence[object] = ()) -> tuple[Launch, str]:
    """Starts hushcast's server and the clock, and returns a ticket too. All of the crew is awaited."""
    state = site.scratch / "state"
    ticket = hushcast.invite("everyone", state=state, address=f"{address(SERVER)}:7477")
    gathering = ["--min-clients", len(site.folders), "--max-wait", 600, "--rounds", 1]
    flags = ["--state", state, "--report", site.scratch / "report", *gathering, *serve_flags]
    start = time.monotonic()
    server = crew.start(site.lan.on(SERVER, *HUSHCAST, "serve", site.library, *flags))
    return Launch(start, crew.members, [server]), ticket


def with_hushcast(
    site: Site, crew: Crew, get_flags: Sequence[object] = (), serve_flags: Sequence[object] = ()
) -> Launch:
    launch, ticket = start_server(site, crew, serve_flags)
    get_flags = [*get_flags, *(["--overwrite"] if site.work.older else [])]
    for host, needs, folder in zip(site.lan.clients, site.work.needs, site.folders, strict=True):
        names = ["."] if site.work.asks_for_all else needs.wants
        command = site.lan.on(host, *HUSHCAST, "get", *names, "--into", folder, "--retry", 60, *get_flags)
        crew.start(command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / f"cache-{host}"))
    return launch


def round_report(site: Site) -> dict[str, Any]:
    """That of hushcast's last trial."""
    return dict(json.loads((site.scratch / "report").read_text()))


def with_uftp(site: Site, crew: Crew) -> Launch:
    lan, audiences = site.lan, _audiences(site)
    for host, folder in zip(lan.clients, site.folders, strict=True):
        flags = ["-d", "-x", 1, "-I", INTERFACE, "-U", hex(host), "-B", _BUFFER, "-D", folder]
        crew.start(lan.on(host, "uftpd", *flags))
    time.sleep(_SETTLE_SECONDS + 0.05 * len(audiences))
    # uftp counts only its own payload, which is 93% of what the link carries.
    kbit = int(site.work.mbit * 930 / len(audiences)) if site.work.mbit else -1
    flags = ["-x", 1, "-I", INTERFACE, "-b", 1380, "-B", _BUFFER, "-r", 0.01]
    flags += ["-Y", "aes256-gcm", "-h", "sha256"]
    start, senders = time.monotonic(), []
    for number, (name, hosts) in enumerate(audiences.items()):
        session = ["-R", kbit, "-P", f"230.5.5.{number + 1}", "-H", ",".join(map(hex, hosts))]
        senders.append(crew.start(lan.on(SERVER, "uftp", *flags, *session, site.library / name)))
    return Launch(start, senders, senders)


def _start_udp_sender(site: Site, crew: Crew, number: int, hosts: int, share: float, file: Path) -> Process:
    """The sender of one session, which may take a `share` of the link."""
    rate = ["--max-bitrate", int(site.work.mbit * 970_000 * share)] if site.work.mbit else []
    group = ["--mcast-data-address", f"232.5.5.{number + 1}"]
    flags = ["--full-duplex", "--min-receivers", hosts, "--rexmit-hello-interval", 100, *group, *rate]
    return crew.start(site.lan.on(SERVER, "udp-sender", *_udpcast_session(number), *flags, "--file", file))


def _udpcast_session(number: int) -> list[object]:
    return ["--interface", INTERFACE, "--nokbd", "--portbase", 9000 + 2 * number]


def with_udpcast(site: Site, crew: Crew) -> Launch:
    audiences = _audiences(site)
    for number, (name, hosts) in enumerate(audiences.items()):
        for host in hosts:
            copy = site.folders[host - 1] / name
            crew.start(site.lan.on(host, "udp-receiver", *_udpcast_session(number), "--file", copy))
    time.sleep(_SETTLE_SECONDS)
    receivers, start = list(crew.members), time.monotonic()
    senders = [
        _start_udp_sender(site, crew, number, len(hosts), 1 / len(audiences), site.library / name)
        for number, (name, hosts) in enumerate(audiences.items())
    ]
    return Launch(start, receivers, senders)


def with_udpcast_and_zstd(site: Site, crew: Crew, devices: Sequence[Path] = ()) -> Launch:
    """Sends the one wanted file, to the devices if there are any. It is compressed before the clock."""
    [(name, hosts)] = _audiences(site).items()
    compressed = site.scratch / "compressed"
    subprocess.run(["zstd", "-q", "--threads=0", site.library / name, "-o", compressed], check=True)
    for host, copy in zip(hosts, devices or [folder / name for folder in site.folders], strict=True):
        flags = ["--nosync", "--pipe", "zstd -d --no-sparse", "--file", copy]
        crew.start(site.lan.on(host, "udp-receiver", *_udpcast_session(0), *flags))
    time.sleep(_SETTLE_SECONDS)
    receivers, start = list(crew.members), time.monotonic()
    return Launch(start, receivers, [_start_udp_sender(site, crew, 0, len(hosts), 1, compressed)])


def with_http(site: Site, crew: Crew) -> Launch:
    lan, settings = site.lan, site.scratch / "nginx.conf"
    settings.write_text(_NGINX.format(scratch=site.scratch, library=site.library))
    server = crew.start(lan.on(SERVER, "nginx", "-c", settings))
    time.sleep(_SETTLE_SECONDS)
    start = time.monotonic()
    for host, needs, folder in zip(lan.clients, site.work.needs, site.folders, strict=True):
        urls = [f"http://{address(SERVER)}/{name}" for name in needs.wants]
        flags = ["-fsS", "--noproxy", "*", "--output-dir", folder, "--remote-name-all"]
        crew.start(lan.on(host, "curl", *flags, *urls))
    return Launch(start, crew.members[1:], [server])


def start_rsync_daemon(site: Site, crew: Crew) -> Process:
    settings = site.scratch / "rsyncd.conf"
    settings.write_text(_RSYNCD.format(library=site.library))
    server = crew.start(site.lan.on(SERVER, "rsync", "--daemon", "--no-detach", f"--config={settings}"))
    time.sleep(_SETTLE_SECONDS)
    return server


def with_rsync(site: Site, crew: Crew) -> Launch:
    lan, server = site.lan, start_rsync_daemon(site, crew)
    mode = "-az" if site.work.mbit else "-a"  # with no cap, compressing only slows it down
    start = time.monotonic()
    for host, needs, folder in zip(lan.clients, site.work.needs, site.folders, strict=True):
        listed = site.scratch / f"wants-{host}"
        listed.write_text("\n".join(needs.wants))
        only = [] if site.work.asks_for_all else [f"--files-from={listed}"]
        crew.start(lan.on(host, "rsync", mode, *only, f"rsync://{address(SERVER)}/library/", folder))
    return Launch(start, crew.members[1:], [server])


def _audiences(site: Site) -> dict[str, list[int]]:
    """The hosts that want each file. The multicast rivals run a session for each file, all at once."""
    hosts = defaultdict(list)
    for host, needs in zip(site.lan.clients, site.work.needs, strict=True):
        for name in needs.wants:
            hosts[name].append(host)
    for host in (SERVER, *site.lan.clients):  # hushcast needs no such route
        site.lan.ip(host, f"route replace 224.0.0.0/4 dev {INTERFACE}")
    return hosts
