"""A book's archive from night to night: each commit keeps its data, and the book follows."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed, delayed

from panelvar._archive.digests import content_digest, input_variables
from panelvar._archive.manifest import FORMAT_VERSION, Commit
from panelvar._archive.reading import Archive
from panelvar._archive.templates import days_of, figure_names, relabelled
from panelvar._archive.transaction import Transaction
from panelvar._archive.verifying import LoadedBlock
from panelvar._checks.renaming import renames_until, under_new_names
from panelvar._checks.scaling import without_masked_days
from panelvar._checks.settling import splits_of_shares
from panelvar._errors import InputError, some_of, warn
from panelvar._files.tables.corporate_actions import CONFIRMED
from panelvar._files.tables.events import Repair
from panelvar._files.vocabulary import fold
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.provenance import merged_repairs, names_of, occasion_of
from panelvar._panel.quality import Status
from panelvar._portfolio.currencies import check_later_amounts, has_settled_amounts
from panelvar._portfolio.holdings import (
    MONEY_ATTRS,
    VOLATILITY_SERIES,
    Holdings,
    PositionsLike,
    as_holdings,
    held_from,
    held_throughout,
    holdings_of,
    holdings_table,
    one_after_another,
    priced_until,
)
from panelvar._portfolio.market import Splits
from panelvar._portfolio.options import with_first_quotes
from panelvar._portfolio.provenance import (
    BENCHMARK,
    MOST_CELLS,
    POSITIONS,
    PRICES,
    RATES,
    RETURNS,
    panel_table,
    rates_table,
    table_name,
)
from panelvar._portfolio.risk import portfolio_risk
from panelvar._series.announcement_calendar import CALENDAR, as_table, rows_of
from panelvar._update.admitting import News
from panelvar._update.comparing import with_changes
from panelvar._update.reconciling import Plan, inputs_over_time
from panelvar._update.repairs import KeptRepairs
from panelvar._update.target import Applied

_DATA_TABLE = re.compile(rf"book-({RETURNS}|{PRICES}|{RATES}|{POSITIONS}|{BENCHMARK})-(\d+)")


def data_tables(archive: Archive) -> list[tuple[int, str, str]]:
    """The commit, kind and name of each table of a book's data, the oldest first."""
    matches = filter(None, map(_DATA_TABLE.fullmatch, archive.manifest.tables))
    found = sorted((int(match[2]), match[1], match[0]) for match in matches)
    if not found:
        raise InputError(
            f"{archive.path} cannot be updated: it is a portfolio's result without the returns "
            "and positions behind it. Release 0.1.0 kept none, and none are kept for a part or "
            f"a copy of a result, or for returns of over {MOST_CELLS:,} cells. Compute the book "
            "again, and save it whole"
        )
    return found


def series_labels(archive: Archive) -> xr.Dataset:
    """The coordinates of a book's series, with none of their values read."""
    names = [name for _, kind, name in data_tables(archive) if kind == RETURNS]
    return archive.table_labels(names[-1])


