"""The tables that a book's archive keeps beside its result, and the book that they describe."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.templates import days_of
from panelvar._checks.renaming import renames_until, under_new_names
from panelvar._checks.scaling import repaired_fields
from panelvar._checks.settling import settled_splits
from panelvar._files.tables.corporate_actions import CONFIRMED
from panelvar._files.tables.events import Repair
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import BookSettings, Settings
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.provenance import merged_repairs, names_of, occasion_of
from panelvar._portfolio.controls import Controls
from panelvar._portfolio.holdings import (
    VOLATILITY_SERIES,
    Holdings,
    holdings_of,
    holdings_table,
    priced_until,
)
from panelvar._portfolio.market import LEAST_SPLIT, OTHERS, Splits, splits_until
from panelvar._portfolio.options import with_first_quotes
from panelvar._portfolio.provenance import BENCHMARK, POSITIONS, PRICES, RATES, RETURNS
from panelvar._series.announcement_calendar import CALENDAR, as_table, rows_of
from panelvar._series.kinds import is_absolute
from panelvar._update.book.universe import counting, market_with, on_labels, others_beside
from panelvar._update.repairs import KeptRepairs

UNIVERSE = "universe"
KINDS = (RETURNS, PRICES, RATES, POSITIONS, BENCHMARK, UNIVERSE)
RUN_SPLITS, IMPLIED_SPLITS, RUN_ENDED = "splits", "implied_splits", "run_ended"
"""Attributes of the table of returns."""


def table_name(kind: str) -> str:
    return f"book-{kind}"


@dataclass(frozen=True)
class ArchivedBook:
    """All that a book is computed from, with each series under its present name."""

    settings: Settings
    tables: Mapping[str, xr.Dataset]
    """By kind. The returns and the prices have the same series, whose labels the universe has."""
    repairs: KeptRepairs

    @classmethod
    def of_run(
        cls,
        settings: Settings,
        given: Mapping[str, xr.Dataset],
        repairs: KeptRepairs,
        controls: Controls | None,
    ) -> Self:
        """Keep what a book needs of the tables of its `BookProvenance`, which may be lazy.

        Without `controls`, every series is kept.
        """
        whole, tables = given[RETURNS], dict(given)
        labels, last = xr.Dataset(coords=whole.coords).compute(), whole["time"].to_numpy()[-1]
        tables[UNIVERSE] = on_labels(None, labels)
        kept = np.array(names_of(labels))
        if controls is not None:
            kept = kept[np.isin(kept, cls(settings, tables, repairs).wanted(controls))]
        bare = whole.reset_coords(drop=True)
        tables[RETURNS] = bare.sel(asset=kept).assign_attrs({RUN_ENDED: int(days_of(whole)[-1])})
        if PRICES in tables:
            tables[PRICES] = tables[PRICES].sel(time=slice(last)).reindex(asset=kept)
        tables = {kind: table.compute() for kind, table in tables.items()}
        rates = tables[RATES]["level"] if RATES in tables else None
        others = bare["returns"].drop_sel(asset=kept)
        tables[UNIVERSE] = counting(tables[UNIVERSE], others, settings, rates)

        holdings = holdings_of(tables[POSITIONS])
        if PRICES in tables:
            holdings = with_first_quotes(holdings, tables[PRICES]["level"])
        tables[POSITIONS] = holdings_table(priced_until(holdings, last))
        if BENCHMARK in tables and "named" not in tables[BENCHMARK]:
            tables[BENCHMARK] = holdings_table(priced_until(holdings_of(tables[BENCHMARK]), last))
        return cls(settings, tables, repairs)

    def with_tables(self, **tables: xr.Dataset) -> Self:
        return replace(self, tables={**self.tables, **tables})

    @property
    def rules(self) -> BookSettings:
        assert self.settings.book is not None
        return self.settings.book

    @cached_property
    def panels(self) -> xr.Dataset:
        """The kept returns and inputs, labelled, under the names that a forecast gives them."""
        table = self.tables[RETURNS]
        labels = self.tables[UNIVERSE].coords.to_dataset().sel(asset=table["asset"].to_numpy())
        return table.assign_coords(
            {name: x for name, x in labels.variables.items() if x.dims == ("asset",)}
        )

    def levels(self, kind: str) -> xr.DataArray | None:
        """The prices as quoted, or the exchange rates."""
        return self.tables[kind]["level"] if kind in self.tables else None

    @cached_property
    def holdings(self) -> Holdings:
        """The positions of all nights as one dated book, or the run's while they still stand."""
        return holdings_of(self.tables[POSITIONS])

    @cached_property
    def benchmark(self) -> str | Holdings | None:
        if (table := self.tables.get(BENCHMARK)) is None:
            return None
        return str(table["named"].item()) if "named" in table else holdings_of(table)

    def wanted(self, controls: Controls, *more: Holdings) -> list[str]:
        """Name the series to keep: those that the book, its settings or `more` positions name.

        Absolute series are one another's proxies, so with one of them all are kept.
        """
        universe, proxies = self.tables[UNIVERSE], self.rules.proxies
        named = set(controls.named_series(universe))
        for one in (self.holdings, *more, self.benchmark, proxies):
            if isinstance(one, Holdings):
                named.update(one.assets.tolist(), one.text(VOLATILITY_SERIES).tolist())
            elif isinstance(one, dict):
                named.update(one, one.values())
            elif one is not None:
                named.add(one)
        names, absolute = np.array(names_of(universe)), is_absolute(universe).to_numpy()
        is_wanted = np.isin(names, list(named))
        is_wanted |= absolute & (is_wanted & absolute).any()
        return list(names[is_wanted].tolist() or names[:1].tolist())  # a panel needs a series

    def listed_splits(self, name: str) -> list[Repair]:
        """Return the splits that an attribute of the returns lists."""
        listed = json.loads(self.tables[RETURNS].attrs.get(name, "[]"))
        return [
            Repair(asset, "split", day, day, ratio, "", "".join(basis), 1)
            for asset, day, ratio, *basis in listed
        ]

    @cached_property
    def declared_splits(self) -> list[Repair]:
        """The kept series' splits, as the run and the nights were given them.

        Those that only `save` was given count from the run's last day on, so that its figures stay.
        """
        table, names = self.tables[RETURNS], names_of(self.tables[UNIVERSE])
        later = [
            repair._replace(commit=added)
            for repair, added, replaced in self.repairs.rows
            if repair.action == "split" and not replaced
            if added > 1 or repair.first > table.attrs[RUN_ENDED]
        ]
        renames = renames_until(self.repairs.in_force, days_of(table)[-1], assets=names)
        splits = merged_repairs(
            self.listed_splits(RUN_SPLITS), under_new_names(later, renames, names)
        )
        return [split for split in splits if split.asset in table.indexes["asset"]]

    @cached_property
    def splits(self) -> list[Repair]:
        """The splits by which shares grow: those that the prices bear out, and those they imply."""
        splits = self.declared_splits
        if splits and (prices := self.levels(PRICES)) is not None:
            splits, undecided = settled_splits(splits, prices)
            splits = [s for s in splits if occasion_of(s) not in map(occasion_of, undecided)]
        return [*splits, *self.listed_splits(IMPLIED_SPLITS)]

    @property
    def splits_by_asset(self) -> Splits:
        return splits_until(self.splits, days_of(self.tables[RETURNS])[-1])

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `portfolio_risk` that give the book."""
        settings, panels, universe = self.settings, self.panels, self.tables[UNIVERSE]
        returns, rates = self._returns_without_splits(), self.levels(RATES)
        inputs = {name: panels[variable] for name, variable in recorded_inputs(panels).items()}
        shared = xr.Dataset({name: inputs.pop(name) for name in SHARED_INPUTS if name in inputs})
        others = others_beside(universe, returns, settings, rates)
        market = market_with(universe, returns, settings) if settings.auto_market else shared
        given = {
            "returns": xr.Dataset({"returns": returns, OTHERS: others}),
            "positions": _latest_first(self.holdings),
            "models": settings.models,
            "levels": settings.levels,
            "prices": self.levels(PRICES),
            "exchange_rates": rates,
            "benchmark": self.benchmark,
            "inputs": inputs or None,
            "market": market or None,
            "horizon": settings.horizon.asked,
            "seed": settings.horizon.seed,
            "paths": settings.horizon.paths,
            "max_gap": settings.max_gap,
            **vars(self.rules),
        }
        if self.splits or RUN_SPLITS in panels.attrs:
            rows = [(s.asset, np.datetime64(s.first, "D"), s.amount) for s in self.splits]
            given["events"] = pd.DataFrame(rows, columns=["asset", "date", "split_ratio"])
            given["events"]["basis"] = CONFIRMED  # they are settled already
        if CALENDAR in panels.coords:
            texts = panels[CALENDAR].to_series()
            given["announcements"] = as_table({str(a): rows_of(t) for a, t in texts.items()})
        return given

    def _returns_without_splits(self) -> xr.DataArray:
        """A split that came late stays in the archived return until it is restated, but no
        scenario may have it once the shares have been carried through it."""
        returns = self.panels["returns"]
        large = [s._replace(commit=1) for s in self.splits if abs(np.log(s.amount)) > LEAST_SPLIT]
        if not large:
            return returns
        return repaired_fields({"price": returns}, large, are_prices=False)["price"]


def _latest_first(holdings: Holdings) -> Holdings:
    """Begin with the rows that are held now, so that a message counts them as their file does.

    An earlier option that had expired by its own date holds nothing, and has been warned of.
    """
    if holdings.dates is None:
        return holdings
    table, is_current = holdings.table, holdings.is_current()
    if (void := ~is_current & (holdings.number("expiry") < holdings.price_days(0)[0])).any():
        table = table.assign(quantity=table["quantity"].mask(void, 0.0))
    order = np.argsort(np.where(is_current, -1 - holdings.codes("start"), 0), kind="stable")
    return replace(holdings, table=table.iloc[order].reset_index(drop=True))
