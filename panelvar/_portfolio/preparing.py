"""From a user's positions and data to a run that is ready to compute. Nothing is computed here."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._forecast.inputs import gather_inputs
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.jumping import Jumping
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.calendars import next_sessions
from panelvar._panel.changes import usable_returns
from panelvar._panel.doubts import warn_unless_daily_returns
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._panel.outputs import INPUT_PREFIX, Output
from panelvar._panel.tree import PARENT, PARENT_ATTRS
from panelvar._portfolio.asset_scenarios import weights_error
from panelvar._portfolio.book import Book, Terms
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.exposures import Ledger
from panelvar._portfolio.hierarchy import Tree, tree_of
from panelvar._portfolio.holdings import Holdings, as_text, storable
from panelvar._portfolio.instruments import (
    HeldSeries,
    Sensitivities,
    instruments_of,
    of_panel,
)
from panelvar._portfolio.market import (
    MarketData,
    Splits,
    later_growth,
    levels_on_eves,
    panel_of,
    splits_of,
)
from panelvar._portfolio.next_day import uncovered_error
from panelvar._portfolio.proxies import SECTOR, proxy_series
from panelvar._portfolio.size import check_size
from panelvar._portfolio.variables import RELATIVE, portfolio_outputs
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import is_absolute, kind_names
from panelvar._types import Ints, PanelLike

_DIMENSIONS = {
    "model",
    "level",
    "asset",
    "time",
    "position",
    "scenario",
    "series",
    "horizon_method",
}


@dataclass(frozen=True)
class Run:
    terms: Terms
    arrays: dict[str, xr.DataArray]
    """Those of a `Book`, without coordinates. Lazy if the data are."""
    outputs: dict[str, Output]
    coords: dict[Hashable, Any]
    """Of a result: over `asset` (the portfolios), `position` and `time`."""

    @property
    def inputs(self) -> dict[str, xr.Variable]:
        return {
            name.removeprefix(INPUT_PREFIX): array.variable
            for name, array in self.arrays.items()
            if name.startswith(INPUT_PREFIX)
        }

    def book(self) -> Book:
        """In memory, for what needs no daily history."""
        arrays = xr.Dataset(self.arrays).compute()
        return Book(self.terms, {name: np.array(arrays[name], order="C") for name in self.arrays})


def prepare(settings: Settings, holdings: Holdings, data: MarketData) -> Run:
    for model in settings.models:
        if isinstance(model, Jumping):
            raise weights_error(model)
    panel, rules = panel_of(data, settings), settings.book or BookSettings()
    time = panel["time"].to_numpy()
    exchange = Exchange.of(rules, data.exchange_rates)
    series, rows, base = instruments_of(holdings, panel, exchange)
    _check_prices(series, rows, panel, rules)
    warn_unless_daily_returns(panel.isel(asset=np.isin(panel["asset"], series.assets)))
    facts = _facts(holdings, panel)
    tree, leaf = tree_of(holdings, facts, rules.hierarchy)
    check_size(settings, tree, leaf, rows.series, len(series.names), len(time))

    splits = None
    if data.events is not None:
        splits = splits_of(data.events, panel["asset"].to_numpy().tolist(), day_numbers(time)[-1])
    rows = _in_todays_shares(rows, holdings, splits or {})
    ledger = Ledger.of(rows, leaf, *_dates_held(holdings, time), dated=holdings.dates is not None)
    exchange = replace(exchange, base=base)
    arrays = _arrays(series, rows, panel, exchange, settings.max_gap)
    if (levels := _levels(series, rows, panel, data.prices, splits, ledger.dated)) is not None:
        arrays |= {str(name): _bare(array) for name, array in levels.items()}
    for name, array in gather_inputs(settings, panel, data.inputs, data.market).items():
        named = (
            array.assign_coords(asset=panel["asset"].variable) if "asset" in array.dims else None
        )
        arrays[INPUT_PREFIX + name] = array if named is None else _bare(_of_series(named, series))

    of_series = np.searchsorted(holdings.assets, series.assets)
    described = {name: fact[of_series] for name, fact in facts.items()}
    if "currency" in described:
        described["currency"] = xr.Variable("asset", series.currencies)
    blank = xr.Variable("asset", np.full(len(of_series), ""))
    sectors = described.get(SECTOR, blank)
    calendars = as_text(described.get(CALENDAR, blank).to_numpy())
    universe = _in_base_currency(panel, series, exchange, settings.max_gap)
    proxy, of_proxies = proxy_series(rules.proxies, series, sectors, universe)
    outputs = portfolio_outputs(base or "money", settings.horizon.days, bool(rules.hierarchy))
    coords = _coords(tree, series, described, outputs, rules) | {"time": panel["time"].variable}
    terms = Terms(settings, time, tree, series, ledger, proxy, calendars)
    return Run(terms, arrays | of_proxies, outputs, coords)


def _check_prices(
    series: HeldSeries, rows: Sensitivities, panel: xr.DataArray, rules: BookSettings
) -> None:
    if not (series.priced | series.converted & series.cash).any():
        raise InputError(
            f"no position is among the assets of the returns: the book holds "
            f"{some_of(list(series.names))}, and the returns are of "
            f"{some_of(list(panel['asset'].to_numpy()))}"
        )
    held = np.zeros(len(series.names), np.bool_)
    held[rows.series[(rows.linear != 0) | (rows.curved != 0)]] = True
    if rules.uncovered == "refuse" and (absent := held & ~series.priced & ~series.cash).any():
        cause = f"there are no prices for {some_of(list(series.names[absent]))}"
        raise uncovered_error(cause, rules.uncovered)


def _facts(holdings: Holdings, panel: xr.DataArray) -> dict[str, xr.Variable]:
    """Coordinates such as a sector, over the book's assets; the book's own come first."""
    assets, facts = holdings.assets, {}
    for name, coord in panel.coords.items():
        if name != "asset" and coord.dims == ("asset",):
            fill = "" if coord.dtype.kind in "OUST" else np.nan
            of_book = coord.reset_coords(drop=True).reindex(asset=assets, fill_value=fill)
            facts[str(name)] = xr.Variable("asset", of_book.data)
    for name, column in holdings.asset_facts.items():
        if name != CALENDAR:
            facts[str(name)] = xr.Variable("asset", storable(column.to_numpy()))
    for name in (SECTOR, "currency"):
        # A fact that differs from row to row still serves a hierarchy, and describes no asset.
        if name in holdings.table and ((own := holdings.text_by_asset(name)) != "").any():
            others = as_text(facts[name].to_numpy()) if name in facts else own
            facts[name] = xr.Variable("asset", np.where(own == "", others, own))
    return facts


def _dates_held(holdings: Holdings, time: NDArray[Any]) -> tuple[Ints, Ints]:
    """For each row, the first date whose move it bears, and the first whose move it does not."""
    end = len(time) + 1
    if holdings.dates is None:
        return np.zeros(len(holdings), np.int64), np.full(len(holdings), end)
    dated, days = holdings.dates, day_numbers(time)
    if (dated.dtype.kind == "M") != (time.dtype.kind == "M"):
        raise InputError("the positions and the returns must both have dates, or both steps")
    firsts = np.searchsorted(np.append(days, next_sessions(days)[-1]), day_numbers(dated), "right")
    late = f"after the last return, of {show_date(time[-1])}"
    if firsts[0] == end:
        raise InputError(f"the first positions are dated {show_date(dated[0])}, {late}")
    if firsts[-1] == end:
        message = f"positions dated {show_date(dated[firsts == end][0])} or later come {late}"
        warnings.warn(f"{message}, and are not used", DataWarning, stacklevel=4)
    return firsts[holdings.codes("start")], np.append(firsts, end)[holdings.codes("until")]


def _in_todays_shares(rows: Sensitivities, holdings: Holdings, splits: Splits) -> Sensitivities:
    if holdings.dates is None or not splits:
        return rows
    growth, days = np.ones(len(holdings)), day_numbers(holdings.dates)
    for place, asset in enumerate(holdings.assets.tolist()):
        if asset in splits:
            own = rows.per_level & (holdings.codes("asset") == place)
            growth[own] = later_growth(splits[asset], days)[holdings.codes("start")[own]]
    return rows._replace(linear=rows.linear * growth, curved=rows.curved * growth**2)


def _arrays(
    series: HeldSeries,
    rows: Sensitivities,
    panel: xr.DataArray,
    exchange: Exchange,
    max_gap: int,
) -> dict[str, xr.DataArray]:
    """The series' returns, cleaned as for a forecast, and their exchange rates."""
    held = panel.isel(asset=np.isin(panel["asset"].to_numpy(), series.assets[series.priced]))
    returns = _of_series(usable_returns(held) if series.priced.any() else panel, series)
    if (foreign_cash := series.cash & ~series.riskless).any():  # it moves with its rate alone
        returns = returns.where(xr.DataArray(~foreign_cash, dims="asset"), 0.0)
    returns = returns.assign_coords(change_kind=("asset", kind_names(series.absolute)))
    currencies = np.where(series.priced | series.cash, series.currencies, "")
    returns, rates = exchange.convert(returns, currencies, series.converted, max_gap)
    arrays = {"returns": _bare(returns)}
    return arrays if rates is None or not rows.local.any() else arrays | {"rates": _bare(rates)}


