"""The tables that a book's archive keeps beside its result, and the book that they describe."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.templates import blank, days_of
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
from panelvar._portfolio.series import CURRENCY, Facts
from panelvar._series.announcement_calendar import CALENDAR, as_table, rows_of
from panelvar._series.kinds import is_absolute
from panelvar._update.book.universe import counting, market_with, on_labels, others_beside
from panelvar._update.book.years import by_year, joined, panel_names, year_of
from panelvar._update.repairs import KeptRepairs

UNIVERSE, INPUTS = "universe", "inputs"
KINDS = (RETURNS, PRICES, RATES, POSITIONS, BENCHMARK, UNIVERSE)
STORED_NAME = re.compile(rf"book-({'|'.join((*KINDS, INPUTS))})(?:-of-(-?\d+))?")
"""Matches the name of a table of this format, and gives its kind and any year."""
RUN_SPLITS, IMPLIED_SPLITS, RUN_ENDED = "splits", "implied_splits", "run_ended"
"""Attributes of the table of returns."""


def table_name(kind: str, year: int | None = None) -> str:
    return f"book-{kind}" if year is None else f"book-{kind}-of-{year}"


@dataclass(frozen=True)
class ArchivedBook:
    """All that a book is computed from, with each series under its present name."""

    settings: Settings
    tables: Mapping[str, xr.Dataset]
    """By kind. The returns and the prices have the same series, whose labels the universe has.

    `inputs` has those of the models' inputs that are over these series, without their names, and
    only for the last years.
    """
    repairs: KeptRepairs
    earlier_inputs: Mapping[int, Callable[[], xr.Dataset]] = field(default_factory=dict)
    """Reads the inputs of each year before those."""

    @classmethod
    def of_stored(
        cls,
        settings: Settings,
        names: Iterable[str],
        read: Callable[[str], xr.Dataset],
        repairs: KeptRepairs,
    ) -> Self:
        """The inverse of `stored`. Of the inputs, only the last year is read."""
        tables, years = {}, defaultdict[str, dict[int, Callable[[], xr.Dataset]]](dict)
        for match in filter(None, map(STORED_NAME.fullmatch, names)):
            if match[2]:
                years[match[1]][int(match[2])] = partial(read, match[0])
            else:
                tables[match[1]] = read(match[0])
        for kind, name in ((RETURNS, "returns"), (PRICES, "level")):
            if (table := tables.get(kind)) is not None:
                pieces, time = (piece() for piece in years[kind].values()), table["time"].to_numpy()
                tables[kind] = table.assign(joined([name], table.sizes["asset"], time, pieces))
        book = cls(settings, tables, repairs, years[INPUTS])
        return book.with_inputs_from(days_of(tables[RETURNS])[-1])

    def stored(self, since: float = -math.inf) -> Iterator[tuple[str, xr.Dataset]]:
        """Yield the archive's tables by name, but for the years before that of the day `since`."""
        for kind, table in self.with_inputs_from(since).tables.items():
            if kind in (RETURNS, PRICES, INPUTS):
                first_year = int(year_of(int(max(since, days_of(table)[0]))))
                yield from ((table_name(kind, year), x) for year, x in by_year(table, first_year))
                table = table.drop_vars(panel_names(table))
            if kind != INPUTS:
                yield table_name(kind), table

    def with_inputs_from(self, day: float) -> Self:
        """Read the inputs as far back as the year of a day."""
        table, days = self.tables[RETURNS], days_of(self.tables[RETURNS])
        first_year = year_of(int(np.clip(day, days[0], days[-1])))
        later = [read for year, read in self.earlier_inputs.items() if year >= first_year]
        if not later:
            return self
        earlier = {year: read for year, read in self.earlier_inputs.items() if year < first_year}
        time = table["time"].to_numpy()[year_of(days) >= first_year]
        held = [self.tables[INPUTS]] if INPUTS in self.tables else []
        pieces = chain((read() for read in later), held)
        inputs = joined(_inputs_by_asset(table), table.sizes["asset"], time, pieces)
        book = self.with_tables(**{INPUTS: xr.Dataset(inputs, {"time": time})})
        return replace(book, earlier_inputs=earlier)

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
        for kind, table in tables.items():  # all at once, each panel would be in memory twice
            panels = {name: x.compute() for name, x in table.data_vars.variables.items()}
            tables[kind] = table.assign(panels).compute()
        rates = tables[RATES]["level"] if RATES in tables else None
        others = bare["returns"].drop_sel(asset=kept)
        tables[UNIVERSE] = counting(tables[UNIVERSE], others, settings, rates)

        holdings = holdings_of(tables[POSITIONS])
        if PRICES in tables:
            holdings = with_first_quotes(holdings, tables[PRICES]["level"])
        tables[POSITIONS] = holdings_table(priced_until(holdings, last))
        if BENCHMARK in tables and "named" not in tables[BENCHMARK]:
            tables[BENCHMARK] = holdings_table(priced_until(holdings_of(tables[BENCHMARK]), last))
        return cls(settings, with_inputs_apart(tables), repairs)

    def with_tables(self, **tables: xr.Dataset) -> Self:
        book = replace(self, tables={**self.tables, **tables})
        for name, kinds in (("holdings", {POSITIONS}), ("panels", {RETURNS, UNIVERSE})):
            if name in vars(self) and kinds.isdisjoint(tables):  # what is cached still holds
                vars(book)[name] = vars(self)[name]
        return book

    @property
    def rules(self) -> BookSettings:
        assert self.settings.book is not None
        return self.settings.book

    @cached_property
    def panels(self) -> xr.Dataset:
        """The kept returns, labelled as a forecast's. The inputs by series have no values here."""
        table, universe = self.tables[RETURNS], self.tables[UNIVERSE]
        rows = universe.indexes["asset"].get_indexer(table.indexes["asset"])
        labels = {k: x[rows] for k, x in universe.coords.variables.items() if x.dims == ("asset",)}
        blanks = (("asset", "time"), blank(table["returns"].shape, np.float64))
        return table.assign(dict.fromkeys(_inputs_by_asset(table), blanks)).assign_coords(labels)

    def levels(self, kind: str) -> xr.DataArray | None:
        """The prices as quoted, or the exchange rates."""
        return self.tables[kind]["level"] if kind in self.tables else None

    def currencies(self, assets: Iterable[str]) -> NDArray[np.str_]:
        """The currencies of some assets, as they were last stated."""
        return self._facts.text(CURRENCY)[np.isin(self._facts.assets, [*assets])]

    @cached_property
    def _facts(self) -> Facts:
        return Facts(self.holdings, self.panels["returns"])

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
                named.update(named_series(one))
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

    def arguments_for(self, controls: Controls) -> dict[str, Any]:
        """Those of the `arguments` that it takes to measure some controls."""
        return self.valuing if controls.factors is None else self.arguments

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `portfolio_risk` that give the book, but for its `Settings`."""
        given, whole = self.blank_arguments, self.with_inputs_from(-math.inf).tables
        inputs = {
            name: panel.copy(deep=False, data=whole[INPUTS][panel.name].data)
            if panel.ndim > 1
            else panel
            for name, panel in (given["inputs"] or {}).items()
        }
        return given | {"inputs": inputs or None}

    @cached_property
    def blank_arguments(self) -> dict[str, Any]:
        """The same, with no values in the inputs that are over the series."""
        panels, universe = self.panels, self.tables[UNIVERSE]
        inputs = {name: panels[variable] for name, variable in recorded_inputs(panels).items()}
        market: Any = xr.Dataset(
            {name: inputs.pop(name) for name in SHARED_INPUTS if name in inputs}
        )
        if self.settings.auto_market:
            market = market_with(universe, self.valuing["returns"]["returns"], self.settings)
        given = {"models": self.settings.models, "inputs": inputs or None, "market": market or None}
        if CALENDAR in panels.coords:
            texts = panels[CALENDAR].to_series()
            given["announcements"] = as_table({str(a): rows_of(t) for a, t in texts.items()})
        return self.valuing | given

    @cached_property
    def valuing(self) -> dict[str, Any]:
        """Those of the `arguments` that value the book, as a stress does. No input is read."""
        returns, rates = self._returns_without_splits(), self.levels(RATES)
        others = others_beside(self.tables[UNIVERSE], returns, self.settings, rates)
        given = {
            "returns": xr.Dataset({"returns": returns, OTHERS: others}),
            "positions": _latest_first(self.holdings),
            "prices": self.levels(PRICES),
            "exchange_rates": rates,
            "max_gap": self.settings.max_gap,
            **vars(self.rules),
        }
        if self.splits or RUN_SPLITS in self.panels.attrs:
            rows = [(s.asset, np.datetime64(s.first, "D"), s.amount) for s in self.splits]
            given["events"] = pd.DataFrame(rows, columns=["asset", "date", "split_ratio"])
            given["events"]["basis"] = CONFIRMED  # they are settled already
        return given

    def _returns_without_splits(self) -> xr.DataArray:
        """A split that came late stays in the archived return until it is restated, but no
        scenario may have it once the shares have been carried through it."""
        returns = self.panels["returns"]
        large = [s._replace(commit=1) for s in self.splits if abs(np.log(s.amount)) > LEAST_SPLIT]
        if not large:
            return returns
        return repaired_fields({"price": returns}, large, are_prices=False)["price"]


def named_series(holdings: Holdings) -> list[str]:
    """Name a book's assets, and the volatility series of its options."""
    followed = holdings.text(VOLATILITY_SERIES)
    return [*holdings.assets.tolist(), *followed[followed != ""].tolist()]


def with_inputs_apart(tables: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Move the inputs that are over the series from the table of returns to one of their own."""
    returns = tables[RETURNS]
    if not (names := [name for name in panel_names(returns) if name != "returns"]):
        return dict(tables)
    inputs = returns[names].drop_vars("asset").drop_attrs()
    return {**tables, RETURNS: returns.drop_vars(names), INPUTS: inputs}


def _inputs_by_asset(returns: xr.Dataset) -> list[str]:
    """Name the variables of the table of inputs: those that the `returns` record and lack."""
    return [name for name in recorded_inputs(returns).values() if name not in returns.variables]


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
