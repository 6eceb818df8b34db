"""Many clients in one process, for `scale.py`. Its argument is JSON: a list of [folder, wants]."""

import asyncio
import json
import os
import sys

import hushcast


async def main() -> None:
    ticket = os.environ["HUSHCAST_TICKET"]
    await asyncio.gather(
        *(
            hushcast.get(wants, into=folder, ticket=ticket, retry=60)
            for folder, wants in json.loads(sys.argv[1])
        )
    )


if __name__ == "__main__":
    asyncio.run(main())
