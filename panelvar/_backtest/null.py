"""Seeded histories of a correct model, from which simulated p-values are read.

Each is a function of its arguments alone, so a p-value cannot depend on chunking, on the other
assets, or on what is in the cache.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._backtest.sample import ROUNDING
from panelvar._jit import kernel, unsigned
from panelvar._types import Floats, Ints

DRAWS = 4999
_FEWEST_DRAWS, _MOST_HITS = 199, 1_500_000
_RESAMPLES, _ROWS_AT_ONCE = 999, 256


class Histories(NamedTuple):
    """The hits of many histories, end to end."""

    starts: Ints
    """History i owns the entries from starts[i] up to starts[i + 1]."""
    days: Ints
    depths: Floats
    """How far into the tail each hit went, from 0 to 1."""

    @property
    def counts(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    def totals(self, values: Floats) -> Floats:
        """Each history's sum of a value given per hit."""
        totals = np.empty(len(self.starts) - 1)
        _sum_histories(self.starts, values, totals)
        return totals


@kernel
def _sum_histories(starts: Ints, values: Floats, totals: Floats) -> None:
    running = 0.0
    for history in range(len(totals)):
        before = running
        for entry in range(starts[history], starts[history + 1]):
            running += values[unsigned(entry)]
        totals[history] = running - before


def one_history(days: Ints, depths: Floats | None = None) -> Histories:
    """The observed hits as `Histories`, so that one kernel serves them and the simulated."""
    return Histories(np.array([0, len(days)]), days, np.empty(0) if depths is None else depths)


@lru_cache(maxsize=16)
def correct_histories(days: int, rate: float, seed: int) -> Histories:
    """Histories in which each day is a hit with probability `rate`, whatever came before."""
    draws = min(DRAWS, max(_FEWEST_DRAWS, int(_MOST_HITS / (days * rate))))
    random = np.random.default_rng([seed, days])
    expected = draws * days * rate
    waits = random.standard_exponential(int(expected + 10 * math.sqrt(expected) + 10))
    positions = np.cumsum((waits / -math.log1p(-rate)).astype(np.int64) + 1) - 1
    starts = np.searchsorted(positions, np.arange(draws + 1) * days)
    within = positions[: starts[-1]] - np.repeat(np.arange(draws) * days, np.diff(starts))
    return Histories(starts, within, random.random(starts[-1]))


def resampled_sums(values: Floats, seed: list[int]) -> Floats:
    """Two rows: the sum of each bootstrap resample of the values, and that of its squares.

    The draws are those of `Generator.integers`, by Lemire's method, at a fraction of its cost.
    """
    bits, count = np.random.PCG64(seed), len(values)
    sums, words = np.zeros((2, _RESAMPLES)), np.empty(0, np.uint32)
    for done in range(0, count, _ROWS_AT_ONCE):  # in slices, to bound the memory
        needed = min(_ROWS_AT_ONCE, count - done) * _RESAMPLES
        while len(words) < needed:
            more = bits.random_raw((needed - len(words) + 1) // 2).view(np.uint32)
            if _lowest_product(more, count) < 2**32 % count:  # such words would bias the draws
                more = more[more * np.uint32(count) >= 2**32 % count]
            words = np.concatenate([words, more]) if len(words) else more
        _sum_columns(values, words[:needed].reshape(-1, _RESAMPLES), sums)
        words = words[needed:]
    return sums


@kernel
def _lowest_product(words: NDArray[np.uint32], count: int) -> int:
    lowest = np.uint32(2**32 - 1)
    for index in range(len(words)):
        lowest = min(lowest, np.uint32(words[index] * np.uint32(count)))
    return int(lowest)


@kernel
def _sum_columns(values: Floats, words: NDArray[np.uint32], sums: Floats) -> None:
    """Add to `sums` the total of the values that each column of `words` draws, and of squares."""
    count, shift = unsigned(len(values)), unsigned(32)
    for left in range(0, _RESAMPLES, 3):  # three columns in step, since each sum waits on its last
        first = second = third = first_squares = second_squares = third_squares = 0.0
        for row in range(len(words)):
            a = values[words[row, unsigned(left)] * count >> shift]
            b = values[words[row, unsigned(left + 1)] * count >> shift]
            c = values[words[row, unsigned(left + 2)] * count >> shift]
            first, first_squares = first + a, first_squares + a * a
            second, second_squares = second + b, second_squares + b * b
            third, third_squares = third + c, third_squares + c * c
        totals, squares = (first, second, third), (first_squares, second_squares, third_squares)
        for offset in range(3):
            sums[0, left + offset] += totals[offset]
            sums[1, left + offset] += squares[offset]


@lru_cache(maxsize=256)
def nearby_length(days: int, rate: float) -> int:
    """A length close to `days`, so that the assets of a ragged panel share few simulations.

    With few hits a statistic's law is lumpy and moves with the length, which is then kept within
    2.2%. With many it hardly moves, and 19% will do.
    """
    steps = 16 if days * rate < 15 else 2
    return max(1, round(250 * 2 ** (round(steps * math.log2(days / 250)) / steps)))


@kernel
def share_at_least(simulated: Floats, observed: float) -> float:
    """The Monte Carlo p-value of `observed` among `simulated` statistics.

    Histories with no statistic are left out, as the sample itself would be. With fewer than 99
    others the p-value is missing.
    """
    bar, defined, beyond = observed - ROUNDING * abs(observed), 0, 0
    for index in range(len(simulated)):
        defined += not math.isnan(simulated[index])
        beyond += simulated[index] >= bar
    return (beyond + 1) / (defined + 1) if defined >= 99 else math.nan
