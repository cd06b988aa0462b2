"""The first day that a run forecasts. It is kept as text, as a result records it."""

import datetime
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._panel.labels import show_date

Start: TypeAlias = str | datetime.date | np.datetime64 | int | None


def start_as_text(start: Start) -> str | None:
    """Check what a user passed, as far as that can be done without the data."""
    if start is None:
        return None
    is_date = isinstance(start, datetime.date | np.datetime64) and not pd.isna(start)
    text = show_date(pd.Timestamp(start)) if is_date else str(start).strip()
    if not text.isdecimal():
        _date(text)
    return text


def start_position(start: str | None, time: NDArray[Any]) -> int:
    """Where the first day from `start` on lies on the time axis."""
    if start is None:
        return 0
    if time.dtype.kind == "M":
        return int(np.searchsorted(time.astype("datetime64[D]"), _date(start)))
    if not start.isdecimal():
        raise InputError(f"start must be a whole number, as time is here; got {start!r}")
    return int(np.searchsorted(time, int(start)))


def check_start(start: str | None, time: NDArray[Any]) -> None:
    if start_position(start, time) == len(time):
        raise InputError(f"start is {start}, but the last return is of {show_date(time[-1])}")


def _date(text: str) -> np.datetime64:
    """The year comes first, since 03/04/2020 could be either of two days."""
    date = pd.to_datetime(text, format="ISO8601", errors="coerce") if text[:4].isdecimal() else None
    if date is None or pd.isna(date):
        raise InputError(f"start must be a date such as 2024-01-02, or a year; got {text!r}")
    return np.datetime64(date.date())
