"""`get --output` onto real loop devices: the right bytes, or a refusal before the first write."""

import asyncio
import contextlib
import errno
import hashlib
import json
import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import hushcast
from hushcast.client import output
from hushcast.client.storage import device as devices
from hushcast.client.storage import in_place
from hushcast.content import chunks, device_users
from hushcast.lab.lossy import Lossy
from tests.e2e.delivery.outputs import fetch_output, image_of, publish
from tests.e2e.delivery.test_storage_faults import Forger
from tests.e2e.disks import make_image
from tests.support import MB, OnGrant, finish, local_server, wait_until

SIZE = 10 << 20
IMAGE = image_of(9 * MB + 1)
NOISE = random.Random(1).randbytes(SIZE)


@pytest.fixture
def library(tmp_path):
    return publish(tmp_path / "library", IMAGE)


@pytest.fixture
async def local(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0, rate="800mbit") as running:
        yield running


@pytest.fixture
def make_device(mounts, tmp_path):
    def make(data, *flags):
        backing = tmp_path / f"disk-{len(list(tmp_path.glob('disk-*')))}"
        backing.write_bytes(data + NOISE[len(data) :])
        return mounts.loop(backing, *flags)

    return make


@pytest.fixture
def writes(monkeypatch):
    """The spans that are written to devices."""
    spans, write_all = [], devices.write_all

    def noting(descriptor, offset, data):
        spans.extend([(offset, offset + len(data))] if data else [])
        write_all(descriptor, offset, data)

    monkeypatch.setattr(devices, "write_all", noting)
    return spans


def restore(local, device, observer=None):
    return fetch_output(local, device, observer, overwrite=True)


def assert_restored(device, image=IMAGE):
    """What lies beyond the image is as it was."""
    assert (
        hashlib.sha256(device.read_bytes()).digest() == hashlib.sha256(image + NOISE[len(image) :]).digest()
    )


def worn(image, rng):
    data = bytearray(image)
    for _ in range(rng.randrange(12)):
        start = rng.randrange(len(data) + 1)
        length = min(rng.choice([1, 4096, 300_000]), len(data) - start)
        data[start : start + length] = rng.choice([rng.randbytes, bytes])(length)
    return bytes(data)


async def test_a_device_is_restored_through_a_link_and_then_left_alone(local, make_device, tmp_path, writes):
    device = make_device(b"")
    (tmp_path / "by-id").symlink_to(device)
    arguments = {"output": tmp_path / "by-id", "overwrite": True, "ticket": local.ticket}
    [first] = (await hushcast.get("image", **arguments)).files
    assert first == hushcast.Outcome("image", len(IMAGE), hashlib.sha256(IMAGE).hexdigest(), "delivered")
    assert_restored(device)
    writes.clear()
    again = await hushcast.get("image", **arguments)
    assert (again.files[0].status, again.received_bytes, writes) == ("present", 0, [])


async def test_only_what_differs_is_fetched_and_written(local, make_device, writes):
    hole = IMAGE.index(bytes(400_000)) + 200_000
    noise = next(at for at in range(MB, len(IMAGE), 1000) if len(set(IMAGE[at : at + 1000])) > 200)
    data = bytearray(IMAGE)
    data[hole] ^= 1
    data[noise] ^= 1
    delivery = await restore(local, device := make_device(data))
    assert_restored(device)
    assert 0 < delivery.received_bytes <= 32_768
    assert all(min(abs(start - hole), abs(start - noise)) <= 32_768 >= end - start for start, end in writes)


async def test_devices_serve_as_side_information_for_each_other(make_device, tmp_path):
    image = random.Random(2).randbytes(8 * MB)
    lacking = [image[:at] + bytes(2 * MB) + image[at + 2 * MB :] for at in range(0, 8 * MB, 2 * MB)]
    all_devices = list(map(make_device, lacking))
    library = publish(tmp_path / "library", image)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(4))  # no restore may keep one of these
    async with local_server(library, tmp_path / "state", min_clients=4, rounds=1) as local:
        await asyncio.gather(*(restore(local, device) for device in all_devices))
        await local.server.wait()
    assert local.reports[0].delivered == 4 and local.reports[0].payload_bytes < 2.2 * MB
    for device in all_devices:
        assert_restored(device, image)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("HUSHCAST_SEEDS", 6))))
