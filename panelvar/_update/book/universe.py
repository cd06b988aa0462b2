"""All the series that a book's archive has been given, of which most are only counted in sums.

The market and the proxies are means over the whole universe. Their terms are whole numbers, so the
sums of the *other* series and those of the kept ones add up to the bits of a full run. The table
has every series' labels, how far it is counted in those sums, and the averages to go on from.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.templates import days_of
from panelvar._forecast.inputs import shared_names
from panelvar._forecast.settings import Settings
from panelvar._models.shared_inputs import (
    ENOUGH_ASSETS,
    LISTED,
    SHARED_INPUTS,
    STATE_SIZE,
    market_size,
    market_sums,
    packed_terms,
)
from panelvar._panel.bridge import as_slice
from panelvar._panel.chunks import Chunk, even_sizes, is_lazy, map_chunks
from panelvar._panel.provenance import names_of
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.holdings import as_text
from panelvar._portfolio.market import OTHERS, OTHERS_SECTOR
from panelvar._portfolio.proxies import sector_sums
from panelvar._portfolio.series import SECTOR
from panelvar._series.kinds import is_absolute
from panelvar._series.yields import names_a_volatility
from panelvar._types import Ints

COUNTED_TO, _AVERAGES, _MARKET = "others_counted_to", "others_averages", "others_market"
NEVER = np.iinfo(np.int32).min
_TERMS = (*SHARED_INPUTS, LISTED)
_SERIES_AT_ONCE = 256


def on_labels(universe: xr.Dataset | None, labels: xr.Dataset) -> xr.Dataset:
    """Return the table, or an empty one, with the coordinates of `labels`.

    Those have all its dates, and begin with its series in order.
    """
    assets, dates = labels.sizes["asset"], labels.sizes["time"]
    sectors = np.unique(as_text(labels[SECTOR].to_numpy()) if SECTOR in labels.coords else [""])
    if universe is not None:
        sectors = np.union1d(sectors, universe[OTHERS_SECTOR])
    counted_to, averages = np.full(assets, NEVER), np.zeros((assets, STATE_SIZE))
    market, sums = (np.zeros((*x, dates), np.int64) for x in ([len(_TERMS)], [2, 2, len(sectors)]))
    if universe is not None:
        known, days = universe.sizes["asset"], days_of(labels).searchsorted(days_of(universe))
        counted_to[:known], averages[:known] = universe[COUNTED_TO], universe[_AVERAGES]
        market[:, days] = universe[_MARKET]
        sums[..., sectors.searchsorted(universe[OTHERS_SECTOR])[:, None], days] = universe[OTHERS]
    variables = {
        COUNTED_TO: ("asset", counted_to),
        _AVERAGES: (("asset", "others_average"), averages),
        _MARKET: (("others_term", "time"), market),
        OTHERS: (("others_currency", "others_sum", OTHERS_SECTOR, "time"), sums),
    }
    return xr.Dataset(variables, {**labels.coords.variables, OTHERS_SECTOR: sectors})


def counting(
    universe: xr.Dataset,
    returns: xr.DataArray,
    settings: Settings,
    rates: xr.DataArray | None,
    earlier_rates: xr.DataArray | None = None,
) -> xr.Dataset:
    """Add to the sums the `returns` that they lack, which are on some of the table's labels.

    Those that were counted at `earlier_rates` are counted again at the present ones.
    """
    if not returns.size:
        return universe
    rows = universe.indexes["asset"].get_indexer(returns.indexes["asset"])
    days = days_of(universe).searchsorted(days_of(returns))
    data = universe[[COUNTED_TO, _AVERAGES]].isel(asset=rows)
    data = data.assign_coords(time=returns["time"].variable).assign(returns=returns.variable)
    sizes = None if is_lazy(data) else even_sizes(len(rows), _SERIES_AT_ONCE)
    sectors = universe[OTHERS_SECTOR].to_numpy()
    found = map_chunks(partial(_count, settings, sectors, rates, earlier_rates), data, sizes)
    values = {str(name): array.to_numpy().copy() for name, array in universe.items()}
    for name in (COUNTED_TO, _AVERAGES):
        values[name][rows] = np.concatenate([own[name] for own in found])
    for name in (_MARKET, OTHERS):
        values[name][..., days] += sum(own[name] for own in found)
    return universe.copy(deep=False, data=values)


def _count(
    settings: Settings,
    sectors: NDArray[np.str_],
    rates: xr.DataArray | None,
    earlier_rates: xr.DataArray | None,
    chunk: Chunk,
) -> dict[str, NDArray[Any]]:
    """Return what some series add to the table's sums, and their own variables afterwards."""
    data, days = chunk.data, days_of(chunk.data)
    values, counted_to = data["returns"].to_numpy(), data[COUNTED_TO].to_numpy()
    is_new = np.isfinite(values) & (days > counted_to[:, None])
    averages, market = data[_AVERAGES].to_numpy().copy(), np.zeros((len(_TERMS), len(days)), int)
    is_member = ~is_absolute(data).to_numpy() & is_new.any(axis=1) & settings.auto_market
    for row, name in enumerate(names_of(data)):
        if is_member[row] and not names_a_volatility(name):
            new = as_slice(np.flatnonzero(is_new[row]))
            market[:-1, new] += packed_terms(values[row, new], averages[row])
            market[-1, is_new[row].argmax()] += counted_to[row] == NEVER
    sums = _sector_sums(data["returns"], sectors, settings, rates)
    counted = _counted(data["returns"][counted_to > NEVER], counted_to[counted_to > NEVER])
    sums -= _sector_sums(counted, sectors, settings, earlier_rates)
    last_days = np.maximum(counted_to, np.where(is_new, days, NEVER).max(axis=1))
    return {COUNTED_TO: last_days, _AVERAGES: averages, _MARKET: market, OTHERS: sums}


