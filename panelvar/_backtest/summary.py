"""Backtests pooled over the assets: `summarize`, and the paper's `pit_deviation`."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._backtest.basel import ZONES
from panelvar._backtest.forecasts import Date, checked_forecasts, like_input, with_all_dims
from panelvar._backtest.groups import (
    Groups,
    as_integers,
    groups_by,
    map_groups,
    sum_over_assets,
    without_coords,
)
from panelvar._backtest.overlap import OVERLAP
from panelvar._backtest.per_asset import TESTS
from panelvar._backtest.pooling import rate_interval
from panelvar._backtest.sample import COUNTS, EXPECTED_HITS, HIT_RATE, Reason
from panelvar._errors import InputError
from panelvar._panel.arguments import number_between
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outcomes import HORIZON, judged_horizon
from panelvar._panel.outputs import Output, derived_attrs
from panelvar._panel.tree import leaves_of
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, Floats, Ints

_ASSETS = Output("assets", "assets with a day judged", (), np.int64)
_MEANS = {
    "pinball": "mean pinball score of the assets, without absolute series",
    "fz0": "mean FZ0 score of the assets, without absolute series",
    "frtb_exceeded": "share of assets over the FRTB limit",
}
_SCORES_IN_LOSS_UNITS = ("pinball", "fz0")
_ZONE_OUTPUTS = (
    Output("traffic_light_tested", "assets that have a Basel zone", (), np.int64),
    *(Output(f"{zone}_share", f"share of them in the {zone} zone", ()) for zone in ZONES),
)
_INTERVAL = (
    Output("hit_rate_lower", "lower end of the pooled hit rate's confidence interval", ()),
    Output("hit_rate_upper", "upper end of that interval", ()),
)

_PERCENTILES = np.arange(1, 100)
_BITS = 43
_DISTANCE = Output("distance", "|ECDF − u| in whole steps", ("percentile",), np.int64)
_COUNTED = Output("counted", "whether the asset has a PIT", ("percentile",), np.bool_)


def summarize(
    verdict: xr.Dataset, *, by: str | None = None, significance: float = 0.05
) -> xr.Dataset:
    """Pool a backtest over the assets.

    The interval of the pooled hit rate allows for assets that crash together and for hits that
    cluster in time, as those of overlapping periods do. A test's share of rejections uses its exact
    p-value where it has one, and is taken among the assets that it could judge and whose `status`
    is `ok`.

    Args:
        verdict: What `backtest` gave. If that was by year, so is this.
        by: A coordinate over asset, such as `"sector"`: one summary for each group.
        significance: Of the tests, of the false-discovery control (Benjamini-Hochberg), and one
            minus the confidence of the interval.

    Returns:
        Over (model, level): `assets`, `observations`, `hits`, `hit_rate` with `hit_rate_lower`
        and `hit_rate_upper`; for each test `<test>_tested`, `<test>_rejected` and
        `<test>_rejected_fdr`; `green_share`, `yellow_share` and `red_share`; the means `pinball`,
        `fz0` and `pit_deviation`; and the daily `breach_share`. Lazy if the backtest is, and the
        same to the bit for any chunking. The two mean scores leave out absolute series, each of
        which has its own unit. To rank models, use `compare`.

    Raises:
        InputError: `verdict` is not a backtest, or `by` is not one of its coordinates.

    Examples:
        >>> from panelvar import backtest
        >>> returns = (("asset", "time"), [[0, -2, 0, 0], [0, -2, -2, 0]])
        >>> risk = xr.Dataset({"returns": returns, "value_at_risk": 1.0}, {"level": 0.9})
        >>> summary = summarize(backtest(risk, tests="kupiec"))
        >>> summary.hit_rate.item(), summary.breach_share.values
        (0.375, array([0. , 1. , 0.5, 0. ]))
    """
    significance = number_between("significance", significance, 0, 0.5)
    _check_backtests(verdict)
    backtests = leaves_of(verdict)
    data, assets, periods = _divided(backtests, by)
    days = data[[name for name in ("pit",) if name in data and "time" in data.dims]]
    if "hit" in data and "time" in data.dims:
        days = days.assign(hits=data["hit"] == 1, judged=data["hit"].notnull())
    return summary_of(backtests, daily_sums(days, assets, periods), by, significance)


def daily_sums(days: xr.Dataset, assets: Groups, periods: Groups) -> xr.Dataset:
    """Sum whatever `days` has of the variables of `judged_days`, over each group of assets.

    The sums are whole numbers, so those of chunks add up exactly.
    """
    flags = [name for name in ("hits", "judged") if name in days]
    sums = xr.Dataset({n: sum_over_assets(days[n].transpose(..., "time"), assets) for n in flags})
    if "pit" in days:
        sums.update(distance_sums(days["pit"], assets, periods, common_days=False))
    return sums


def summary_of(
    backtests: xr.Dataset, sums: xr.Dataset, by: str | None, significance: float
) -> xr.Dataset:
    """`summarize`, with the `daily_sums` in place of the backtests' daily series."""
    data, assets, periods = _divided(backtests, by)
    data = _without_scores_of(is_absolute(backtests), data)
    names = [output.name for output in (*COUNTS, EXPECTED_HITS)]
    names += ["status", *_MEANS, "traffic_light_zone", *_pvalue_names(data).values()]
    names = [name for name in names if name in data]
    block = partial(_pooled, tuple(names), _pvalue_names(data), significance)
    summary = map_groups(block, [data[name] for name in names], _outputs(data), assets, "asset")
    horizon = int(backtests.attrs.get(HORIZON, 1))
    overlap = int(backtests.attrs.get(OVERLAP, horizon))
    if "hits" in sums:
        summary.update(_from_hits(sums["hits"], sums["judged"], periods, significance, overlap))
    if "distance" in sums:
        curve = deviation_curve(sums)
        mean = Output("pit_deviation", "mean over assets and percentiles of |ECDF(u) − u|", ())
        whole = Groups.whole(len(_PERCENTILES))
        summary.update(map_groups(_mean_deviation, [curve], (mean,), whole, "percentile"))
    settings = {"common_days": backtests.attrs.get("common_days", 0), "significance": significance}
    settings |= {HORIZON: horizon, OVERLAP: overlap}
    summary.attrs = derived_attrs("Backtests across the universe", backtests, **settings)
    leading = [dim for dim in ("model", "level") if dim in summary.dims]
    return like_input(
        summary.transpose(*leading, ...), backtests, backtests.drop_dims("time", errors="ignore")
    )


