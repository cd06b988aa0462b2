"""Read a calendar of announcements, such as earnings dates."""

from typing import TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files.cells.clocks import UTC, Clock, is_clock_name, parse_clock
from panelvar._files.cells.dates import Dates, is_date
from panelvar._files.cells.numbers import is_missing
from panelvar._files.cells.text import cells_where, in_quotes
from panelvar._files.finder import Table
from panelvar._files.options import Dialect, PathLike, checked, explains_options, option
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES, key, keys_of
from panelvar._series.announcement_calendar import (
    AFTER,
    BEFORE,
    CALENDAR,
    UNKNOWN,
    CalendarRow,
    as_table,
    rows_of,
)
from panelvar._types import Floats

AnnouncementsLike: TypeAlias = PathLike | pd.DataFrame | xr.Dataset
Calendar: TypeAlias = dict[str, list[CalendarRow]]

USUAL_CLOSE = "16:00"

_DATES = keys_of("""
    announcement_date announce_date ann_date anndats earnings_date earnings_announcement_date
    report_date reported_date reporting_date release_date event_date rdq termin
""")
_TIMINGS = keys_of("""
    timing when time_of_day announcement_time announce_time anntims earnings_time earnings_call_time
    call_time report_time release_time event_time before_after_market before_after bmo_amc amc_bmo
    session hour time uhrzeit zeit zeitpunkt heure hora
""")
_KNOWN = keys_of("known_from known_since known_on known_date known confirmed_on as_of as_of_date")
_WITHDRAWN = keys_of("withdrawn_from withdrawn_on")
_TIMING_WORDS = {
    BEFORE: """
        before bmo bto b pre pre_market pre_mkt pre_open before_open before_market before_hours
        before_market_open before_the_open before_the_bell before_bell before_market_opens am
        morning during dmh dmt during_market during_market_hours during_market_trading intraday
        time_pre_market vorbörslich 盘前 盘中
    """,
    AFTER: """
        after amc a post post_market post_mkt post_close after_close after_market after_hours
        after_market_close after_the_close after_the_bell after_bell after_market_closes pm evening
        time_after_hours nachbörslich 盘后
    """,
    UNKNOWN: """
        unknown unspecified unconfirmed tbd tba tbc tns tas not_supplied time_not_supplied
    """,
}
_TIMING_OF = {word: timing for timing, words in _TIMING_WORDS.items() for word in keys_of(words)}
# In UTC, the evening of an American market is early, and the morning of an Asian one is late.
_LATEST_EVENING, _EARLIEST_MORNING = 4 * 60, 20 * 60


@explains_options
def read_announcements(
    source: AnnouncementsLike,
    *,
    close: str = USUAL_CLOSE,
    **options: Unpack[Dialect],
) -> pd.DataFrame:
    """Read the dates on which companies announce, for `announcements=`.

    The table needs columns for the asset and the date. `timing` may hold words such as BMO, AMC,
    pre and post, or a clock time, which may also stand in the date. `known_from` and
    `withdrawn_from` give the first evening on which a row counts, and on which it no longer does.

    Args:
        source: A CSV, Excel or Parquet file, or a DataFrame. Or a result, to get the calendar
            that it keeps.
        close: The local time from which an announcement comes after the session.

    Returns:
        A row an announcement: `asset`, `date`, and `timing`, which is `before` (or during) the
        session, `after` it, or `unknown`. Also `known_from` and `withdrawn_from`, if any has one.

    Raises:
        InputError: A column is lacking, a row has no asset or an unreadable timing, or a time in
            UTC needs the market's `timezone`.

    Warns:
        DataWarning: A row has no date yet, and is left out.

    Examples:
        >>> rows = {"Ticker": ["A", "B"], "Date": "2024-05-02", "Time": ["BMO", "4:05 PM"]}
        >>> read_announcements(pd.DataFrame(rows))
          asset       date  timing
        0     A 2024-05-02  before
        1     B 2024-05-02   after
    """
    return as_table(read_calendar(source, checked(options, Dialect), close))


def read_calendar(
    source: AnnouncementsLike, dialect: Dialect | None = None, close: str = USUAL_CLOSE
) -> Calendar:
    """Return each asset's announcements, from a table or from a result that keeps them."""
    if isinstance(source, xr.Dataset):
        return _kept_in(source)
    dialect = dialect or Dialect()
    table = read_table(source, dialect, what="announcements", expect=(*_DATES, *_TIMINGS, *_KNOWN))
    of_assets = table.require("the assets", *ASSET_NAMES)
    known, withdrawn = table.find(*_KNOWN), table.find(*_WITHDRAWN)
    plain = (name for name in DATE_NAMES if name not in _KNOWN)
    dated = table.find(*_DATES)
    dated = table.require("the dates", *plain) if dated is None else dated
    timed = table.find(*_TIMINGS)
    if timed is None or timed == dated:
        timed = _column_of_timings(table, but=(of_assets, dated))
    _leave_out_undated(table, dated, timed, of_assets)
    assets = table.text(of_assets)
    table.refuse(assets == "", "the asset is missing")
    since, until = _days(table, known, -np.inf), _days(table, withdrawn, np.inf)
    table.refuse(until < since, "the row is withdrawn before it is known")
    if timed is not None and cells_where(table.text(timed), is_date).all():
        dated, timed = timed, None  # the whole moment, beside a column of its date
    moments = table.moments(dated, timed)
    days, timings = moments.days.astype(float), _timings(table, timed, moments, close)
    calendar: Calendar = {}
    columns = (assets.tolist(), days.tolist(), timings, since.tolist(), until.tolist())
    for asset, *cells in zip(*columns, strict=True):
        calendar.setdefault(asset, []).append(CalendarRow(*cells))
    return {asset: _each_once(rows) for asset, rows in calendar.items()}