def _in_base_currency(
    panel: xr.DataArray, series: HeldSeries, exchange: Exchange, max_gap: int
) -> xr.DataArray:
    """All the returns, for the proxies. One whose currency or rate is unknown stays as it is."""
    if exchange.rates is None:
        return panel
    of_book = dict(zip(series.assets[series.priced], series.currencies[series.priced], strict=True))
    known = {*exchange.quoted, *of_book.values()} if series.converted.any() else set()
    stated = of_panel(panel, "currency", np.arange(panel.sizes["asset"]))
    pairs = zip(panel["asset"].to_numpy(), stated, strict=True)
    currencies = np.array([of_book.get(name, own if own in known else "") for name, own in pairs])
    return exchange.convert(panel, currencies, ~is_absolute(panel).to_numpy(), max_gap)[0]


def _levels(
    series: HeldSeries,
    rows: Sensitivities,
    panel: xr.DataArray,
    prices: PanelLike | None,
    splits: Splits | None,
    dated: bool,
) -> xr.Dataset | None:
    counted = np.unique(rows.series[rows.per_level & series.priced[rows.series]])
    if prices is None and len(counted):
        raise InputError(
            f"the book gives quantities of {some_of(list(series.names[counted]))}; pass prices=, "
            "as they were quoted, to turn them into money"
        )
    if prices is None or not (len(counted) or series.absolute.any()):
        return None
    quoted = as_panel(prices, "prices")
    if quoted.dims != ("asset", "time") or (
        (quoted["time"].dtype.kind == "M") != (panel["time"].dtype.kind == "M")
    ):
        raise InputError("prices must be over (asset, time), with dates if the returns have dates")
    quoted = quoted.assign_coords(asset=quoted["asset"].to_numpy().astype(str))
    if lacking := sorted(set(series.assets[counted]) - set(quoted["asset"].to_numpy())):
        raise InputError(f"the book gives quantities of {some_of(lacking)}, which prices lacks")
    if day_numbers(quoted["time"].to_numpy())[-1] < day_numbers(panel["time"].to_numpy())[-1]:
        last = show_date(quoted["time"].to_numpy()[-1])
        raise InputError(f"the prices end on {last}, before the returns do")
    quoted, returns = _of_series(quoted, series), _of_series(panel, series)
    return levels_on_eves(quoted, returns, series.assets, series.absolute, splits, dated)