def _check_backtests(backtests: xr.Dataset) -> None:
    if not isinstance(backtests, xr.Dataset) or not {"observations", "hits"} <= set(backtests):
        raise InputError("summarize takes the result of backtest: summarize(backtest(risk))")
    judged_horizon(backtests)  # refuses backtests of several horizons that were joined
    days = backtests.sizes.get("time")
    if days is not None and days != backtests.attrs.get("days", days):
        raise InputError(
            "days were cut from this backtest, but its tests still cover them; "
            "choose the period with backtest(risk, start=..., end=...)"
        )


def _divided(backtests: xr.Dataset, by: str | None) -> tuple[xr.Dataset, Groups, Groups]:
    """The bare backtests, the groups of assets that `by` names, and the backtests' periods."""
    period = backtests.attrs.get("by") or None
    backtests = with_all_dims(backtests)
    by_period = period in backtests.coords and "period" in backtests.coords
    if by_period:  # it may have been narrowed to some of its periods since
        backtests = backtests.isel(time=np.isin(backtests["period"], backtests[period]))
    data = without_coords(backtests)
    assets, periods = groups_by(backtests, None if by == period else by)
    if periods.name:
        raise InputError(f"each {by} needs its own tests: summarize(backtest(risk, by={by!r}))")
    if by_period and period in data.dims:
        codes = data.get_index(period).get_indexer(pd.Index(backtests["period"].to_numpy()))
        periods = Groups(period, data[period].to_numpy(), codes)
    return data, assets, periods


