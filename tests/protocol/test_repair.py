"""The portable RaptorQ against the `raptorq` library, and the choice between the two."""

import tracemalloc

import numpy as np
import pytest

from hushcast.protocol import repair
from hushcast.protocol.raptor import codec, gf256
from hushcast.protocol.raptor.tables import BLOCK_PARAMETERS
from hushcast.protocol.repair import RepairEncoder, repair_symbols
from tests.protocol.blocks import recover

FULL_BLOCK = 720
HIGHEST_INDEX = 65_534
PADDED_SIZES = [row[0] for row in BLOCK_PARAMETERS]

needs_library = pytest.mark.skipif(repair.raptorq is None, reason="raptorq is not installed to compare with")


@pytest.fixture(params=[pytest.param("library", marks=needs_library), "portable"])
def either_implementation(request, monkeypatch):
    if request.param == "portable":
        monkeypatch.setattr(repair, "raptorq", None)


def random_block(symbols, size=8):
    return np.random.default_rng(symbols).integers(0, 256, (symbols, size), np.uint8)


def lose(source, count, rng):
    """The block with noise in place of `count` symbols, and which symbols are present."""
    present = np.ones(len(source), np.bool_)
    present[rng.choice(len(source), count, replace=False)] = False
    damaged = source.copy()
    damaged[~present] = rng.integers(0, 256, (count, source.shape[1]), np.uint8)
    return damaged, present


def by_index(indices, symbols):
    return {int(index): symbol.tobytes() for index, symbol in zip(indices, symbols, strict=True)}


def assert_interchangeable(source, lost):
    """Both make the same symbols, and each recovers the block from the other's."""
    indices = range(len(source), len(source) + lost + 2)
    from_library, from_portable = repair_symbols(source, len(indices)), codec.encode(source, indices)
    assert np.array_equal(from_portable, from_library)
    damaged, present = lose(source, lost, np.random.default_rng(lost))
    assert np.array_equal(codec.decode(damaged, present, by_index(indices, from_library)), source)
    assert np.array_equal(recover(damaged, present, by_index(indices, from_portable)), source)


@needs_library
@pytest.mark.slow
def test_the_two_agree_for_every_row_of_the_table():
    rng = np.random.default_rng(0)
    assert PADDED_SIZES[-2] < FULL_BLOCK <= PADDED_SIZES[-1]
    for smaller, padded in zip([0, *PADDED_SIZES], PADDED_SIZES, strict=False):
        for symbols in {smaller + 1, padded}:  # the most padding, and none
            assert_interchangeable(random_block(symbols), lost=int(rng.integers(1, min(symbols, 12) + 1)))


@needs_library
@pytest.mark.parametrize("size", [496, 1232, 1432, 1456])
@pytest.mark.parametrize(
    ("symbols", "lost"), [(1, 1), (7, 3), (100, 100), (FULL_BLOCK, 36), (FULL_BLOCK, 150)]
)
def test_the_two_agree_for_real_symbol_sizes(symbols, lost, size):
    assert_interchangeable(random_block(symbols, size), lost)


@needs_library
@pytest.mark.parametrize("symbols", [1, 33, FULL_BLOCK])
def test_the_two_agree_up_to_the_highest_index(symbols):
    source = random_block(symbols)
    everything = repair_symbols(source, HIGHEST_INDEX + 1 - symbols)
    indices = [*range(symbols, HIGHEST_INDEX, 97), HIGHEST_INDEX]
    assert np.array_equal(codec.encode(source, indices), everything[np.array(indices) - symbols])


@needs_library
@pytest.mark.parametrize(("symbols", "lost"), [(10, 4), (45, 6)])
@pytest.mark.slow
def test_the_two_need_one_more_symbol_in_the_same_cases(symbols, lost):
    """A few sets in 1,000 of exactly K symbols have too low a rank. The trials go on until three have."""
    rng, source = np.random.default_rng(1), random_block(symbols)
    pool = repair_symbols(source, 300)
    failures = 0
    for _ in range(10_000):
        damaged, present = lose(source, lost, rng)
        picks = rng.choice(len(pool), lost + 2, replace=False)
        just_enough = by_index(symbols + picks[:lost], pool[picks[:lost]])
        whole = codec.decode(damaged, present, just_enough)
        assert (whole is None) == (recover(damaged, present, just_enough) is None)
        if whole is None:
            failures += 1
            whole = codec.decode(damaged, present, by_index(symbols + picks, pool[picks]))
        assert np.array_equal(whole, source)
        if failures == 3:
            break
    assert failures == 3


@pytest.mark.usefixtures("either_implementation")
class TestEitherImplementation:
    def test_the_symbols_of_protocol_version_1(self):
        source = np.arange(24, dtype=np.uint8).reshape(3, 8)
        assert repair_symbols(source, 2).tobytes().hex() == "e38323437e1ebede1f21635de7d99ba5"

    def test_too_few_symbols_give_none_and_the_arguments_stay_as_they_were(self):
        source = random_block(50)
        damaged, present = lose(source, 5, np.random.default_rng(0))
        before = damaged.copy()
        symbols = repair_symbols(source, 7)
        assert recover(damaged, present, {}) is None
        assert recover(damaged, present, by_index(range(50, 54), symbols[:4])) is None
        assert np.array_equal(recover(damaged, present, by_index(range(50, 57), symbols)), source)
        assert np.array_equal(damaged, before)

    def test_a_block_that_lost_nothing(self):
        source = random_block(20)
        assert np.array_equal(recover(source, np.ones(20, np.bool_), {}), source)

    def test_an_encoder_gives_the_same_symbols_in_any_order(self):
        source = random_block(40)
        expected, encoder = repair_symbols(source, 400), RepairEncoder(source)
        for first, count in [(0, 1), (1, 5), (6, 17), (23, 100), (2, 3), (399, 1), (390, 10), (0, 400)]:
            assert np.array_equal(encoder.symbols(first, count), expected[first : first + count])

    def test_an_encoder_makes_one_batch_for_many_small_requests(self, monkeypatch):
        batches = []

        def counting(*arguments):
            batches.append(arguments)
            return repair_symbols(*arguments)

        monkeypatch.setattr(repair, "repair_symbols", counting)
        encoder = RepairEncoder(random_block(100))
        for first in range(12):
            encoder.symbols(first, 1)
        assert len(batches) == 1


def test_a_flood_of_symbols_with_high_indices_takes_little_memory():
    source = random_block(FULL_BLOCK)
    damaged, present = lose(source, 3, np.random.default_rng(0))
    indices = range(HIGHEST_INDEX, FULL_BLOCK, -1)
    flood = dict.fromkeys(indices, bytes(8)) | by_index(indices[:100], codec.encode(source, indices[:100]))
    tracemalloc.start()
    try:
        whole = codec.decode(damaged, present, flood)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.array_equal(whole, source)
    assert peak < 2_000_000  # coefficients for all of them would take 46 MB


def test_a_block_beyond_the_table_is_refused():
    with pytest.raises(ValueError, match="at most 728 symbols, not 729"):
        codec.encode(random_block(729), [729])


def test_dependent_columns_have_no_left_inverse():
    matrix = random_block(9, size=5)
    assert np.array_equal(gf256.multiply(gf256.left_inverse(matrix), matrix), np.eye(5))
    matrix[:, 4] = matrix[:, 0] ^ gf256.PRODUCTS[77][matrix[:, 2]]
    assert gf256.left_inverse(matrix) is None
