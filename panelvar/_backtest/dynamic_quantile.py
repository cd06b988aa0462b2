"""Engle and Manganelli's test: can a hit be foreseen from the last hits, or from VaR itself?"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from panelvar._backtest.null import correct_histories, share_at_least
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel, step
from panelvar._simd import unchecked
from panelvar._types import Floats, Ints

LAGS = 4
_DRAWS = 1999
_COLUMNS = LAGS + 3  # a constant, VaR, the lagged hits, and last the day's own hit
_OWN = _COLUMNS - 1  # the hit of `lag` days before is column `_OWN - lag`
_TILE = 32  # histories whose regressions are solved in step, within the fastest cache
_TILE_SIZE = _COLUMNS**2 * _TILE
_CELLS = np.arange(0, _TILE_SIZE, _TILE).reshape(_COLUMNS, _COLUMNS)  # where each starts in a tile


class _Hits(NamedTuple):
    """The part of many histories' regressions that does not depend on VaR."""

    histories: int
    starts: Ints
    ends: Ints
    days: NDArray[np.int32]
    products: NDArray[np.int32]
    """(tile, column, column, history): the cross products' upper triangle, where hits give it."""


class _Regressions(NamedTuple):
    """The regressor, the scratch space and the results of many histories' regressions."""

    days: int  # those that are explained
    rate: float
    regressor: Floats
    regressor_squares: float
    products: Floats  # (column, column, history) of one tile
    inverses: Floats
    explained: Floats  # for each history
    ranks: Floats


def dynamic_quantile(sample: Sample) -> Figures:
    """Regress the hits on a constant, VaR and the last four hits, and test that all are zero."""
    days, rate = sample.days, sample.rate
    require(days > LAGS + _COLUMNS, Reason.TOO_FEW_DAYS)
    require(sample.hits, Reason.TOO_FEW_HITS)
    require(sample.hits < days, Reason.ONLY_HITS)
    regressor = _standardised(sample.value_at_risk)
    terms = days - LAGS, rate, regressor, float(np.square(regressor).sum())
    observed = _hits_of(np.array([0, sample.hits]), sample.hit_days.astype(np.int32), days)
    (statistic,), (rank,) = _regressions(observed, *terms)
    null = _regressions(_null_hits(days, rate, sample.seed), *terms)[0]
    return {
        "statistic": statistic,
        "pvalue": chdtrc(rank, statistic),
        "exact_pvalue": share_at_least(null, statistic),
    }


def _standardised(value_at_risk: Floats) -> Floats:
    """VaR with mean 0 and variance 1 on the regression's days, and 0 on the others.

    A constant VaR gives 0 throughout.
    """
    regressor = np.zeros(len(value_at_risk) + LAGS)
    used = value_at_risk[LAGS:]
    centred = used - used.sum() / len(used)
    spread = math.sqrt(np.square(centred).sum() / len(used))
    if spread > 1e-12 * np.abs(used).max():
        np.divide(centred, spread, out=regressor[LAGS:-LAGS])
    return regressor


@lru_cache(maxsize=16)
def _null_hits(days: int, rate: float, seed: int) -> _Hits:
    # Longer histories are cut to this length, so that few need be simulated.
    return _hits_of(*_null_histories(1 << (days - 1).bit_length(), rate, seed), days)


@lru_cache(maxsize=16)
def _null_histories(days: int, rate: float, seed: int) -> tuple[Ints, NDArray[np.int32]]:
    histories = correct_histories(days, rate, seed)
    starts = histories.starts[: _DRAWS + 1]
    return starts, histories.days[: starts[-1]].astype(np.int32)


