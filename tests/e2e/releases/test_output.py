"""`get --output` from the server of an earlier release."""

import json
import random

import hushcast
from tests.support import finish


def test_an_old_server_fills_a_file_and_a_device_and_says_why_no_pipe(old, new, library, tmp_path, mounts):
    image = (library / "first").read_bytes()
    disk = tmp_path / "disk"
    disk.write_bytes(image[:1_000_000] + random.Random(0).randbytes((2 << 20) - 1_000_000))
    device = mounts.loop(disk)
    _, address = old.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("a", state=tmp_path / "state", address=address)
    outputs = [["file"], [device, "--overwrite", "--json"], ["-"]]
    started = [new.start("get", "first", "--output", *each, ticket=ticket) for each in outputs]
    to_file, to_device, to_pipe = map(finish, started)
    assert (to_file.returncode, to_device.returncode) == (0, 0)
    assert (tmp_path / "file").read_bytes() == image and disk.read_bytes().startswith(image)
    is_compared = json.loads(to_device.stdout)["received_bytes"] < 600_000
    assert is_compared != old.is_before("0.2.0") == ("too old to compare" in to_device.stderr)
    assert (to_pipe.returncode, to_pipe.stdout) == (1, "") and "the server is too old" in to_pipe.stderr
