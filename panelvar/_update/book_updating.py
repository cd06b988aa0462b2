"""A book's night: reconcile the new data with its record, and compute the book again in full."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from panelvar._archive.checked import LoadedBlock
from panelvar._archive.digests import content_digest, input_variables
from panelvar._archive.manifest import Commit
from panelvar._archive.transaction import Transaction
from panelvar._checks.adjusting import repaired_fields
from panelvar._errors import InputError, some_of, warn
from panelvar._files.vocabulary import fold
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._panel.labels import show_date
from panelvar._panel.provenance import occasion_of
from panelvar._panel.quality import Status
from panelvar._portfolio.currencies import check_later_amounts
from panelvar._portfolio.holdings import (
    MONEY_ATTRS,
    Holdings,
    PositionsLike,
    as_holdings,
    held_from,
    holdings_table,
)
from panelvar._portfolio.sources import (
    POSITIONS,
    PRICES,
    RATES,
    RETURNS,
    panel_table,
    rates_table,
    table_name,
)
from panelvar._series.instruments import AMOUNT
from panelvar._update.admitting import News
from panelvar._update.book_record import BookRecord, source_tables
from panelvar._update.planning import Plan, days_of, series_variables
from panelvar._update.reconciling import with_changes
from panelvar._update.repairing import KeptRepairs, relabelled
from panelvar._update.target import Applied


class BookTarget:
    """The `Target` of a book. Each commit adds tables of its data, and replaces all the figures."""

    def __init__(self, transaction: Transaction, models: Iterable[Model]) -> None:
        self._transaction, self._archive = transaction, transaction.archive
        self._sources = source_tables(self._archive)
        self.settings = Settings.to_continue(self._archive.template, models)

    @property
    def labels(self) -> xr.Dataset:
        return self._record.panels

    @cached_property
    def as_of(self) -> xr.DataArray:
        return self.labels["time"].where(self.labels["returns"].notnull()).max("time")

    @cached_property
    def repairs(self) -> KeptRepairs:
        """A run of release 0.2.0 kept its splits with its returns alone, and not as repairs."""
        kept = KeptRepairs.of(self._archive)
        known = {occasion_of(repair) for repair, _, _ in kept.rows}
        return kept.joined_by(
            [s for s in self._record.run_splits if occasion_of(s) not in known], 1
        )

    def blocks(self, assets: int) -> list[tuple[int, Delayed | None]]:
        panels = {name: self.labels[name].to_numpy() for name in input_variables(self.labels)}
        return [(assets, delayed(LoadedBlock(panels, {}), traverse=False))]

    def apply(self, plan: Plan, news: News) -> Applied:
        transaction, record, repairs = self._transaction, self._record, plan.new.repairs
        _refuse_renames_of_book(record, repairs.new_names)
        updated = _updated_series(plan)
        found = {
            RETURNS: _difference(plan.old, updated),
            PRICES: _prices(record, plan, news.policy.restate),
            RATES: _rates(record, news, updated),
            POSITIONS: _positions(record, news.positions, updated),
        }
        del updated  # the record makes it again, and a large book has no room for both
        tables = {kind: table for kind, table in found.items() if table is not None}
        changed = bool(tables or repairs.new)
        template, tomorrow = self._archive.template, transaction.figures
        if changed:
            kept = record.repairs.joined_by(repairs.new, transaction.number)
            record = record.joined_by(tables, kept)
            template = record.result()
            tomorrow = template[[n for n, x in template.items() if "time" not in x.dims]]
            transaction.put_dataset(template)
            for kind, table in tables.items():
                transaction.put_table(table_name(kind, transaction.number), table)
            transaction.publish()
        measured = int((tomorrow["status"] == Status.OK.value).any("model").sum())
        portfolios = tomorrow.sizes["asset"]
        return Applied(changed, template, tomorrow, portfolios, measured, None, record.arguments)

    def undo(self, updates: Sequence[Commit]) -> None:
        """Compute the book again from what the earlier commits gave."""
        first = updates[0].number
        self._transaction.put_dataset(BookRecord.of(self._archive, self.settings, first).result())
        for commit, _, name in self._sources:
            if commit >= first:
                self._transaction.put_table(name, None)

    @cached_property
    def _record(self) -> BookRecord:
        return BookRecord.of(self._archive, self.settings, self._transaction.number)


def _refuse_renames_of_book(record: BookRecord, new_names: Mapping[str, str]) -> None:
    """A series may be renamed unless the positions, the benchmark or the proxies name it."""
    if not new_names:
        return
    assert record.settings.book is not None
    named = set(record.holdings.assets.tolist())
    for other in (record.benchmark, record.settings.book.proxies):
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
    archived = {name: old[name].to_numpy() for name in series_variables(old).values()}
    arrays = plan.extended_series(archived, refuse)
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


def _prices(record: BookRecord, plan: Plan, restate: bool) -> xr.Dataset | None:
    """The table of the night's prices as quoted, without the masked ones and those held back."""
    if not plan.new.are_prices:
        counted = record.holdings.is_kind(lambda kind: kind.is_counted).any()
        if counted and PRICES in record.tables and plan.counts["returns"]:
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
    table, kept = _without_masked(panel_table(given.compute()), plan), record.levels(PRICES)
    if kept is None:
        return table
    table = _overlay(relabelled(kept, plan.new.repairs.new_names), table, restate)
    # A restatement also takes out a kept price that has been masked since.
    return _difference(kept, _without_masked(table, plan) if restate else table)