def _hits_of(starts: Ints, hit_days: NDArray[np.int32], days: int) -> _Hits:
    count = len(starts) - 1
    products = np.zeros((-(-count // _TILE), _COLUMNS, _COLUMNS, _TILE), np.int32)
    hits = _Hits(count, starts, np.empty(count, np.int64), hit_days, products)
    _count_pairs(hits, days)
    return hits


def _regressions(
    hits: _Hits, days: int, rate: float, regressor: Floats, squares: float
) -> tuple[Floats, Floats]:
    """Each history's statistic, which is missing without a hit, and its degrees of freedom."""
    explained, ranks = np.zeros((2, hits.histories + _TILE))
    room = np.empty(hits.products.shape[1:]), np.empty(_TILE)
    _regress(hits, _Regressions(days, rate, regressor, squares, *room, explained, ranks))
    return explained[: hits.histories], ranks[: hits.histories]


@kernel
def _count_pairs(arrays: _Hits, days: int) -> None:
    """Fill in the cross products of the lagged hits, for histories cut to `days`."""
    hits = unchecked(arrays)
    for history in range(hits.histories):
        own = history // _TILE * _TILE_SIZE + history % _TILE
        begin = entry = hits.starts[history]
        stop, inside, last = hits.starts[history + 1], 0, -LAGS - 1
        while entry < stop and hits.days[entry] < days:
            day = hits.days[entry]
            if LAGS <= day < days - LAGS:  # all its lags fall on days that are explained
                inside += 1
            else:
                for lag in range(LAGS + 1):
                    hits.products[own + _CELLS[0, _OWN - lag]] += LAGS <= day + lag < days
            earlier, gap = entry - 1, day - last
            while gap <= LAGS:
                for lag in range(LAGS + 1 - gap):
                    pair = _CELLS[_OWN - lag - gap, _OWN - lag]
                    hits.products[own + pair] += LAGS <= day + lag < days
                earlier -= 1
                gap = day - hits.days[earlier] if earlier >= begin else days
            entry, last = entry + 1, day
        hits.ends[history] = entry
        for lag in range(LAGS + 1):
            hits.products[own + _CELLS[0, _OWN - lag]] += inside


@kernel
def _regress(hit_arrays: _Hits, arrays: _Regressions) -> None:
    """Solve every history's regression, a tile at a time, into `explained` and `ranks`."""
    hits, work = unchecked(hit_arrays), unchecked(arrays)
    products = work.products
    for first in range(0, hits.histories, _TILE):
        for cell in range(_TILE_SIZE):
            products[cell] = hits.products[first // _TILE * _TILE_SIZE + cell]
        for lane in range(_TILE):
            products[lane], products[_CELLS[1, 1] + lane] = work.days, work.regressor_squares
            products[_CELLS[0, _OWN] + lane] -= work.rate * work.days
        for row in range(2, _OWN):
            for lane in range(_TILE):
                products[_CELLS[row, row] + lane] = products[_CELLS[0, row] + lane]
                products[_CELLS[row, _OWN] + lane] -= work.rate * products[_CELLS[0, row] + lane]
        for history in range(first, min(first + _TILE, hits.histories)):
            _sum_regressor(hits, history, work)
        _eliminate(first, work)
    for history in range(hits.histories):
        has_a_hit = hits.ends[history] > hits.starts[history]
        work.explained[history] /= work.rate * (1 - work.rate) if has_a_hit else np.nan


@step
def _sum_regressor(hits: _Hits, history: int, work: _Regressions) -> None:
    """Fill in VaR's row of the cross products. Written out, the sums stay in registers."""
    own = first = second = third = fourth = 0.0
    for entry in range(hits.starts[history], hits.ends[history]):
        day = hits.days[entry]
        own += work.regressor[day]
        first += work.regressor[day + 1]
        second += work.regressor[day + 2]
        third += work.regressor[day + 3]
        fourth += work.regressor[day + 4]
    for lag, total in enumerate((own, first, second, third, fourth)):
        work.products[_CELLS[1, _OWN - lag] + history % _TILE] = total


@step
def _eliminate(first: int, work: _Regressions) -> None:
    """Gaussian elimination, for the histories of a tile in step."""
    products, inverses = work.products, work.inverses
    for pivot in range(_OWN):
        for lane in range(_TILE):
            size, own = (
                products[_CELLS[pivot, pivot] + lane],
                products[_CELLS[pivot, _OWN] + lane],
            )
            is_new = size >= 1e-8  # or else the earlier columns hold all of this one
            inverses[lane] = 1 / size if is_new else 0.0
            work.ranks[first + lane] += is_new
            work.explained[first + lane] += own * own * inverses[lane]
        for row in range(pivot + 1, _OWN):
            for column in range(row, _COLUMNS):
                for lane in range(_TILE):
                    factor = products[_CELLS[pivot, row] + lane] * inverses[lane]
                    taken = factor * products[_CELLS[pivot, column] + lane]
                    products[_CELLS[row, column] + lane] -= taken


TESTS = (
    Backtest("dynamic_quantile", "Engle and Manganelli's dynamic quantile test", dynamic_quantile),
)
