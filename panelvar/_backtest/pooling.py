"""Inference on a mean over assets and days: its interval, its test, and the model confidence set.

Assets crash together, so the unit of evidence is the day: the assets are summed first, which
allows for any dependence among them. The daily sums then get a long-run variance, which allows
for dependence over time.

`overlap` is the number of forecasts in a row whose periods share a day, which is 1 for one day.
"""

import math

import numpy as np
from scipy.fft import dct
from scipy.special import betaincinv, ndtri, stdtr, stdtrit

from panelvar._backtest.sample import ROUNDING
from panelvar._types import Floats, Ints

_FEWEST_DAYS, _FEWEST_COSINES = 30, 4
_PERIODS_PER_COSINE = 3  # overlap damps faster cosines, which would understate the variance
_SPARED_OVER_SEEN = 2  # the crashes that a calm sample lacks are larger than those that it has
_DRAWS = 4999


def fewest_days(overlap: int) -> int:
    """The days that a long-run variance needs."""
    return max(_FEWEST_DAYS, _FEWEST_COSINES * _PERIODS_PER_COSINE * overlap)


def slow_components(series: Floats, overlap: int) -> Floats:
    """The slowest cosine components of a series, along its last axis.

    Each is close to an independent draw of the error of the series' sum. This is the estimator of
    Lazarus, Lewis, Stock and Watson (2018), with fewer cosines, since a crisis lasts for months.
    """
    days = series.shape[-1]
    count = max(1, min(int(0.75 * math.sqrt(days)), days // (_PERIODS_PER_COSINE * overlap)))
    return np.multiply(dct(series, norm="ortho")[..., 1 : count + 1], math.sqrt(days))


def long_run_variance(series: Floats, overlap: int) -> tuple[float, int]:
    """The variance of the sum of a series, and its degrees of freedom."""
    components = slow_components(series, overlap)
    return float(np.square(components).mean()), len(components)


def diebold_mariano(
    differences: Floats, counts: Ints | None = None, overlap: int = 1, shift: float = 0.0
) -> tuple[float, float]:
    """Statistic and two-sided p-value for a zero mean. A day may be the sum of `counts` scores.

    `shift` is the pair's entry of `variance_shifts`.
    """
    if len(differences) < fewest_days(overlap) or not differences.any():
        return math.nan, math.nan
    total = float(differences.sum())
    expected = total / len(differences) if counts is None else total * counts / counts.sum()
    variance, freedom = long_run_variance(differences - expected, overlap)
    variance = float(_shifted(variance, shift))
    statistic = total / math.sqrt(variance) if variance else math.copysign(math.inf, total)
    return statistic, float(2 * stdtr(freedom, -abs(statistic)))


def variance_shifts(
    sums: Floats, calm: Floats, hits: Ints, counts: Ints, rate: float, overlap: int
) -> Floats:
    """How the variance of each pair of models' difference in score would shift, were they equal.

    A lower VaR wins every calm day, and pays that back in a few runs of hits, which bring all the
    variance. With overlap a sample holds few runs, so its lead and its variance err together. If
    the lower VaR leads by luck, the runs that it was spared would undo its lead, and add that lead
    times the cost of a run to the variance. If the higher one leads, as much is taken off.

    Args:
        sums: Each model's daily total of `counts` scores, over (model, day).
        calm: Likewise, the scores that it would have had with no loss.
        hits: Likewise, its hits.
        counts: The assets that were scored on each day.
        rate: The probability of a hit under a correct model.
        overlap: The number of forecasts in a row whose periods share a day.
    """
    totals, calm_means = sums.sum(axis=1), calm.sum(axis=1) / counts.sum()
    leads = totals[:, None] - totals[None, :]
    cost_of_a_hit = (calm_means[:, None] - calm_means[None, :]) / rate
    runs = np.array([_hit_inflation(own, counts, overlap)[0] for own in hits])
    shifts = leads * cost_of_a_hit * np.maximum.outer(runs, runs)
    return np.asarray(np.where(shifts > 0, _SPARED_OVER_SEEN * shifts, shifts))


def _shifted(variances: Floats | float, shifts: Floats | float) -> Floats:
    """Apply `variance_shifts`. They are rough, so they never take away more than half."""
    return np.asarray(np.maximum(variances + shifts, variances / 2))


def _hit_inflation(hits: Ints, counts: Ints, overlap: int) -> tuple[float, int]:
    """The variance of the number of hits over a binomial's, and its degrees of freedom.

    It is also the size of the cluster that a typical hit belongs to. With overlap, one run of the
    greatest length is counted beside the hits that were seen. With no hit, it strikes all assets.
    """
    total = int(counts.sum())
    rate = int(hits.sum()) / total
    variance, freedom = long_run_variance(hits - rate * counts, overlap)
    if not 0 < rate < 1:
        return overlap * float(np.square(counts, dtype=float).sum()) / total, freedom
    binomial = total * rate * (1 - rate)
    if overlap > 1:
        variance, binomial = variance + overlap**2, binomial + overlap
    return max(variance / binomial, 1.0), freedom


def rate_interval(
    hits: Ints, counts: Ints, significance: float, overlap: int = 1
) -> tuple[float, float]:
    """A confidence interval for the pooled hit rate, from each day's hits and assets judged.

    It is Clopper and Pearson's, for the number of independent asset-days that would be as
    informative as these. Where that cannot be estimated, each period of `overlap` days counts
    once.
    """
    hits, counts = hits[counts > 0], counts[counts > 0]
    total = int(counts.sum())
    if not total:
        return math.nan, math.nan
    rate, tail = int(hits.sum()) / total, significance / 2
    size, stretch = total**2 / float(np.square(counts, dtype=float).sum()) / overlap, 1.0
    if len(hits) >= fewest_days(overlap) and 0 < rate < 1:
        inflation, freedom = _hit_inflation(hits, counts, overlap)
        quantile = float(stdtrit(freedom, tail))
        size = total / inflation * (float(ndtri(tail)) / quantile) ** 2
        # A sample that lacks a crash understates the rate and its variance alike. So the upper
        # end takes the dependent part of the standard error to grow in step with the rate.
        # Overlap alone hides no crash, but with many assets it cannot be told from dependence.
        dependent = max(inflation - max(overlap * len(hits) / total, 1.0), 0.0)
        stretch += quantile**2 * dependent * (1 - rate) / (total * rate)
    events = rate * size
    low = betaincinv(events, size - events + 1, tail) if rate > 0 else 0.0
    high = betaincinv(events + 1, size - events, 1 - tail) if rate < 1 else 1.0
    return float(low), min(float(high * stretch), 1.0)


def confidence_set_pvalues(
    sums: Floats, counts: Ints, seed: int, overlap: int = 1, shifts: Floats | float = 0.0
) -> Floats:
    """For each model, the largest significance at which it is in the model confidence set.

    The set is Hansen, Lunde and Nason's, with their range statistic.
    `sums` holds each model's daily total of `counts` scores. Each pair of models has the panel's
    Diebold-Mariano statistic, and the law of the largest is simulated with the error of its
    variance included. A block bootstrap leaves that error out, and in a short or turbulent
    sample rules out models that the pair's own test would keep. `shifts` are the
    `variance_shifts`.
    """
    sums = sums - sums[0]  # only differences matter, and they are far smaller than the scores
    totals = sums.sum(axis=1)
    components = slow_components(sums - totals[:, None] * counts / counts.sum(), overlap)
    freedom = components.shape[1]
    least = (ROUNDING * counts.sum()) ** 2  # so that equal models tie
    worse_by = _pair_statistics(totals, components, least, shifts)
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


def _pair_statistics(
    totals: Floats, components: Floats, least: float, shifts: Floats | float = 0.0
) -> Floats:
    """t statistics over (model, model, …), from totals (model, …) and (model, component, …)."""
    variances = np.array([np.square(own - components).mean(axis=1) for own in components])
    errors: Floats = np.sqrt(np.maximum(_shifted(variances, shifts), least))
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
