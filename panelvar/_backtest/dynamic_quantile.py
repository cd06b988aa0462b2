"""Engle and Manganelli's test: can a hit be foreseen from the last hits, or from VaR itself?"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from panelvar._backtest.null import Histories, correct_histories, one_history, share_at_least
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel
from panelvar._types import Floats, Ints

LAGS = 4
_DRAWS = 1999
_COLUMNS = LAGS + 3  # a constant, VaR, the lagged hits, and last the day's own hit
_OWN = _COLUMNS - 1  # the hit of `lag` days before is column `_OWN - lag`

_index = np.uint64  # an unsigned index spares Numba's test for a negative one


class _Hits(NamedTuple):
    """The part of many histories' regressions that does not depend on VaR."""

    starts: Ints
    ends: Ints
    days: Ints
    products: Floats
    """(column, column, history): the upper triangle of the cross products, where hits give it."""


def dynamic_quantile(sample: Sample) -> Figures:
    days, rate = sample.days, sample.rate
    require(days > LAGS + _COLUMNS, Reason.TOO_FEW_DAYS)
    require(sample.hits, Reason.TOO_FEW_HITS)
    require(sample.hits < days, Reason.ONLY_HITS)
    regressor = _standardised(sample.value_at_risk)
    observed = _hits_of(one_history(sample.hit_days), 1, days)
    (statistic,), (rank,) = _regressions(observed, regressor, rate)
    null = _regressions(_null_hits(days, rate, sample.seed), regressor, rate)[0]
    return {
        "statistic": statistic,
        "pvalue": chdtrc(rank, statistic),
        "exact_pvalue": share_at_least(null, statistic),
    }


def _standardised(value_at_risk: Floats) -> Floats:
    """Mean 0 and variance 1 on the days that are explained, and 0 elsewhere, or if constant."""
    regressor = np.zeros(len(value_at_risk) + LAGS)
    used = value_at_risk[LAGS:]
    spread = used.std()
    if spread > 1e-12 * np.abs(used).max():
        regressor[LAGS:-LAGS] = (used - used.mean()) / spread
    return regressor


@lru_cache(maxsize=16)
def _null_hits(days: int, rate: float, seed: int) -> _Hits:
    # Longer histories are cut to this length, so that few need be simulated.
    histories = correct_histories(1 << (days - 1).bit_length(), rate, seed)
    return _hits_of(histories, min(_DRAWS, len(histories.starts) - 1), days)


def _hits_of(histories: Histories, count: int, days: int) -> _Hits:
    hits = _Hits(
        histories.starts[:count],
        np.empty(count, np.int64),
        histories.days,
        np.zeros((_COLUMNS, _COLUMNS, count)),
    )
    _count_pairs(hits, histories.starts[1:], days)
    return hits


def _regressions(hits: _Hits, regressor: Floats, rate: float) -> tuple[Floats, Floats]:
    """Each history's statistic, which is missing without a hit, and its degrees of freedom."""
    products, days = hits.products.copy(), len(regressor) - LAGS
    _sum_regressor(hits, regressor, products[1])
    products[0, 0], products[1, 1] = days - LAGS, np.square(regressor).sum()
    for row in range(2, _OWN):
        products[row, row] = products[0, row]
    products[2:_OWN, _OWN] -= rate * products[0, 2:_OWN]
    products[0, _OWN] -= rate * (days - LAGS)
    explained, ranks, inverses = np.zeros((3, len(hits.starts)))
    _eliminate(products, explained, ranks, inverses)
    return np.where(hits.ends > hits.starts, explained / (rate * (1 - rate)), np.nan), ranks


@kernel
def _count_pairs(hits: _Hits, uncut_ends: Ints, days: int) -> None:
    for history in range(len(hits.starts)):
        begin = entry = hits.starts[history]
        inside = 0
        while entry < uncut_ends[history] and hits.days[entry] < days:
            day = hits.days[entry]
            if LAGS <= day < days - LAGS:  # all its lags fall on days that are explained
                inside += 1
            else:
                for lag in range(LAGS + 1):
                    hits.products[0, _OWN - lag, history] += LAGS <= day + lag < days
            earlier = entry - 1
            while earlier >= begin and day - hits.days[earlier] <= LAGS:
                gap = day - hits.days[earlier]
                for lag in range(LAGS + 1 - gap):
                    hits.products[_OWN - lag - gap, _OWN - lag, history] += LAGS <= day + lag < days
                earlier -= 1
            entry += 1
        hits.ends[history] = entry
        for lag in range(LAGS + 1):
            hits.products[0, _OWN - lag, history] += inside


@kernel
def _sum_regressor(hits: _Hits, regressor: Floats, products: Floats) -> None:
    """VaR's row of the cross products. The sums are written out, and so stay in registers."""
    for history in range(len(hits.starts)):
        own = first = second = third = fourth = 0.0
        for entry in range(hits.starts[history], hits.ends[history]):
            day = _index(hits.days[_index(entry)])
            own += regressor[day]
            first += regressor[day + _index(1)]
            second += regressor[day + _index(2)]
            third += regressor[day + _index(3)]
            fourth += regressor[day + _index(4)]
        for lag, total in enumerate((own, first, second, third, fourth)):
            products[_OWN - lag, history] = total


@kernel
def _eliminate(products: Floats, explained: Floats, ranks: Floats, inverses: Floats) -> None:
    """Gaussian elimination, for all histories in step."""
    for pivot in range(_OWN):
        for history in range(len(ranks)):
            size, with_own = products[pivot, pivot, history], products[pivot, _OWN, history]
            is_new = size >= 1e-8  # or else the earlier columns hold all of this one
            inverses[history] = 1 / size if is_new else 0.0
            ranks[history] += is_new
            explained[history] += with_own * with_own * inverses[history]
        for row in range(pivot + 1, _OWN):
            for column in range(row, _COLUMNS):
                for history in range(len(ranks)):
                    factor = products[pivot, row, history] * inverses[history]
                    products[row, column, history] -= factor * products[pivot, column, history]


TESTS = (
    Backtest("dynamic_quantile", "Engle and Manganelli's dynamic quantile test", dynamic_quantile),
)
