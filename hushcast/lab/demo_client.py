"""One client process of the demo. It reads its job as JSON on stdin, and prints its result as JSON."""

import asyncio
import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from hushcast.client.download import Download
from hushcast.errors import HushcastError
from hushcast.lab.local import Lossy
from hushcast.lab.snooping import snoop
from hushcast.protocol.tickets import parse_ticket


async def _work(job: dict[str, Any]) -> dict[str, Any]:
    tap = Lossy(job["loss"], job["seed"])
    download = Download(job["wants"], Path(job["into"]), parse_ticket(job["ticket"]), tap=tap)
    download.cache = Path(job["cache"])
    if not (curious := job.get("curious")):
        return (await download.run(retry=2)).as_dict()
    library = Path(curious["library"])
    findings, delivery = await snoop(download, library, decoys=curious["decoys"], pad=curious["pad"])
    return delivery.as_dict() | {"findings": msgspec.to_builtins(findings)}


def main() -> None:
    try:
        json.dump(asyncio.run(_work(json.load(sys.stdin))), sys.stdout)
    except HushcastError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