def _kept_in(risk: xr.Dataset) -> Calendar:
    if CALENDAR not in risk.coords:
        raise InputError("this result was made without announcements, and keeps no calendar")
    texts = risk[CALENDAR]
    names = risk[texts.dims[0] if texts.dims else "asset"].to_numpy().astype(str).ravel().tolist()
    listed = zip(names, texts.to_numpy().ravel().tolist(), strict=True)
    return {name: rows_of(text) for name, text in listed if text}


def _days(table: Table, column: int | None, otherwise: float) -> Floats:
    if column is None:
        return np.full(len(table), otherwise)
    return np.nan_to_num(table.days(column), nan=otherwise)


def _leave_out_undated(table: Table, dated: int, timed: int | None, of_assets: int) -> None:
    """Take out the rows of the companies that have not set a date yet."""
    cells, markers = table.text(dated), table.page.dialect.get("missing", ())

    def is_open(cell: str) -> bool:
        return is_missing(cell) or cell in markers or _TIMING_OF.get(key(cell)) == UNKNOWN

    undated = cells_where(cells, is_open)
    if timed is not None:
        is_lost = (cells == "") & ~cells_where(table.text(timed), is_open)
        table.refuse(is_lost, "the date is missing beside a timing; write TBD if it is not set")
    if undated.all():
        table.refuse(undated, "the date is missing")
    elif undated.any():
        names = some_of(list(dict.fromkeys(table.text(of_assets)[undated].tolist())))
        warn(f"{table.source}: rows that have no date are left out: {names}")
        table.keep(~undated)


def _column_of_timings(table: Table, but: tuple[int, ...]) -> int | None:
    """Return a column of times with a zone in its header, or one that says BMO, AMC and so on."""
    for column in (column for column in range(len(table.names)) if column not in but):
        words = {key(cell) for cell in np.unique(table.text(column)) if not is_missing(cell)}
        are_timings = words <= _TIMING_OF.keys() and any(len(word) > 1 for word in words)
        if are_timings or is_clock_name(table.names[column]):
            return column
    return None


def _timings(table: Table, timed: int | None, moments: Dates, close: str) -> list[int]:
    """Return each row's timing, from a word, or from its time in the market against the `close`."""
    closing = parse_clock(str(close))
    if closing is None:
        raise InputError(f"close must be a time of day, such as 17:30; got {close!r}")
    cells = [""] * len(table) if timed is None else table.text(timed).tolist()
    markers = table.page.dialect.get("missing", ())
    words = {cell: _TIMING_OF.get(key(cell)) for cell in dict.fromkeys(cells)}
    for cell, timing in words.items():
        if timing is None and not (is_missing(cell) or cell in markers or parse_clock(cell)):
            raise InputError(
                f"{table.where(cells.index(cell))}: the timing {in_quotes(cell)} is not "
                "understood; write before, after, unknown, or a time such as 16:05"
            )
    timings = []
    for row, (cell, clock) in enumerate(zip(cells, moments.clock_of_each(), strict=True)):
        timing = words[cell]
        if clock and clock.zone == UTC and not _is_same_day(timing, clock):
            raise InputError(
                f"{table.where(row)}: a time in UTC does not say which session it comes before; "
                f"give the market's {option('timezone')}"
            )
        if clock == Clock(0):  # the date came as the market's midnight
            clock = parse_clock(cell)
        if timing is None and clock and clock.minutes:  # programs write midnight for no time
            timing = AFTER if clock.minutes >= closing.minutes else BEFORE
        timings.append(UNKNOWN if timing is None else timing)
    return timings


def _is_same_day(timing: int | None, in_utc: Clock) -> bool:
    """Whether a word for the timing shows that a moment has the same date in its market."""
    may_be_day_before = timing != BEFORE and in_utc.minutes < _LATEST_EVENING
    may_be_day_after = timing != AFTER and in_utc.minutes >= _EARLIEST_MORNING
    return timing is not None and not may_be_day_before and not may_be_day_after


def _each_once(rows: list[CalendarRow]) -> list[CalendarRow]:
    """Keep the earliest known of the rows that repeat an announcement, as stacked snapshots do."""
    first = {(row.date, row.timing, row.withdrawn_from): row for row in sorted(rows, reverse=True)}
    return sorted(first.values())