def _of_series(panel: xr.DataArray, series: HeldSeries) -> xr.DataArray:
    """The rows of the book's series, under their names; missing for those without prices."""
    place = panel.get_index("asset").get_indexer(series.assets)  # type: ignore[arg-type]
    known = xr.DataArray((place >= 0) & series.priced, dims="asset")
    rows = panel.reset_coords(drop=True).isel(asset=np.maximum(place, 0))
    rows = rows.assign_coords(asset=series.names)
    return rows if known.all() else rows.where(known)


def _coords(
    tree: Tree,
    series: HeldSeries,
    described: dict[str, xr.Variable],
    outputs: dict[str, Output],
    rules: BookSettings,
) -> dict[Hashable, Any]:
    """A user's column that has the name of a result is kept as `position_NAME`."""
    taken = {
        *outputs,
        *RELATIVE,
        *_DIMENSIONS,
        *SHARED_INPUTS,
        *([PARENT] if rules.hierarchy else []),
    }
    coords: dict[Hashable, Any] = {}
    for name, values in described.items():
        free = name
        while (
            free in taken or free.startswith(INPUT_PREFIX) or (free != name and free in described)
        ):
            free = f"position_{free}"
        coords[free] = ("position", values.data)
    coords["asset"] = ("asset", tree.names, {"long_name": "portfolio"})
    coords["position"] = ("position", series.names, {"long_name": "asset that is held"})
    if rules.hierarchy:
        parents = np.where(tree.parent < 0, "", tree.names[tree.parent])
        coords[PARENT] = ("asset", parents, PARENT_ATTRS)
    return coords


def _bare(array: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(array.variable).rename(asset="position")
