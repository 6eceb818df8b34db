"""A series gives each member just its bytes, whoever comes and goes, and whatever leaves the library."""

import random
from collections import Counter

import pytest

from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.masks import is_key_stream
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.compression import CompressedParts
from hushcast.server.planning.demands import common_bytes
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.series import Series, Surroundings
from hushcast.server.planning.stretches import payload_bytes
from hushcast.server.settings import Settings

PAGE = 1 << 16  # every size and offset here is a multiple of this, so a page can stand for its bytes
SEGMENT = 16 * PAGE


class Incompressible:
    def by_zone(self, parts):
        return [Wants(parts)]

    def estimate(self, parts):
        return 1

    def compress_parts(self, parts):
        return CompressedParts([], [], Wants(parts))


def pages(content, start, end):
    return {(content, page) for page in range(start // PAGE, end // PAGE)}


def asking(wants, has=(), ticket="lab", selection=()):
    """A client that has the files in `has`, and the rest of those that it wants."""
    selection = to_bitmap(selection or {content for content, _, _ in wants})
    wants = tuple(Want(*each) for each in wants)
    return ClientRequest(
        Request(wants, to_bitmap(has), 1500, selection, has_rest=True, inflates=True), ticket
    )


class Room:
    """Drives a series as the server does, and decodes each member's grants from what it had at its start."""

    def __init__(self, sizes, **settings):
        self.sizes = sizes
        self.series = Series(Planner(Settings(**settings), random.Random(0)), 1472, is_open=True)
        self.lacks, self.holds = {}, {}  # by member, the pages
        self.segments, self.readers_of_key = [], {}

    def join(self, client, has=()):
        (member,) = self.series.admit([client], self.sizes, unconditionally=False).members.values()
        self.lacks[member] = {page for want in client.request.wants for page in pages(*want)}
        known = {*has, *client.wanted}
        self.holds[member] = {page for each in known for page in pages(each, 0, self.sizes[each])}
        self.holds[member] -= self.lacks[member]
        return member

    def step(self):
        """Send a segment. Returns the members that it brings something."""
        series = self.series
        surroundings = Surroundings(
            self.sizes, lambda _: Budget(0, lambda: 0, lambda: False), Incompressible()
        )
        if series.needs_plan(self.sizes):
            series.plan(surroundings)
        self.segments.append(segment := series.next_segment(SEGMENT, surroundings))
        served = {member for member in series.unfinished if self._decode(member, segment)}
        for member in series.unfinished:
            if not series.bytes_left(member):
                series.remove(member)
        return served

    def finish(self):
        while self.series.unfinished:
            self.step()
        return payload_bytes(stretch for segment in self.segments for stretch in segment.stretches)

    def _decode(self, member, segment):
        grant = segment.grant(member, 15, direct=False)
        for row in grant.rows:
            self.readers_of_key.setdefault(row.key, {})[member] = row.position
        for indices in grant.sums:
            terms = set()
            for at, content, offset, length in (
                each for index in indices for each in grant.rows[index].extents
            ):
                if not is_key_stream(content):
                    numbered = enumerate(sorted(pages(content, offset, offset + length)), at // PAGE)
                    terms ^= {(place, page) for place, page in numbered if page not in self.holds[member]}
            assert len({place for place, _ in terms}) == len(terms), "two unknown pages are added up"
            for _, page in terms:
                self.lacks[member].remove(page)  # which fails for a page that comes twice, or unasked
        return bool(grant.sums)


def random_client(rng, sizes):
    selection = rng.choice([list(sizes), list(sizes), rng.sample(list(sizes), rng.randint(1, len(sizes)))])
    wanted = rng.sample(selection, rng.randint(1, len(selection)))
    wants = []
    for content in wanted:
        edges = range(0, sizes[content] + 1, PAGE)
        cuts = sorted(rng.sample(edges, 2 * rng.randint(1, 2))) if rng.random() < 0.4 else [0, sizes[content]]
        wants += [(content, start, end) for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
    has = [content for content in sizes if content not in wanted and rng.random() < 0.8]
    return asking(wants, has, rng.choice("aabc"), selection), has


@pytest.mark.parametrize("seed", range(60))
def test_every_member_gets_each_of_its_bytes_once_and_nobody_starves(seed):
    rng = random.Random(seed)
    sizes = {content: PAGE * rng.randint(4, 60) for content in range(rng.randint(1, 6))}
    room = Room(sizes, k=rng.randint(1, 3), mode=rng.choice(["sealed", "sealed", "masked"]))
    departed, waited = set(), Counter()
    for _ in range(40):
        while rng.random() < 0.3 and len(room.series.unfinished) < 6:
            room.join(*random_client(rng, room.sizes))
        if room.series.unfinished and rng.random() < 0.08:
            departed.add(member := rng.choice(room.series.unfinished))
            room.series.remove(member)
        if len(room.sizes) > 1 and rng.random() < 0.04:
            changed = rng.choice(list(room.sizes))
            room.sizes = {content: size for content, size in room.sizes.items() if content != changed}
        served = room.step()
        waited = Counter({member: 1 + waited[member] for member in set(room.series.unfinished) - served})
        assert max(waited.values(), default=0) < 3 * 6  # each name's turn, for each of its members
    room.finish()

    for member in room.lacks.keys() - departed:
        assert {content for content, _ in room.lacks[member]}.isdisjoint(room.sizes)
    for readers in room.readers_of_key.values():
        assert len(set(readers.values())) == 1, "a key is used for two rows"
    positions = [row.position for segment in room.segments for row in segment.rows]
    assert positions == sorted(set(positions))


@pytest.mark.parametrize("seed", range(30))
def test_two_names_share_a_row_only_if_they_have_one_selection(seed):
    rng = random.Random(seed)
    room = Room(dict.fromkeys(range(3), 40 * PAGE))
    for ticket in "abcdef":
        client, has = random_client(rng, room.sizes)
        room.join(client._replace(ticket=ticket), has)
        room.step()
    room.finish()
    for readers in room.readers_of_key.values():
        assert len({room.series.members[member].selection for member in readers}) == 1


def test_latecomers_take_the_rest_with_the_others_and_then_what_they_missed():
    room = Room({0: 20 * SEGMENT})
    for ticket in "abcd":
        room.join(asking([(0, 0, 20 * SEGMENT)], ticket=ticket))
        assert room.step() == room.step() == set(room.lacks)
    assert room.finish() == (20 + 6) * SEGMENT


def test_segments_lose_no_coding_gain():
    sizes = dict.fromkeys(range(6), 5 * SEGMENT)
    room = Room(sizes)
    for content in sizes:
        has = sizes.keys() - {content}
        room.join(asking([(content, 0, 5 * SEGMENT)], has, selection=sizes), has)
    assert (room.finish(), len(room.segments)) == (5 * SEGMENT, 5)
    assert not any(room.lacks.values())


def test_a_client_is_not_starved_by_an_endless_crowd_that_wants_something_else():
    room = Room({0: 4 * SEGMENT, 1: 10 * SEGMENT})
    lonely = room.join(asking([(0, 0, 4 * SEGMENT)]))
    for _ in range(10):
        room.join(asking([(1, 0, 10 * SEGMENT)]))
        room.step()
    assert room.lacks[lonely] == set()


def test_a_name_with_many_requests_gets_no_more_turns_than_another():
    room = Room(dict.fromkeys(range(9), 10 * SEGMENT))
    members = [
        room.join(asking([(n, 0, 10 * SEGMENT)], ticket="greedy" if n else "modest")) for n in range(9)
    ]
    assert sum(members[0] in room.step() for _ in range(10)) == 5


def test_a_series_takes_nobody_once_its_plans_fill_their_memory(monkeypatch):
    monkeypatch.setattr("hushcast.protocol.limits.SERIES_BYTES", 5000)
    room = Room({0: 10 * SEGMENT})
    member = room.join(asking([(0, 0, 10 * SEGMENT)]))
    assert room.series.has_room
    room.finish()
    assert (room.series.has_room, room.lacks[member]) == (False, set())


@pytest.mark.parametrize("seed", range(20))
def test_common_bytes_are_the_intersection(seed):
    rng = random.Random(seed)
    sets = [{(rng.randrange(3), rng.randrange(20)) for _ in range(40)} for _ in "ab"]
    one, other = (Wants.joined((content, at, at + 1) for content, at in sorted(each)) for each in sets)
    found = [(content, at) for content, start, end in common_bytes(one, other) for at in range(start, end)]
    assert found == sorted(sets[0] & sets[1])
