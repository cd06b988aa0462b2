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
from panelvar._jit import kernel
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
        return np.diff(self.starts)

    def totals(self, values: Floats) -> Floats:
        """Each history's sum of a value given per hit."""
        running = np.zeros(len(values) + 1)
        values.cumsum(out=running[1:])
        return running[self.starts[1:]] - running[self.starts[:-1]]


def one_history(days: Ints, depths: Floats | None = None) -> Histories:
    """The observed hits as `Histories`, so that one kernel serves them and the simulated."""
    return Histories(np.array([0, len(days)]), days, np.empty(0) if depths is None else depths)


@lru_cache(maxsize=8)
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
    """Two rows: the sum of each bootstrap resample of the values, and that of its squares."""
    random, count = np.random.default_rng(seed), len(values)
    sums = np.zeros((2, _RESAMPLES))
    for done in range(0, count, _ROWS_AT_ONCE):  # in slices, to bound the memory
        shape = (min(_ROWS_AT_ONCE, count - done), _RESAMPLES)
        _sum_columns(values, random.integers(count, size=shape, dtype=np.uint32), sums)
    return sums


@kernel
def _sum_columns(values: Floats, drawn: NDArray[np.uint32], sums: Floats) -> None:
    """Add to `sums` the total of the values that each column of `drawn` indexes, and of squares."""
    for column in range(drawn.shape[1]):
        total = squares = 0.0
        for row in range(len(drawn)):
            value = values[drawn[row, column]]
            total += value
            squares += value * value
        sums[0, column] += total
        sums[1, column] += squares


def nearby_length(days: int, rate: float) -> int:
    """A length close to `days`, so that the assets of a ragged panel share few simulations.

    With few hits a statistic's law is lumpy and moves with the length, which is then kept within
    2.2%. With many it hardly moves, and 19% will do.
    """
    steps = 16 if days * rate < 15 else 2
    return max(1, round(250 * 2 ** (round(steps * math.log2(days / 250)) / steps)))


def share_at_least(simulated: Floats, observed: float) -> float:
    """The Monte Carlo p-value of `observed` among `simulated` statistics.

    Histories with no statistic are left out, as the sample itself would be. With fewer than 99
    others the p-value is missing.
    """
    defined = len(simulated) - np.count_nonzero(np.isnan(simulated))
    if defined < 99:
        return math.nan
    beyond = np.count_nonzero(simulated >= observed - ROUNDING * abs(observed))
    return float((beyond + 1) / (defined + 1))
