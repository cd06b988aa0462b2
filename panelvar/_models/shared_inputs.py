"""Shared inputs: series over time that a model asks to have prepared from the whole panel.

A model names one as it names any input. Other layers only walk through `SHARED_INPUTS`, so a new
one needs a line there and nothing else. They are dated, archived and never rewritten. They are made
from the series of log returns that are no volatilities, and no absolute series is shown them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._estimators.adaptive_scale import NORMAL_SIGMA, Averages, slow_averages
from panelvar._models.adaptive import Adaptive
from panelvar._models.protocol import MARKET_ACTIVITY, MARKET_DIRECTION, NO_MARKET
from panelvar._panel.bridge import Results, Series, asset_names, map_series
from panelvar._panel.dataset import as_returns
from panelvar._panel.labels import as_panel
from panelvar._panel.outputs import Output
from panelvar._series.kinds import is_absolute
from panelvar._series.yields import names_a_volatility
from panelvar._types import DataLike, Floats, Ints, PanelLike

ENOUGH_ASSETS = 30
_FEWEST_MOVING = 10
# Integers add up to the same bits in any order. The count rides in the low bits of the same sum.
_UNIT, _COUNT_BITS = 2**-16, 20
_LARGEST_DIRECTION = 3.0
_ADVICE = 'pass market="auto", or panelvar.market_activity(returns)'

_USUAL = Adaptive()
_ACTIVITY = Output(MARKET_ACTIVITY, "size of the day's moves, relative to each asset's usual")
_DIRECTION = Output(MARKET_DIRECTION, "mean of the day's moves, relative to each asset's usual")
_TERM = Output("term", "an asset's part of the day's sum", dtype=np.int32)
_COUNTED = Output("counted", "whether the asset moved, and has a slow average", dtype=np.bool_)
_FIRST = Output("first", "index on the time axis of the asset's first return", ())
LISTED = "listed"
STATE_SIZE = len(Averages._fields)


def market_activity(returns: DataLike) -> xr.DataArray:
    """How large each day's moves were across the universe: about 1 on a usual day.

    It is the root mean square, over the assets that moved, of |r| over the σ of the asset's slow
    average on the day before, each capped so that no one asset decides it. A date's value uses no
    later date, and is the same bits for any chunking or order of the assets. Absolute series, such
    as yields, have no part in it, and nor have those with the name of a volatility, such as VIX.

    It helps from about 30 related assets on, and `market="auto"` then makes it for you. Call it
    yourself to forecast a few assets with a wider universe's market. For a very large universe,
    compute it first too: left lazy, it holds all the returns in memory until it is known.

    Args:
        returns: The Dataset of `read_panel`. Or daily log returns over (asset, time), or in a
            pandas table with the dates down.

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
    return made_from(as_returns(returns), [MARKET_ACTIVITY])[MARKET_ACTIVITY]