def others_beside(
    universe: xr.Dataset, kept: xr.DataArray, settings: Settings, rates: xr.DataArray | None
) -> xr.DataArray:
    """Return the proxies' sums over the series that are not `kept`, as `MarketData` takes them."""
    sectors = universe[OTHERS_SECTOR].to_numpy()
    return universe[OTHERS] - _sector_sums(_also_counted(universe, kept), sectors, settings, rates)


def market_with(universe: xr.Dataset, kept: xr.DataArray, settings: Settings) -> xr.Dataset | None:
    """Return the shared inputs that `market="auto"` makes of the whole universe, if any."""
    if market_size(universe) < ENOUGH_ASSETS:
        return None
    terms = dict(zip(_TERMS, universe[_MARKET].to_numpy(), strict=True))
    terms[LISTED] = terms[LISTED].cumsum()
    sums = market_sums(kept) + xr.Dataset({name: ("time", x) for name, x in terms.items()})
    if (twice := _also_counted(universe, kept)).size:
        sums -= market_sums(twice)
    names = shared_names(settings.models) if settings.models else SHARED_INPUTS
    return xr.Dataset({name: SHARED_INPUTS[name].of_sums(sums, ENOUGH_ASSETS) for name in names})


def _also_counted(universe: xr.Dataset, kept: xr.DataArray) -> xr.DataArray:
    """Return the history that kept series have brought, from when they were among the others."""
    counted_to = universe[COUNTED_TO].sel(asset=kept["asset"].to_numpy()).to_numpy()
    return _counted(kept[counted_to > NEVER], counted_to[counted_to > NEVER])


def _counted(returns: xr.DataArray, counted_to: Ints) -> xr.DataArray:
    is_counted = days_of(returns) <= counted_to[:, None]
    return returns.copy(data=np.where(is_counted, returns.to_numpy(), np.nan))


def _sector_sums(
    returns: xr.DataArray, sectors: NDArray[np.str_], settings: Settings, rates: xr.DataArray | None
) -> Ints:
    assert settings.book is not None
    if not np.isfinite(returns.to_numpy()).any():
        return np.zeros((2, 2, len(sectors), returns.sizes["time"]), np.int64)
    exchange, time = Exchange.of(settings.book, rates), returns["time"].to_numpy()
    return sector_sums(returns, sectors, exchange.on_dates(time, [], settings.max_gap))
