"""Cells to dates. The order of day and month is settled for a column as a whole."""

import datetime as dt
import itertools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._files.cells.clocks import (
    CLOCK,
    DAY,
    UTC,
    ZONE_NAMES,
    Clock,
    clock_of,
    in_market,
    is_clock_name,
    parse_clock,
    shifted_by_a_day,
    zone_in,
    zone_named,
)
from panelvar._files.cells.text import Column, clean_text, distinct, in_quotes, labels, show
from panelvar._files.options import DATE_ORDERS, Dialect, fallback, option, stated
from panelvar._files.size_limits import batches
from panelvar._files.vocabulary import is_weekday, key, month_number

NO_DATE = np.iinfo(np.int32).min
"""In place of a day number, where a cell is empty or no date."""

_FIRST_YEAR, _LAST_YEAR, _CENTURY_PIVOT = 1700, 2200, 50
_EPOCH = dt.date(1970, 1, 1).toordinal()
_SERIAL_OF_1970 = 25569
ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ISO = re.compile(r"(1[789]|2[01])\d\d-\d\d-\d\d")
_PLAIN_NUMBER = re.compile(r"[-+]?[\d,]*\.?\d*([eE][-+]?\d+)?")
_PACKED = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d(\.0)?")
_FILLERS = frozenset(
    ["st", "nd", "rd", "th", "of", "de", "er", "at", "г", "feira", *"年月日년월일"]
)


class AmbiguousDates(InputError):
    """Every date of a file can be read in more than one order."""


class _Readings(NamedTuple):
    """The ways in which one cell can be read as a date, and its time of day."""

    readings: dict[str, int]
    """The day since 1970, for each order in which the cell makes a date."""
    settled: bool = False
    """Whether the spelling leaves no doubt of the order."""
    clock: Clock | None = None
    named_month: bool = False


class Timing(NamedTuple):
    """What stands beside a column of dates, and makes moments of them."""

    clocks: Column | None = None
    """Times of day, for the dates that have none. A cell that is no time counts as empty."""
    zones: Column | None = None
    """Zones, for the times that have none."""
    zone: str = ""
    """The zone that a header names."""


@dataclass
class Dates:
    """A column as dates, the order of day and month that was chosen, and its times of day."""

    days: Any
    """Days since 1970 for each row, or NO_DATE."""
    order: str | None = None
    clocks: Sequence[Clock | None] = (None,)
    """The times of day, without a zone once they are the market's. None stands for a bare date."""
    codes: Any = None
    """For each row, its index into `clocks`."""

    @property
    def has_times(self) -> bool:
        """Whether the time of day varies."""
        return len({clock.minutes for clock in self.clocks if clock}) > 1

    def clock_of_each(self) -> list[Clock | None]:
        if self.codes is None:
            return [None] * len(self.days)
        return [self.clocks[code] for code in self.codes.tolist()]


def is_date(cell: str) -> bool:
    """Whether a cell is spelled as a date, which of plain numbers only 20240131 is."""
    if len(cell) < 6 or _PLAIN_NUMBER.fullmatch(cell):
        return _PACKED.fullmatch(cell) is not None
    return _ISO.fullmatch(cell) is not None or parts_of_date(cell) is not None


def could_be_date(cell: str) -> bool:
    """Whether a cell is a date, a spreadsheet's serial number, or seconds since 1970."""
    return parts_of_date(cell) is not None or re.fullmatch(r"-?\d{3,17}00", cell) is not None


def timing_columns(
    headers: Mapping[int, str], sample: Callable[[int], Sequence[str]]
) -> tuple[int | None, int | None]:
    """Return the column of times of day and that of zones, or None for each that a table lacks."""
    named = (column for column, header in headers.items() if is_clock_name(header))
    clocks = next((column for column in named if any(map(parse_clock, sample(column)))), None)
    zones = next((column for column, header in headers.items() if key(header) in ZONE_NAMES), None)
    return clocks, zones