def _without_scores_of(absolute: xr.DataArray, data: xr.Dataset) -> xr.Dataset:
    """Blank the scores of absolute series, which are each in a unit of their own.

    A mean over assets would otherwise change if one series were quoted in basis points.
    """
    if not absolute.any():
        return data
    scores = [name for name in _SCORES_IN_LOSS_UNITS if name in data]
    return data.assign({name: data[name].where(~absolute) for name in scores})


def _pvalue_names(backtests: xr.Dataset) -> dict[str, str]:
    """For each test that was run, the p-value to judge by."""
    return {name: t.deciding_pvalue for name, t in TESTS.items() if t.deciding_pvalue in backtests}


def _outputs(backtests: xr.Dataset) -> tuple[Output, ...]:
    outputs = [_ASSETS, *(o for o in (*COUNTS, EXPECTED_HITS) if o.name in backtests), HIT_RATE]
    outputs += [
        Output(name, text, (), units=backtests[name].attrs.get("units", "1"))
        for name, text in _MEANS.items()
        if name in backtests
    ]
    if "traffic_light_zone" in backtests:
        outputs += _ZONE_OUTPUTS
    for test in _pvalue_names(backtests):
        title = TESTS[test].title
        outputs += [
            Output(f"{test}_tested", f"{title}: assets judged", (), np.int64),
            Output(f"{test}_rejected", f"{title}: share of them rejected", ()),
            Output(f"{test}_rejected_fdr", f"{title}: share after false-discovery control", ()),
        ]
    return tuple(outputs)


def _pooled(
    names: tuple[str, ...], tests: dict[str, str], significance: float, *rows: NDArray[Any]
) -> Results:
    """Pool one group of assets. `rows` has a value per asset for each variable in `names`."""
    assets = dict(zip(names, rows, strict=True))
    figures = {o.name: assets[o.name].sum() for o in (*COUNTS, EXPECTED_HITS) if o.name in assets}
    figures["assets"] = np.count_nonzero(assets["observations"])
    if figures["observations"]:
        figures["hit_rate"] = figures["hits"] / figures["observations"]
    figures |= {name: _mean(assets[name]) for name in _MEANS if name in assets}
    if "traffic_light_zone" in assets:
        counts = [np.count_nonzero(assets["traffic_light_zone"] == zone) for zone in ZONES]
        figures["traffic_light_tested"] = sum(counts)
        if sum(counts):
            figures |= {f"{z}_share": n / sum(counts) for z, n in zip(ZONES, counts, strict=True)}
    long_enough = assets.get("status", Reason.OK) == Reason.OK
    for test, name in tests.items():
        pvalues = assets[name][long_enough & ~np.isnan(assets[name])]
        figures[f"{test}_tested"] = len(pvalues)
        if len(pvalues):
            figures[f"{test}_rejected"] = np.mean(pvalues <= significance)
            figures[f"{test}_rejected_fdr"] = np.mean(discoveries(pvalues, significance))
    return figures


def discoveries(pvalues: Floats, significance: float) -> Bools:
    """Flag the rejections of Benjamini and Hochberg's rule.

    `scipy.stats` has it too, but takes a second to import.
    """
    ordered, ranks = np.sort(pvalues), np.arange(1, len(pvalues) + 1)
    largest = ordered[ordered * (len(pvalues) / ranks) <= significance].max(initial=-1)
    return np.asarray(pvalues <= largest)


