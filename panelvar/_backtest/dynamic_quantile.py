"""Engle and Manganelli's test: can a hit be foreseen from the last hits, or from VaR itself?"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from panelvar._backtest.null import Histories, correct_histories, one_history, share_at_least
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel, step, unsigned
from panelvar._simd import WINDOW, WINDOW_SUMS, sum_windows, unchecked
from panelvar._types import Floats, Ints

LAGS = WINDOW - 1
_DRAWS = 1999
_COLUMNS = LAGS + 3  # a constant, VaR, the lagged hits, and last the day's own hit
_OWN = _COLUMNS - 1  # the hit of `lag` days before is column `_OWN - lag`
_TILE = 32  # histories whose regressions are solved in step, within the fastest cache
_CELLS = _TILE * np.arange(_COLUMNS**2).reshape(_COLUMNS, _COLUMNS)  # where each starts in a tile
_EXPLAINED, _RANK = _CELLS[_OWN, :2].tolist()  # in cells below the diagonal, which are free
_PAIRS_A_CHECKPOINT = 8192


class _Hits(NamedTuple):
    """The hits of many histories, indexed so that they are quickly cut to any number of days.

    A pair is a hit, and one of its history that is from 0 to `LAGS` days earlier. The histories are
    padded with empty ones to whole tiles.
    """

    days: NDArray[np.int32]
    """(group, hit, history in the group): the day of each hit, and then a day beyond the last."""
    pair_days: NDArray[np.int32]
    """The later day of every pair, in rising order."""
    pair_cells: NDArray[np.int32]
    """Each pair's flat index in (gap, history)."""
    checkpoints: NDArray[np.int32]
    """(checkpoint, gap × history): the counts of the pairs before each `_PAIRS_A_CHECKPOINT`."""


class _Regressions(NamedTuple):
    """The inputs, the scratch space and the results of many histories' regressions."""

    days: int  # those that are explained
    rate: float
    regressor: Floats
    regressor_squares: float
    hit_days: NDArray[np.int32]
    pairs: NDArray[np.int32]  # (lag, gap, history): those that the lag moves onto explained days
    sums: Floats  # (history, lag) of one group
    products: Floats  # (column, column, history) of one tile
    statistics: Floats  # for each history
    ranks: Floats


def dynamic_quantile(sample: Sample) -> Figures:
    """Regress the hits on a constant, VaR and the last four hits, and test that all are zero."""
    days, rate = sample.days, sample.rate
    require(days > LAGS + _COLUMNS, Reason.TOO_FEW_DAYS)
    require(sample.hits, Reason.TOO_FEW_HITS)
    require(sample.hits < days, Reason.ONLY_HITS)
    length = 1 << (days - 1).bit_length()  # longer histories are cut, so that few are simulated
    regressor = _standardised(sample.value_at_risk, length)
    terms = days, rate, regressor, float(np.square(regressor[: days + LAGS]).sum())
    observed = _hits_of(one_history(sample.hit_days), length)
    statistic, rank = _regress(observed, *terms)[:, 0].tolist()
    null = _regress(_null_hits(length, rate, sample.seed), *terms)[0]
    return {
        "statistic": statistic,
        "pvalue": chdtrc(rank, statistic),
        "exact_pvalue": share_at_least(null, statistic),
    }


def _standardised(value_at_risk: Floats, length: int) -> Floats:
    """VaR with mean 0 and variance 1 on the regression's days, and 0 on all others.

    It reaches `LAGS` beyond day `length`. A constant VaR gives 0 throughout.
    """
    regressor = np.zeros(length + LAGS + 1)
    used = value_at_risk[LAGS:]
    centred = used - used.sum() / len(used)
    spread = math.sqrt(np.square(centred).sum() / len(used))
    if spread > 1e-12 * np.abs(used).max():
        np.divide(centred, spread, out=regressor[LAGS : len(value_at_risk)])
    return regressor


@lru_cache(maxsize=32)
def _null_hits(length: int, rate: float, seed: int) -> _Hits:
    histories = correct_histories(length, rate, seed)
    return _hits_of(histories._replace(starts=histories.starts[: _DRAWS + 1]), length)


