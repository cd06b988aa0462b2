"""A book's night: reconcile the new data with its record, and compute the book again in full."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from panelvar._archive.digests import content_digest, input_variables
from panelvar._archive.journal import REPAIRS, UPDATE, Origin, new_entry
from panelvar._archive.published import current_date, current_figures
from panelvar._archive.reading import Archive, as_path, load_whole_archive
from panelvar._archive.tables import Records
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.vocabulary import fold
from panelvar._forecast.inputs import recorded_inputs
from panelvar._models.protocol import Model
from panelvar._panel.changes import changes_of
from panelvar._panel.inputs import InputsLike, aligned
from panelvar._panel.labels import day_numbers, show_date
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
from panelvar._series.kinds import is_absolute
from panelvar._types import PanelLike
from panelvar._update.admitting import NewData, fitted_to
from panelvar._update.announcements import with_newer_calendar
from panelvar._update.book_record import BookRecord, rewriting, with_outgoing
from panelvar._update.extending import Extension
from panelvar._update.outcome import Update, account
from panelvar._update.planning import Plan, extended_template, extended_time
from panelvar._update.reconciling import NewRows, Policy, on_days, reconcile
from panelvar._update.repairing import RepairTables


@dataclass(frozen=True)
class BookNews:
    """What an update of a book is given."""

    panel: xr.DataArray
    are_prices: bool
    repairs: RepairTables
    inputs: InputsLike | None = None
    market: PanelLike | xr.Dataset | None = None
    announcements: AnnouncementsLike | None = None
    positions: PositionsLike | None = None
    exchange_rates: PanelLike | None = None


def update_book(
    archive: str | os.PathLike[str],
    news: BookNews,
    policy: Policy,
    origin: Origin,
    models: Iterable[Model] = (),
    on_commit: Callable[[], None] = lambda: None,
) -> Update:
    with rewriting(as_path(archive)) as commit:
        stored = load_whole_archive(archive)
        record, number = BookRecord.of(stored, models), len(stored.manifest.commits) + 1
        old, new = record.panels, _admitted(stored, record, news)
        plan = _plan(record, new, policy)
        updated = _extended(old, plan, new)
        found = {
            RETURNS: _difference(old, updated),
            PRICES: _quoted(record, news, plan, policy),
            RATES: _rates(record, news, updated, policy),
            POSITIONS: _positions(record, news.positions, updated),
        }
        tables = {kind: table for kind, table in found.items() if table is not None}
        changed = bool(tables or new.repairs.new)
        # The findings are of the series, and the figures are the book's.
        done = account(old, new, plan, _state_of(updated), changed)
        if changed:
            repairs = record.repairs.joined_by(new.repairs.new, number)
            risk = record.joined_by(tables, repairs).result()
            entry = new_entry(stored.manifest.commits, UPDATE, risk, origin) | {
                "dates": len(done.dates),
                "returns": done.returns,
                "restated": plan.count_restated(),
                "listed": len(done.listed),
                "repairs": len(new.repairs.new),
                "suspects": len(done.suspects),
                "published": True,
                "undo": {"last_date": current_date(stored)},
            }
            named = {table_name(kind, number): table for kind, table in tables.items()}
            commits = (*stored.manifest.commits, entry)
            records = Records(commits, {**named, REPAIRS: repairs.table()})
            commit(stored, risk, with_outgoing(stored, records))
            on_commit()
        tomorrow = current_figures(load_whole_archive(archive))
    measured = int((tomorrow["status"] == Status.OK.value).any("model").sum())
    return replace(done, tomorrow=tomorrow, expected=tomorrow.sizes["asset"], forecast=measured)


def _state_of(panels: xr.Dataset) -> xr.Dataset:
    """Each series' last date, as a forecast gives it."""
    known = panels["returns"].notnull()
    as_of = panels["time"].where(known).max("time")
    status = np.full((1, len(as_of)), Status.OK.value)
    return xr.Dataset({"as_of": as_of, "status": (("model", "asset"), status)})


def _admitted(stored: Archive, record: BookRecord, news: BookNews) -> NewData:
    kept, old = record.repairs, record.panels
    kept = kept.joined_by(kept.new_among(record.splits), 1)
    old = old.assign_attrs(max_gap=record.settings.max_gap)
    given = (news.panel, news.are_prices, news.inputs, news.market, news.repairs)
    new = fitted_to(stored.path, old, _state_of(old), kept, *given, news.announcements)
    if renames := new.repairs.renames:
        raise InputError(
            f"a book's archive takes no renames ({some_of([r.asset for r in renames])}); go on "
            "under the old name, or compute the book again"
        )
    return new


