"""What is compressed, what is coded, and what is left as it is."""

import gc
import random
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.content.scanning import scan
from hushcast.content.sources import ChangedError
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.compression import decompress
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.scopes import Borders
from hushcast.server.delivery.compressor import Compressor, Pace
from hushcast.server.delivery.frames import FrameCache
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.series import Series, Surroundings
from hushcast.server.planning.stretches import payload_bytes
from hushcast.server.settings import Settings
from tests.support import MB, prose

SLOW_LINK, FAST_LINK = Pace(idle_rate=1e5), Pace(idle_rate=1e11)


def compressor_for(folder, contents, pace=SLOW_LINK, cache=None):
    for content, data in enumerate(contents):
        (folder / str(content)).write_bytes(data)
    sources = {int(name): source for name, source in scan(folder, threading.Event()).files.items()}
    compressor = Compressor(cache or FrameCache(100 * MB))
    compressor.prepare(sources, Borders(), pace, threading.Event())
    return compressor


def whole(contents):
    return [Want(content, 0, len(data)) for content, data in enumerate(contents)]


KINDS = {"zeros": bytes, "prose": prose, "noise": random.Random(0).randbytes}
FILES = st.lists(st.tuples(st.sampled_from(list(KINDS)), st.integers(1, 600_000)), min_size=1, max_size=3)


@given(st.lists(FILES, min_size=1, max_size=3))
def test_frames_zeros_and_raw_parts_give_each_byte_once(tmp_path_factory, files):
    contents = [b"".join(KINDS[kind](size) for kind, size in parts) for parts in files]
    frames, zeros, raw = compressor_for(tmp_path_factory.mktemp("library"), contents).compress_parts(
        whole(contents)
    )
    pieces = [(content, start, bytes(end - start)) for content, start, end in zeros]
    pieces += [(content, start, contents[content][start:end]) for content, start, end in raw]
    for frame, extents in frames:
        data = decompress(frame.read(0, frame.length), sum(extent.length for extent in extents))
        pieces += [(content, offset, data[at : at + length]) for at, content, offset, length in extents]
    assert b"".join(data for _, _, data in sorted(pieces)) == b"".join(contents)


def test_noise_is_left_alone(tmp_path):
    contents = [random.randbytes(3 * MB)]
    compressor = compressor_for(tmp_path, contents)
    assert compressor.compress_parts(whole(contents)) == ([], [], whole(contents))
    assert compressor.estimate(whole(contents)) == 1


def test_on_a_link_that_is_faster_than_the_compressor_only_zeros_are_taken_out(tmp_path):
    contents = [prose(1 << 20), bytes(1 << 20)]
    text, zeros = whole(contents)
    assert compressor_for(tmp_path, contents, FAST_LINK).compress_parts([text, zeros]) == (
        [],
        [zeros],
        [text],
    )


def test_frames_take_bounded_memory_and_those_beyond_it_are_made_again(tmp_path):
    contents, cache = [prose(6 << 20)], FrameCache(MB)
    frames = [
        frame
        for frame, _ in compressor_for(tmp_path, contents, cache=cache).compress_parts(whole(contents))[0]
    ]
    assert sum(frame.length for frame in frames) > 1.5 * MB
    assert b"".join(decompress(frame.read(0, frame.length), 1 << 20) for frame in frames) == contents[0]
    assert 0 < cache.kept_bytes <= MB
    assert [path.name for path in tmp_path.iterdir()] == ["0"]

    (tmp_path / "0").write_bytes(prose(6 << 20, seed=1))
    with pytest.raises(ChangedError):
        frames[0].read(0, 1)
    frames.clear()
    gc.collect()
    assert cache.kept_bytes == 0


def test_a_file_that_has_changed_is_left_out_and_its_neighbours_are_not(tmp_path):
    contents = [prose(200_000, seed) for seed in range(12)]
    compressor = compressor_for(tmp_path, contents)
    (tmp_path / "1").unlink()
    frames, _, raw = compressor.compress_parts(whole(contents))
    assert raw == []
    assert {extent.content for _, extents in frames for extent in extents} == set(range(12)) - {1}


def planned(folder, contents, has_others, inflating, **settings):
    """Client i wants content i."""
    requests = [
        Request(
            (want,),
            to_bitmap([other for other in range(len(contents)) if has_others and other != want.content]),
            1500,
            inflates=want.content in inflating,
        )
        for want in whole(contents)
    ]
    sizes, budget = dict(enumerate(map(len, contents))), Budget(0, lambda: 0, lambda: False)
    planner = Planner(Settings(**settings), random.Random(0))
    compressor = compressor_for(folder, contents) if planner.settings.may_stream else None
    surroundings = Surroundings(sizes, lambda _: budget, compressor)
    series = Series(planner, 1472, is_open=False)
    series.admit([ClientRequest(request, "lab") for request in requests], sizes, unconditionally=False)
    series.plan(surroundings)
    return series.next_segment(1, surroundings)


@pytest.mark.parametrize(("clients", "is_compressed"), [(2, True), (8, False)])
def test_held_text_is_compressed_or_coded_whichever_sends_less(tmp_path, clients, is_compressed):
    contents = [prose(200_000, seed) for seed in range(clients)]  # which compress to about a third
    broadcast = planned(tmp_path, contents, has_others=True, inflating=range(clients))
    assert bool(broadcast.frames) == is_compressed
    assert payload_bytes(broadcast.stretches) <= 200_000


def test_noise_is_coded_beside_text_that_is_compressed(tmp_path):
    contents = [prose(MB), random.randbytes(100_000), random.randbytes(100_000)]
    broadcast = planned(tmp_path, contents, has_others=True, inflating=range(3))
    assert [stretch.length for stretch in broadcast.stretches if not stretch.frame] == [100_000]


def test_a_client_that_cannot_inflate_gets_raw_bytes(tmp_path):
    broadcast = planned(tmp_path, [prose(50_000), prose(50_000, 1)], has_others=False, inflating=[1])
    assert [bool(broadcast.grant(client, 15, False).compressed) for client in (0, 1)] == [False, True]


@pytest.mark.parametrize(
    "settings",
    [{"mode": "clear"}, {"mode": "conventional"}, {"pad": True}, {"decoys": 1}, {"scheme": "universal"}],
)
def test_the_papers_modes_and_the_defences_compress_nothing(tmp_path, settings):
    broadcast = planned(tmp_path, [prose(50_000), bytes(50_000)], False, inflating=[0, 1], **settings)
    assert payload_bytes(broadcast.stretches) >= 100_000
