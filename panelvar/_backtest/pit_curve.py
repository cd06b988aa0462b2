"""The paper's backtest: how far the PITs are from uniform, averaged over the assets."""

from functools import partial

import numpy as np
import xarray as xr

from panelvar._backtest.forecasts import Date, checked_forecasts, derived_attrs, like_input
from panelvar._backtest.groups import Groups, split
from panelvar._backtest.reductions import as_integers, sum_over_assets
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output
from panelvar._panel.tree import leaves_of
from panelvar._types import Floats

_PERCENTILES = np.arange(1, 100)
_BITS = 43
_DISTANCE = Output("distance", "|ECDF − u| in whole steps", ("percentile",), np.int64)
_COUNTED = Output("counted", "whether the asset has a PIT", ("percentile",), np.bool_)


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
        InputError: There is no `pit`.

    Examples:
        >>> risk = xr.Dataset({"pit": ("time", [0.1, 0.2, 0.3, 0.9])})
        >>> pit_deviation(risk).sel(percentile=50).item()
        0.25
    """
    checked = leaves_of(checked_forecasts(risk, ["pit"], (), start, end))
    data, assets, periods = split(checked, by)
    curve = deviation_curve(distance_sums(data["pit"], assets, periods, bool(common_days)))
    curve["percentile"].attrs = {"long_name": "percentile of the loss", "units": "percent"}
    curve.attrs = derived_attrs("Deviation of the PITs from uniform", risk)
    curve.attrs |= {"long_name": "mean over assets of |ECDF(u) − u|", "units": "1"}
    return like_input(curve.rename("pit_deviation"), risk, checked)


def distance_sums(
    pit: xr.DataArray, assets: Groups, periods: Groups, common_days: bool
) -> xr.Dataset:
    """Whole numbers, which may be added up over chunks of assets."""
    each = map_blocks(
        partial(_distances, periods, common_days),
        [pit],
        periods.added_to((_DISTANCE, _COUNTED)),
        periods.coords | {"percentile": _PERCENTILES},
    )
    return xr.Dataset({name: sum_over_assets(array, assets) for name, array in each.items()})


def deviation_curve(sums: xr.Dataset) -> xr.DataArray:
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
    for place, period in periods.members():
        for index in np.ndindex(shape):
            if len(values := np.sort(pit[index][period][known[index][period]])):
                below = values.searchsorted(points, side="right")
                distances[index + place] = np.abs(below / len(values) - points)
    return {"distance": as_integers(distances, _BITS), "counted": ~np.isnan(distances)}
