"""A book's night: its data are brought up to date, and the days that they reach are computed."""

import json
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from panelvar._archive.history import standing_editions
from panelvar._archive.manifest import FORMAT_VERSION, Commit
from panelvar._archive.reading import Archive
from panelvar._archive.templates import (
    blank_like,
    days_of,
    figure_names,
    relabelled,
    with_wide_marks,
)
from panelvar._archive.transaction import Transaction
from panelvar._checks.settling import settled_splits
from panelvar._errors import InputError
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._panel.changes import changes_of
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.provenance import names_of
from panelvar._panel.quality import Status
from panelvar._portfolio.holdings import Holdings, as_holdings, holdings_table
from panelvar._portfolio.limits import holds_nothing
from panelvar._portfolio.market import OTHERS_SECTOR
from panelvar._portfolio.provenance import BENCHMARK, POSITIONS, PRICES, RATES, RETURNS
from panelvar._series.kinds import CHANGE_KIND
from panelvar._types import Floats, Ints
from panelvar._update.admitting import AdmittedData, News
from panelvar._update.book import format_2, positions
from panelvar._update.book.figures import (
    POLICY,
    Computing,
    continued,
    coverage_notices,
    covered,
    held_assets,
    older_rule_notices,
    with_older_days,
)
from panelvar._update.book.notices import Finding, Notice
from panelvar._update.book.panels import Panels
from panelvar._update.book.prices import false_prices, with_night_prices
from panelvar._update.book.rates import night_rates
from panelvar._update.book.resuming import CHECKPOINTS, KeptCheckpoints, is_large
from panelvar._update.book.tables import (
    IMPLIED_SPLITS,
    INPUTS,
    RUN_SPLITS,
    STORED_NAME,
    UNIVERSE,
    ArchivedBook,
    table_name,
)
from panelvar._update.book.undoing import undo_table, undone
from panelvar._update.book.universe import COUNTED_TO, NEVER, counting, on_labels
from panelvar._update.book.years import first_difference, panel_names
from panelvar._update.comparing import with_changes
from panelvar._update.reconciling import (
    Plan,
    changed_announcements,
    extended_template,
    inputs_over_time,
    reconcile,
    with_newer_calendar,
)
from panelvar._update.repairs import REPAIRS, KeptRepairs
from panelvar._update.target import Applied

_RESULT = "result"


def standing_book(archive: Archive, settings: Settings | None = None) -> ArchivedBook:
    """Read the book as it stands. Without `settings`, it has no models."""
    settings, stored = settings or Settings.of(archive.template), archive.manifest.tables
    _check_updatable(archive)
    if table_name(RETURNS) not in stored:
        return format_2.book_before(archive, settings, len(archive.manifest.commits) + 1)
    return ArchivedBook.of_stored(settings, stored, archive.read_table, KeptRepairs.of(archive))


def series_labels(archive: Archive) -> xr.Dataset:
    """A table with the coordinates of all the series that a book has been given."""
    _check_updatable(archive)
    if table_name(UNIVERSE) in archive.manifest.tables:
        return archive.table(table_name(UNIVERSE))
    names = [name for _, kind, name in format_2.tables_by_commit(archive) if kind == RETURNS]
    return archive.table_labels(names[-1])


def _check_updatable(archive: Archive) -> None:
    if not any(name.startswith(table_name(RETURNS)) for name in archive.manifest.tables):
        raise InputError(
            f"{archive.path} cannot be updated: it is a portfolio's result without the returns "
            "and positions behind it. Release 0.1.0 kept none, and none are kept for a part or "
            "a copy of a result. Compute the book again, and save it whole"
        )


@dataclass(frozen=True)
class _Night:
    """A night's data as far as they have been taken in."""

    book: ArchivedBook
    plan: Plan
    """Of the kept series."""
    rates: Plan | None
    reached: float
    """The first day whose figures can change."""
    differs_from: float
    """The first day on which the series that were kept before have changed."""
    notices: list[Notice]