def _mean(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return math.fsum(known) / len(known) if len(known) else math.nan


def _mean_deviation(curve: Floats) -> Results:
    return {"pit_deviation": _mean(curve)}


def _from_hits(
    hits: xr.DataArray, counts: xr.DataArray, periods: Groups, significance: float, overlap: int
) -> xr.Dataset:
    """The hit rate's interval and the daily `breach_share`, from each day's sums."""
    result = map_groups(
        partial(_interval, significance, overlap), [hits, counts], _INTERVAL, periods, "time"
    )
    share = hits / counts.where(counts > 0)
    result["breach_share"] = share.assign_attrs(
        long_name="share of the assets judged that day whose loss was above VaR", units="1"
    )
    return result


def _interval(significance: float, overlap: int, hits: Ints, counts: Ints) -> Results:
    low, high = rate_interval(hits, counts, significance, overlap)
    return {"hit_rate_lower": low, "hit_rate_upper": high}


def pit_deviation(
    risk: xr.Dataset,
    *,
    common_days: bool = True,
    start: Date = None,
    end: Date = None,
    by: str | None = None,
) -> xr.DataArray:
    """The mean over assets of |ECDF(u) − u|, where ECDF is that of an asset's PITs.

    Lower is better. Chance alone gives about 0.8 √(u(1 − u) / days), so curves compare only on
    the same days. Missing PITs are skipped, and so is an asset that has none.

    Args:
        risk: Forecasts, or their backtest: anything with `pit`.
        common_days: Use only the days on which every model has a PIT.
        start: The first day to use, such as `"2008"` or `"2008-09-15"`.
        end: The last day to use.
        by: `"year"`, or a coordinate over asset or time: one curve for each group.

    Returns:
        The curve over (model, percentile), for the percentiles 1 to 99 of the loss. Lazy if the
        forecasts are, and the same to the bit for any chunking.

    Raises:
        InputError: There is no `pit`, or a horizon above one day is selected.

    Examples:
        >>> risk = xr.Dataset({"pit": ("time", [0.1, 0.2, 0.3, 0.9])})
        >>> pit_deviation(risk).sel(percentile=50).item()
        0.25
    """
    checked = leaves_of(checked_forecasts(risk, ["pit"], (), start, end))
    if judged_horizon(checked) > 1:
        raise InputError(
            "PITs are of one day, and cannot judge a longer horizon: select none, or 1"
        )
    assets, periods = groups_by(checked, by)
    pit = without_coords(checked)["pit"]
    curve = deviation_curve(distance_sums(pit, assets, periods, bool(common_days)))
    curve["percentile"].attrs = {"long_name": "percentile of the loss", "units": "percent"}
    curve.attrs = derived_attrs("Deviation of the PITs from uniform", risk, horizon=1)
    curve.attrs |= {"long_name": "mean over assets of |ECDF(u) − u|", "units": "1"}
    return like_input(curve.rename("pit_deviation"), risk, checked)


def distance_sums(
    pit: xr.DataArray, assets: Groups, periods: Groups, common_days: bool
) -> xr.Dataset:
    """Sum |ECDF(u) − u| over each group of assets, and count the assets that have a PIT.

    The sums are whole numbers, so those of chunks add up exactly.
    """
    each = map_blocks(
        partial(_distances, periods, common_days),
        [pit],
        periods.added_to((_DISTANCE, _COUNTED)),
        periods.coords | {"percentile": _PERCENTILES},
    )
    return xr.Dataset({name: sum_over_assets(array, assets) for name, array in each.items()})


def deviation_curve(sums: xr.Dataset) -> xr.DataArray:
    """The mean of |ECDF(u) − u| by percentile, from the `distance_sums` of all assets."""
    total, count = sums["distance"], sums["counted"]
    return total / count.where(count > 0) / 2.0**_BITS


def _distances(periods: Groups, common_days: bool, pit: Floats) -> Results:
    known = ~np.isnan(pit)
    if common_days:
        known = np.broadcast_to(known.all(axis=0), pit.shape)
    points = _PERCENTILES / 100
    shape = pit.shape[:-1]
    sizes = (*shape, *map(len, periods.coords.values()), len(points))
    distances = np.full(sizes, np.nan)
    for group, period in periods.members():
        for index in np.ndindex(shape):
            if len(values := np.sort(pit[index][period][known[index][period]])):
                below = values.searchsorted(points, side="right")
                distances[index + group] = np.abs(below / len(values) - points)
    return {"distance": as_integers(distances, _BITS), "counted": ~np.isnan(distances)}
