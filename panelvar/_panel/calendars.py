"""An asset's own trading week, and the dates that are out of step with a universe."""

import datetime

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import some_of
from panelvar._panel.labels import day_numbers, show_date
from panelvar._types import Bools, Ints

_WEEKS, _WEEKENDS_NEEDED = 8, 3
_SATURDAY = 5
_STEP_IN_USUAL_WEEK = np.array([1, 1, 1, 1, 3, 2, 1])
_OPEN_IN_USUAL_WEEK = (np.arange(7)[:, np.newaxis] + np.arange(1, 8)) % 7 < _SATURDAY
_DATES_OF_A_MARKET, _ASSETS_OF_A_MARKET = 10, 3


def next_sessions(days: Ints, first: int = 0) -> Ints:
    """For each of an asset's `days` from index `first` on, the next day it is due to trade.

    Each is as known on that day, from the weekdays on which the asset has lately traded.
    """
    if first:
        before = min(first, 7 * _WEEKS)
        return next_sessions(days[first - before :])[before:]
    weekdays = _weekday(days)
    if not len(days) or weekdays.max() < _SATURDAY:
        return np.asarray(days + _STEP_IN_USUAL_WEEK[weekdays])
    return np.asarray(days + 1 + _open_in_week_ahead(days).argmax(axis=1))


def sessions_after(days: Ints, count: int) -> Ints:
    """The next `count` days on which an asset with these days is due to trade."""
    ahead = 1 + np.flatnonzero(_open_in_week_ahead(days[-7 * _WEEKS :])[-1])
    weeks, index = np.divmod(np.arange(count), len(ahead))
    return np.asarray(days[-1] + 7 * weeks + ahead[index])


def weeks_ahead(days: Ints, first: int = 0) -> Bools:
    """Flag the sessions expected in the week after each day from `first` on, over (day, 7)."""
    before = min(first, 7 * _WEEKS)
    days = days[first - before :]
    weekdays = _weekday(days)
    if not len(days) or weekdays.max() < _SATURDAY:
        return _OPEN_IN_USUAL_WEEK.take(weekdays[before:], axis=0)
    return _open_in_week_ahead(days)[before:]


def _open_in_week_ahead(days: Ints) -> Bools:
    """Flag the expected sessions in the week after each day, over (day, 7).

    The week is Monday to Friday, unless the asset has lately traded at weekends.
    """
    origin = days[0] - 7 * _WEEKS
    traded = np.zeros(days[-1] + 1 - origin, np.int8)
    traded[days - origin] = 1
    ahead = days[:, np.newaxis] + np.arange(1, 8)
    times = np.sum([traded[ahead - 7 * week - origin] for week in range(1, _WEEKS + 1)], axis=0)
    weekend = is_weekend(ahead)
    own = np.where(weekend, times >= _WEEKENDS_NEEDED, times > 0)
    return np.where((own & weekend).any(axis=1, keepdims=True), own, ~weekend)


def is_weekend(days: Ints) -> Bools:
    return _weekday(days) >= _SATURDAY


