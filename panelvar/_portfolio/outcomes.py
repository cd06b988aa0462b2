"""What a portfolio then made over each horizon: the P&L of the eve's positions, left alone."""

import math

import numpy as np

from panelvar._jit import kernel, step, unsigned
from panelvar._portfolio.book import Book
from panelvar._series.instruments import LARGEST_LOG_RETURN, Exposures, position_pnl
from panelvar._types import Bools, Floats, Ints

_position_pnl = step(position_pnl)


def outcomes_from(book: Book, date: int, horizons: Ints) -> Floats:
    """Return (horizon, portfolio): the P&L of the sessions that begin with a date.

    A session is a date on which any of those positions has a move. The P&L is NaN until they are
    over, or if the date itself is none. The `horizons` are in rising order.
    """
    outcomes = np.full((len(horizons), book.portfolios), np.nan)
    of_series = book.changes, book.rows.local, book.series.absolute
    _add_outcomes(book.valuation(date).bearing_moves, *of_series, date, horizons, outcomes)
    return outcomes


@kernel
def _add_outcomes(
    held: Exposures,
    changes: Floats,
    local: Ints,
    absolute: Bools,
    date: int,
    horizons: Ints,
    outcomes: Floats,
) -> None:
    # The sessions of most portfolios end on the same date, so each series keeps its last move.
    moves = np.empty((len(horizons), len(absolute)))
    move_stops = np.zeros(moves.shape, np.int64)
    last = 0
    while last < len(held.series):
        portfolio, first = held.portfolio[last], last
        while last < len(held.series) and held.portfolio[unsigned(last)] == portfolio:
            last += 1
        if not _any_moves(changes, local, held.series[first:last], date):
            continue
        stop, sessions = date + 1, 1
        for number, days in enumerate(horizons):
            while sessions < days and stop < changes.shape[1]:
                sessions += _any_moves(changes, local, held.series[first:last], stop)
                stop += 1
            if sessions < days:
                break
            total = 0.0
            for entry in range(first, last):
                series = held.series[entry]
                if move_stops[number, series] != stop:
                    moves[number, series] = _move(changes, local, absolute, series, date, stop)
                    move_stops[number, series] = stop
                move = moves[number, series]
                if not np.isnan(move):
                    total += _position_pnl(held.linear[entry], held.quadratic[entry], move)
            outcomes[number, portfolio] = total


@step
def _change(changes: Floats, local: Ints, series: int, date: int) -> float:
    """Return what a series did on a date. Without its rate, that is a stock's own change."""
    change: float = changes[series, date]
    if np.isnan(change) and local[series] >= 0:
        change = changes[local[series], date]
    return change


@step
def _any_moves(changes: Floats, local: Ints, held: Ints, date: int) -> bool:
    index = 0
    while index < len(held) and np.isnan(_change(changes, local, held[index], date)):
        index += 1
    return index < len(held)


@step
def _move(
    changes: Floats, local: Ints, absolute: Bools, series: int, first: int, stop: int
) -> float:
    """Return a series' simple return or difference over some dates, or NaN if it has none."""
    total, has_any = 0.0, False
    for date in range(first, stop):
        change = _change(changes, local, series, date)
        if not np.isnan(change):
            total, has_any = total + change, True
    if not has_any:
        return np.nan
    return total if absolute[series] else math.expm1(min(total, LARGEST_LOG_RETURN))