@dataclass(frozen=True)
class ArchivedBook:
    """The data that a book's run and updates were given, from which the book is computed."""

    settings: Settings
    tables: Mapping[str, Sequence[xr.Dataset]]
    """By kind, the oldest first."""
    repairs: KeptRepairs
    has_new_positions: bool = False

    @classmethod
    def of(cls, archive: Archive, settings: Settings, before: int) -> "ArchivedBook":
        """Read the tables of the standing commits before the one of that number."""
        kinds = {name: kind for commit, kind, name in data_tables(archive) if commit < before}
        tables: dict[str, list[xr.Dataset]] = {}
        for name, table in archive.tables(kinds).items():
            tables.setdefault(kinds[name], []).append(table)
        repairs = _with_run_splits(KeptRepairs.of(archive).before(before), tables[RETURNS][0])
        return cls(settings, tables, repairs)

    def joined_by(self, tables: Mapping[str, xr.Dataset], repairs: KeptRepairs) -> "ArchivedBook":
        """Return the book with one more commit's tables, by kind, and with these repairs."""
        longer = {kind: [*self.tables.get(kind, ()), table] for kind, table in tables.items()}
        return ArchivedBook(self.settings, {**self.tables, **longer}, repairs, POSITIONS in tables)

    @cached_property
    def panels(self) -> xr.Dataset:
        """The returns and the inputs, under the names that a forecast gives them."""
        return overlaid(self.tables[RETURNS])

    def quotes(self, kind: str) -> xr.Dataset | None:
        """The prices or the exchange rates, as the variable `level`."""
        return overlaid(self.tables[kind]) if kind in self.tables else None

    @cached_property
    def splits(self) -> list[Repair]:
        """The splits in the prices as quoted: those of the run, and those that came later.

        The run's other repairs count from its last day on, so that its own figures stay.
        """
        run = self.tables[RETURNS][0]
        run_ended, last_day = days_of(run)[-1], days_of(self.panels)[-1]
        later = [
            repair
            for repair, added, replaced in self.repairs.rows
            if repair.action == "split" and not replaced
            if added > 1 or run_ended < repair.first <= last_day
        ]
        names = names_of(self.panels)
        renames = renames_until(self.repairs.in_force, last_day, assets=names)
        later = under_new_names(later, renames, names)
        known = set(names)
        splits = [s for s in merged_repairs(_splits_of(run), later) if s.asset in known]
        quotes = self.quotes(PRICES) if splits else None
        return splits if quotes is None else splits_of_shares(splits, quotes["level"])

    @cached_property
    def benchmark(self) -> str | Holdings | None:
        if BENCHMARK not in self.tables:
            return None
        table = self.tables[BENCHMARK][-1]
        if "named" in table:
            return str(table["named"].item())
        return priced_until(holdings_of(table), self.tables[RETURNS][0]["time"].to_numpy()[-1])

    @cached_property
    def holdings(self) -> Holdings:
        """The positions of all commits as one dated book, or the run's while they still stand."""
        first, *later = map(holdings_of, self.tables[POSITIONS])
        time = self.tables[RETURNS][0]["time"].to_numpy()
        if PRICES in self.tables:
            prices = self.tables[PRICES][0]["level"]
            first = with_first_quotes(first, prices.sel(time=slice(None, time[-1])))
        splits: Splits = {}
        for split in self.splits:
            splits.setdefault(split.asset, []).append((split.first, split.amount))
        then, now = days_of(self.tables[RETURNS][0])[-1], days_of(self.panels)[-1]
        if not later and not any(then < split.first <= now for split in self.splits):
            return priced_until(first, time[-1])
        return one_after_another([held_throughout(first, time, splits), *later])

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `portfolio_risk` that give the book."""
        settings, panels = self.settings, self.panels
        assert settings.book is not None
        inputs = {name: panels[variable] for name, variable in recorded_inputs(panels).items()}
        shared = xr.Dataset({name: inputs.pop(name) for name in SHARED_INPUTS if name in inputs})
        given = {
            "returns": panels["returns"],
            "positions": self.holdings,
            "models": settings.models,
            "levels": settings.levels,
            "benchmark": self.benchmark,
            "inputs": inputs or None,
            "market": "auto" if settings.auto_market else shared or None,
            "horizon": settings.horizon.asked,
            "seed": settings.horizon.seed,
            "paths": settings.horizon.paths,
            "max_gap": settings.max_gap,
            **vars(settings.book),
        }
        books = [book for book in (self.holdings, self.benchmark) if isinstance(book, Holdings)]
        is_settled = any(has_settled_amounts(book, settings.book) for book in books)
        if self.has_new_positions and not is_settled:
            given["amounts_in"] = None  # so that the new amounts are checked, as in a full run
        for name, kind in (("prices", PRICES), ("exchange_rates", RATES)):
            if (quotes := self.quotes(kind)) is not None:
                given[name] = quotes["level"]
        if self.splits or "splits" in panels.attrs:
            rows = [(s.asset, np.datetime64(s.first, "D"), s.amount) for s in self.splits]
            given["events"] = pd.DataFrame(rows, columns=["asset", "date", "split_ratio"])
            given["events"]["basis"] = CONFIRMED  # they are settled already
        if CALENDAR in panels.coords:
            texts = panels[CALENDAR].to_series()
            given["announcements"] = as_table({str(a): rows_of(t) for a, t in texts.items()})
        return given

    def result(self) -> xr.Dataset:
        """Compute the book in full."""
        lazy = portfolio_risk(**self.arguments | {"returns": self.arguments["returns"].chunk()})
        return lazy.drop_encoding().compute()


def standing_arguments(archive: Archive) -> dict[str, Any]:
    """The arguments of `portfolio_risk` that give an archive's book as it stands, but no model."""
    commits = len(archive.manifest.commits)
    return ArchivedBook.of(archive, Settings.of(archive.template), commits + 1).arguments


