"""Tests of forecasts for several days, whose periods overlap.

One bad day is then a hit for up to `overlap` forecasts in a row, even of a correct model. What such
a model does promise is that a hit is independent of every period that ended before its own began.
The tests here rest on that alone, so they need no law of the returns.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import betainc, betaincc

from panelvar._backtest.coverage import kupiec_ratio
from panelvar._backtest.sample import Backtest, Figures, Reason, Sample, Untestable
from panelvar._panel.outcomes import judged_horizon

OVERLAP = "overlap"
"""The attribute in which a backtest or a comparison records `overlap_of` its forecasts."""


def overlap_of(checked: xr.Dataset) -> int:
    """The most forecasts of one asset whose periods can share a day.

    It is the horizon, unless someone else's forecasts are dated further apart than daily. Those of
    `forecast` count the horizon in an asset's own sessions, however far apart these are.
    """
    horizon, time = judged_horizon(checked), checked["time"].to_numpy()
    if horizon == 1 or time.dtype.kind != "M" or "models" in checked.attrs:
        return horizon
    dates = time.astype("M8[D]")
    ends = np.busday_offset(dates, horizon, roll="forward")
    return min(horizon, int((dates.searchsorted(ends) - np.arange(len(dates))).max()))


def with_overlap(test: Backtest, sample: Sample) -> Figures:
    """Run a test on overlapping periods. Those of the number of hits can use all days at once."""
    of_all_days = {"binomial": _binomial, "kupiec": _kupiec}.get(test.name)
    return of_all_days(sample) if of_all_days else _on_subsamples(test.run, sample)


def _binomial(sample: Sample) -> Figures:
    """The binomial test, on as many independent days as would be equally informative.

    Each tail takes half of the observed count's own probability, as a mid-p does. Runs differ in
    length, so the count moves in finer steps than a binomial's. The two-sided p-value is twice the
    smaller tail. But where even a sample with no hit is less extreme than this one's many, there is
    no opposite tail to add, as in Blaker's (2000) test.
    """
    days, hits = sample.shared(_effective_counts)
    rate = sample.rate
    greater = float(betainc(hits, days - hits + 1, rate)) if hits else 1.0
    less = float(betaincc(hits + 1, days - hits, rate)) if hits < days else 1.0
    fewer = float(betaincc(hits, days - hits + 1, rate)) if hits else 0.0
    more = float(betainc(hits + 1, days - hits, rate)) if hits < days else 0.0
    upper, lower = (greater + more) / 2, (less + fewer) / 2
    of_no_hit = (1 - rate) ** (sample.days / sample.overlap) / 2
    return {
        "statistic": (hits - days * rate) / math.sqrt(days * rate * (1 - rate)),
        "pvalue": upper if upper < of_no_hit else 2 * min(upper, lower),
        "greater_pvalue": greater,
        "less_pvalue": less,
    }


def _kupiec(sample: Sample) -> Figures:
    """Kupiec's ratio for those independent days, with the p-value of `binomial`."""
    pvalue = _binomial(sample)["pvalue"]
    statistic = kupiec_ratio(*sample.shared(_effective_counts), sample.rate)
    return {"statistic": statistic, "pvalue": pvalue, "exact_pvalue": pvalue}


def _effective_counts(sample: Sample) -> tuple[float, float]:
    """The days and the hits, each divided by the factor by which overlap inflates the variance.

    That factor is the mean number of hits whose periods overlap a given hit's, itself included. A
    few hits say little of it, so one run of the greatest length is counted beside them.
    """
    hit_days, overlap = sample.hit_days, sample.overlap
    later = hit_days.searchsorted(hit_days + overlap) - np.arange(sample.hits) - 1
    pairs = sample.hits + 2 * int(later.sum())
    inflation = min((pairs + overlap**2) / (sample.hits + overlap), overlap)
    return sample.days / inflation, sample.hits / inflation


def _on_subsamples(test: Callable[[Sample], Figures], sample: Sample) -> Figures:
    """Run a one-day test on each subsample of periods that do not overlap, and join the p-values.

    They are joined by Simes's rule, and a subsample that cannot be tested counts as a pass. The
    other figures are those of the subsample with the smallest p-value.
    """
    tested, reasons = [], []
    for subsample in sample.shared(_subsamples):
        try:
            figures = test(subsample)
        except Untestable as why:
            reasons.append(why.reason)
            continue
        pvalue = float(figures.get("exact_pvalue", figures["pvalue"]))
        if not math.isnan(pvalue):
            tested.append((pvalue, figures))
    if Reason.ES_BELOW_VAR in reasons:
        raise Untestable(Reason.ES_BELOW_VAR)
    if not tested:
        raise Untestable(reasons[0] if reasons else Reason.TOO_FEW_DAYS)
    tested.sort(key=lambda result: result[0])
    joined = min(p * sample.overlap / rank for rank, (p, _) in enumerate(tested, 1))
    figures = tested[0][1]
    # The textbook's p-value would raise too many alarms in samples as short as these.
    pvalues = {name: min(joined, 1.0) for name in ("pvalue", "exact_pvalue") if name in figures}
    return {**figures, **pvalues}


def _subsamples(sample: Sample) -> list[Sample]:
    """Every `overlap`-th day of a sample, from each possible first day."""
    step, shortfall = sample.overlap, sample.expected_shortfall
    return [
        replace(
            sample,
            losses=sample.losses[first::step].copy(),
            value_at_risk=sample.value_at_risk[first::step].copy(),
            expected_shortfall=None if shortfall is None else shortfall[first::step].copy(),
            hit_days=sample.hit_days[sample.hit_days % step == first] // step,
            overlap=1,
        )
        for first in range(min(step, sample.days))
    ]
