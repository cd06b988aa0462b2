"""A night's exchange rates, which are checked, held back and restated as any series is."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.templates import days_of
from panelvar._errors import DataWarning, InputError
from panelvar._panel.calendars import spans_of_assets
from panelvar._panel.changes import changes_on_all_dates
from panelvar._panel.labels import show_date
from panelvar._portfolio.provenance import RATES, panel_table, rates_table
from panelvar._types import Bools
from panelvar._update.admitting import AdmittedData, News
from panelvar._update.book.notices import Finding, Notice
from panelvar._update.book.panels import Panels, overlaid
from panelvar._update.book.tables import ArchivedBook
from panelvar._update.comparing import Policy
from panelvar._update.reconciling import Plan, reconcile
from panelvar._update.repairs import NightRepairs

CORRECTED_FROM = "corrected_from"
"""The attribute of the rates that has the first day whose figures still rest on a false one."""
_ROUNDING = 2e-3  # of a rate's logarithm, if it is quoted the other way with four digits
_RECENT_DAYS = 20
_LEAST_ERROR = 0.02  # likewise, of a rate that was false and not just fixed at another hour


def night_rates(
    book: ArchivedBook, news: News, time: NDArray[np.generic], notices: list[Notice]
) -> tuple[ArchivedBook, Plan | None, float]:
    """Bring the rates of a book up to the dates `time`.

    Returns:
        The book, what was found, and the first day whose figures the rates may change.
    """
    kept, table = book.levels(RATES), rates_table(book.settings, news.exchange_rates)
    archived_to, last = book.panels["time"].to_numpy()[-1], time[-1]
    if table is None:
        if kept is not None and max(ends := kept["time"].to_numpy()[-1], archived_to) < last:
            raise InputError(
                f"the book's exchange rates end on {show_date(ends)}; give those of the new days "
                "as exchange_rates= (--exchange-rates)"
            )
        return book, None, math.inf
    if kept is None:
        return book.with_tables(**{RATES: table.compute()}), None, math.inf

    given, policy = table["level"].compute(), news.policy
    given = given.assign_coords(time=given["time"].to_numpy().astype(kept["time"].dtype))
    names = list(dict.fromkeys([*kept.indexes["asset"], *given.indexes["asset"]]))
    dates = np.unique(np.concatenate([kept["time"], given["time"], [archived_to, last]]))
    old, given = (x.reindex(asset=names, time=dates) for x in (kept, given))
    # Rates that came ahead of the prices have valued nothing yet, and may be replaced.
    used = archived = old.where(old["time"] <= archived_to)
    stale_from = book.tables[RATES].attrs.get(CORRECTED_FROM, math.inf)
    if not policy.restate:
        given = _upright(used, given, notices)
        is_false = _is_false(used, given)
        used = used.where(~is_false, given)
        stale_from = min([stale_from, *days_of(used)[is_false.any(axis=0)].tolist()])
    given = given.fillna(old.where(old["time"] > archived_to))

    def compared(then: xr.DataArray, now: xr.DataArray) -> Plan:
        return _compared(book, then.sel(time=slice(archived_to)), now.sel(time=slice(last)), policy)

    # Moves are judged as the book will have them, which is from the kept rate on.
    levels, offered = (
        used.copy(data=overlaid(used.data, given.data, restate))
        for restate in (policy.restate, True)
    )
    plan = compared(used, levels)
    if not (policy.restate or offered.where(archived.notnull()).equals(archived)):
        restated = compared(archived, offered).differences.restated
        plan = replace(plan, differences=replace(plan.differences, restated=restated))
    levels = used.where(xr.DataArray(plan.is_waiting, dims="asset"), levels)
    is_quoted = levels.notnull().any("asset") | levels["time"].isin(kept["time"].to_numpy())
    table = panel_table(levels.isel(time=is_quoted.to_numpy()))
    is_new = (levels.notnull() & (levels != used))[: len(kept)]
    reached = min(days_of(levels)[is_new.any("asset").to_numpy()], default=math.inf)
    if policy.restate:
        reached = min(reached, stale_from)
    elif stale_from < math.inf:
        table.attrs[CORRECTED_FROM] = stale_from
    return book.with_tables(**{RATES: table}), plan, reached


def _logs(rates: xr.DataArray) -> pd.DataFrame:
    """Return the rates' logarithms, with a row for each day."""
    return pd.DataFrame(np.log(rates.where(rates > 0).to_numpy().T))


def _is_false(kept: xr.DataArray, given: xr.DataArray) -> Bools:
    """Say which kept rates the given ones take back to near the last rate that both agree on."""
    old, new = _logs(kept), _logs(given)
    is_disputed = abs(old - new) > _LEAST_ERROR
    agreed = old.mask(is_disputed).ffill()
    return np.asarray(is_disputed & (3 * abs(new - agreed) < abs(old - agreed))).T


def _upright(kept: xr.DataArray, given: xr.DataArray, notices: list[Notice]) -> xr.DataArray:
    """Invert the rates that are the inverse of the kept ones on all the days that they share.

    If the kept ones have lately turned over themselves, it is they that are wrong.
    """
    old, new = _logs(kept), _logs(given)
    is_shared, recent = (
        (old + new).notna(),
        old.ffill()[-_RECENT_DAYS - len(new.dropna(how="all")) :],
    )
    is_inverse = (abs(old + new) < _ROUNDING) & (abs(old - new) > 2 * _ROUNDING)
    steps = abs(recent.diff())
    has_turned = (steps > _LEAST_ERROR) & (3 * abs(recent + recent.shift()) < steps)
    rows = ((is_inverse == is_shared).all() & is_shared.any() & ~has_turned.any()).to_numpy()
    for row in np.flatnonzero(rows):
        name, day = (
            given.indexes["asset"][row],
            days_of(given)[is_shared.to_numpy()[:, row].argmax()],
        )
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