async def test_any_devices_end_as_any_image(make_device, tmp_path, monkeypatch, seed):
    rng = random.Random(seed)
    image = image_of(rng.choice([1, 4097, 3 * MB, 2 << 22, 9 * MB + 1, SIZE]), seed)
    all_devices = [make_device(worn(image, rng), "--sector-size", rng.choice([512, 4096])) for _ in range(3)]
    monkeypatch.setattr(in_place, "MOST_GAPS", rng.choice([2, 1000]))
    options = {"min_clients": 3, "max_wait": 1, "mode": rng.choice(["sealed", "sealed", "masked", "clear"])}
    async with local_server(publish(tmp_path / "library", image), tmp_path / "state", **options) as local:
        await asyncio.gather(*(restore(local, each, Lossy(0.02, rng.getrandbits(8))) for each in all_devices))
    for device in all_devices:
        assert_restored(device, image)


async def test_an_empty_image_changes_nothing(local, library, make_device):
    publish(library, b"")
    device = make_device(b"")
    assert (await restore(local, device)).files[0].status == "present"
    assert_restored(device, b"")


async def test_an_image_too_large_for_chunks_is_compared_by_sections(local, make_device, monkeypatch):
    monkeypatch.setattr(output, "LARGEST_CHUNKED_BYTES", MB)
    delivery = await restore(local, device := make_device(IMAGE[:-1] + bytes([IMAGE[-1] ^ 1])))
    assert delivery.saved_bytes["reused"] == 2 << 22
    assert_restored(device)


async def test_a_chunk_that_only_seems_right_is_found_by_reading_back(
    local, make_device, monkeypatch, caplog
):
    at = next(at for at in range(len(IMAGE)) if IMAGE[at : at + 4].count(0) == 0)
    wrong, key_of = IMAGE[:at] + b"evil" + IMAGE[at + 4 :], chunks.key_of
    monkeypatch.setattr(
        chunks, "key_of", lambda data: key_of(bytes(data).replace(b"evil", IMAGE[at : at + 4]))
    )
    await restore(local, device := make_device(wrong))
    assert "reads back with the wrong hash" in caplog.text
    assert_restored(device)


async def test_a_forged_block_does_not_stay_on_the_device(local, library, make_device, caplog):
    publish(library, image := random.Random(2).randbytes(3 * MB))
    await restore(local, device := make_device(b""), Forger(knows_key=True))
    assert "reads back with the wrong hash" in caplog.text
    assert_restored(device, image)


async def test_an_image_that_changes_meanwhile_is_restored_as_it_is_then(local, library, make_device):
    publish(library, random.Random(2).randbytes(3 * MB))
    await restore(local, device := make_device(b""), OnGrant(lambda: publish(library, IMAGE)))
    assert_restored(device)


async def test_an_image_that_is_removed_meanwhile_fails(local, library, make_device):
    publish(library, random.Random(2).randbytes(3 * MB))
    with pytest.raises(hushcast.IncompleteError, match="image: it was removed from the library"):
        await restore(local, make_device(b""), OnGrant((library / "image").unlink))


async def test_a_device_that_forgets_what_it_is_given_fails(local, make_device, monkeypatch):
    monkeypatch.setattr(devices, "write_all", lambda *_: None)
    with pytest.raises(hushcast.IncompleteError, match=r"read back wrong at every try.*only partly restored"):
        await restore(local, make_device(IMAGE[:-50_000]))


async def test_one_failed_flush_fails_the_restore(local, make_device, monkeypatch):
    errors = [OSError(errno.EIO, "Input/output error")]

    def flush(descriptor):
        if errors:
            raise errors.pop()

    monkeypatch.setattr(devices, "flush", flush)
    with pytest.raises(hushcast.InputError, match="Input/output error; check the disk"):
        await restore(local, make_device(b""))


async def test_writes_that_the_disk_refuses_are_not_taken_for_stored(local, mounts, tmp_path):
    """A thin volume that is full takes every write into the system's cache, and loses it later."""
    thin = mounts.tmpfs(tmp_path / "thin", "1M")
    (thin / "disk").touch()
    os.truncate(thin / "disk", SIZE)
    device = mounts.loop(thin / "disk")
    with open(device, "rb"):  # which keeps its cache
        with pytest.raises(hushcast.InputError, match=f"cannot write to {device}"):
            await restore(local, device)
        subprocess.run(["mount", "-o", "remount,size=20M", thin], check=True)
        await restore(local, device)
    assert (thin / "disk").read_bytes().startswith(IMAGE)


