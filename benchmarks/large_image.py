"""One client updates a large image, of which 1% has changed in pieces of 64 kB, with no cap and cold caches.

python -m benchmarks.large_image [GB]...

It takes three times the image's size on the disk.
"""

import filecmp
import os
import random
import sys
import tempfile
from pathlib import Path

from benchmarks import tools
from benchmarks.trial import MB, Work, measure, prepare
from hushcast.lab.workloads import Needs, make_library

PIECE_BYTES, CHANGED_SHARE = 65_536, 0.01


def change(path, rng):
    pieces = path.stat().st_size // PIECE_BYTES
    with open(path, "r+b") as file:
        for piece in rng.sample(range(pieces), int(CHANGED_SHARE * pieces)):
            os.pwrite(file.fileno(), rng.randbytes(PIECE_BYTES), piece * PIECE_BYTES)


def main():
    print("| Image | Seconds | Wire MB | CPU s: server, client | Memory MB: server, client |")
    print("|---|---|---|---|---|")
    for gigabytes in map(int, sys.argv[1:] or (1, 4)):
        with tempfile.TemporaryDirectory(prefix="hushcast-") as top:
            library = make_library(Path(top, "library"), {"image": gigabytes * 1000 * MB})
            with prepare(Work("", library, [Needs((), ("image",))], asks_for_all=True)) as site:
                change(library / "image", random.Random(0))
                each = measure(
                    site, lambda site, crew: tools.with_hushcast(site, crew, ["--overwrite"]), 1200
                )
                if not filecmp.cmp(library / "image", site.folders[0] / "image", shallow=False):
                    sys.exit("the image is wrong")
        print(
            f"| {gigabytes} GB | {each.seconds:.1f} | {each.wire_bytes / MB:.0f} "
            f"| {each.server_cpu:.1f}, {each.client_cpu:.1f} "
            f"| {each.server_memory / MB:.0f}, {each.client_memory / MB:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
