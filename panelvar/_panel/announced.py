"""One asset's announcements, laid on its sessions as they were known at the time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelvar._panel.calendars import next_sessions, sessions_after
from panelvar._series.announcement_calendar import AFTER, BEFORE, rows_of
from panelvar._types import Bools, Floats, Ints

_WEEK = 7
# A calendar says nothing of the quarters before its first row, or of a gap of over a year.
_REACH_OF_FIRST_ROW, _REACH_OF_LATER_ROWS = 84, 380


class Halves(NamedTuple):
    """Two halves of each announcement, in order of date. With a known timing they coincide."""

    first_day: Floats
    """The earliest, or the latest, date on which it may first be traded on."""
    known_from: Floats
    withdrawn_from: Floats


NO_HALVES = Halves(np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Announcements:
    """What a model may know of an asset's announcements: `due`, `reacted` and `ahead`.

    Each gives 1 for the session that first trades on an announcement, and 0 for any other. Where
    the timing is unknown, the two sessions that it may be have ½ each. All dates are days since
    1970.

    Attributes:
        days: The asset's sessions.
        date: Of each row of the calendar. The rows themselves are not point in time.
        timing: Of each row, 0 before the session, 1 after it, 2 unknown.
        known_from: The first evening on which each row counts; −inf if it always did.
        withdrawn_from: The first evening on which it no longer does; inf if there is none.
    """

    days: Ints
    date: Floats
    timing: Floats
    known_from: Floats
    withdrawn_from: Floats

    @classmethod
    def from_text(cls, calendar: str, days: Ints) -> "Announcements":
        """Parse an asset's calendar as a result keeps it, for its sessions `days`."""
        return cls(days, *np.array(rows_of(calendar), np.float64).reshape(-1, 4).T)

    @cached_property
    def due(self) -> Floats:
        """Whether an announcement is due on each day and tomorrow, as known on its eve.

        It is NaN where the calendar had run out. The eve knows of no holiday, so what was due on
        one falls to the session after it.
        """
        first_days, known, withdrawn = self.halves
        eves = np.searchsorted(self.days, first_days)[:, None] - np.arange(1, _WEEK + 1)
        half, eves = np.nonzero(eves >= 0)[0], eves[eves >= 0]
        counts = (known[half] <= self.days[eves]) & (self.days[eves] < withdrawn[half])
        counts &= first_days[half] <= next_sessions(self.days)[eves]
        due = np.where(self._is_covered, self._shares(eves[counts], len(self.days)), np.nan)
        return np.append(np.nan, due)

    @cached_property
    def reacted(self) -> Floats:
        """For each day, whether it traded on an announcement, as known on its own evening.

        Such a day was not always `due`: the row may have come that day, or a holiday before it.
        """
        first_days, known, withdrawn = self.halves
        sessions = np.searchsorted(self.days, first_days)
        evening = self.days[np.minimum(sessions, len(self.days) - 1)]
        counts = (self.days[0] <= first_days) & (first_days <= evening)
        counts &= (known <= evening) & (evening < withdrawn)
        return self._shares(sessions[counts], len(self.days))

    @property
    def at_hand(self) -> np.datetime64:
        """The date of the announcement that is due tomorrow or was on the last day, or NaT."""
        for day in (len(self.days), len(self.days) - 1):
            if day > 0 and self.due[day] > 0:
                eve = self.days[day - 1]
                counts = (self.known_from <= eve) & (eve < self.withdrawn_from)
                counts &= self.date + (self.timing != BEFORE) > eve
                return np.datetime64(int(self.date[counts].min()), "D")
        return np.datetime64("NaT", "D")

    def ahead(self, sessions: int) -> Floats:
        """`due` for the next `sessions` sessions, all as known tonight."""
        first_days, known, withdrawn = self.halves
        today = self.days[-1]
        coming = first_days[(known <= today) & (today < withdrawn) & (first_days > today)]
        if np.isnan(self.due[-1]):
            return np.full(sessions, np.nan)
        indices = np.searchsorted(sessions_after(self.days, sessions), coming)
        shares = self._shares(indices[indices < sessions], sessions)
        shares[indices.max() + 1 :] = np.nan
        return shares

    @cached_property
    def halves(self) -> Halves:
        """The rows as halves. Like the rows, they are not point in time."""
        earliest, latest = self.date + (self.timing == AFTER), self.date + (self.timing != BEFORE)
        known, withdrawn = np.tile(self.known_from, 2), np.tile(self.withdrawn_from, 2)
        first_days = np.concatenate([earliest, latest])
        order = np.argsort(first_days, kind="stable")
        return Halves(first_days[order], known[order], withdrawn[order])

    @property
    def _is_covered(self) -> Bools:
        """For each evening, whether a row that was known then lay ahead and within reach."""
        first_days, known, withdrawn = self.halves
        until = np.minimum(first_days, withdrawn)
        near = self._in_any(np.maximum(known, first_days - _REACH_OF_FIRST_ROW), until)
        far = self._in_any(np.maximum(known, first_days - _REACH_OF_LATER_ROWS), until)
        lately = np.minimum(first_days + _REACH_OF_LATER_ROWS, withdrawn)
        return near | (far & self._in_any(np.maximum(known, first_days), lately))

    def _in_any(self, starts: Floats, stops: Floats) -> Bools:
        """For each session, whether it lies in one of these spans of dates."""
        spans, size = starts < stops, len(self.days) + 1
        opened = np.bincount(np.searchsorted(self.days, starts[spans]), minlength=size)
        closed = np.bincount(np.searchsorted(self.days, stops[spans]), minlength=size)
        return np.cumsum(opened - closed)[:-1] > 0

    @staticmethod
    def _shares(sessions: Ints, size: int) -> Floats:
        """Give each of `size` sessions ½ for each half that falls on it, and 1 at most."""
        return np.minimum(np.bincount(sessions, minlength=size) / 2, 1)
