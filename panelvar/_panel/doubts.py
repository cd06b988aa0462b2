"""Find the days whose figures rest on doubtful data, and mark them with bits of `Quality`.

Whether returns are not daily, or are in per cent or basis points, is judged from the last 94 before
a forecast at most, so an update gives the same marks as a full run.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from panelvar._errors import some_of, warn
from panelvar._jit import kernel, stage, unsigned
from panelvar._panel.bridge import Series, asset_names
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoints
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.quality import LONG_GAP_DAYS, STALE_COUNT, STALE_RUN, STALE_WINDOW, Quality
from panelvar._series.instruments import moves_of
from panelvar._series.kinds import CHANGE_KIND, is_absolute
from panelvar._types import Bools, Floats, Ints, Mask, Masks

_STALE, _LONG_GAP = int(Quality.STALE), int(Quality.LONG_GAP)
_IMPLAUSIBLE, _SUSPECT_MOVE = int(Quality.IMPLAUSIBLE), int(Quality.SUSPECT_MOVE)

# A move is suspect if it is beyond both numbers of a pair: a log return, and a multiple of the
# asset's usual move. An absolute series has no scale of its own, so only the last multiple counts.
_SUSPECT_SIZES = ((0.6, 5.0), (0.25, 10.0), (0.03, 25.0))
_USUAL_DAYS, _USUAL_CAP, _FIRST_MOVES, _USUAL_AT_FIRST = 50, 5.0, 20, 0.02
SURELY_DRIVES, _INFLATED_SHORTFALL = 250, 6.0
LONGEST_DESCRIPTION = 45
"""The most characters that `describe_move` gives."""


class _Rule(NamedTuple):
    """A mark applies if over `share` of the last `window` flags are set, and at least `fewest`."""

    window: int
    share: float
    fewest: int


# A week with holidays at both ends still has five calendar days.
_LONG_STEP, _LONG_STEPS = 5, _Rule(20, 0.75, 5)
# Sums over a week, since a thin stock's bounces between two ticks cancel in them.
_WEEK, _LARGE_WEEK, _LARGE_WEEKS = 5, 0.5, _Rule(90, 0.4, 12)
LOOK_BACK = _LARGE_WEEKS.window + _WEEK - 1
_NOT_DAILY, _SUSPECT_UNIT = int(Quality.NOT_DAILY), int(Quality.SUSPECT_UNIT)


class Suspects(NamedTuple):
    """For each of an asset's last returns: whether it is suspect, and the usual size of a move.

    Both come from that return and the earlier ones alone.
    """

    moves: Bools
    usual: Floats

    @classmethod
    def among(
        cls,
        returns: Floats,
        days: Ints,
        absolute: bool,
        checkpoints: Checkpoints = NO_CHECKPOINTS,
        eve: int = 0,
        reach: int = 0,
    ) -> "Suspects":
        """Judge the returns from `reach` before the index `eve` on, or from an earlier one."""
        state, found = np.zeros(2), []
        for span in checkpoints.spans("suspects", [state], days, eve, reach=reach):
            chosen = returns[span]
            found.append(cls(np.zeros(len(chosen), np.bool_), np.empty(len(chosen))))
            _judge_moves(chosen, bool(absolute), state, *found[-1])
        return cls(*map(np.concatenate, zip(*found, strict=True))) if found[1:] else found[0]


def data_quality(returns: Floats, days: Ints, window: int) -> Masks:
    """Mark each day whose returns, up to and including its own, are stale or span a long gap."""
    marks = np.zeros(len(returns), Mask)
    _mark_data(returns, days, window, marks)
    return marks


def doubts_of(series: Series, suspects: Suspects, first: int, span: int) -> Masks:
    """Mark the forecasts for the days from `first` to tomorrow, which each rest on `span` returns.

    A suspect move is marked for a year. Later it is one scenario of many.
    """
    count = len(series.values) + 1 - first
    recent = slice(-(count + max(span, STALE_WINDOW, LOOK_BACK)), None)
    returns, days = series.values[recent], series.days[recent]
    marks = unless_daily_returns(returns, days, series.is_absolute)
    _mark_data(returns, days, span, marks)
    moves = suspects.moves[recent]
    for eve in moves.nonzero()[0].tolist():
        marks[eve - len(moves) :][: min(span, SURELY_DRIVES)] |= _SUSPECT_MOVE
    if len(series.dropped_days):
        for day in np.unique(np.searchsorted(series.days, series.dropped_days)) - first:
            marks[-count:][max(day, 0) : max(day + span + 1, 0)] |= Mask(Quality.PRICE_DROPPED)
    return marks[-count:]


def suspect_moves(returns: Floats, absolute: bool) -> Bools:
    """Which returns may be a bad print or a split, each judged by the returns before it alone."""
    return Suspects.among(returns, np.empty(0, np.int64), absolute).moves


def driving_moves(returns: Floats, suspect: Bools, earlier: Ints, window: int) -> Ints:
    """Return the index of the suspect move to blame for each forecast, or −1 if there is none.

    `earlier` has the number of returns before each forecast, in rising order. The move is the
    largest of the last year, or else of the `window`, or else the latest.
    """
    moves = np.flatnonzero(suspect)
    driving = np.append(moves, -1)[moves.searchsorted(earlier) - 1]
    smallest_first = moves[np.argsort(np.abs(returns[moves]), kind="stable")].tolist()
    for reach in (window, min(window, SURELY_DRIVES)):
        for move in smallest_first:
            first, stop = earlier.searchsorted([move, move + reach], "right")
            driving[first:stop] = move
    return driving


def driving_move(
    returns: Floats, suspect: Bools, absolute: bool, window: int
) -> tuple[int, float] | None:
    """Return the index and the size of the move to blame after the last return, if any is suspect.

    `suspect` covers the last returns. The size is a simple return, or a difference.
    """
    if not suspect.any():
        return None
    unjudged, judged = len(returns) - len(suspect), np.array([len(suspect)])
    index = unjudged + int(driving_moves(returns[unjudged:], suspect, judged, window)[0])
    return index, float(moves_of(returns[index], np.bool_(absolute)))


def describe_move(size: float, absolute: bool, date: Any) -> str:
    """Write a simple return or a difference with its date, as in "-85.7% on 2014-06-09"."""
    is_per_cent = not absolute and size < 1e6
    date = int(date) if isinstance(date, float) else date  # a step that could have been missing
    return f"{size:{'+.1%' if is_per_cent else '+.4g'}} on {show_date(date)}"


@kernel
def _judge_moves(
    returns: Floats, absolute: bool, state: Floats, suspect: Bools, usual: Floats
) -> None:
    """Flag the `suspect` returns, going on from `state`, the mean size and count of the moves.

    `usual` gets that mean after each return. One wild move counts for little in it.
    """
    mean, moves = state[0], int(state[1])
    for day, move in enumerate(returns):
        size = abs(move)
        if size > 0:
            is_known = moves >= _FIRST_MOVES
            scale = mean if is_known else max(mean, _USUAL_AT_FIRST)
            if absolute:
                suspect[day] = is_known and size > _SUSPECT_SIZES[-1][1] * mean
            else:
                for least, multiple in _SUSPECT_SIZES:
                    suspect[day] |= size > least and size > multiple * scale
            if is_known or not absolute:
                size = min(size, _USUAL_CAP * scale)
            moves += 1
            mean += (size - mean) * (1 / moves if moves < _USUAL_DAYS else 1 / _USUAL_DAYS)
        usual[day] = mean
    state[0], state[1] = mean, moves


@kernel
def _mark_data(returns: Floats, days: Ints, window: int, marks: Masks) -> None:
    """Add `STALE` and `LONG_GAP` to each day's `marks`, from the returns up to that day."""
    run = still = 0
    after_gap = -window
    for day in range(len(returns)):
        is_still = returns[day] == 0
        run, still = (run + 1) * is_still, still + is_still
        if day >= STALE_WINDOW:
            still -= returns[unsigned(day - STALE_WINDOW)] == 0
        if day and days[day] - days[unsigned(day - 1)] > LONG_GAP_DAYS:
            after_gap = day
        if run >= STALE_RUN or still >= STALE_COUNT:
            marks[day] |= _STALE
        if day - after_gap < window - 1:
            marks[day] |= _LONG_GAP