def timing_of(
    columns: Sequence[Column] | Mapping[int, Column],
    header: Callable[[int], str],
    dates: int,
    clocks: int | None,
    zones: int | None,
) -> Timing:
    """Gather the `Timing` of a table's column `dates`, given the numbers of the other two."""
    zone = zone_in(header(dates))
    if clocks is not None:
        zone = zone_in(header(clocks)) or zone
    of_clocks, of_zones = (
        None if number is None else columns[number] for number in (clocks, zones)
    )
    return Timing(of_clocks, of_zones, zone)


def parse_dates(
    column: Column, dialect: Dialect, where: Callable[[int], str], timing: Timing | None = None
) -> Dates:
    """Read a column as the dates of the market, in days since 1970. `where(row)` names a cell.

    Without the option `timezone`, a moment keeps the date that is written.
    """
    timing = timing or Timing()
    if timing.clocks is None and (days := _plain_days(column)) is not None:
        return Dates(days)
    uniques, codes = distinct(column)
    cells = [show(cell) for cell in uniques.to_pylist()]
    parts = _around_1970(cells) or [parts_of_date(cell) for cell in cells]
    if dialect.get("date_order") is None and _are_months(cells):
        first = next(index for index, cell in enumerate(cells) if cell[:1].isdigit())
        raise InputError(
            f"{where(int(np.argmax(codes == first)))} {not_daily('monthly', cells[first])}"
        )

    def name(index: int) -> str:
        return f"{where(int(np.argmax(codes == index)))}: the date {in_quotes(cells[index])}"

    dated = {index: part for index, part in enumerate(parts) if part}
    try:
        order = _order(dated, stated(dialect.get("date_order")), name)
    except InputError:
        if not (assumed := fallback(dialect.get("date_order"))):
            raise
        order = _order(dated, assumed, name)
    days = np.full(len(cells), NO_DATE, np.int32)
    for index, part in dated.items():
        is_settled = part.settled
        days[index] = (
            next(iter(part.readings.values())) if is_settled else part.readings[str(order)]
        )
    written = Dates(days, order, [part and part.clock for part in parts], codes)
    if timing.clocks is None and not any(written.clocks):
        return Dates(days.take(codes), order)
    moments = _with_timing(written, timing)

    def name_of_moment(index: int) -> str:
        row = int(np.argmax(moments.codes == index))
        return f"{where(row)}: the date {in_quotes(cells[codes[row]])}"

    _move_to_market(moments, dialect, name_of_moment)
    return Dates(moments.days.take(moments.codes), order, moments.clocks, moments.codes)


def _with_timing(dates: Dates, timing: Timing) -> Dates:
    """Join the different cells of a column to their times and zones.

    Here and in the result, `days` has an entry for each of the `clocks`, not for each row.
    """
    nothing = [""], np.zeros(len(dates.codes), np.int64)
    times, of_times = nothing if timing.clocks is None else labels(timing.clocks)
    zones, of_zones = nothing if timing.zones is None else labels(timing.zones)
    shape = len(dates.days), len(times), len(zones)
    codes, different = pd.factorize(np.ravel_multi_index((dates.codes, of_times, of_zones), shape))
    indices = np.unravel_index(different, shape)
    clocks = []
    for date, time, zone in zip(*(index.tolist() for index in indices), strict=True):
        own, beside = dates.clocks[date], parse_clock(times[time])
        clock = own or beside
        if own and beside and not own.minutes:  # midnight is what programs write for no time
            clock = Clock(beside.minutes, beside.zone or (own.zone if own.zone != UTC else ""))
        if clock and clock.minutes and not clock.zone:
            clock = Clock(clock.minutes, zone_named(zones[zone]) or timing.zone)
        clocks.append(None if dates.days[date] == NO_DATE else clock)
    return Dates(dates.days[indices[0]], dates.order, clocks, codes)


