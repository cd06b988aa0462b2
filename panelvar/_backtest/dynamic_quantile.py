"""Engle and Manganelli's test: can a hit be foreseen from the last hits, or from VaR itself?"""

import numpy as np
from scipy.special import chdtrc

from panelvar._backtest.null import Histories, correct_histories, one_history, share_at_least
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, require
from panelvar._jit import kernel
from panelvar._types import Floats, Ints

LAGS = 4
_DRAWS = 1999
_COLUMNS = LAGS + 3  # a constant, VaR, the lagged hits, and last the day's own hit


def dynamic_quantile(sample: Sample) -> Figures:
    days, rate = sample.days, sample.rate
    require(days > LAGS + _COLUMNS, Reason.TOO_FEW_DAYS)
    require(sample.hits, Reason.TOO_FEW_HITS)
    require(sample.hits < days, Reason.ONLY_HITS)
    regressor = _standardised(sample.value_at_risk)
    (statistic,), (rank,) = _regressions(one_history(sample.hit_days), 1, regressor, rate)
    # The kernel cuts longer histories to this length, so that few need be simulated.
    histories = correct_histories(1 << (days - 1).bit_length(), rate, sample.seed)
    null = _regressions(histories, min(_DRAWS, len(histories.starts) - 1), regressor, rate)[0]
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


def _regressions(histories: Histories, count: int, regressor: Floats, rate: float) -> Floats:
    results = np.full((2, count), np.nan)
    products = np.empty((_COLUMNS, _COLUMNS))
    spread = float(np.square(regressor).sum())
    _regress(histories.starts, histories.days, regressor, spread, rate, products, results)
    return results


@kernel
def _regress(
    starts: Ints,
    hit_days: Ints,
    regressor: Floats,
    spread: float,
    rate: float,
    products: Floats,
    results: Floats,
) -> None:
    """Each history's statistic and degrees of freedom, in a time that grows with its hits alone.

    `products` is the upper triangle of the columns' cross products. The hit of `lag` days before
    is column `own - lag`.
    """
    days, own = len(regressor) - LAGS, _COLUMNS - 1
    for history in range(results.shape[1]):
        begin, end = starts[history], starts[history + 1]
        if begin == end or hit_days[begin] >= days:
            continue
        for row in range(_COLUMNS):
            for column in range(_COLUMNS):
                products[row, column] = 0.0
        for entry in range(begin, end):
            day = hit_days[entry]
            if day >= days:
                break
            for lag in range(LAGS + 1):
                products[0, own - lag] += LAGS <= day + lag < days
                products[1, own - lag] += regressor[day + lag]
            earlier = entry - 1
            while earlier >= begin and day - hit_days[earlier] <= LAGS:
                gap = day - hit_days[earlier]
                for lag in range(LAGS + 1 - gap):
                    products[own - lag - gap, own - lag] += LAGS <= day + lag < days
                earlier -= 1
        products[0, 0], products[1, 1] = days - LAGS, spread
        for row in range(2, own):
            products[row, row] = products[0, row]
            products[row, own] -= rate * products[0, row]
        products[0, own] -= rate * (days - LAGS)
        explained, rank = 0.0, 0
        for pivot in range(own):
            if products[pivot, pivot] < 1e-8:  # nothing that earlier columns do not hold
                continue
            rank += 1
            inverse = 1 / products[pivot, pivot]
            explained += products[pivot, own] * products[pivot, own] * inverse
            for row in range(pivot + 1, own):
                factor = products[pivot, row] * inverse
                for column in range(row, _COLUMNS):
                    products[row, column] -= factor * products[pivot, column]
        results[0, history] = explained / (rate * (1 - rate))
        results[1, history] = rank


TESTS = (
    Backtest("dynamic_quantile", "Engle and Manganelli's dynamic quantile test", dynamic_quantile),
)