@kernel
def mark_figures(
    returns: Floats,
    days: Ints,
    suspects: Suspects,
    value_at_risk: Floats,
    shortfall: Floats,
    window: int,
    span: int,
    marks: Masks,
) -> None:
    """Add the marks that depend on the figures: an implausible VaR, and an inflated ES.

    `marks`, and VaR and ES over (level, day), end on tomorrow. A forecast has `window` scenarios
    and rests on `span` returns. The first forecast after a long gap is marked here too.
    """
    size, count = len(returns), len(marks)
    unshown = size - value_at_risk.shape[1]
    for eve in range(size - count, size - 1):
        if days[unsigned(eve + 1)] - days[unsigned(eve)] > LONG_GAP_DAYS:
            marks[eve - size] |= _LONG_GAP  # the first day after a gap is forecast from before it
    for var in value_at_risk:
        witness, move = -1, 0.0  # a recent day made a VaR plausible, and mostly does so again
        for eve in range(size - count, size):
            oldest, half = max(eve - window + 1, 0), var[unsigned(eve - unshown)] / 2
            if witness >= oldest and not move < half:
                continue
            day = eve
            while day >= oldest and abs(returns[day]) < half:
                day -= 1
            if day < oldest:
                marks[eve - size] |= _IMPLAUSIBLE
            else:
                witness, move = day, abs(returns[day])
    mark_inflated_shortfall(size, suspects, shortfall, span, marks)