class BookTarget:
    """The `Target` of a book."""

    def __init__(self, transaction: Transaction, models: Iterable[Model]) -> None:
        self._transaction, self._archive = transaction, transaction.archive
        self.settings = Settings.to_continue(self._archive.template, models)
        _check_updatable(self._archive)
        self._is_format_2 = table_name(RETURNS) not in self._archive.manifest.tables
        self.repairs = self._book.repairs if self._is_format_2 else KeptRepairs.of(self._archive)

    @cached_property
    def _book(self) -> ArchivedBook:
        return standing_book(self._archive, self.settings)

    @cached_property
    def labels(self) -> xr.Dataset:
        coords, panels = self._book.tables[UNIVERSE].coords.variables, self._book.panels
        labels = {name: x for name, x in coords.items() if x.dims != (OTHERS_SECTOR,)}
        return blank_like(panels, labels, panels.attrs)

    @cached_property
    def unkept(self) -> set[str]:
        return set(names_of(self.labels)) - set(names_of(self._book.panels))

    @cached_property
    def as_of(self) -> xr.DataArray:
        time, counted_to = self.labels["time"], self._book.tables[UNIVERSE][COUNTED_TO]
        index = days_of(self.labels).searchsorted(counted_to.to_numpy())
        of_others = xr.DataArray(time.to_numpy()[index], {"asset": self.labels.indexes["asset"]})
        of_kept = Panels(self.settings, self._book.tables[RETURNS]).as_of.reindex_like(of_others)
        return of_kept.fillna(of_others.where(counted_to.to_numpy() > NEVER))

    def returns_of(self, name: Any) -> Floats:
        return np.asarray(self._book.tables[RETURNS]["returns"].reindex(asset=[name])[0])

    def take(self, new: AdmittedData, news: News) -> tuple[Plan, Applied]:
        first_day = float(days_of(new.panel)[0])
        self._book = self._book.with_inputs_from(first_day)
        transaction, night = self._transaction, self._night(new, news)
        book, notices, before = night.book, night.notices, self._book
        changed = bool(new.repairs.new or news.has_new_controls) or any(
            kind not in before.tables or not table.identical(before.tables[kind])
            for kind, table in book.tables.items()
        )
        result, tomorrow = self._archive.template, transaction.figures
        if changed:
            has_traded = not book.tables[POSITIONS].identical(before.tables[POSITIONS])
            restated = night.differs_from if news.policy.restate else math.inf
            checkpoints = KeptCheckpoints(self._archive, book, restated) if is_large(book) else None
            how = Computing(has_traded, checkpoints)
            book, result = covered(book, self._result, night.reached, how)
            if checkpoints:
                checkpoints.put(transaction)
            result = self._with_older_days(result)
            if self._archive.manifest.has_only_older_figures:
                notices += older_rule_notices(before, self._result, result.attrs[POLICY])
            tomorrow = result[figure_names(result)]
            since = -math.inf if self._is_format_2 else min(first_day, night.differs_from)
            then, now = dict(before.stored(since)), dict(book.stored(since))
            undo = undo_table(then | _daily(self._result), now | _daily(result))
            transaction.put_table(f"undo-{transaction.number}", undo, pack=True)
            self._put(
                {k: x for k, x in now.items() if self._is_format_2 or x is not then.get(k)}, result
            )
            transaction.publish()
        day = days_of(before.panels)[-1]
        held = held_assets(positions.renamed(before.holdings, new.repairs.new_names), day)
        notices += coverage_notices(book, held_assets(book.holdings, day) - held, tomorrow)
        is_held = ~holds_nothing(tomorrow)
        return night.plan, Applied(
            changed=changed,
            template=result,
            tomorrow=tomorrow,
            expected=int(is_held.sum()),
            forecast=int(((tomorrow["status"] == Status.OK.value).any("model") & is_held).sum()),
            listed=names_of(book.tables[UNIVERSE])[self.labels.sizes["asset"] :],
            announcements=changed_announcements(self.labels, book.tables[UNIVERSE]),
            book=book.arguments_for(news.controls),
            rates=night.rates,
            notices=notices,
        )

    def undo(self, updates: Sequence[Commit]) -> None:
        """Put back what the updates changed. Those of format 2 kept nothing for that."""
        archive, first = self._archive, updates[0].number
        stored, state = archive.manifest.tables, dict[str, Any](_daily(self._result))

        def read(name: str) -> xr.Dataset:
            return state[name] if name in state else archive.table(name)

        names = [name for update in updates if (name := f"undo-{update.number}") in stored]
        for name in reversed(names):
            state |= undone(read, archive.table(name)) | {name: None}
        result = state.pop(_RESULT)
        if len(names) == len(updates):
            earlier = [edition for edition in standing_editions(archive) if edition.commit < first]
            figures = _widened(earlier[-1].read())
            result = result.assign({name: array.variable for name, array in figures.items()})
        else:
            settings = replace(self.settings, book=Settings.of(result).book)
            repairs = self.repairs.before(updates[-1].number + 1)
            if self._is_format_2:
                later = replace(self._book, settings=settings, repairs=repairs)
            else:
                left = [name for name, table in {**stored, **state}.items() if table is not None]
                later = ArchivedBook.of_stored(settings, left, read, repairs)
            book = format_2.book_before(archive, settings, first)
            fresh = continued(book, result, -math.inf)
            result = with_older_days(fresh, result, later, days_of(result)[-1])
            gone = [
                name for commit, _, name in format_2.tables_by_commit(archive) if commit >= first
            ]
            gone += filter(STORED_NAME.fullmatch, [*stored, *state])
            state |= dict.fromkeys(gone) | dict(book.stored())
        self._put(state | {CHECKPOINTS: None}, result)

    def _night(self, new: AdmittedData, news: News) -> _Night:
        """Take in the night's series, rates and positions, in that order."""
        notices: list[Notice] = []
        restate, archived_to = news.policy.restate, self.labels["time"].to_numpy()[-1]
        repairs = self.repairs.joined_by(new.repairs.new, self._transaction.number)
        old = _renamed(replace(self._book, repairs=repairs), new.repairs.new_names)
        labels = self._extended_labels(new)
        book = old.with_tables(**{UNIVERSE: on_labels(old.tables[UNIVERSE], labels)})
        traded = []
        if news.positions is not None:
            renames = sorted((r for r in new.repairs.due if r.new_name), key=lambda r: r.first)
            given = as_holdings(news.positions, book.rules.hierarchy)
            series = set(names_of(labels))
            traded = [positions.named_as_archived(given, book, series, renames, notices)]

        kept = list(dict.fromkeys([*names_of(old.panels), *book.wanted(news.controls, *traded)]))
        if len(kept) > old.panels.sizes["asset"]:
            book = book.with_tables(**{RETURNS: old.tables[RETURNS].reindex(asset=np.array(kept))})
        if is_recounted := restate and _has_all_history(old.tables[UNIVERSE], new):
            book = book.with_tables(**{UNIVERSE: on_labels(None, labels)})
        others, due, reached = _others(book, new, kept)
        own = _held_for_splits(book, _narrowed(new, book.panels), notices)
        # The series have their new names already, and reconciling must not change them again.
        renamed = replace(own, repairs=replace(own.repairs, new_names={}))
        record = Panels(self.settings, book.panels, book.tables.get(INPUTS))
        plan = replace(reconcile(record, renamed, news.policy, due), new=own)
        time = plan.template["time"].to_numpy()
        book, of_rates, rates_from = night_rates(book, news, time, notices)
        book = book.with_tables(**_updated_series(plan, book))
        labels = labels.drop_dims("time").assign_coords(time=time)
        universe = on_labels(book.tables[UNIVERSE], labels)
        others = others.isel(time=np.isin(days_of(others), day_numbers(time)))
        universe = counting(universe, others, self.settings, book.levels(RATES), old.levels(RATES))
        book = with_night_prices(book.with_tables(**{UNIVERSE: universe}), plan, restate, notices)

        kinds = old.tables.keys() & {RETURNS, INPUTS, PRICES}
        differs_from = min(first_difference(old.tables[kind], book.tables[kind]) for kind in kinds)
        reached = min(reached, rates_from, differs_from, days_of(old.panels)[-1] + 1)
        for given in traded:
            holdings, is_restated = positions.joined(book, given, archived_to, restate, notices)
            book = book.with_tables(**{POSITIONS: holdings_table(holdings)})
            reached = -math.inf if is_restated else reached
        notices += [] if restate else false_prices(book, plan)
        days = [reached, *(r.first for r in new.repairs.new if r.asset in ("", *kept))]
        # A split that comes late changes what undated shares were worth.
        if is_recounted or (restate and min(days) <= new.repairs.archived_to):
            reached = -math.inf
        return _Night(book, plan, of_rates, reached, differs_from, notices)

    def _extended_labels(self, new: AdmittedData) -> xr.Dataset:
        """The labels of all the series, with the night's names, listings and announcements."""
        old = relabelled(self.labels, new.repairs.new_names)
        assets = np.array(list(dict.fromkeys([*names_of(old), *names_of(new.panel)])))
        time, given = old["time"].to_numpy(), new.panel["time"].to_numpy()
        if new.announcements is not None:  # they count from the last new date
            last = given[new.panel.notnull().any("asset").to_numpy()][-1:]
            time = np.union1d(time, last.astype(time.dtype))
        labels = extended_template(old, new.panel, assets, time)
        labels = with_newer_calendar(labels, old, new.announcements, self.settings)
        return labels.drop_dims("time").assign_coords(time=old["time"].variable)

    @cached_property
    def _result(self) -> xr.Dataset:
        return _widened(self._transaction.dataset)

    def _with_older_days(self, result: xr.Dataset) -> xr.Dataset:
        standing = self._archive.manifest.standing_commits
        older = [commit.last_date for commit in standing if commit.format_version < FORMAT_VERSION]
        if not older:
            return result
        labels = [show_date(date) for date in self._result["time"].to_numpy()]
        last_day = days_of(self._result)[labels.index(older[-1])]
        return with_older_days(result, self._result, self._book, last_day)

    def _put(self, tables: Mapping[str, xr.Dataset | None], result: xr.Dataset) -> None:
        self._transaction.put_dataset(result)
        for name, table in tables.items():
            self._transaction.put_table(name, table, pack=True)
        if self._is_format_2:  # which kept the run's splits elsewhere
            self._transaction.put_table(REPAIRS, self.repairs.table())


