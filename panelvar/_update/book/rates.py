"""A night's exchange rates, which are checked, held back and restated as any series is."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.templates import days_of
from panelvar._errors import DataWarning, InputError
from panelvar._panel.calendars import spans_of_assets
from panelvar._panel.changes import changes_on_all_dates
from panelvar._panel.labels import show_date
from panelvar._portfolio.provenance import RATES, panel_table, rates_table
from panelvar._update.admitting import AdmittedData, News
from panelvar._update.book.notices import Finding, Notice
from panelvar._update.book.panels import Panels, overlaid
from panelvar._update.book.tables import ArchivedBook
from panelvar._update.comparing import Policy
from panelvar._update.reconciling import Plan, reconcile
from panelvar._update.repairs import NightRepairs

_ROUNDING = 2e-3  # of a rate's logarithm, if it is quoted the other way with four digits


def night_rates(
    book: ArchivedBook, news: News, time: NDArray[np.generic], notices: list[Notice]
) -> tuple[xr.Dataset | None, Plan | None]:
    """Return the table of rates for a book that goes on to the dates `time`, and what was found."""
    kept, table = book.levels(RATES), rates_table(book.settings, news.exchange_rates)
    archived_to, last = book.panels["time"].to_numpy()[-1], time[-1]
    if table is None:
        if kept is not None and max(ends := kept["time"].to_numpy()[-1], archived_to) < last:
            raise InputError(
                f"the book's exchange rates end on {show_date(ends)}; give those of the new days "
                "as exchange_rates= (--exchange-rates)"
            )
        return book.tables.get(RATES), None
    if kept is None:
        return table.compute(), None

    given, policy = table["level"].compute(), news.policy
    given = given.assign_coords(time=given["time"].to_numpy().astype(kept["time"].dtype))
    names = list(dict.fromkeys([*kept.indexes["asset"], *given.indexes["asset"]]))
    dates = np.unique(np.concatenate([kept["time"], given["time"], [archived_to, last]]))
    old, given = (x.reindex(asset=names, time=dates) for x in (kept, given))
    # Rates that came ahead of the prices have valued nothing yet, and may be replaced.
    used = old.where(old["time"] <= archived_to)
    if not policy.restate:
        given = _upright(used, given, notices)
    given = given.fillna(old.where(old["time"] > archived_to))

    # Moves are judged as the book will have them, which is from the kept rate on.
    levels = overlaid(used, given, policy.restate)
    plan = _compared(book, used.sel(time=slice(archived_to)), levels.sel(time=slice(last)), policy)
    if not (policy.restate or levels.equals(offered := overlaid(used, given, restate=True))):
        sides = used.sel(time=slice(archived_to)), offered.sel(time=slice(last))
        restated = _compared(book, *sides, policy).differences.restated
        plan = replace(plan, differences=replace(plan.differences, restated=restated))
    levels = used.where(xr.DataArray(plan.is_waiting, dims="asset"), levels)
    is_quoted = levels.notnull().any("asset") | levels["time"].isin(kept["time"].to_numpy())
    return panel_table(levels.isel(time=is_quoted.to_numpy())), plan


def _upright(kept: xr.DataArray, given: xr.DataArray, notices: list[Notice]) -> xr.DataArray:
    """Invert the rates that are the inverse of the kept ones on all of two or more shared days."""
    with np.errstate(invalid="ignore", divide="ignore"):
        old, new = np.log(kept.to_numpy()), np.log(given.to_numpy())
    is_shared = np.isfinite(old + new)
    is_inverse = (np.abs(old + new) < _ROUNDING) & (np.abs(old - new) > 2 * _ROUNDING)
    rows = (is_inverse == is_shared).all(axis=1) & (is_shared.sum(axis=1) > 1)
    for row in np.flatnonzero(rows):
        name, day = given.indexes["asset"][row], days_of(given)[is_shared[row].argmax()]
        detail = "is quoted the other way round than in the archive, and was inverted"
        notices.append(Notice(Finding.INVERTED_RATE, name, day, detail))
    return given.where(xr.DataArray(~rows, dims="asset"), 1 / given)


def _compared(book: ArchivedBook, old: xr.DataArray, new: xr.DataArray, policy: Policy) -> Plan:
    levels = AdmittedData(
        panel=new,
        are_prices=True,
        quoted=new,
        by_asset={},
        over_time={},
        repairs=NightRepairs([], [], [], {}, days_of(old)[-1]),
        out_of_step=spans_of_assets(new[:, :0]),
        announcements=None,
    )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the book gives its own
        returns = changes_on_all_dates(old, book.settings.max_gap).to_dataset(name="returns")
        return reconcile(Panels(book.settings, returns), levels, policy, days_of(new)[-1:])
