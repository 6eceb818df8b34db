"""One client process of the demo. It reads its job as JSON on stdin, and prints its delivery as JSON."""

import asyncio
import json
import sys
from pathlib import Path

from hushcast.client.download import Download
from hushcast.errors import HushcastError
from hushcast.lab.local import Lossy
from hushcast.protocol.tickets import parse_ticket


def main() -> None:
    job = json.load(sys.stdin)
    tap = Lossy(job["loss"], job["seed"])
    download = Download(job["wants"], Path(job["into"]), parse_ticket(job["ticket"]), tap=tap)
    download.cache = Path(job["cache"])
    try:
        json.dump(asyncio.run(download.run(retry=2)).as_dict(), sys.stdout)
    except HushcastError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
