"""What a book's result was computed from, as the tables that its archive keeps beside it.

They hold every series of the returns, held or not: the proxies and the market are made from all
of them, and any may be bought later. Each commit adds tables of its own, and changes no other.
"""

import json
import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from panelvar._files.tables.events import read_events
from panelvar._forecast.inputs import gather_inputs, variable_of
from panelvar._forecast.settings import Settings
from panelvar._panel.labels import as_panel
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.holdings import (
    Holdings,
    PositionsLike,
    as_holdings,
    holdings_table,
    storable,
)
from panelvar._portfolio.market import MarketData, panel_of

RETURNS, PRICES, RATES, POSITIONS, BENCHMARK = (
    "returns",
    "prices",
    "rates",
    "positions",
    "benchmark",
)
MOST_CELLS = 50_000_000
"""Of the returns. The tables are held in memory, so a larger panel is not kept."""


def table_name(kind: str, commit: int) -> str:
    return f"book-{kind}-{commit}"


def panel_table(panel: xr.DataArray) -> xr.Dataset:
    """Of prices or exchange rates."""
    labels = {"asset": panel["asset"].to_numpy().astype(str), "time": panel["time"].to_numpy()}
    return xr.Dataset({"level": (("asset", "time"), panel.to_numpy())}, labels)


def rates_table(settings: Settings, rates: Any) -> xr.Dataset | None:
    assert settings.book is not None
    exchange = Exchange.of(settings.book, rates)
    return panel_table(exchange.rates) if exchange.rates is not None and exchange.quoted else None


@dataclass(frozen=True)
class Sources:
    """A result carries this in its `encoding`, and `save` calls it. Until then it costs nothing."""

    settings: Settings
    holdings: Holdings
    data: MarketData
    benchmark: str | PositionsLike | None
    labels: dict[str, Any]
    """Of the whole result. A selection from it cannot be continued."""

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __call__(self, saved: xr.Dataset) -> dict[str, xr.Dataset]:
        if not all(
            dim in saved.dims and np.array_equal(saved[dim], labels)
            for dim, labels in self.labels.items()
        ):
            return {}
        with warnings.catch_warnings(action="ignore"):  # the run has given them
            tables = self._tables()
        return {table_name(kind, 1): table for kind, table in tables.items() if table is not None}

    def _tables(self) -> dict[str, xr.Dataset | None]:
        data, settings = self.data, self.settings
        panel = panel_of(data, settings)
        if panel.size > MOST_CELLS:
            return {}
        given = gather_inputs(replace(settings, auto_market=False), panel, data.inputs, data.market)
        panels = {"returns": panel} | {variable_of(name): array for name, array in given.items()}
        coords = {
            name: (coord.dims, storable(coord.to_numpy()))
            for name, coord in panel.coords.items()
            if name == "time" or coord.dims == ("asset",)
        }
        coords |= {
            name: ("asset", storable(np.full(panel.sizes["asset"], coord.to_numpy())))
            for name, coord in panel.coords.items()
            if not coord.dims
        }
        returns = xr.Dataset({name: (x.dims, x.data) for name, x in panels.items()}, coords)
        returns.attrs = {"inputs": json.dumps([n for n in given if variable_of(n) != n])}
        if data.events is not None:
            events = read_events(data.events, panel["asset"].to_numpy().tolist())
            splits = [
                (e.asset, int(e.first), float(e.amount)) for e in events if e.action == "split"
            ]
            returns.attrs["splits"] = json.dumps(splits)
        tables = {
            RETURNS: returns.compute(),
            POSITIONS: holdings_table(self.holdings),
            RATES: rates_table(settings, data.exchange_rates),
        }
        if data.prices is not None and (prices := as_panel(data.prices, "prices")).ndim == 2:
            tables[PRICES] = panel_table(prices)
        if isinstance(self.benchmark, str):
            tables[BENCHMARK] = xr.Dataset({"named": ("row", [self.benchmark])})
        elif self.benchmark is not None:
            tables[BENCHMARK] = holdings_table(as_holdings(self.benchmark))
        return tables