def _weekday(days: Ints) -> Ints:
    shifted = days + 3  # 1970 began on a Thursday
    return shifted - 7 * (shifted // 7)  # NumPy's % is far slower


def dates_in_step(panel: xr.DataArray, max_gap: int, archived: pd.Series | None = None) -> int:
    """How many of the panel's dates come before the first that is out of step.

    Such a date leaps ahead of all earlier ones, and leaves most of the universe behind.
    `archived` has the last day of each asset that an archive holds, by name.
    """
    days = day_numbers(panel["time"].to_numpy())
    archived = pd.Series([], dtype=np.int64) if archived is None else archived
    front = int(archived.to_numpy().max() if len(archived) else days[0])
    if panel["time"].dtype.kind != "M" or "asset" not in panel.dims or days[-1] <= front:
        return len(days)
    later = int(days.searchsorted(front, "right"))
    rest = panel.isel(time=slice(later, None)).notnull()
    indices = later + np.flatnonzero(rest.any([dim for dim in rest.dims if dim != "time"]))
    after = days[indices]  # an empty row bridges no leap
    before = np.append(front, after)[:-1]
    leaps, latest = _leaps(np.append(front, after)), _latest_day()
    # Where many dates follow one another a market is trading, whatever came before.
    settled = leaps[np.diff(leaps, append=len(after)) >= _DATES_OF_A_MARKET].max(initial=-1)

    def is_stray(leap: int) -> bool:
        start, end = int(before[leap]), int(after[leap])
        if start <= latest < end:
            return bool(leap > settled or end - start > max_gap)
        return leap > settled and _leaves_most_behind(panel, archived, start, end, max_gap)

    first = next(filter(is_stray, leaps.tolist()), len(after))
    count = int(np.append(indices, len(days))[first])
    # Even an empty row would end every asset, if it lay far enough ahead.
    empty = np.arange(max(days.searchsorted(np.append(front, after)[first], "right"), 1), count)
    return int(np.append(empty[days[empty] - days[empty - 1] > max_gap], count)[0])


def ends_in_step(panel: xr.DataArray) -> bool:
    """Whether the last dates of a lazy panel's first chunk show that no date is out of step.

    That is the usual case, and spares a pass over the whole panel.
    """
    days = day_numbers(panel["time"].to_numpy()[-_DATES_OF_A_MARKET:])
    if len(days) < _DATES_OF_A_MARKET or days[-1] > _latest_day() or len(_leaps(days)):
        return False
    values = panel.data.blocks[0][:, -len(days) :].compute(scheduler="synchronous")
    return not np.isnan(values).all(axis=0).any()


def _leaps(days: Ints) -> Ints:
    """The index of each day after which two weekdays or more are skipped."""
    skipped = np.busday_count((days[:-1] + 1).astype("M8[D]"), days[1:].astype("M8[D]"))
    return np.flatnonzero(skipped > 1)


def _latest_day() -> int:
    """Today's date in any time zone."""
    return int(np.datetime64(datetime.date.today(), "D").astype(np.int64)) + 1


def _leaves_most_behind(
    panel: xr.DataArray, archived: pd.Series, before: int, after: int, max_gap: int
) -> bool:
    """Whether half or more of the assets quoted up to day `before` are absent from `after` on."""
    days, names = day_numbers(panel["time"].to_numpy()), panel.get_index("asset")

    def quoted(first: int, last: int) -> pd.Index:
        known = panel.isel(time=slice(*days.searchsorted([first, last + 1]))).notnull()
        return names[known.any([dim for dim in known.dims if dim != "asset"]).to_numpy()]

    in_file, going_on = quoted(before - max_gap, before), quoted(after, after + max_gap)
    alive = {*in_file, *archived.index[archived >= before - max_gap]}
    if 2 * len(alive.intersection(going_on)) > len(alive):
        return False
    # A file of one market among several, back from its holidays.
    is_a_market = len(going_on) >= _ASSETS_OF_A_MARKET and 2 * len(going_on) > len(in_file)
    return not (is_a_market and after - before <= max_gap)


def spans_of_assets(panel: xr.DataArray) -> pd.DataFrame:
    """For each asset that has values in the panel: the first `date`, the `end`, and the `rows`."""
    known = ~np.isnan(panel.transpose("asset", "time").to_numpy())
    has, time = known.any(axis=1), panel["time"].to_numpy()
    asset, index = np.nonzero(known)
    counts = known.sum(axis=1)[has]
    ends = np.cumsum(counts)
    return pd.DataFrame(
        {
            "asset": panel["asset"].to_numpy()[asset[ends - 1]],
            "date": time[index[ends - counts]],
            "end": time[index[ends - 1]],
            "rows": counts,
        }
    )


def describe_out_of_step(panel: xr.DataArray, count: int) -> str:
    """For a message: the dates after the first `count`, and the assets that have values on them."""
    strays = panel.isel(time=slice(count, None))
    dates = some_of([show_date(date) for date in strays["time"].to_numpy()], 3)
    names = some_of(spans_of_assets(strays)["asset"].tolist()) or "no asset"
    return f"the rows dated {dates} (of {names}) are out of step with the universe"