def _hits_of(histories: Histories, length: int) -> _Hits:
    width = -(-len(counts := histories.counts) // _TILE) * _TILE
    days = np.full((width // WINDOW_SUMS, counts.max(), WINDOW_SUMS), length, np.int32)
    pairs = np.empty((2, WINDOW * histories.starts[-1]), np.int32)
    pairs = pairs[:, : _list_pairs(histories.starts, histories.days, days, pairs)]
    pair_days, cells = pairs.take(pairs[0].argsort(), axis=1)
    checkpoints = np.zeros((len(cells) // _PAIRS_A_CHECKPOINT + 1, WINDOW * width), np.int32)
    for row in range(1, len(checkpoints)):
        since = cells[(row - 1) * _PAIRS_A_CHECKPOINT : row * _PAIRS_A_CHECKPOINT]
        checkpoints[row] = checkpoints[row - 1] + np.bincount(since, minlength=WINDOW * width)
    return _Hits(days, pair_days, cells, checkpoints)


def _regress(hits: _Hits, days: int, rate: float, regressor: Floats, squares: float) -> Floats:
    """Two rows: each history's statistic, missing without a hit, and its degrees of freedom."""
    width = len(hits.days) * WINDOW_SUMS
    pairs, counts = np.empty((WINDOW, WINDOW * width), np.int32), np.empty(width, np.int32)
    row = int(hits.pair_days.searchsorted(np.int32(days - LAGS))) // _PAIRS_A_CHECKPOINT
    pairs[LAGS] = hits.checkpoints[row]
    _count_pairs(hits.pair_days, hits.pair_cells, row * _PAIRS_A_CHECKPOINT, days, pairs, counts)
    results = np.empty((2, width))
    room = np.empty(WINDOW_SUMS * WINDOW), np.empty(_COLUMNS**2 * _TILE)
    work = _Regressions(days - LAGS, rate, regressor, squares, hits.days, pairs, *room, *results)
    _solve(work, counts)
    return results


@kernel
def _list_pairs(
    starts: Ints, hit_days: Ints, days: NDArray[np.int32], pairs: NDArray[np.int32]
) -> int:
    """Fill `_Hits.days`, and `pairs` with each pair's day and cell. Return the number of pairs."""
    count = 0
    for history in range(len(starts) - 1):
        for entry in range(starts[history], starts[history + 1]):
            day, earlier = hit_days[entry], entry
            days[history // WINDOW_SUMS, entry - starts[history], history % WINDOW_SUMS] = day
            while earlier >= starts[history] and day - hit_days[earlier] <= LAGS:
                pairs[0, count] = day
                pairs[1, count] = (day - hit_days[earlier]) * len(days) * WINDOW_SUMS + history
                count, earlier = count + 1, earlier - 1
    return count


@kernel
def _count_pairs(
    pair_days: NDArray[np.int32],
    cells: NDArray[np.int32],
    pair: int,
    days: int,
    pairs: NDArray[np.int32],
    hits: NDArray[np.int32],
) -> None:
    """Fill `_Regressions.pairs`, and each history's `hits`, for histories cut to `days`.

    At the start, `pairs[LAGS]` has the counts of all before `pair`.
    """
    for lag in range(LAGS, -1, -1):
        if lag < LAGS:
            for cell in range(pairs.shape[1]):
                pairs[lag, cell] = pairs[lag + 1, cell]
        while pair < len(cells) and pair_days[unsigned(pair)] + lag < days:
            pairs[lag, unsigned(cells[unsigned(pair)])] += 1
            pair += 1
    for history in range(len(hits)):
        hits[history] = pairs[0, history]
    for pair in range(len(cells)):  # the first days are not explained
        if pair_days[pair] >= LAGS:
            break
        for lag in range(LAGS - pair_days[pair]):
            pairs[lag, cells[pair]] -= 1


@kernel
def _solve(arrays: _Regressions, hits: NDArray[np.int32]) -> None:
    """Solve every history's regression, a tile at a time, into `statistics` and `ranks`."""
    work, width, most_hits = unchecked(arrays), len(hits), arrays.hit_days.shape[1]
    products = work.products
    for first in range(0, width, _TILE):
        lanes = min(_TILE, width - first)  # a loop of a known length is unrolled, not vectorised
        for lane in range(lanes):
            products[lane], products[_CELLS[1, 1] + lane] = work.days, work.regressor_squares
            products[_CELLS[0, 1] + lane] = products[_EXPLAINED + lane] = products[_RANK + lane] = 0
        for lag in range(LAGS + 1):
            for gap in range(LAGS + 1 - lag):
                cell, own = _CELLS[_OWN - lag - gap, _OWN - lag], (lag * WINDOW + gap) * width
                for lane in range(lanes):
                    products[cell + lane] = work.pairs[own + first + lane]
            cell, own = _CELLS[0, _OWN - lag], lag * WINDOW * width + first
            for lane in range(lanes):
                products[cell + lane] = work.pairs[own + lane]
        for row in (0, 2, 3, 4, 5):  # VaR is centred
            for lane in range(lanes):
                products[_CELLS[row, _OWN] + lane] -= work.rate * products[_CELLS[0, row] + lane]
        for group in range(first, first + _TILE, WINDOW_SUMS):
            count = 0
            for lane in range(WINDOW_SUMS):
                count = max(count, hits[group + lane])
            # Beyond the cut the regressor is 0, which changes no sum.
            sum_windows(work.sums, work.regressor, work.hit_days, group * most_hits, count)
            for lane in range(WINDOW_SUMS):
                for lag in range(LAGS + 1):
                    cell = _CELLS[1, _OWN - lag] + group - first + lane
                    products[cell] = work.sums[lane * WINDOW + lag]
        # Written out, each step is one loop over the lanes, with its rows and columns unrolled.
        _eliminate(products, lanes, 0)
        _eliminate(products, lanes, 1)
        _eliminate(products, lanes, 2)
        _eliminate(products, lanes, 3)
        _eliminate(products, lanes, 4)
        _eliminate(products, lanes, 5)
        for lane in range(lanes):
            variance = work.rate * (1 - work.rate) if hits[first + lane] else np.nan
            work.statistics[first + lane] = products[_EXPLAINED + lane] / variance
            work.ranks[first + lane] = products[_RANK + lane]


@step
def _eliminate(products: Floats, lanes: int, pivot: int) -> None:
    """One step of Gaussian elimination, for the histories of a tile together."""
    for lane in range(lanes):
        size, own = products[_CELLS[pivot, pivot] + lane], products[_CELLS[pivot, _OWN] + lane]
        is_new = size >= 1e-8  # or else the earlier columns hold all of this one
        inverse = 1 / size if is_new else 0.0
        products[_RANK + lane] += is_new
        products[_EXPLAINED + lane] += own * own * inverse
        for row in range(pivot + 1, _OWN):
            factor = products[_CELLS[pivot, row] + lane] * inverse
            for column in range(row, _COLUMNS):
                taken = factor * products[_CELLS[pivot, column] + lane]
                products[_CELLS[row, column] + lane] -= taken


TESTS = (
    Backtest("dynamic_quantile", "Engle and Manganelli's dynamic quantile test", dynamic_quantile),
)
