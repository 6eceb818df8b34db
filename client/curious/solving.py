"""Solves Y = A B for A: finds which of the files that an opponent knows add up to a row's payload.

A row is no sum of whole files. Each of its messages begins at an opening, which is a file's first byte
or the byte where another row left that file, and runs on into further files. So we solve for the
openings at the row's start, take those files off, and solve again wherever one of them ends. Each
solution also gives new openings to try on the rows that are left.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hushcast.client.curious.recording import Payload
from hushcast.coding import gf2
from hushcast.content.digests import algorithm_of
from hushcast.content.sources import Source
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Extent
from hushcast.protocol.sums import Bytes, add_extents

Openings = tuple[tuple[int, int], ...]  # (file, offset)
Windows = tuple[tuple[int, int], ...]  # (start, end), counted from an opening
Solution = tuple[Extent, ...]

_SPARE_BITS = 64  # equations beyond the unknowns, so that chance gives no solution
_WINDOW = 256  # bytes, and more where there are many unknowns
_WINDOWS = 16
_COMPARED_BYTES = 1 << 16  # files that differ only later than this count as alike
_MOST_OPENINGS = 4096
_HASHED_BYTES = 1 << 28  # for one row
_LEAST_HASHED_BYTES = 1 << 16  # that one try counts as
_MOST_OWN_FILES = 2  # that are taken off a row before it is hashed
_CACHED_BASES = 64


class Solver:
    """Explains payloads by the files at hand. With `decoys`, any file may stand where a wanted one does."""

    def __init__(self, files: Mapping[int, Source], decoys: bool) -> None:
        self._files = files
        self._decoys = decoys
        self._sizes = {file: source.size for file, source in files.items()}
        self._beginnings: Openings = tuple((file, 0) for file in files)
        self._openings = self._beginnings
        self._basis = functools.lru_cache(_CACHED_BASES)(self._eliminate)

    def learn(self, extents: Sequence[Extent]) -> None:
        """Where these leave their files, another row may go on. The newest openings are tried first."""
        ends = [(extent.content, extent.offset + extent.length) for extent in extents]
        if self._decoys:
            ends += itertools.product(self._files, {offset for _, offset in ends})
        new = [(file, offset) for file, offset in ends if offset < self._sizes.get(file, 0)]
        if len(self._openings) + len(new) <= len(self._files) + _MOST_OPENINGS:
            self._openings = tuple(dict.fromkeys([*new, *self._openings]))

    def solve(self, payloads: Mapping[int, Payload]) -> dict[int, Solution]:
        """The solutions that are found, under the keys of their payloads."""
        solved: dict[int, Solution] = {}
        # A row of a few bytes has many solutions. It waits until the others have shown the openings.
        for heed_short in (False, True):
            tried = None
            while tried != set(self._openings):
                tried = set(self._openings)
                for key, payload in payloads.items():
                    short = not _enough(payload.heard, self._openings)
                    if key in solved or (short and not heed_short):
                        continue
                    if (solution := self._explain(payload)) is not None:
                        solved[key] = solution
                        self.learn(self._every_extent(len(payload.data)) if short else solution)
        return solved

    def sums_of_files(self, terms: Sequence[Bytes]) -> Iterator[list[int]]:
        """A basis of the sets of these terms, all of one length, whose sums begin like a sum of openings."""
        if not terms:
            return
        window = min(len(terms[0]), _window(self._openings) + len(terms) // 4)
        files, _ = self._basis(self._openings, ((0, window),), _vector(np.full(window, 0xFF, np.uint8)))
        basis = gf2.Basis(files.vectors)
        term_of = {}
        for index, term in enumerate(terms):
            known = len(basis)
            coordinates = basis.add(_vector(term[:window]))
            if len(basis) > known:
                term_of[known] = index
            else:
                yield [index, *(term_of[place] for place in gf2.ones(coordinates) if place in term_of)]

    def is_unique(self, payload: Payload, solution: Solution) -> bool:
        """Whether, wherever a file may begin in this row, the openings differ enough to admit no other.

        They must be independent before the shortest ends, or two files end to end could pass for a third.
        That cannot hold of tiny ones, so those must only not be the beginning of another.
        """
        bounds = sorted({0, len(payload.data), *(extent.at + extent.length for extent in solution)})
        for at, end in itertools.pairwise(bounds):
            openings = self._beginnings if at else self._openings
            window = _window(openings)
            left = [self._sizes[file] - offset for file, offset in openings]
            compared_bytes = min([_COMPARED_BYTES, *(each for each in left if each >= window)])
            heard = payload.heard[at:end][:compared_bytes]
            independent = (
                len(self._basis(openings, ((0, len(part)),), _vector(part))[1]) == len(openings)
                for part in (heard[:window], heard)
            )
            if not _enough(heard, openings) or not any(independent):
                return False
            if min(left, default=window) < window and self._one_begins_another(openings, window):
                return False
        return True

    def add_up(self, extents: Sequence[Extent], length: int) -> Bytes:
        total = np.zeros(length, np.uint8)
        add_extents(total, extents, self._read)
        return total

    def by_hash(self, payload: Payload, catalogue: Mapping[int, Entry]) -> Solution | None:
        """A row of one whole file that is not at hand and up to two that are: its digest gives it away."""
        length = len(payload.data)
        lacking = {
            e.digest: file for file, e in catalogue.items() if e.size == length and file not in self._files
        }
        if not lacking or not payload.heard.all():
            return None
        algorithm = algorithm_of(next(iter(lacking)))
        own = [Extent(0, file, 0, length) for file, size in self._sizes.items() if size >= length]
        choices = (
            each for count in range(_MOST_OWN_FILES + 1) for each in itertools.combinations(own, count)
        )
        for extents in itertools.islice(choices, 1 + _HASHED_BYTES // max(length, _LEAST_HASHED_BYTES)):
            digest = algorithm.of_bytes((payload.data ^ self.add_up(extents, length)).data)
            if digest in lacking:
                return tuple(sorted([*extents, Extent(0, lacking[digest], 0, length)]))
        return None

    def _every_extent(self, length: int) -> list[Extent]:
        """Any opening may be in a row that is too short to tell."""
        return [Extent(0, file, offset, length) for file, offset in self._openings]

    def _explain(self, payload: Payload) -> Solution | None:
        """Solve at the row's start, and again wherever one of the files found ends."""
        rest = payload.data.copy()
        length = len(payload.data)
        found: list[Extent] = []
        at = 0
        ends = {length}
        while at < length:
            openings = self._beginnings if at else self._openings
            begun = self._begin(Payload(rest[at:], payload.heard[at:]), openings, min(ends) - at)
            if begun is None:
                return None
            begun = [extent._replace(at=at) for extent in begun]
            add_extents(rest, begun, self._read)
            found += begun
            ends |= {at + extent.length for extent in begun}
            at = min(ends)
            ends.remove(at)
        return tuple(sorted(found))

    def _begin(self, payload: Payload, openings: Openings, horizon: int) -> list[Extent] | None:
        """The extents that begin here and explain the payload until one ends, or `horizon` is reached.

        It solves on one window, checks on everything, and adds a window where the check first fails.
        """
        length = len(payload.data)
        wrong = 0
        windows: Windows = ()
        while len(windows) < _WINDOWS and not any(start <= wrong < end for start, end in windows):
            windows = tuple(sorted([*windows, (wrong, min(length, wrong + _window(openings)))]))
            data, mask = (_vector(*(each[start:end] for start, end in windows)) for each in payload)
            basis, independent = self._basis(openings, windows, mask)
            chosen = [independent[index] for index in gf2.ones(basis.reduce(data & mask)[1])]
            extents = [Extent(0, file, at, min(length, self._sizes[file] - at)) for file, at in chosen]
            end = min([horizon, *(extent.length for extent in extents)])
            total = self.add_up([extent._replace(length=end) for extent in extents], end)
            errors = (total ^ payload.data[:end]) & payload.heard[:end]
            if not errors.any():
                return extents
            wrong = int((errors != 0).argmax())
        return None

    def _eliminate(self, openings: Openings, windows: Windows, mask: int) -> tuple[gf2.Basis, Openings]:
        """A basis whose pivots are the earliest bits, so that reducing explains the longest prefix."""
        basis = gf2.Basis()
        independent: list[tuple[int, int]] = []
        for file, offset in openings:
            parts = [np.zeros(end - start, np.uint8) for start, end in windows]
            for part, (start, _) in zip(parts, windows, strict=True):
                self._read(file, offset + start, part[: max(0, self._sizes[file] - offset - start)].data)
            basis.add(_vector(*parts) & mask)
            if len(basis) > len(independent):
                independent.append((file, offset))
        return basis, tuple(independent)

    def _one_begins_another(self, openings: Openings, window: int) -> bool:
        heads = sorted(
            self.add_up([Extent(0, file, offset, length)], length).tobytes()
            for file, offset in openings
            for length in [min(window, self._sizes[file] - offset)]
        )
        return any(len(one) < window and other.startswith(one) for one, other in itertools.pairwise(heads))

    def _read(self, file: int, offset: int, into: memoryview) -> None:
        self._files[file].read(offset, into)


def _vector(*parts: Bytes) -> int:
    return int.from_bytes(b"".join(part.tobytes() for part in parts))


def _window(openings: Openings) -> int:
    return _WINDOW + len(openings) // 4


def _enough(heard: Bytes, openings: Openings) -> bool:
    """Whether so many bits were heard that no solution fits them by chance."""
    return 8 * int(np.count_nonzero(heard)) >= len(openings) + _SPARE_BITS