@kernel
def mark_inflated_shortfall(
    size: int, suspects: Suspects, shortfall: Floats, span: int, marks: Masks
) -> None:
    """Mark a suspect move after its year, where ES is out of proportion to the usual move.

    The arrays end on the forecast that follows `size` returns, and are as for `mark_figures`.
    """
    if span <= SURELY_DRIVES:
        return
    count, reach = len(marks), 0
    unjudged, unshown = size - len(suspects.moves), size - shortfall.shape[1]
    for eve in range(max(size - count - span, unjudged), size):
        if suspects.moves[eve - unjudged]:
            reach = eve + span
        if size - count <= eve < reach:
            bound = _INFLATED_SHORTFALL * suspects.usual[eve - unjudged]
            for level in range(len(shortfall)):
                if shortfall[level, eve - unshown] > bound:
                    marks[eve - size] |= _SUSPECT_MOVE


def unless_daily_returns(returns: Floats, days: Ints, absolute: bool) -> Masks:
    """The marks `NOT_DAILY` and `SUSPECT_UNIT` of the forecast that is made on each day."""
    marks = np.zeros(len(returns), Mask)
    _mark(returns, days, absolute, np.empty(len(returns), np.bool_), marks)
    return marks


def warn_unless_daily_returns(panel: xr.DataArray) -> None:
    """Warn of the assets whose latest returns are not daily, or are in the wrong unit.

    Of a lazy panel, only the dates are checked.
    """
    days = day_numbers(panel["time"].to_numpy())
    marked: dict[Quality, list[str]] = {Quality.NOT_DAILY: [], Quality.SUSPECT_UNIT: []}
    if panel.chunks is None:
        values = panel.to_numpy()
        names, absolute = (
            np.broadcast_to(labels, values.shape[:-1])
            for labels in (asset_names(panel), is_absolute(panel))
        )
        for index in np.ndindex(names.shape):
            seen = np.isfinite(values[index]).nonzero()[0][-LOOK_BACK:]
            returns = values[index][seen]
            # What never falls is a price, and is reported as one.
            any_size = bool(absolute[index] or np.count_nonzero(returns < 0) <= 1)
            if len(seen) and (latest := unless_daily_returns(returns, days[seen], any_size)[-1]):
                for mark in Quality(int(latest)):
                    marked[mark].append(str(names[index]))
    elif unless_daily_returns(np.zeros(len(days)), days, True)[-1]:
        marked[Quality.NOT_DAILY].append("every asset")
    if assets := marked[Quality.NOT_DAILY]:
        warn(
            f"the returns of {some_of(assets)} are not daily, but mostly a week or more apart. "
            "A figure then spans one such step, not one day, and is marked not_daily. For a "
            "one-day figure pass daily returns; for a longer one, add horizon="
        )
    if assets := marked[Quality.SUSPECT_UNIT]:
        warn(
            f"the returns of {some_of(assets)} are too large for log returns, and their figures "
            "are marked suspect_unit. If they are in per cent, pass numpy.log1p(returns / 100). If "
            "they are changes in basis points or money, take them with panelvar.changes(levels, "
            f"absolute=...), or give them the coordinate {CHANGE_KIND}='absolute'"
        )


@kernel
def _mark(returns: Floats, days: Ints, absolute: bool, flags: Bools, marks: Masks) -> None:
    """The kernel of `unless_daily_returns`. `flags` is scratch."""
    for day in range(len(returns) - 1):
        flags[day] = days[day + 1] - days[day] >= _LONG_STEP
    _mark_where_they_prevail(flags, 1, _LONG_STEPS, _NOT_DAILY, marks)
    if absolute:
        return
    for week in range(len(returns) - _WEEK + 1):
        total = 0.0
        for day in range(_WEEK):  # a running sum would round by where the series starts
            total += returns[week + day]
        flags[week] = abs(total) > _LARGE_WEEK
    _mark_where_they_prevail(flags, _WEEK - 1, _LARGE_WEEKS, _SUSPECT_UNIT, marks)


@stage
def _mark_where_they_prevail(flags: Bools, lag: int, rule: _Rule, mark: int, marks: Masks) -> None:
    """Set `mark` wherever the flags meet the rule. Flag i is known on day i + `lag`."""
    count = 0
    for index in range(len(marks) - lag):
        count += flags[index]
    if count < rule.fewest:
        return
    count = 0
    for index in range(len(marks) - lag):
        count += int(flags[index]) - int(index >= rule.window and flags[index - rule.window])
        if count >= rule.fewest and count > rule.share * min(index + 1, rule.window):
            marks[index + lag] |= mark
