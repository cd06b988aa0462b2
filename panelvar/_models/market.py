"""The state of the whole universe, as one series over time."""

import warnings
from collections.abc import Iterable

import numpy as np
import xarray as xr

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._estimators.adaptive_scale import NORMAL_SIGMA, filter_returns
from panelvar._models.adaptive import Adaptive
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results, Series, as_returns, map_series
from panelvar._panel.labels import as_panel, in_one_chunk, show_date
from panelvar._panel.outputs import Output
from panelvar._types import PanelLike

ENOUGH_ASSETS = 30
_FEWEST_MOVING = 10
# Integers add up to the same bits in any order. The count rides in the low bits of the same sum.
_SQUARE_UNIT, _COUNT_BITS = 2**-16, 20

_USUAL = Adaptive()
_ACTIVITY = Output("market_activity", "size of the day's moves, relative to each asset's usual")
_TERM = Output("term", "an asset's part of the day's sum", dtype=np.int64)


def market_activity(returns: PanelLike) -> xr.DataArray:
    """How large each day's moves were across the universe: about 1 on a usual day.

    It is the root mean square, over the assets that moved, of |r| over the σ of the asset's slow
    average on the day before, each capped so that no one asset decides it. A date's value uses no
    later date, and is the same bits for any chunking or order of the assets.

    Pass it to `forecast` as `market=`. It helps from about 30 related assets on. For a large
    universe, compute it first: left lazy, it makes every chunk of the forecast wait for all.

    Args:
        returns: Daily log returns over (asset, time), or a pandas table with the dates down.

    Returns:
        A series over time, missing where fewer than 10 assets with 20 earlier moves moved. Lazy
        if the returns are.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> noise = pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (300, 200)))
        >>> noise.iloc[-1] *= 3
        >>> market_activity(noise)[-2:].values.round()
        array([1., 3.])
    """
    panel = as_returns(returns)
    assets = panel.sizes.get("asset", 1)
    if not _FEWEST_MOVING <= assets < 2**_COUNT_BITS:
        raise InputError(
            f"market_activity needs from {_FEWEST_MOVING} to a million assets; got {assets:,}"
        )
    terms = map_series(_terms, panel, [_TERM])["term"]
    total = terms.sum("asset")
    count = total % 2**_COUNT_BITS
    mean_square = (total // 2**_COUNT_BITS) * _SQUARE_UNIT / count.where(count >= _FEWEST_MOVING)
    activity: xr.DataArray = (mean_square**0.5 / NORMAL_SIGMA).rename(_ACTIVITY.name)
    activity.attrs = _ACTIVITY.attrs
    return activity


def market_beside(
    market: PanelLike | None, returns: xr.DataArray, models: Iterable[Model]
) -> list[xr.DataArray]:
    """The market on the dates of the returns, as a list of one; or of none, if there is none."""
    if market is None:
        return []
    activity = as_panel(market, "market")
    if not set(activity.dims) <= set(returns.dims) - {"asset"}:
        raise InputError(
            f"market must be one series over time, not over {activity.dims}; "
            "pass panelvar.market_activity(returns)"
        )
    if activity.chunks is None and (activity.to_numpy() < 0).any():
        raise InputError(
            "market holds negative values, as an index's returns do; "
            "pass panelvar.market_activity(returns)"
        )
    if not activity.get_index("time").equals(returns.get_index("time")):
        _check_dates(activity, returns, [model.name for model in models if model.uses_market])
        activity = in_one_chunk(activity.reindex(time=returns["time"].to_numpy()), "time")
    labels = {dim: activity[dim].variable for dim in activity.indexes if dim != "time"}
    return [xr.DataArray(activity.variable, labels, attrs=_ACTIVITY.attrs)]


def _check_dates(market: xr.DataArray, returns: xr.DataArray, users: list[str]) -> None:
    known, wanted = market.get_index("time"), returns.get_index("time")
    if known.dtype.kind != wanted.dtype.kind or not wanted.isin(known).any():
        raise InputError("market and returns have no date in common")
    if users and wanted[-1] > known[-1]:
        warnings.warn(
            f"market ends on {show_date(known[-1])}, before the returns do; from then on "
            f"{some_of(users)} takes it to be as active as usual",
            DataWarning,
            stacklevel=5,
        )


def _terms(series: Series) -> Results:
    slow = filter_returns(series.values, series.days, None, _USUAL._settings).scales.slow[:-1]
    counted = (series.values != 0) & (slow > 0)
    size = np.minimum(
        np.abs(series.values) / slow, _USUAL.cap, where=counted, out=np.zeros_like(slow)
    )
    return {"term": np.rint(size**2 / _SQUARE_UNIT).astype(np.int64) * 2**_COUNT_BITS + counted}
