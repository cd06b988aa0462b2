"""What a book's result was computed from, as tables of which `save` keeps what the book needs."""

import json
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import xarray as xr

from panelvar._files.tables.events import Repair
from panelvar._forecast.inputs import gather_inputs, variable_of
from panelvar._forecast.settings import Settings
from panelvar._panel.labels import as_prices
from panelvar._panel.provenance import BookProvenance, Provenance
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.holdings import (
    Holdings,
    PositionsLike,
    as_holdings,
    holdings_table,
    storable,
)
from panelvar._portfolio.market import MarketData

RETURNS, PRICES, RATES, POSITIONS, BENCHMARK = (
    "returns",
    "prices",
    "rates",
    "positions",
    "benchmark",
)


def panel_table(panel: xr.DataArray) -> xr.Dataset:
    """Return prices or exchange rates as a table with the variable `level`."""
    labels = {"asset": panel["asset"].to_numpy().astype(str), "time": panel["time"].to_numpy()}
    return xr.Dataset({"level": (("asset", "time"), panel.data)}, labels)


def rates_table(settings: Settings, rates: Any) -> xr.Dataset | None:
    assert settings.book is not None
    exchange = Exchange.of(settings.book, rates)
    return panel_table(exchange.rates) if exchange.rates is not None and exchange.quoted else None


def book_provenance(
    risk: xr.Dataset,
    settings: Settings,
    holdings: Holdings,
    data: MarketData,
    benchmark: str | PositionsLike | None,
) -> Provenance:
    """Return the provenance of the data, with copies of them and of the book added."""
    with warnings.catch_warnings(action="ignore"):  # the run has given them
        tables = {RETURNS: _returns_table(settings, data), POSITIONS: holdings_table(holdings)}
        if isinstance(benchmark, str):
            tables[BENCHMARK] = xr.Dataset({"named": ("row", [benchmark])})
        elif benchmark is not None:
            tables[BENCHMARK] = holdings_table(as_holdings(benchmark))
        if (rates := rates_table(settings, data.exchange_rates)) is not None:
            tables[RATES] = rates
    if data.splits is not None:
        tables[RETURNS].attrs["splits"] = splits_as_text(data.splits)
    prices = None if data.prices is None else as_prices(data.prices, "prices", quoted=True)
    if prices is not None and prices.ndim == 2:
        tables[PRICES] = panel_table(prices)
    return replace(data.provenance, book=BookProvenance.of(risk, tables))


def splits_as_text(splits: Iterable[Repair]) -> str:
    rows = [(s.asset, int(s.first), float(s.amount), *filter(None, [s.basis])) for s in splits]
    return json.dumps(rows)


def _returns_table(settings: Settings, data: MarketData) -> xr.Dataset:
    """Return the returns and the inputs that were given, under a forecast's names for them."""
    panel = data.returns
    given = gather_inputs(replace(settings, auto_market=False), panel, data.inputs, data.market)
    panels = {"returns": panel} | {variable_of(name): array for name, array in given.items()}
    coords = {"time": xr.Variable("time", panel["time"].to_numpy())}
    for name, coord in panel.coords.items():
        if coord.dims in ((), ("asset",)):
            values = coord.variable.set_dims({"asset": panel.sizes["asset"]}).data
            # The result gives such a label the same name, so that it overwrites no variable.
            free_name = f"position_{name}" if name in panels else str(name)
            coords[free_name] = xr.Variable("asset", values if coord.chunks else storable(values))
    attrs = {"inputs": json.dumps([name for name in given if variable_of(name) != name])}
    return xr.Dataset({name: (x.dims, x.data) for name, x in panels.items()}, coords, attrs)
