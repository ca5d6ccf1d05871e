"""A percentile of the signal, from histograms that add, so that row order and sharding cannot matter."""

from collections.abc import Callable

import numpy as np

from ..core.jit import kernel, read_only

# A float32 is binned by its upper 20 bits; a second histogram, of one bin's lower 12, makes the answer exact.
_FINE_BITS = 12
_COARSE_BINS = 1 << (32 - _FINE_BITS)
_NEGATIVE = _COARSE_BINS // 2
_INFINITE = 0x7F800000 >> _FINE_BITS
# The second histogram is skipped where the first is already this close, as a share of the values.
_TOLERANCE = 0.0005


def empty_histogram(within: int | None) -> np.ndarray:
    return np.zeros(_COARSE_BINS if within is None else 1 << _FINE_BITS, np.int64)


def add_to_histogram(
    histogram: np.ndarray, values: np.ndarray, within: int | None, counts: np.ndarray | None = None
) -> None:
    """Count values by coarse bin or, given one such bin, by their place `within` it. Each counts once by default."""
    bits = read_only(values).view(np.uint32)
    if within is None and counts is None:
        _count_coarse(bits, histogram)
        return
    if within is None:
        counted = values != 0
        bins = bits[counted] >> _FINE_BITS
    else:
        counted = (bits >> _FINE_BITS == within) & (values != 0)
        bins = bits[counted] & (len(histogram) - 1)
    np.add.at(histogram, bins, 1 if counts is None else counts[counted])


@kernel
def _count_coarse(bits: np.ndarray, histogram: np.ndarray) -> None:
    for index in range(len(bits)):
        histogram[np.uint64(bits[index]) >> np.uint64(_FINE_BITS)] += bits[index] & 0x7FFFFFFF != 0


def find_percentile(histogram_of: Callable[[int | None], np.ndarray], percentile: float) -> float:
    """The percentile of the finite, non-zero values, or 0 if there are none.

    `histogram_of(within)` makes a pass over the corpus. It is called a second time only for a signal with many
    equal or nearly equal values.
    """
    histogram = histogram_of(None)
    negative = _NEGATIVE + np.flatnonzero(histogram[_NEGATIVE : _NEGATIVE + _INFINITE])[::-1]
    bins = np.concatenate([negative, np.flatnonzero(histogram[:_INFINITE])])
    if not len(bins):
        return 0.0
    reached = np.cumsum(histogram[bins])
    rank = round(percentile / 100 * (int(reached[-1]) - 1))
    index = int(np.searchsorted(reached, rank, "right"))
    coarse = int(bins[index])
    size = int(histogram[bins[index]])
    rank -= int(reached[index]) - size
    if coarse >= _NEGATIVE:
        rank = size - 1 - rank
    if size <= _TOLERANCE * reached[-1]:
        fine = (rank << _FINE_BITS) // size
    else:
        fine = int(np.searchsorted(np.cumsum(histogram_of(coarse)), rank, "right"))
    return float(np.uint32(coarse << _FINE_BITS | fine).view(np.float32))


def threshold_of(values: np.ndarray, percentile: float) -> float:
    """`find_percentile` for values that are all at hand.

    >>> threshold_of(np.array([0, 4, 1, np.inf, 2], np.float32), 50)
    2.0
    """

    def histogram_of(within: int | None) -> np.ndarray:
        histogram = empty_histogram(within)
        add_to_histogram(histogram, values, within)
        return histogram

    return find_percentile(histogram_of, percentile)
