"""Find the days whose figures rest on doubtful data."""

from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoints
from panelvar._panel.quality import LONG_GAP_DAYS, STALE_COUNT, STALE_RUN, STALE_WINDOW, Quality
from panelvar._types import Bools, Floats, Ints, Masks

_STALE, _LONG_GAP = int(Quality.STALE), int(Quality.LONG_GAP)
_IMPLAUSIBLE = int(Quality.IMPLAUSIBLE)

# A move is suspect if it is beyond both numbers of a pair: a log return, and a multiple of the
# asset's usual move. An absolute series has no scale of its own, so only the last multiple counts.
_SUSPECT_SIZES = ((0.6, 5.0), (0.25, 10.0), (0.03, 25.0))
_USUAL_DAYS, _USUAL_CAP, _FIRST_MOVES, _USUAL_AT_FIRST = 50, 5.0, 20, 0.02
_SURELY_DRIVES, _INFLATED_SHORTFALL = 250, 6.0


def data_quality(returns: Floats, days: Ints, window: int) -> Masks:
    """Mark each day whose returns, up to and including its own, are stale or span a long gap."""
    marks = np.zeros(len(returns), np.uint16)
    _mark_data(np.array(returns), np.array(days), window, marks)
    return marks


def forecast_quality(
    returns: Floats, days: Ints, value_at_risk: Floats, window: int, span: int
) -> Masks:
    """Mark the forecasts, over (level, day), for the last days of the returns and for tomorrow.

    A forecast has `window` scenarios, and rests on `span` returns.
    """
    count = value_at_risk.shape[1]
    past = -(count + max(span, STALE_WINDOW))
    returns, days = np.array(returns[past:]), np.array(days[past:])
    marks = np.zeros(len(returns), np.uint16)
    _mark_data(returns, days, span, marks)
    _mark_forecasts(returns, days, np.array(value_at_risk), window, marks)
    return marks[-count:]


def after_dropped_prices(days: Ints, dropped_days: Ints, span: int) -> Masks:
    """Mark the forecast for each day, and for tomorrow, whose `span` of returns passes over one."""
    marks = np.zeros(len(days) + 1, np.uint16)
    for first in np.unique(np.searchsorted(days, dropped_days)):
        marks[first : first + span + 1] = Quality.PRICE_DROPPED
    return marks


class Suspects(NamedTuple):
    """Each has a value for each of the last returns, from that return and the earlier ones."""

    moves: Bools
    usual: Floats

    @classmethod
    def among(
        cls, returns: Floats, days: Ints, absolute: bool, checkpoints: Checkpoints, needed: int
    ) -> "Suspects":
        """At least from the return number `needed` on."""
        state = np.zeros(2)

        def judge(span: slice) -> Suspects:
            chosen = np.array(returns[span])
            found = cls(np.zeros(len(chosen), np.bool_), np.empty(len(chosen)))
            _judge_moves(chosen, bool(absolute), state, *found)
            return found

        return judge(slice(checkpoints.resume("suspects", [state], judge, days, needed), None))

    def driving(self, shortfall: Floats, span: int) -> Masks:
        """Mark the forecasts for the last days and tomorrow, whose ES is given over (level, day).

        A suspect move drives a figure for a year. After that it does so if it is still within the
        `span`, and ES is out of proportion to the asset's usual move.
        """
        count = shortfall.shape[1]
        marks, first_eve = np.zeros(count, np.uint16), len(self.moves) - count
        moves = np.flatnonzero(self.moves) - first_eve
        for move in moves[moves + span > 0]:
            eves = slice(max(move, 0), move + span)
            limits = _INFLATED_SHORTFALL * self.usual[first_eve:][eves]
            drives = np.asarray((shortfall[:, eves] > limits).any(axis=0))
            drives[: max(move + _SURELY_DRIVES - eves.start, 0)] = True
            marks[eves][drives] = Quality.SUSPECT_MOVE
        return marks


def suspect_moves(returns: Floats, absolute: bool) -> Bools:
    """Which returns may be a bad print or a split, each judged by the returns before it alone."""
    return Suspects.among(returns, np.empty(0, np.int64), absolute, NO_CHECKPOINTS, 0).moves


@kernel
def _judge_moves(
    returns: Floats, absolute: bool, state: Floats, suspect: Bools, usual: Floats
) -> None:
    """`usual` is an average of the moves so far, in which one wild move counts for little."""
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
    run = still = 0
    after_gap = -window
    for day, move in enumerate(returns):
        run = run + 1 if move == 0 else 0
        still += move == 0
        if day >= STALE_WINDOW:
            still -= returns[day - STALE_WINDOW] == 0
        if day and days[day] - days[day - 1] > LONG_GAP_DAYS:
            after_gap = day
        if run >= STALE_RUN or still >= STALE_COUNT:
            marks[day] |= _STALE
        if day - after_gap < window - 1:
            marks[day] |= _LONG_GAP


@kernel
def _mark_forecasts(
    returns: Floats, days: Ints, value_at_risk: Floats, window: int, marks: Masks
) -> None:
    """Each forecast's marks go to its eve."""
    first_eve = len(returns) - value_at_risk.shape[1]
    witness = -1  # a recent day whose move made a VaR plausible, and mostly does so again
    for eve in range(first_eve, len(returns)):
        if eve + 1 < len(days) and days[eve + 1] - days[eve] > LONG_GAP_DAYS:
            marks[eve] |= _LONG_GAP  # the first day after a gap is forecast from before it
        oldest = max(eve - window + 1, 0)
        for level in range(len(value_at_risk)):
            half = value_at_risk[level, eve - first_eve] / 2
            if witness >= oldest and abs(returns[witness]) >= half:
                continue
            day = eve
            while day >= oldest and abs(returns[day]) < half:
                day -= 1
            if day < oldest:
                marks[eve] |= _IMPLAUSIBLE
            else:
                witness = day