def _without_masked(table: xr.Dataset, plan: Plan) -> xr.Dataset:
    repairs = plan.new.repairs.reaching(table["level"])
    blanks = [repair for repair in repairs if repair.action in ("blank", "weekends")]
    if not blanks:
        return table
    return panel_table(repaired_fields({"price": table["level"]}, blanks, True)["price"])


def _rates(record: BookRecord, news: News, updated: xr.Dataset) -> xr.Dataset | None:
    old, new = record.levels(RATES), rates_table(record.settings, news.exchange_rates)
    if new is not None:
        new = new.compute()
        return new if old is None else _difference(old, _overlay(old, new, news.policy.restate))
    last = updated["time"].to_numpy()[-1]
    if old is not None and old["time"][-1] < last and record.panels["time"][-1] < last:
        raise InputError(
            f"the book's exchange rates end on {show_date(old['time'].to_numpy()[-1])}; give those "
            "of the new days as exchange_rates= (--exchange-rates)"
        )
    return None


def _positions(
    record: BookRecord, positions: PositionsLike | None, updated: xr.Dataset
) -> xr.Dataset | None:
    if positions is None:
        if updated["time"][-1] > record.panels["time"][-1]:
            _warn_of_fixed_values(record.holdings)
        return None
    time = updated["time"].to_numpy()
    assert record.settings.book is not None
    new = held_from(as_holdings(positions, record.settings.book.hierarchy), time[-1])
    assert new.dates is not None
    if (new.dates.dtype.kind == "M") != (time.dtype.kind == "M"):
        raise InputError("the positions and the returns must both have dates, or both steps")
    _check_alike(record.holdings, new, record.settings.book.hierarchy)
    check_later_amounts(record.holdings, new, record.settings.book)
    table = holdings_table(new)
    return None if content_digest(table) == content_digest(record.tables[POSITIONS][-1]) else table


def _warn_of_fixed_values(held: Holdings) -> None:
    """A row with both shares and a value is sized by the value, which no new price changes."""
    fixed = held.is_kind(lambda kind: kind is AMOUNT) & held.is_current()
    fixed &= held.number("quantity", 0) != 0
    if fixed.any():
        warn(
            f"{held.names_of(fixed)}: the market values that were last given stand, and the shares "
            "are not valued at the new prices. Give the day's positions, or leave those values "
            "blank"
        )


def _check_alike(old: Holdings, new: Holdings, hierarchy: Iterable[str]) -> None:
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
