"""One client of a demo: what it is told, what it does, and what it reports.

Run as a program, it is a client process of `hushcast demo`, with JSON on stdin and stdout.
"""

import asyncio
import json
import os
import signal
import sys
from pathlib import Path

import msgspec

from hushcast.client.curious.findings import Findings
from hushcast.client.download import Download
from hushcast.content.digests import BLAKE3
from hushcast.errors import HushcastError
from hushcast.lab.lossy import Lossy
from hushcast.lab.snooping import rules, snoop
from hushcast.lab.workloads import Needs
from hushcast.protocol.sums import Bytes
from hushcast.protocol.tickets import parse_ticket

FILE_BYTES = 1_000_000  # of each made-up file
_RETRY_SECONDS = 2  # the demo's server does not come back


class Kit(msgspec.Struct, frozen=True):
    """What a demo tells one of its clients.

    Only the curious client is given a copy of the `library`, and heeds the server's settings. A `doomed`
    client is killed in the middle of the round.
    """

    number: int
    ticket: str
    needs: Needs
    library: tuple[str, ...]
    loss: float
    seed: int
    doomed: bool
    decoys: int = 0
    pad: bool = False
    stepwise: bool = False
    asks_for_all: bool = False


class Result(msgspec.Struct, frozen=True):
    """What a client reports. `digests` are of each wanted file, as read back from its folder."""

    digests: dict[str, str] = {}
    rows_read: int = 0
    fallback: str | None = None
    findings: Findings | None = None
    failure: str | None = None


class Job(msgspec.Struct, frozen=True):
    """A kit, and the folders on this machine that it is to be played in."""

    kit: Kit
    into: str
    library: str
    cache: str


class _Doomed(Lossy):
    """Kills the process once half a file's worth has arrived, which is too little to decode."""

    _heard_bytes = 0

    def on_datagrams_received(self, datagrams: Bytes) -> Bytes:
        self._heard_bytes += datagrams.size
        if self._heard_bytes > FILE_BYTES // 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().on_datagrams_received(datagrams)


async def play(job: Job) -> Result:
    """Fetch the kit's wants in a real round."""
    kit = job.kit
    into = Path(job.into)
    link = (_Doomed if kit.doomed else Lossy)(kit.loss, kit.seed)
    download = Download(
        ["."] if kit.asks_for_all else kit.needs.wants,
        into,
        parse_ticket(kit.ticket),
        retry=_RETRY_SECONDS,
        observer=link,
        cache=Path(job.cache),
    )
    if kit.library:
        findings, delivery = await snoop(
            download, Path(job.library), rules(kit.decoys, kit.pad, kit.stepwise)
        )
    else:
        findings = None
        delivery = await download.run()
    return Result(
        {name: BLAKE3.of_bytes((into / name).read_bytes()) for name in kit.needs.wants},
        delivery.rows_read,
        delivery.fallback,
        findings,
    )


def main() -> None:
    try:
        result = asyncio.run(play(msgspec.convert(json.load(sys.stdin), Job)))
    except HushcastError as error:
        sys.exit(str(error))
    json.dump(msgspec.to_builtins(result), sys.stdout)  # unlike msgspec's, this JSON takes any file name


if __name__ == "__main__":
    main()