def _move_to_market(moments: Dates, dialect: Dialect, name: Callable[[int], str]) -> None:
    """Give each of the different moments its date and time in the market, in place."""
    given, days, clocks = dialect.get("timezone"), moments.days, list(moments.clocks)
    timezone = stated(given) or fallback(given)
    in_utc = {
        index: clock.minutes for index, clock in enumerate(clocks) if clock and clock.zone == UTC
    }
    indices = list(in_utc)
    shifted = [indices[n] for n in shifted_by_a_day(days[indices], list(in_utc.values()))]
    if shifted and timezone is None:
        raise InputError(
            f"{name(shifted[0])} falls on a weekend in UTC, so the trading dates may be a day off. "
            f"Name the market's time zone with {option('timezone')}, such as Asia/Tokyo, or UTC to "
            "keep these dates"
        )
    # Midnight in UTC is a bare date, unless the week shows it to be an American evening.
    are_evenings = any(in_utc[index] == 0 for index in shifted)
    for index, clock in enumerate(clocks):
        if clock is None:
            continue
        is_bare = clock == Clock(0, UTC) and not are_evenings
        # So is any midnight, if the zone was named for another file.
        is_bare |= clock.minutes == 0 and clock.zone != UTC and stated(given) is None
        if is_bare:
            clocks[index] = None
        elif timezone is not None:
            local = in_market(int(days[index]), clock, timezone)
            if local is None:
                raise InputError(
                    f"{name(index)} has the zone {clock.zone!r}, which is not that of {timezone} "
                    "and has no one meaning. Write it as an offset, such as +08:00"
                )
            days[index], clocks[index] = local[0], Clock(local[1])
    moments.clocks = clocks


def as_datetimes(days: Any) -> NDArray[np.datetime64]:
    """Return days since 1970 as the time stamps of xarray. NaN becomes NaT."""
    return np.asarray(days).astype("M8[D]").astype("M8[ns]")


def show_day(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def _are_months(cells: list[str]) -> bool:
    """Whether a column holds months, written as 201001.

    201001 could be 1 October 2020, but trading days would not all stop at the 12th.
    """
    numbers = [cell.strip() for cell in cells if cell.strip().isdigit()]
    return len(numbers) > 10 and all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[012])", n) for n in numbers
    )


