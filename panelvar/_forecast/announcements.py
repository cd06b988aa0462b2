"""Give a run its calendar of announcements, and ask a result about the one that it keeps."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files.tables.announcements import AnnouncementsLike, Calendar, read_calendar
from panelvar._models.protocol import Model
from panelvar._panel.announced import Announcements
from panelvar._panel.bridge import Results, Series, asset_names, calendars_of, map_series
from panelvar._panel.labels import Labelled, day_numbers
from panelvar._panel.outputs import Output
from panelvar._series.announcement_calendar import CALENDAR, CalendarRow, as_table, as_text, rows_of

TAKEN_AS_KNOWN, POINT_IN_TIME = "taken_as_known", "point_in_time"
_ATTRS = {"long_name": "announcements: date,timing,known_from,withdrawn_from; and so on"}
_REACTED = Output("announced", "whether the day first traded on an announcement", dtype=np.bool_)


def with_announcements(
    returns: xr.DataArray, announcements: AnnouncementsLike | None, models: Iterable[Model]
) -> xr.DataArray:
    """The returns, labelled with each asset's calendar. One from an earlier run is dropped."""
    returns = returns.drop_vars(CALENDAR, errors="ignore")
    if announcements is None:
        return returns
    names = asset_names(returns).to_numpy().ravel().tolist()
    calendar = checked_calendar(announcements, returns, names, models)
    return with_calendar(returns, [as_text(calendar.get(name, ())) for name in names])


def checked_calendar(
    announcements: AnnouncementsLike,
    labels: xr.DataArray | xr.Dataset,
    names: Sequence[str],
    models: Iterable[Model],
) -> Calendar:
    """Read the calendar, and say what of it will be passed over."""
    if labels["time"].dtype.kind != "M":
        raise InputError("announcements have dates, and these returns have only step numbers")
    calendar, known = read_calendar(announcements), set(names)
    if "asset" not in labels.coords and "asset" not in labels.dims and len(calendar) == 1:
        calendar = dict(zip(names, calendar.values(), strict=True))
    unknown = [name for name in calendar if name not in known]
    if unknown and len(unknown) == len(calendar):
        warn(
            f"the announcements name none of the assets: they have {some_of(unknown, 3)}, and the "
            f"returns have {some_of(list(names), 3)}"
        )
    elif unknown:
        warn(f"the announcements name assets that have no prices here: {some_of(unknown)}")
    if not any(model.uses_announcements for model in models):
        warn("none of these models uses announcements; pooled does")
    return calendar


def with_calendar(data: Labelled, texts: Sequence[str]) -> Labelled:
    """Attach each asset's announcements, given as text, as a coordinate."""
    like = asset_names(data)
    values = np.array(texts, np.str_).reshape(like.shape)
    return data.assign_coords({CALENDAR: (like.dims, values, _ATTRS)})


def how_known(risk: xr.Dataset) -> str:
    """The attribute `announcements`: whether any date lacked `known_from`. "" if no calendar."""
    if CALENDAR not in risk.coords:
        return ""
    rows = (row for text in risk[CALENDAR].to_numpy().ravel().tolist() for row in rows_of(text))
    return TAKEN_AS_KNOWN if any(row.known_from == -np.inf for row in rows) else POINT_IN_TIME


def announcement_days(risk: xr.Dataset) -> xr.DataArray:
    """Flag the days that first traded on an announcement, as known that evening, by asset.

    With an unknown timing, both days count. All false without a calendar. Lazy if `risk` is.
    """
    returns = risk["returns"]
    if CALENDAR not in returns.coords:
        return xr.zeros_like(returns, np.bool_).rename(_REACTED.name)
    return map_series(_reacted, returns, [_REACTED])[_REACTED.name]


def coming_announcements(risk: xr.Dataset, within: int = 14) -> pd.DataFrame:
    """List the announcements ahead, up to `within` days after the last date, soonest first.

    The columns are `asset`, `date` and `timing`.
    """
    today = day_numbers(risk["time"].to_numpy()[-1:])[0]
    names, texts = (a.to_numpy().ravel().tolist() for a in (asset_names(risk), calendars_of(risk)))
    coming = {
        name: [
            CalendarRow(row.date, row.timing)
            for row in rows_of(text)
            if row.known_from <= today < min(row.withdrawn_from, row.latest_reaction)
            and row.date <= today + within
        ]
        for name, text in zip(names, texts, strict=False)
    }
    return as_table(coming).sort_values("date", kind="stable", ignore_index=True)


def _reacted(series: Series) -> Results:
    return {_REACTED.name: Announcements.from_text(series.calendar, series.days).reacted > 0}