@pytest.mark.slow
def test_a_killed_restore_resumes(commands, make_device, tmp_path):
    image = random.Random(2).randbytes(9 * MB)
    _, address = commands.serve(publish(tmp_path / "library", image), "--max-wait", 0, "--rate", "40mbit")
    ticket, device = hushcast.invite("a", state=tmp_path / "state", address=address), make_device(b"")
    get = ("get", "image", "--output", device, "--overwrite", "--json")
    killed = commands.start(*get, ticket=ticket)
    with open(device, "rb", buffering=0) as file:
        steps = range(0, len(image), MB // 2)
        wait_until(lambda: sum(os.pread(file.fileno(), 16, at) == image[at : at + 16] for at in steps) >= 6)
    killed.kill()
    finish(killed)
    assert json.loads(commands.run(*get, ticket=ticket).stdout)["received_bytes"] < 7.5 * MB
    assert_restored(device, image)


async def assert_refused(local, device, cause, writes, **options):
    with pytest.raises(hushcast.InputError, match=f"^cannot write to {device}: {cause}"):
        await hushcast.get("image", output=device, ticket=local.ticket, **{"overwrite": True} | options)
    assert writes == []


async def test_a_device_needs_overwrite_room_and_leave_to_write(local, make_device, writes):
    await assert_refused(
        local, make_device(b""), "it is a block device.*--overwrite", writes, overwrite=False
    )
    await assert_refused(local, make_device(b"", "--read-only"), "it is read-only", writes)
    small = make_device(b"", "--sizelimit", 1 << 20)
    await assert_refused(local, small, "it is too small: the image has 9,000,001 bytes", writes)


async def test_a_mounted_device_is_refused(local, mounts, tmp_path, writes):
    device = mounts.loop(make_image(tmp_path / "disk", 16, "mkfs.ext4", "-q"))
    folder = mounts.device(device, tmp_path / "in use")
    await assert_refused(local, device, f"it is mounted on {folder}; unmount it", writes)


async def test_a_device_with_a_mounted_partition_is_refused(local, mounts, make_device, tmp_path, writes):
    device = make_device(b"", "--partscan")
    partition = device.with_name(f"{device.name}p1")
    subprocess.run(["addpart", device, "1", "2048", "8192"], check=True)
    if not partition.exists():
        pytest.skip("new partitions do not show in this /dev")
    subprocess.run(["mkfs.ext2", "-q", partition], check=True)
    mounts.device(partition, tmp_path / "mounted")
    await assert_refused(local, device, f"its partition {partition.name} is mounted", writes)


async def test_a_device_that_is_in_use_is_refused(local, mounts, make_device, writes):
    device = make_device(b"")
    with open(os.open(device, os.O_RDONLY | os.O_EXCL)):
        await assert_refused(local, device, "it is in use", writes)
    with open(device, "r+b") as file:
        writer = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, stdout=file)
    with writer, contextlib.ExitStack() as stack:
        stack.callback(writer.kill)
        await assert_refused(local, device, f"it is in use by process {writer.pid}", writes)
    above = mounts.loop(device)
    await assert_refused(local, device, f"it is in use by {above.name}; detach", writes)


def test_a_volume_that_holds_a_partition_is_named(tmp_path, monkeypatch):
    """The kernel may have no device mapper, so this is what its `/sys` would show."""
    folders = {os.makedev(240, 0): tmp_path, os.makedev(240, 2): tmp_path / "sdx2"}
    for folder in folders.values():
        (folder / "holders").mkdir(parents=True)
    for name, text in {"partition": "2\n", "dev": "240:2\n", "holders/dm-0": ""}.items():
        (tmp_path / "sdx2" / name).write_text(text)
    monkeypatch.setattr(device_users, "_folder_of", folders.get)
    [use] = device_users.find_uses(os.makedev(240, 0))
    assert use.startswith("its partition sdx2 is in use by dm-0")


async def test_nothing_can_claim_a_device_during_its_restore(local, make_device):
    device, errors = make_device(b""), []

    def claim():
        with pytest.raises(OSError) as raised:
            os.open(device, os.O_RDONLY | os.O_EXCL)
        errors.append(raised.value.errno)

    await restore(local, device, OnGrant(claim))
    assert errors == [errno.EBUSY]
    os.close(os.open(device, os.O_RDONLY | os.O_EXCL))
