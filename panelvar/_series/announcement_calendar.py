"""A calendar of announcements as a result keeps it: one text for each asset, as a coordinate.

Rows are separated by semicolons, and read `date,timing,known_from,withdrawn_from`. Empty cells at
a row's end are left out. As a label of the asset, it follows it through any selection or chunking.
"""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

CALENDAR = "announcement_calendar"
TIMINGS = ("before", "after", "unknown")
BEFORE, AFTER, UNKNOWN = range(3)


class CalendarRow(NamedTuple):
    """One announcement, which counts from `known_from` to `withdrawn_from`, in days since 1970."""

    date: float
    timing: int
    known_from: float = -math.inf
    withdrawn_from: float = math.inf

    @property
    def latest_reaction(self) -> float:
        """The date from which the first session is sure to have traded on the announcement."""
        return self.date + (self.timing != BEFORE)


def as_text(rows: Iterable[CalendarRow]) -> str:
    return ";".join(
        f"{_date(date)},{TIMINGS[timing]},{_date(known)},{_date(withdrawn)}".rstrip(",")
        for date, timing, known, withdrawn in sorted(set(rows))
    )


def rows_of(text: str) -> list[CalendarRow]:
    return [_row(line) for line in text.split(";") if line]


def as_table(calendar: Mapping[str, Iterable[CalendarRow]]) -> pd.DataFrame:
    """Return the calendar as a table, with `known_from` and `withdrawn_from` if any row has one."""
    listed = [(asset, *row) for asset, rows in calendar.items() for row in sorted(set(rows))]
    table = pd.DataFrame(listed, columns=["asset", *CalendarRow._fields])
    table["timing"] = np.array(TIMINGS)[table["timing"].to_numpy(np.int64)]
    for name in ("date", "known_from", "withdrawn_from"):
        days = table[name].to_numpy(np.float64)
        if name == "date" or np.isfinite(days).any():
            table[name] = np.where(np.isinf(days), np.nan, days).astype("M8[D]").astype("M8[ns]")
        else:
            del table[name]
    return table


@lru_cache(maxsize=32768)  # companies share their dates
def _row(line: str) -> CalendarRow:
    date, timing, known, withdrawn = [*line.split(","), "", ""][:4]
    return CalendarRow(
        _day(date), TIMINGS.index(timing), _day(known, -math.inf), _day(withdrawn, math.inf)
    )


def _day(date: str, otherwise: float = math.nan) -> float:
    return float(np.datetime64(date, "D").astype(np.int64)) if date else otherwise


@lru_cache(maxsize=32768)
def _date(day: float) -> str:
    return str(np.datetime64(int(day), "D")) if math.isfinite(day) else ""
