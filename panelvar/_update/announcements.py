"""Take a newer calendar into an archive, so that no evening that is archived learns of it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._forecast.announcements import checked_calendar, how_known, with_calendar
from panelvar._forecast.settings import ANNOUNCEMENTS_ATTR, Settings
from panelvar._panel.bridge import asset_names, calendars_of
from panelvar._panel.labels import day_numbers
from panelvar._series.announcement_calendar import CALENDAR, CalendarRow, as_text, rows_of


@dataclass(frozen=True)
class _Night:
    archived_to: int
    tonight: int
    """The last new date, or without one the day after the archive's last."""
    calendar_from: float
    """The newer calendar's first date. Many list only what is still to come."""

    def would_list(self, row: CalendarRow) -> bool:
        """Whether the newer calendar would have this open row, if it still stood."""
        is_open = row.latest_reaction > self.archived_to
        return is_open and (row.date >= self.calendar_from or row.date > self.tonight)


def with_newer_calendar(
    updated: xr.Dataset,
    old: xr.Dataset,
    announcements: AnnouncementsLike | None,
    settings: Settings,
) -> xr.Dataset:
    """The template `updated`, with the calendar of `old` and what `announcements` change in it.

    An asset that they do not name keeps its rows. A new listing has no past to protect.
    """
    if announcements is None:
        return updated
    names = asset_names(updated).to_numpy().tolist()
    newer = checked_calendar(announcements, updated, names, settings.models)
    archived_to, last = (int(day_numbers(d["time"].to_numpy()[-1:])[0]) for d in (old, updated))
    first = min((row.date for rows in newer.values() for row in rows), default=math.inf)
    night = _Night(archived_to, max(last, archived_to + 1), first)
    texts = [
        as_text(_merged(rows_of(text), newer[name], night)) if name in newer else text
        for name, text in zip(names, _texts(old), strict=False)
    ]
    texts += [as_text(newer.get(name, ())) for name in names[len(texts) :]]
    updated = with_calendar(updated, texts)
    return updated.assign_attrs({ANNOUNCEMENTS_ATTR: how_known(updated)})


def changed_rows(old: xr.Dataset, updated: xr.Dataset) -> int:
    """How many rows of the calendar an update adds or withdraws."""
    if CALENDAR not in updated.coords:
        return 0
    before, after = _texts(old), _texts(updated)
    before += [""] * (len(after) - len(before))
    pairs = zip(before, after, strict=True)
    return sum(len({*rows_of(new)} - {*rows_of(text)}) for text, new in pairs if new != text)


def _texts(labels: xr.Dataset) -> list[str]:
    return list(np.broadcast_to(calendars_of(labels), labels.sizes["asset"]).tolist())


def _merged(
    archived: list[CalendarRow], newer: list[CalendarRow], night: _Night
) -> Iterable[CalendarRow]:
    """A row's own stamps are kept, as far as they lie after the archive."""
    soonest = night.archived_to + 1
    standing = {row[:2]: row for row in newer if row.withdrawn_from > soonest}
    dropped = {row[:2] for row in newer} - standing.keys()
    for row in archived:
        if row.withdrawn_from <= soonest:
            yield row
        elif (same := standing.pop(row[:2], None)) is not None:
            yield row._replace(withdrawn_from=min(row.withdrawn_from, same.withdrawn_from))
        elif row[:2] in dropped:
            yield row._replace(withdrawn_from=max(soonest, row.known_from))
        elif night.would_list(row):
            until = max(night.tonight, row.known_from)
            yield row._replace(withdrawn_from=min(row.withdrawn_from, until))
        else:
            yield row
    for row in standing.values():
        known = night.tonight if row.known_from == -math.inf else max(row.known_from, soonest)
        if known < row.withdrawn_from:
            yield row._replace(known_from=known)
