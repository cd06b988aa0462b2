"""Inference on a mean over assets and days: its interval, its test, and the model confidence set.

Assets crash together, so the unit of evidence is the day: the assets are summed first, which
allows for any dependence among them. The daily sums then get a long-run variance, which allows
for dependence over time.
"""

import math

import numpy as np
from scipy.fft import dct
from scipy.special import betaincinv, ndtri, stdtr, stdtrit

from panelvar._backtest.sample import ROUNDING
from panelvar._types import Floats, Ints

FEWEST_DAYS = 30
_DRAWS = 4999


def slow_components(series: Floats) -> Floats:
    """The slowest cosine components of a series, along its last axis.

    Each is close to an independent draw of the error of the series' sum. This is the estimator of
    Lazarus, Lewis, Stock and Watson (2018), with fewer cosines, since a crisis lasts for months.
    """
    days = series.shape[-1]
    count = max(1, int(0.75 * math.sqrt(days)))
    return np.multiply(dct(series, norm="ortho")[..., 1 : count + 1], math.sqrt(days))


def long_run_variance(series: Floats) -> tuple[float, int]:
    """The variance of the sum of a series, and its degrees of freedom."""
    components = slow_components(series)
    return float(np.square(components).mean()), len(components)


def diebold_mariano(differences: Floats, counts: Ints | None = None) -> tuple[float, float]:
    """Statistic and two-sided p-value for a zero mean. A day may be the sum of `counts` scores."""
    if len(differences) < FEWEST_DAYS or not differences.any():
        return math.nan, math.nan
    total = float(differences.sum())
    expected = total / len(differences) if counts is None else total * counts / counts.sum()
    variance, freedom = long_run_variance(differences - expected)
    statistic = total / math.sqrt(variance) if variance else math.copysign(math.inf, total)
    return statistic, float(2 * stdtr(freedom, -abs(statistic)))


def rate_interval(hits: Ints, counts: Ints, significance: float) -> tuple[float, float]:
    """A confidence interval for the pooled hit rate, from each day's hits and assets judged.

    It is Clopper and Pearson's, for the number of independent asset-days that would be as
    informative as these. Where that cannot be estimated, each day counts once.
    """
    hits, counts = hits[counts > 0], counts[counts > 0]
    total = int(counts.sum())
    if not total:
        return math.nan, math.nan
    rate, tail = int(hits.sum()) / total, significance / 2
    size, stretch = total**2 / float(np.square(counts, dtype=float).sum()), 1.0
    if len(hits) >= FEWEST_DAYS and 0 < rate < 1:
        variance, freedom = long_run_variance(hits - rate * counts)
        inflation = max(variance / (total * rate * (1 - rate)), 1.0)
        quantile = float(stdtrit(freedom, tail))
        size = total / inflation * (float(ndtri(tail)) / quantile) ** 2
        # A sample that lacks a crash understates the rate and its variance alike. So the upper
        # end takes the dependent part of the standard error to grow in step with the rate.
        stretch += quantile**2 * (inflation - 1) * (1 - rate) / (total * rate)
    events = rate * size
    low = betaincinv(events, size - events + 1, tail) if rate > 0 else 0.0
    high = betaincinv(events + 1, size - events, 1 - tail) if rate < 1 else 1.0
    return float(low), min(float(high * stretch), 1.0)


def confidence_set_pvalues(sums: Floats, counts: Ints, seed: int) -> Floats:
    """For each model, the largest significance at which it is in the model confidence set.

    The set is Hansen, Lunde and Nason's, with their range statistic.
    `sums` holds each model's daily total of `counts` scores. Each pair of models has the panel's
    Diebold-Mariano statistic, and the law of the largest is simulated with the error of its
    variance included. A block bootstrap leaves that error out, and in a short or turbulent
    sample rules out models that the pair's own test would keep.
    """
    sums = sums - sums[0]  # only differences matter, and they are far smaller than the scores
    totals = sums.sum(axis=1)
    components = slow_components(sums - totals[:, None] * counts / counts.sum())
    freedom = components.shape[1]
    least = (ROUNDING * counts.sum()) ** 2  # so that equal models tie
    worse_by = _pair_statistics(totals, components, least)
    noise = _simulated_statistics(components, least, seed)
    pvalues, so_far = np.ones(len(totals)), 0.0
    left = list(range(len(totals)))
    while len(left) > 1:
        among = np.ix_(left, left)
        worst = worse_by[among].max(axis=1)
        pvalue = float(2 * stdtr(freedom, -worst.max()))
        if len(left) > 2:
            beyond = np.count_nonzero(noise[among].max(axis=(0, 1)) >= worst.max())
            pvalue = max(pvalue, float(beyond + 1) / (_DRAWS + 1))
        so_far = max(so_far, pvalue)
        pvalues[left.pop(int(worst.argmax()))] = so_far
    return pvalues


def _pair_statistics(totals: Floats, components: Floats, least: float) -> Floats:
    """t statistics over (model, model, …), from totals (model, …) and (model, component, …)."""
    variances = np.array([np.square(own - components).mean(axis=1) for own in components])
    errors: Floats = np.sqrt(np.maximum(variances, least))
    return (totals[:, None] - totals[None, :]) / errors


def _simulated_statistics(components: Floats, least: float, seed: int) -> Floats:
    """Simulate the pairs' t statistics among equally good models, over (model, model, draw).

    The totals are then just one more draw of the components.
    """
    freedom = components.shape[1]
    root = np.linalg.qr(components.T, mode="r") / np.sqrt(freedom)
    normal = np.random.default_rng(seed).standard_normal((len(root), freedom + 1, _DRAWS))
    drawn = np.einsum("km,kcd->mcd", root, normal)
    return _pair_statistics(drawn[:, 0], drawn[:, 1:], least)