@dataclass(frozen=True)
class SharedInput:
    """A series that is a function of each day's mean of a `term`, over the assets that moved."""

    output: Output
    term: Callable[[Floats], Floats]
    """Takes the returns over their slow averages."""
    of_mean: Callable[[xr.DataArray], xr.DataArray]

    def of_sums(self, sums: xr.Dataset, least_listed: int) -> xr.DataArray:
        """Make the series from the `market_sums` of all the assets.

        There is no market on a date by which fewer than `least_listed` assets have had a return.
        """
        total = sums[self.output.name]
        count = total % 2**_COUNT_BITS
        mean = (total // 2**_COUNT_BITS) * _UNIT / count.where(count >= _FEWEST_MOVING)
        series = self.of_mean(mean).where(sums[LISTED] >= least_listed, NO_MARKET)
        series.name = self.output.name
        series.attrs = self.output.attrs
        return series


def _squares(moves: Floats) -> Floats:
    return np.minimum(np.abs(moves), _USUAL.cap) ** 2


def _activity(mean_square: xr.DataArray) -> xr.DataArray:
    return mean_square**0.5 / NORMAL_SIGMA


def _directions(moves: Floats) -> Floats:
    return moves.clip(-_LARGEST_DIRECTION, _LARGEST_DIRECTION)


SHARED_INPUTS = {
    MARKET_ACTIVITY: SharedInput(_ACTIVITY, _squares, _activity),
    MARKET_DIRECTION: SharedInput(_DIRECTION, _directions, xr.DataArray),
}


def made_from(
    returns: xr.DataArray, names: Iterable[str], least_listed: int = 0
) -> dict[str, xr.DataArray]:
    """The named shared inputs, in one pass over the returns. A date's value uses no later date."""
    check_market_size(market_size(returns))
    shared = [SHARED_INPUTS[name] for name in names]
    sums = _sums(shared, returns, 0)
    return {made.output.name: made.of_sums(sums, least_listed) for made in shared}


def market_size(data: xr.DataArray | xr.Dataset) -> int:
    """Count the series that a market can be made from: log returns, and no volatilities."""
    names = asset_names(data).to_numpy()[~is_absolute(data).to_numpy()]
    return sum(not names_a_volatility(name) for name in names.tolist())


def given_shared_inputs(market: PanelLike | xr.Dataset) -> dict[str, xr.DataArray]:
    """Take the shared inputs from `market=`: the market's activity, or a result with them all."""
    if isinstance(market, xr.Dataset):
        if names := [name for name in SHARED_INPUTS if name in market.data_vars]:
            return {name: as_panel(market[name], "market") for name in names}
        raise InputError(f"market is a Dataset without {some_of(list(SHARED_INPUTS))}; {_ADVICE}")
    activity = as_panel(market, "market")
    if "asset" in activity.dims:
        raise InputError(f"market must be one series over time, not {activity.dims}; {_ADVICE}")
    activity = xr.apply_ufunc(
        _unless_negative, activity, dask="parallelized", output_dtypes=[float], keep_attrs=True
    )
    return {MARKET_ACTIVITY: activity.drop_vars("asset", errors="ignore")}


def _unless_negative(activity: Floats) -> Floats:
    if (activity < 0).any():
        raise InputError(f"market holds negative values, as an index's returns do; {_ADVICE}")
    return activity


def check_market_size(assets: int) -> None:
    if not _FEWEST_MOVING <= assets < 2**_COUNT_BITS:
        raise InputError(
            f"market_activity needs from {_FEWEST_MOVING} to a million assets with log returns; "
            f"got {assets:,}"
        )


def market_sums(returns: xr.DataArray, since: int = 0) -> xr.Dataset:
    """Sum the terms of every shared input over some assets, from the day at index `since` on.

    They are whole numbers, so those of blocks of assets add up exactly.
    """
    return _sums(list(SHARED_INPUTS.values()), returns, since)


def _sums(shared: list[SharedInput], returns: xr.DataArray, since: int) -> xr.Dataset:
    outputs = [replace(_TERM, name=made.output.name) for made in shared]
    terms = partial(_terms, shared, since)
    by_asset = map_series(terms, returns, [*outputs, _COUNTED, _FIRST], since=since)
    sums = by_asset.sum("asset")
    packed = {o.name: sums[o.name] * 2**_COUNT_BITS + sums[_COUNTED.name] for o in outputs}
    days = xr.DataArray(np.arange(since, returns.sizes["time"]), dims="time")
    return xr.Dataset(packed | {LISTED: (by_asset[_FIRST.name] <= days).sum("asset")})


def _terms(shared: list[SharedInput], since: int, series: Series) -> Results:
    """One asset's daily terms of each shared input, in whole steps, and whether it counts."""
    if series.is_absolute or names_a_volatility(series.name):
        return {}
    needed = int(series.positions.searchsorted(since))
    returns = series.values[needed:]
    slow = slow_averages(series.values, _USUAL._parameters, np.zeros(STATE_SIZE))[needed:]
    return {**_whole_terms(shared, returns, slow), _FIRST.name: series.positions[0]}


def packed_terms(returns: Floats, state: Floats) -> Ints:
    """Return (shared input, day): what one asset's further returns add to the `market_sums`.

    `state` has its averages before them, and is brought up to date.
    """
    slow = slow_averages(returns, _USUAL._parameters, state)
    terms = _whole_terms(SHARED_INPUTS.values(), returns, slow)
    wholes = np.array([terms[name] for name in SHARED_INPUTS], np.int64)
    return np.asarray(wholes * 2**_COUNT_BITS + terms[_COUNTED.name])


def _whole_terms(shared: Iterable[SharedInput], returns: Floats, slow: Floats) -> Results:
    counted = (returns != 0) & (slow > 0)
    moves = returns / np.where(counted, slow, np.inf)
    wholes = {made.output.name: np.rint(made.term(moves) * (1 / _UNIT)) for made in shared}
    return wholes | {_COUNTED.name: counted}