def first_arguments(
    risk: xr.Dataset, tables: Mapping[str, xr.Dataset], repairs: KeptRepairs
) -> dict[str, Any]:
    """Likewise for a result that is being saved, with these tables by kind."""
    of_run = {kind: [table] for kind, table in tables.items()}
    repairs = _with_run_splits(repairs, tables[RETURNS])
    return ArchivedBook(Settings.of(risk), of_run, repairs).arguments


def _splits_of(run: xr.Dataset) -> list[Repair]:
    """Return the splits with which a run valued its quantities, from its table of returns."""
    listed = json.loads(run.attrs.get("splits", "[]"))
    return [
        Repair(a, "split", day, day, ratio, "", "".join(basis), 1)
        for a, day, ratio, *basis in listed
    ]


def _with_run_splits(kept: KeptRepairs, run: xr.Dataset) -> KeptRepairs:
    """Add the run's splits to the kept repairs that lack them, as those of release 0.2.0 do.

    The run lists a split under the asset's name at its end, and the repairs under the one given.
    """
    repairs, names = [repair for repair, _, _ in kept.rows], names_of(run)
    renames = renames_until(repairs, days_of(run)[-1], assets=names)
    known = set(map(occasion_of, [*repairs, *under_new_names(repairs, renames, names)]))
    return kept.joined_by([s for s in _splits_of(run) if occasion_of(s) not in known], 1)