def _plan(record: BookRecord, new: NewData, policy: Policy) -> Plan:
    """With all the series as one block."""
    old, given, settings = record.panels, new.panel.compute(), record.settings
    names = given["asset"].to_numpy()
    assets = np.concatenate([old["asset"], names[~np.isin(names, old["asset"])]])
    places = given.get_index("asset").get_indexer(assets)  # type: ignore[arg-type]
    rows, order = np.flatnonzero(places >= 0), places[places >= 0]
    returns = changes_of(given, settings.max_gap) if new.are_prices else given
    fresh = NewRows(
        rows,
        day_numbers(given["time"].to_numpy()),
        is_absolute(given).to_numpy()[order],
        returns.to_numpy()[order],
        given.to_numpy()[order] if new.are_prices else None,
        {name: panel.to_numpy()[order] for name, panel in new.by_asset.items()},
    )
    archived = {name: old[name].reindex(asset=assets).to_numpy() for name in input_variables(old)}
    found = reconcile(settings, day_numbers(old["time"].to_numpy()), archived, fresh, policy)
    changes = {name: found.changes(name, policy.restate) for name in archived}
    time = extended_time(old["time"].to_numpy(), given["time"].to_numpy(), [changes["returns"]])
    template = extended_template(old, given, assets, time)
    template = with_newer_calendar(template, old, new.announcements, settings)
    return Plan(template, [Extension(None, template, changes, 0)], [None], [found], _state_of(old))


def _extended(old: xr.Dataset, plan: Plan, new: NewData) -> xr.Dataset:
    labels = plan.template
    old_days, days = (day_numbers(data["time"].to_numpy()) for data in (old, labels))
    arrays, is_new = {}, ~np.isin(days, old_days)
    for name, changes in plan.extensions[0].changes.items():
        arrays[name] = np.full(labels[name].shape, np.nan)
        arrays[name][: old.sizes["asset"]] = on_days(old[name].to_numpy(), old_days, days)
        arrays[name][changes["row"], days.searchsorted(changes["day"])] = changes["new"]
    for name, variable in recorded_inputs(old).items():
        if variable not in arrays:
            arrays[variable] = on_days(old[variable].to_numpy(), old_days, days)
            if is_new.any():
                if name not in new.over_time:
                    raise InputError("the book was given its market: pass its new dates as market=")
                series = aligned(new.over_time[name], labels["returns"], name).to_numpy()
                arrays[variable][is_new] = series[is_new]
    variables = {name: (labels[name].dims, values) for name, values in arrays.items()}
    return xr.Dataset(variables, labels.coords, old.attrs)


def _difference(old: xr.Dataset | None, new: xr.Dataset) -> xr.Dataset | None:
    """The dates of `new` on which it differs, if it does at all."""
    if old is None:
        return new
    then = old.reindex(asset=new["asset"].to_numpy(), time=new["time"].to_numpy())
    differs = ~np.isin(new["time"], old["time"])
    for name, now in new.data_vars.items():
        same = np.isclose(now.to_numpy(), then[name].to_numpy(), 0, 0, equal_nan=True)
        differs |= ~same.reshape(-1, len(differs)).all(axis=0)
    differs[-1] |= not new.drop_dims("time").equals(old.drop_dims("time"))
    return new.isel(time=differs) if differs.any() else None


def _later_levels(old: xr.DataArray | None, new: xr.Dataset, restate: bool) -> xr.Dataset | None:
    """Prices or rates. Those that are kept stay, unless they are restated."""
    if old is None:
        return new
    names, kept = new["asset"].to_numpy(), old.to_dataset(name="level")
    new = new.assign_coords(time=new["time"].to_numpy().astype(old["time"].dtype))
    assets = np.concatenate([old["asset"], names[~np.isin(names, old["asset"])]])
    then, now = kept.reindex(asset=assets, time=new["time"].to_numpy()), new.reindex(asset=assets)
    return _difference(kept, now.fillna(then) if restate else then.fillna(now))


def _quoted(record: BookRecord, news: BookNews, plan: Plan, policy: Policy) -> xr.Dataset | None:
    """The prices of the days that gained a return, and of those before. None that is held back."""
    if not news.are_prices:
        counted = record.holdings.is_kind(lambda kind: kind.is_counted).any()
        if counted and PRICES in record.tables and plan.count_added():
            raise InputError("this book is valued at its prices, so update it with prices")
        return None
    given = news.panel.assign_coords(asset=news.panel["asset"].to_numpy().astype(str))
    given = given.isel(asset=np.isin(given["asset"], plan.template["asset"]))
    given = given.isel(time=given["time"].to_numpy() <= plan.template["time"].to_numpy()[-1])
    (found,) = plan.findings
    waiting = plan.template["asset"].to_numpy()[[*found.held_back, *found.held_as_suspect]]
    if not given.size:
        return None
    quoted = panel_table(given.where(~given["asset"].isin(waiting)))
    return _later_levels(record.levels(PRICES), quoted, policy.restate)


def _rates(
    record: BookRecord, news: BookNews, updated: xr.Dataset, policy: Policy
) -> xr.Dataset | None:
    old, new = record.levels(RATES), rates_table(record.settings, news.exchange_rates)
    if new is not None:
        return _later_levels(old, new, policy.restate)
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
        warnings.warn(
            f"{held.names_of(fixed)}: the market values that were last given stand, and the shares "
            "are not valued at the new prices. Give the day's positions, or leave those values "
            "blank",
            DataWarning,
            stacklevel=6,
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
        message = f"the new positions lack {some_of(absent)}, which go on as they were last given"
        warnings.warn(message, DataWarning, stacklevel=5)
