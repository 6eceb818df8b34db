"""`get --output` to a file and to a pipe."""

import asyncio
import hashlib
import os
import pty
import random
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

import hushcast
from hushcast.cli.group import cli
from hushcast.client.storage import stream_job
from hushcast.content.sections import SECTION_BYTES
from hushcast.lab.lossy import Lossy
from hushcast.observer import Observer
from tests.e2e.delivery.outputs import fetch_output, image_of, publish
from tests.e2e.delivery.test_storage_faults import Forger
from tests.support import HUSHCAST, MB, OnGrant, content, eventually, local_server

IMAGE = image_of(9 * MB + 1)
NOISE = random.Random(1).randbytes(9 * MB)


@pytest.fixture
def library(tmp_path):
    return publish(tmp_path / "library", IMAGE)


@pytest.fixture
async def local(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0, rate="800mbit") as running:
        yield running


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(stream_job, "WINDOW_BYTES", SECTION_BYTES)


class Pipe:
    """A named pipe. Its reader takes up to `most` bytes, and then goes."""

    def __init__(self, path, most=None):
        os.mkfifo(path)
        self.path = path
        self.data = bytearray()
        self.reading = asyncio.create_task(self._read(most))

    async def _read(self, most):
        reader, loop = asyncio.StreamReader(), asyncio.get_running_loop()
        with await asyncio.to_thread(open, self.path, "rb", 0) as file:
            transport, _ = await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), file)
            while (most is None or len(self.data) < most) and (data := await reader.read(MB)):
                self.data += data
            transport.close()

    async def holds(self, data):
        await self.reading
        return self.data == data


async def test_a_file_gets_the_name_that_is_given(local, tmp_path):
    path = tmp_path / "new/folder/disk [1].img"
    delivery = await hushcast.get("ima*", output=path, ticket=local.ticket)
    assert delivery.files == (
        hushcast.Outcome("image", len(IMAGE), hashlib.sha256(IMAGE).hexdigest(), "delivered"),
    )
    assert content(path.parent) == {path.name: IMAGE}
    assert (await hushcast.get("image", output=path, ticket=local.ticket)).files[0].status == "present"


async def test_a_file_is_an_older_version_and_is_replaced_only_if_asked(local, tmp_path):
    (folder := tmp_path / "folder").mkdir()
    (folder / "old").write_bytes(IMAGE[1000:])
    (folder / "image").write_bytes(b"mine")
    (link := tmp_path / "link").symlink_to(folder / "old")
    with pytest.raises(hushcast.IncompleteError, match=r"^image: a different file has that name"):
        await fetch_output(local, link)
    assert (await fetch_output(local, link, overwrite=True)).received_bytes < 100_000
    assert link.is_symlink() and content(folder) == {"old": IMAGE, "image": b"mine"}


async def test_the_folder_of_a_file_is_not_searched(local, tmp_path, mounts):
    mounts.hung(tmp_path / "home/dead mount")
    await fetch_output(local, tmp_path / "home/file")
    assert (tmp_path / "home/file").read_bytes() == IMAGE


@pytest.mark.parametrize("output", ["file", os.devnull])
async def test_the_name_must_stand_for_one_file(local, library, tmp_path, output):
    (library / "folder").mkdir()
    publish(library, b"1", "folder/only")
    (library / "link").symlink_to("image")
    causes = {
        "folder": "'folder' is a folder",
        ".": "is a folder",
        "*": "matches 2 files",
        "link": "only for links",
        "imag": "did you mean 'image'",
    }
    for name, cause in causes.items():
        with pytest.raises(hushcast.InputError, match=cause):
            await fetch_output(local, tmp_path / output, name=name)
    assert not (tmp_path / "file").exists()


async def test_places_that_cannot_be_meant_are_refused(local, tmp_path):
    (tmp_path / "dangling").symlink_to("nowhere")
    causes = {
        tmp_path: "it is a folder",
        f"{tmp_path}/new/": "it is a folder",
        tmp_path / "dangling": "it is a link that leads nowhere",
        tmp_path / ".hushcast": "that name is reserved",
        tmp_path / "library/image/below": "Not a directory",
        "/dev/zero": "it is not a file, a block device or a pipe",
    }
    for place, cause in causes.items():
        with pytest.raises(hushcast.InputError, match=f"^cannot write to {Path(place)}: {cause}"):
            await fetch_output(local, place, overwrite=True)


async def test_a_misspelt_device_does_not_become_a_file(local, tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.client.output._DEVICES", tmp_path)
    for name in ("sdz", "disk/by-id/gone"):
        with pytest.raises(hushcast.InputError, match="there is no such device"):
            await fetch_output(local, tmp_path / name, overwrite=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["a"], "either --into DIR or --output"),
        (["a", "--into", "b", "--output", "c"], "either --into DIR or --output"),
        (["a", "b", "--output", "c"], "one NAME"),
        (["a", "--output", "-", "--json"], "cannot both go to stdout"),
    ],
)
def test_wrong_usage(arguments, cause):
    done = CliRunner().invoke(cli, ["get", *arguments])
    assert done.exit_code == 2 and cause in done.stderr


@pytest.mark.parametrize(
    "arguments", [{}, {"into": "a", "output": "b"}, {"names": ["a", "b"], "output": "c"}]
)
async def test_wrong_calls(local, arguments):
    with pytest.raises(hushcast.InputError, match="`output`"):
        await hushcast.get(**{"names": "image", "ticket": local.ticket} | arguments)