def overlaid(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join tables over (asset, time), of which a later one replaces its dates in those before.

    Each has all the assets so far, in order, so the last one's names count.
    """
    if len(tables) == 1:
        return tables[0]
    time = np.unique(np.concatenate([table["time"].to_numpy() for table in tables]))
    last, arrays = tables[-1], {}
    for name, like in last.data_vars.items():
        values = np.full((*like.shape[:-1], len(time)), np.nan)
        for table in tables:
            assets: list[Any] = [slice(size) for size in table[name].shape[:-1]]
            values[(*assets, time.searchsorted(table["time"].to_numpy()))] = table[name].to_numpy()
        arrays[name] = (like.dims, values)
    return xr.Dataset(arrays, {**last.drop_dims("time").coords, "time": time}, last.attrs)


class BookTarget:
    """The `Target` of a book. Each commit adds tables of its data, and replaces all the figures."""

    def __init__(self, transaction: Transaction, models: Iterable[Model]) -> None:
        self._transaction, self._archive = transaction, transaction.archive
        self._data_tables = data_tables(self._archive)
        self.settings = Settings.to_continue(self._archive.template, models)

    @property
    def labels(self) -> xr.Dataset:
        return self._book.panels

    @cached_property
    def as_of(self) -> xr.DataArray:
        return self.labels["time"].where(self.labels["returns"].notnull()).max("time")

    @property
    def repairs(self) -> KeptRepairs:
        return self._book.repairs

    def blocks(self, assets: int) -> list[tuple[int, Delayed | None]]:
        panels = {name: self.labels[name].to_numpy() for name in input_variables(self.labels)}
        return [(assets, delayed(LoadedBlock(panels, {}), traverse=False))]

    def apply(self, plan: Plan, news: News) -> Applied:
        transaction, book, repairs = self._transaction, self._book, plan.new.repairs
        _refuse_renames_of_book(book, repairs.new_names)
        updated = _updated_series(plan)
        found = {
            RETURNS: _difference(plan.old, updated),
            PRICES: _prices(book, plan, news.policy.restate),
            RATES: _rates(book, news, updated),
            POSITIONS: _positions(book, news.positions, updated),
        }
        del updated  # the book makes it again, and a large book has no room for both
        tables = {kind: table for kind, table in found.items() if table is not None}
        changed = bool(tables or repairs.new) or news.has_new_controls
        template, tomorrow = self._archive.template, transaction.figures
        if changed:
            kept = book.repairs.joined_by(repairs.new, transaction.number)
            book = book.joined_by(tables, kept)
            template = self._result_of(book, _first_day_reached(tables, repairs.new))
            tomorrow = template[figure_names(template)]
            transaction.put_dataset(template)
            for kind, table in tables.items():
                transaction.put_table(table_name(kind, transaction.number), table)
            transaction.publish()
        return Applied(
            changed=changed,
            template=template,
            tomorrow=tomorrow,
            expected=tomorrow.sizes["asset"],
            forecast=int((tomorrow["status"] == Status.OK.value).any("model").sum()),
            book=book.arguments,
        )

    def undo(self, updates: Sequence[Commit]) -> None:
        """Compute the book again from what the earlier commits gave."""
        first = updates[0].number
        book = ArchivedBook.of(self._archive, self.settings, first)
        self._transaction.put_dataset(self._result_of(book, -math.inf))
        for commit, _, name in self._data_tables:
            if commit >= first:
                self._transaction.put_table(name, None)

    def _result_of(self, book: ArchivedBook, reached: float) -> xr.Dataset:
        """Compute the book, and keep the days that an earlier release computed, under its rules.

        Only a figure that the change of data moves is replaced. No day before `reached` has one.
        """
        result, archive = book.result(), self._archive
        older = [c for c in archive.manifest.commits if c.format_version < FORMAT_VERSION]
        standing = {commit.number for commit in older} - archive.manifest.withdrawn
        tables = [name for n, kind, name in self._data_tables if kind == RETURNS and n in standing]
        if not tables:
            return result
        last_day = max(days_of(table)[-1] for table in archive.tables(tables).values())
        daily = [
            name
            for name, layout in archive.data_variables.items()
            if "time" in layout.dims and set(layout.dims) <= {"model", "level", "asset", "time"}
            if name in result.data_vars and result[name].dims == layout.dims
        ]
        days = int(days_of(archive.template).searchsorted(last_day, "right"))
        kept = archive.load(daily, {"time": slice(0, days)})
        return _with_days_of(kept, result, self._book.result() if reached <= last_day else None)

    @cached_property
    def _book(self) -> ArchivedBook:
        return ArchivedBook.of(self._archive, self.settings, self._transaction.number)


def _first_day_reached(tables: Mapping[str, xr.Dataset], repairs: Iterable[Repair]) -> float:
    """Return the first day, counted from 1970, whose figures a night's data can change."""
    days = [float(repair.first) for repair in repairs]
    for kind, table in tables.items():
        if kind != POSITIONS:
            days.append(days_of(table)[0])
        elif (dates := holdings_of(table).dates) is not None:
            days.append(day_numbers(dates).min() + 1)  # they are held from that day's close
    return min(days, default=math.inf)


def _with_days_of(kept: xr.Dataset, result: xr.Dataset, before: xr.Dataset | None) -> xr.Dataset:
    """Put the `kept` daily figures into a result, except where it differs from `before`."""
    kept, _ = xr.align(kept.reset_coords(drop=True), result, join="inner")
    result = result.assign({name: result[name].copy() for name in kept})
    for name, old in kept.items():
        cells = {dim: old[dim].to_numpy() for dim in old.dims}
        values = old.to_numpy()
        if before is not None and name in before:
            then, now = (side[name].sel(cells).to_numpy() for side in (before, result))
            values = np.where((then == now) | (pd.isna(then) & pd.isna(now)), values, now)
        result[name].loc[cells] = values
    return result


def _refuse_renames_of_book(book: ArchivedBook, new_names: Mapping[str, str]) -> None:
    """Refuse to rename a series that the positions, the benchmark or the proxies name."""
    if not new_names:
        return
    assert book.settings.book is not None
    named = {*book.holdings.assets.tolist(), *book.holdings.text(VOLATILITY_SERIES).tolist()}
    for other in (book.benchmark, book.settings.book.proxies):
        if isinstance(other, Holdings):
            named.update(other.assets.tolist())
        elif isinstance(other, dict):
            named.update(other, other.values())
        elif other is not None:
            named.add(other)
    if refused := [name for name in new_names if name in named]:
        raise InputError(
            "a book's archive takes no renames of series that the book names "
            f"({some_of(refused)}); compute the book again"
        )


def _updated_series(plan: Plan) -> xr.Dataset:
    """The returns and the inputs on all days, with the plan's changes made."""

    def refuse(names: list[str]) -> NoReturn:
        raise InputError("the book was given its market: pass its new dates as market=")

    old, labels = plan.old, plan.template
    archived = {name: old[name].to_numpy() for name in inputs_over_time(old).values()}
    arrays = plan.extended_over_time(archived, refuse)
    for name, changes in plan.changes.items():
        arrays[name] = with_changes(
            old[name].to_numpy(), days_of(old), labels.sizes["asset"], days_of(labels), changes
        )
    variables = {name: (array.dims, arrays[str(name)]) for name, array in old.items()}
    return xr.Dataset(variables, labels.coords, old.attrs)


def _difference(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset | None:
    """The dates on which `new` differs, or None. Its first assets are those of `old`, in order."""
    assets = new["asset"].to_numpy()
    then = old.assign_coords(asset=assets[: old.sizes["asset"]])
    then = then.reindex(asset=assets, time=new["time"].to_numpy())
    differs = ~np.isin(new["time"], old["time"])
    for name, now in new.data_vars.items():
        same = np.isclose(now.to_numpy(), then[name].to_numpy(), 0, 0, equal_nan=True)
        differs |= ~same.reshape(-1, len(differs)).all(axis=0)
    differs[-1] |= not new.drop_dims("time").equals(old.drop_dims("time"))
    return new.isel(time=differs) if differs.any() else None


def _overlay(kept: xr.Dataset, given: xr.Dataset, restate: bool) -> xr.Dataset:
    """Prices or rates on the dates of `given`. Those that are `kept` stay, unless restated."""
    given = given.assign_coords(time=given["time"].to_numpy().astype(kept["time"].dtype))
    names = given["asset"].to_numpy()
    assets = np.concatenate([kept["asset"], names[~np.isin(names, kept["asset"])]])
    then = kept.reindex(asset=assets, time=given["time"].to_numpy())
    now = given.reindex(asset=assets)
    return now.fillna(then) if restate else then.fillna(now)


def _prices(book: ArchivedBook, plan: Plan, restate: bool) -> xr.Dataset | None:
    """The table of the night's prices as quoted, without the masked ones and those held back."""
    if not plan.new.are_prices:
        counted = book.holdings.is_kind(lambda kind: kind.is_counted).any()
        if counted and PRICES in book.tables and plan.counts["returns"]:
            raise InputError("this book is valued at its prices, so update it with prices")
        return None
    given, labels = plan.new.quoted, plan.template
    given = given.isel(
        asset=np.isin(given["asset"], labels["asset"]),
        time=given["time"].to_numpy() <= labels["time"].to_numpy()[-1],
    )
    if not given.size:
        return None
    given = given.where(~given["asset"].isin(labels["asset"].to_numpy()[plan.is_waiting]))
    table, kept = _without_masked(panel_table(given.compute()), plan), book.quotes(PRICES)
    if kept is None:
        return table
    table = _overlay(relabelled(kept, plan.new.repairs.new_names), table, restate)
    # A restatement also takes out a kept price that has been masked since.
    return _difference(kept, _without_masked(table, plan) if restate else table)


def _without_masked(table: xr.Dataset, plan: Plan) -> xr.Dataset:
    """Return a table of prices with NaN on the days that a mask takes out."""
    repairs = plan.new.repairs.reaching(table["level"])
    return panel_table(without_masked_days({"price": table["level"]}, repairs)["price"])


def _rates(book: ArchivedBook, news: News, updated: xr.Dataset) -> xr.Dataset | None:
    """The table of the night's exchange rates. A book that has any needs them for new days."""
    old, new = book.quotes(RATES), rates_table(book.settings, news.exchange_rates)
    if new is not None:
        new = new.compute()
        return new if old is None else _difference(old, _overlay(old, new, news.policy.restate))
    last = updated["time"].to_numpy()[-1]
    if old is not None and old["time"][-1] < last and book.panels["time"][-1] < last:
        raise InputError(
            f"the book's exchange rates end on {show_date(old['time'].to_numpy()[-1])}; give those "
            "of the new days as exchange_rates= (--exchange-rates)"
        )
    return None


def _positions(
    book: ArchivedBook, positions: PositionsLike | None, updated: xr.Dataset
) -> xr.Dataset | None:
    """The table of the night's positions, or None if there are none or they are the last given."""
    if positions is None:
        return None
    time = updated["time"].to_numpy()
    assert book.settings.book is not None
    new = held_from(as_holdings(positions, book.settings.book.hierarchy), time[-1])
    assert new.dates is not None
    if (new.dates.dtype.kind == "M") != (time.dtype.kind == "M"):
        raise InputError("the positions and the returns must both have dates, or both steps")
    _check_alike(book.holdings, new, book.settings.book.hierarchy)
    check_later_amounts(book.holdings, new, book.settings.book)
    table = holdings_table(new)
    return None if content_digest(table) == content_digest(book.tables[POSITIONS][-1]) else table


def _check_alike(old: Holdings, new: Holdings, hierarchy: Iterable[str]) -> None:
    """Refuse new positions whose currency, hierarchy or portfolios do not fit the old ones."""
    for name in MONEY_ATTRS:
        then, now = getattr(old, name), getattr(new, name)
        if then != now and ((then and now) or (name, now) == ("amounts_in", "local")):
            raise InputError(f"the new positions have {name} {now}, and the archived ones do not")
    had = set(map(fold, old.text_columns)) - set(map(fold, [*new.text_columns, *new.asset_facts]))
    if lacking := [n for n in hierarchy if {fold(n), fold(f"{n}_label")} & had]:
        raise InputError(f"the new positions lack {some_of(lacking)}, which the hierarchy needs")
    before, given = old.portfolios.tolist(), new.portfolios.tolist()
    absent = [name for name in before if name not in given]
    if absent == before:
        raise InputError(
            f"the new positions are of {some_of(given)}, and the archive's of {some_of(before)}; "
            "they would be held side by side, so name them alike"
        )
    if absent:
        warn(f"the new positions lack {some_of(absent)}, which go on as they were last given")