def _around_1970(cells: list[str]) -> list[_Readings | None]:
    """Read a column of small or negative counts of seconds, or return [] if it is none.

    They are known by being whole minutes, and days apart.
    """
    stamps = {cell: int(cell) for cell in cells if re.fullmatch(r"\s*-?[0-9]{1,19}\s*", cell)}
    ordered = sorted(set(stamps.values()))
    if len(ordered) < max(2, len(cells) / 2):
        return []
    step = min(later - earlier for earlier, later in itertools.pairwise(ordered))
    for per_minute in (60 * 10**9, 60 * 10**6, 60_000, 60):
        if step >= 1200 * per_minute and not any(stamp % per_minute for stamp in ordered):
            if not -1e8 < ordered[0] / per_minute < 2e6 or ordered[-1] / per_minute > 1e8:
                return []
            times = {cell: divmod(stamp // per_minute, DAY) for cell, stamp in stamps.items()}
            known = {
                cell: _Readings({"ymd": day}, True, Clock(minute, UTC))
                for cell, (day, minute) in times.items()
            }
            return [known.get(cell) or parts_of_date(cell) for cell in cells]
    return []


def _plain_days(column: Column) -> Any:
    """Quickly read a full column of dates like 2024-01-31, or of midnights. Else return None."""
    if column.null_count or not len(column):
        return None
    if column.type == pa.string():
        if pc.min_max(pc.binary_length(column)).as_py() != {"min": 10, "max": 10}:
            return None
        if not _ISO.fullmatch(column[0].as_py()):
            return None
    elif pa.types.is_timestamp(column.type) and column.type.tz is None:
        a_day = np.timedelta64(1, "D") // np.timedelta64(1, column.type.unit)
        days = np.empty(len(column), np.int32)
        for batch in batches(len(column)):
            ticks = column[batch].to_numpy().view(np.int64)
            if ((whole := ticks // a_day) * a_day != ticks).any():
                return None
            days[batch] = whole.clip(NO_DATE, -NO_DATE - 1)
        column = pa.chunked_array([days])
    elif column.type != pa.date32():
        return None
    try:
        days = column.cast(pa.date32()).cast(pa.int32()).to_numpy()
    except pa.ArrowInvalid:
        return None
    first, last = (dt.date(year, 1, 1).toordinal() - _EPOCH for year in (_FIRST_YEAR, _LAST_YEAR))
    return days if first <= days.min() and days.max() < last else None


@lru_cache(maxsize=32768)
def parts_of_date(cell: str) -> _Readings | None:
    """Return the ways to read a cell as a date, or None if there is none."""
    if not 5 <= len(cell) <= 80:
        return None
    text = unicodedata.normalize("NFKC", clean_text(cell))
    if re.fullmatch(r"(19|20)([,. '])\d{3}\2\d{3}", text):  # 20240131, formatted as a number
        text = re.sub(r"\D", "", text)
    if re.fullmatch(r"-?\d+([.,]\d+)?([eE]\+?\d\d?)?", text, re.ASCII):
        return _of_number(text)
    text = re.sub(r"^(\d{8})[T ](\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4", text)
    text = re.sub(r"^(\S{8,10}) (\d\d?)\.(\d\d)(\.\d\d)?(?![\d.])", r"\1 \2:\3", text)
    clock = CLOCK.search(text)
    if clock:
        text = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    calendar = _of_number(text) if re.fullmatch(r"[0-9]{8}", text) else _of_words(text)
    return calendar._replace(clock=clock_of(clock)) if calendar and clock else calendar


def _of_number(text: str) -> _Readings | None:
    """Read digits as a packed date, a spreadsheet's serial number, or a time since 1970."""
    number = float(text.replace(",", "."))
    digits = re.sub(r"[.,]0+$", "", text)
    if digits.isdigit() and len(digits) in (12, 14) and (day := _of_number(digits[:8])):
        return day._replace(clock=Clock(60 * int(digits[8:10]) + int(digits[10:12])))
    if digits.isdigit() and len(digits) in (6, 7, 8):
        digits = digits.zfill(8 if len(digits) > 6 else 6)
        if len(digits) == 8 and (parts := _of_words(f"{digits[:4]} {digits[4:6]} {digits[6:]}")):
            return parts if digits[:2] in ("18", "19", "20") else None
        return _of_words(f"{digits[:2]} {digits[2:4]} {digits[4:]}")
    if 10_000 <= number < 80_000:
        minutes = min(round(number % 1 * DAY), DAY - 1)
        clock = Clock(minutes) if minutes else None
        return _Readings({"ymd": int(number) - _SERIAL_OF_1970}, True, clock)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 <= number / per_second < 5e9:
            days, minutes = divmod(int(number / per_second / 60), DAY)
            return _Readings({"ymd": days}, True, Clock(minutes, UTC))
    return None


def _of_words(text: str) -> _Readings | None:
    """Read a day, a month and a year, in each order in which they make a date."""
    text = re.sub(r"\(\w{1,3}\)$", "", text)  # a weekday, as East Asian sheets add it
    if not re.fullmatch(r"[\w\s,./'-]+", text):
        return None
    tokens = [t for t in re.findall(r"[0-9]+|[^\W0-9_]+", text) if t.lower() not in _FILLERS]
    if len(tokens) == 4 and (weekdays := [token for token in tokens if is_weekday(token)]):
        tokens.remove(weekdays[0])
    words = [token for token in tokens if not (token.isascii() and token.isdigit())]
    if len(tokens) != 3 or len(words) > 1:
        return None
    readings: dict[str, int] = {}
    for order in DATE_ORDERS:
        year, month, day = (tokens[order.index(part)] for part in "ymd")
        if words == [month]:
            month = str(month_number(month) or 0)
        elif words:
            continue
        if (number := _day_number(year, month, day)) is not None:
            readings[order] = number
    if not readings:
        return None
    short_year = all(len(token) < 4 for token in tokens if token not in words)
    settled = len(tokens[0]) == 4 or (bool(words) and (not short_year or tokens[0] in words))
    return _Readings(readings, settled, named_month=bool(words))


def _day_number(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    number = int(year)
    if len(year) == 2:
        number += 2000 if number < _CENTURY_PIVOT else 1900
    try:
        date = dt.date(number, int(month), int(day))
    except ValueError:
        return None
    return date.toordinal() - _EPOCH if _FIRST_YEAR <= number < _LAST_YEAR else None


def _order(
    dated: dict[int, _Readings], given: str | None, name: Callable[[int], str]
) -> str | None:
    """Choose the order of day, month and year that fits every cell, or refuse the column.

    Returns None if each cell's spelling settles it.
    """
    open_ = {index: part for index, part in dated.items() if not part.settled}
    if not open_:
        return None
    fitting: dict[str, list[int]] = {
        o: [p.readings[o] for p in open_.values() if o in p.readings] for o in DATE_ORDERS
    }
    best = given or max(fitting, key=lambda order: len(fitting[order]))
    for index, part in open_.items():
        if best not in part.readings:
            whose = "as was asked" if given else "as the others are"
            raise InputError(f"{name(index)} cannot be read {ORDER_NAMES[best]}, {whose}")
    _refuse_half_converted(dated, open_, best, name)
    orders = [best] if given else [o for o, days in fitting.items() if len(days) == len(open_)]
    if "ymd" in orders and len(orders) > 1:
        # Taking days for years scatters a month of dates over decades.
        spans = {order: max(fitting[order]) - min(fitting[order]) for order in orders}
        others = min(span for order, span in spans.items() if order != "ymd")
        if spans["ymd"] > max(others, 364):
            orders.remove("ymd")
        elif others > max(10 * spans["ymd"], 364):
            orders = ["ymd"]
        elif all(part.named_month for part in open_.values()):
            orders.remove("ymd")
    if any(fitting[order] != fitting[orders[0]] for order in orders):
        index = next(p for p, part in open_.items() if len({part.readings[o] for o in orders}) > 1)
        ways = " or ".join(
            f"{ORDER_NAMES[o]} ({show_day(open_[index].readings[o])})" for o in orders
        )
        raise AmbiguousDates(
            f"{name(index)} is ambiguous, as all the dates are: it can be read {ways}. "
            f"Choose with {option('date_order', *orders)}"
        )
    return orders[0]


def _refuse_half_converted(
    dated: dict[int, _Readings], open_: dict[int, _Readings], order: str, name: Callable[[int], str]
) -> None:
    """Refuse a column in which only the days up to the 12th became date cells.

    A spreadsheet of another country swaps day and month where it can, and leaves the rest.
    """
    settled = {index: part for index, part in dated.items() if part.settled}
    if not settled or any({"dmy", "mdy"} <= part.readings.keys() for part in open_.values()):
        return
    dates = [dt.date.fromordinal(_EPOCH + min(p.readings.values())) for p in settled.values()]
    if any(date.day > 12 for date in dates):
        return
    days = {
        index: p.readings[order] if index in open_ else min(p.readings.values())
        for index, p in dated.items()
    }
    steps = np.diff(list(days.values()))
    if np.abs(steps).max() > 20:
        raise InputError(
            f"{name(next(iter(open_)))} is text, while those up to the 12th of a month are date "
            "cells: a spreadsheet has probably swapped their day and month. Use the original file"
        )


def not_daily(period: str, cell: str) -> str:
    """Return the end of a message for a file of monthly, quarterly or yearly data."""
    return (
        f"seems to hold {period} data: {in_quotes(cell)} is not a date with a day, month and year. "
        "Daily data are needed"
    )