@pytest.mark.parametrize("size", [0, 1, SECTION_BYTES, len(IMAGE)])
async def test_a_pipe_gets_the_file_in_order(local, library, tmp_path, size):
    publish(library, IMAGE[:size])
    pipe, progress = Pipe(tmp_path / "pipe"), [(0, size)]
    delivery = await hushcast.get(
        "image", output=pipe.path, ticket=local.ticket, on_progress=lambda *both: progress.append(both)
    )
    assert await pipe.holds(IMAGE[:size])
    assert delivery.files[0].sha256 == hashlib.sha256(IMAGE[:size]).hexdigest()
    assert progress == sorted(progress) and progress[-1] == (size, size)


async def test_pipes_share_their_rows_under_loss_and_one_that_closes_holds_up_nobody(library, tmp_path):
    publish(library, NOISE)
    pipes = [Pipe(tmp_path / "a"), Pipe(tmp_path / "b"), Pipe(tmp_path / "head", most=1)]
    async with local_server(library, tmp_path / "state", min_clients=3, max_wait=600, rounds=1) as local:
        fetches = (fetch_output(local, pipe.path, Lossy(0.02, seed)) for seed, pipe in enumerate(pipes))
        *_, closed = await asyncio.wait_for(asyncio.gather(*fetches, return_exceptions=True), 60)
        await local.server.wait()
    assert isinstance(closed, BrokenPipeError)
    assert await pipes[0].holds(NOISE) and await pipes[1].holds(NOISE)
    assert sum(report.payload_bytes for report in local.reports) == len(NOISE)


async def test_a_pipe_is_not_taken_to_hold_the_rest_of_its_file(library, tmp_path):
    """Another client wants just what the pipe has not asked for yet, and has what it asks for."""
    publish(library, NOISE)
    (tmp_path / "older").write_bytes(NOISE[: 5 * MB])
    pipe = Pipe(tmp_path / "pipe")
    async with local_server(library, tmp_path / "state", min_clients=2, max_wait=1) as local:
        await asyncio.gather(
            fetch_output(local, pipe.path), fetch_output(local, tmp_path / "older", overwrite=True)
        )
    assert await pipe.holds(NOISE) and (tmp_path / "older").read_bytes() == NOISE


async def test_forged_bytes_never_reach_a_pipe(local, library, tmp_path, caplog):
    publish(library, image := NOISE[: 2 * SECTION_BYTES])
    pipe = Pipe(tmp_path / "pipe")
    await fetch_output(local, pipe.path, Forger(knows_key=True))
    assert "wrong hash" in caplog.text and await pipe.holds(image)


class OnLastWindow(Observer):
    """Does something once, by when the first window has been written."""

    def __init__(self, action):
        self._actions = [action]

    def on_grant_received(self, catalogue, grant):
        if any(extent.offset >= 2 * SECTION_BYTES for row in grant.rows for extent in row.extents):
            while self._actions:
                self._actions.pop()()


async def test_a_pipe_never_gets_a_mix_of_two_versions(local, library, tmp_path):
    publish(library, NOISE)
    early, late = Pipe(tmp_path / "early"), Pipe(tmp_path / "late")
    await fetch_output(local, early.path, OnGrant(lambda: publish(library, NOISE[::-1])))
    assert await early.holds(NOISE[::-1])
    with pytest.raises(hushcast.IncompleteError, match="it changed on the server") as raised:
        await fetch_output(local, late.path, OnLastWindow(lambda: publish(library, IMAGE)))
    await late.reading
    assert NOISE[::-1].startswith(late.data) and f"ends after {len(late.data):,} bytes" in str(raised.value)


async def test_a_pipe_outlasts_its_server_and_a_stalled_one_can_be_cancelled(library, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        os.set_blocking(reader.fileno(), True)
        async with local_server(library, tmp_path / "state", max_wait=0) as local:
            written = []
            fetching = asyncio.create_task(
                fetch_output(local, path, on_progress=lambda done, _: written.append(done))
            )
            await eventually(lambda: written)
            address = local.server.address
        async with local_server(library, tmp_path / "state", max_wait=0, listen=address):
            assert await asyncio.to_thread(reader.read, len(IMAGE) - 200_000) == IMAGE[:-200_000]
            fetching.cancel()
            await asyncio.wait([fetching], timeout=30)
        assert fetching.cancelled() and IMAGE[-200_000:].startswith(reader.read())


@pytest.mark.slow
def test_the_command_and_its_stdout(commands, library, tmp_path):
    _, address = commands.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("a", state=tmp_path / "state", address=address)

    def run(output, stdout):
        command = [*HUSHCAST, "get", "image", "--output", output, "--ticket-file", "-"]
        return subprocess.run(
            command, input=ticket.encode(), stdout=stdout, stderr=subprocess.PIPE, timeout=60
        )

    done = run("-", subprocess.PIPE)
    assert (done.returncode, done.stdout == IMAGE) == (0, True) and b"delivered" in done.stderr
    with open(tmp_path / "redirected", "wb") as file:
        assert run("/dev/stdout", file).returncode == 0
    assert (tmp_path / "redirected").read_bytes() == IMAGE
    with subprocess.Popen(["head", "-c1"], stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as head:
        done = run("-", head.stdin)
        assert (done.returncode, done.stderr, os.get_blocking(head.stdin.fileno())) == (1, b"", True)
    screen, terminal = pty.openpty()
    with open(screen), open(terminal):
        assert b"it is a terminal" in run("-", terminal).stderr