def _daily(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """Name the part of a result that an undo keeps. The figures for tomorrow are an edition."""
    return {_RESULT: result.drop_vars(figure_names(result))}


def _widened(risk: xr.Dataset) -> xr.Dataset:
    wide = with_wide_marks(risk)
    return wide.copy(
        deep=False, data={n: risk[n].data.astype(x.dtype, copy=False) for n, x in wide.items()}
    )


def _renamed(book: ArchivedBook, new_names: Mapping[str, str]) -> ArchivedBook:
    """Follow renames in all that names a series."""
    if not new_names:
        return book

    def present(name: str) -> str:
        return new_names.get(name, name)

    of_series = book.tables.keys() & {RETURNS, PRICES, UNIVERSE}
    tables = {kind: relabelled(book.tables[kind], new_names) for kind in of_series}
    for name in tables[RETURNS].attrs.keys() & {RUN_SPLITS, IMPLIED_SPLITS}:
        splits = [[present(asset), *rest] for asset, *rest in json.loads(book.panels.attrs[name])]
        tables[RETURNS] = tables[RETURNS].assign_attrs({name: json.dumps(splits)})
    tables[POSITIONS] = holdings_table(positions.renamed(book.holdings, new_names))
    if isinstance(book.benchmark, Holdings):
        tables[BENCHMARK] = holdings_table(positions.renamed(book.benchmark, new_names))
    elif book.benchmark is not None and book.benchmark not in book.holdings.portfolios:
        tables[BENCHMARK] = xr.Dataset({"named": ("row", [present(book.benchmark)])})
    proxies = book.rules.proxies
    if isinstance(proxies, dict):
        proxies = {present(asset): present(proxy) for asset, proxy in proxies.items()}
    elif proxies is not None:
        proxies = present(proxies)
    settings = replace(book.settings, book=replace(book.rules, proxies=proxies))
    return replace(book.with_tables(**tables), settings=settings)


def _has_all_history(universe: xr.Dataset, new: AdmittedData) -> bool:
    """Whether the data have all that the universe's sums count, so that they can be made anew."""
    counted_to = universe[COUNTED_TO].to_series().loc[lambda days: days > NEVER]
    panel = new.panel
    if days_of(panel)[int(new.are_prices)] > days_of(universe)[0] or counted_to.empty:
        return False
    days = xr.DataArray(days_of(panel), dims="time").where(panel.notnull()).max("time")
    return bool((days.to_series().reindex(counted_to.index) >= counted_to).all())


def _others(
    book: ArchivedBook, new: AdmittedData, kept: list[str]
) -> tuple[xr.DataArray, Ints, float]:
    """Pick the night's returns that belong in the universe's sums.

    Returns:
        Those returns, the days on which some are new, and the first day whose figures they change.
    """
    counted_to = book.tables[UNIVERSE][COUNTED_TO].sel(asset=names_of(new.panel)).to_numpy()
    is_kept = np.isin(names_of(new.panel), kept)
    rows = ~is_kept | (counted_to > NEVER)
    returns = new.panel.isel(asset=rows)
    if rows.any() and new.are_prices:
        returns = changes_of(returns, book.settings.max_gap)
    days = days_of(returns)
    is_new = xr.DataArray(days > counted_to[rows, None], dims=returns.dims)
    returns = returns.where(~(is_new & xr.DataArray(is_kept[rows], dims="asset")))
    cells = (is_new & np.isfinite(returns)).to_numpy() & (days >= days_of(book.panels)[0])
    # The history of a new listing is no news of the days that are archived.
    is_late = cells[counted_to[rows] > NEVER].any(axis=0)
    return returns, days[cells.any(axis=0)], min(days[is_late], default=math.inf)


def _narrowed(new: AdmittedData, kept: xr.Dataset) -> AdmittedData:
    """Return the night's data of the `kept` series alone, in their order and in memory."""
    kinds = {name: kept[name].variable for name in kept.coords.keys() & {CHANGE_KIND}}

    def own(panel: xr.DataArray) -> xr.DataArray:
        rows = panel.reset_coords(drop=True).reindex(asset=names_of(kept))
        return rows.assign_coords(kinds).compute()

    by_asset = {name: own(panel) for name, panel in new.by_asset.items()}
    is_own = new.out_of_step["asset"].isin(names_of(kept))
    return replace(
        new,
        panel=own(new.panel),
        quoted=own(new.quoted),
        by_asset=by_asset,
        out_of_step=new.out_of_step[is_own],
        announcements=None,
    )


def _held_for_splits(book: ArchivedBook, new: AdmittedData, notices: list[Notice]) -> AdmittedData:
    """Leave out the new days of shares whose number is unknown, since a split is undecided."""
    counted = book.holdings.is_kind(lambda kind: kind.is_counted) & book.holdings.is_current()
    held, archived_to = set(book.holdings.text("asset")[counted].tolist()), new.repairs.archived_to
    due = [r for r in new.repairs.reaching(new.quoted) if r.action == "split" and r.asset in held]
    due = [split for split in due if split.asset in new.quoted.indexes["asset"]]
    for split in settled_splits(due, new.quoted)[1] if new.are_prices else ():
        if split.commit and split.first <= archived_to:
            continue
        detail = "has a split that its prices leave undecided, and is held back until it is settled"
        notices.append(Notice(Finding.UNDECIDED_SPLIT, split.asset, split.first, detail))
        panel, quoted = (x.where(x["asset"] != split.asset) for x in (new.panel, new.quoted))
        new = replace(new, panel=panel, quoted=quoted)
    return new


def _updated_series(plan: Plan, book: ArchivedBook) -> dict[str, xr.Dataset]:
    """The tables of the returns and of the inputs, with the plan's changes made."""

    def refuse(names: list[str]) -> NoReturn:
        raise InputError("the book was given its market: pass its new dates as market=")

    old, labels, tables = plan.old, plan.template, {}
    archived = {name: old[name].to_numpy() for name in inputs_over_time(old).values()}
    over_time = {k: ("time", x) for k, x in plan.extended_over_time(archived, refuse).items()}
    for kind in (kind for kind in (RETURNS, INPUTS) if kind in book.tables):
        table, variables = (
            book.tables[kind],
            dict[Hashable, Any](over_time if kind == RETURNS else {}),
        )
        recent = slice(old.sizes["time"] - table.sizes["time"], None)
        for name in panel_names(table):
            values = with_changes(
                table[name].to_numpy(),
                days_of(table),
                labels.sizes["asset"],
                days_of(labels)[recent],
                plan.changes[name],
            )
            variables[name] = (("asset", "time"), values)
        coords = {dim: labels[dim].variable for dim in table.coords}
        tables[kind] = xr.Dataset(variables, coords | {"time": coords["time"][recent]}, table.attrs)
    return tables
