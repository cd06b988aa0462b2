"""What a portfolio then made over each horizon: the P&L of the eve's positions, left alone."""

import math

import numpy as np

from panelvar._jit import kernel, step, unsigned
from panelvar._portfolio.book import Book
from panelvar._series.instruments import LARGEST_LOG_RETURN, Exposures
from panelvar._series.options import Contracts, add_gains, damping
from panelvar._series.payoffs import keep_within_payoffs
from panelvar._types import Bools, Floats, Ints


def outcomes_from(book: Book, date: int, horizons: Ints) -> Floats:
    """Return (horizon, portfolio): the P&L of the sessions that begin with a date.

    A session is a date on which any of those positions has a move. The P&L is NaN until they are
    over, or if the date itself is none. The `horizons` are in rising order.
    """
    outcomes = np.full((len(horizons), book.portfolios), np.nan)
    held, stops = book.valuation(date).bearing_moves, np.zeros(outcomes.shape, np.int64)
    of_series = book.changes, book.rows.local, book.series.absolute
    _add_outcomes(Exposures(*held[:3]), *of_series, date, horizons, stops, outcomes)
    if held.options is not None:
        for own_stops, totals in zip(stops, outcomes, strict=True):
            gains = _of_options(book, held, date, own_stops)
            totals += np.bincount(held.portfolio, gains, book.portfolios)
    return outcomes


def pnl_by_position(book: Book, date: int) -> Floats:
    """Return (portfolio, series): the parts of one date's P&L, or NaN for want of a price."""
    held = book.valuation(date).bearing_moves
    apart = Exposures(np.arange(len(held.series)), held.series, held.linear)
    gains, stops = np.zeros((1, len(held.series))), np.zeros((1, len(held.series)), np.int64)
    of_series = book.changes, book.rows.local, book.series.absolute
    _add_outcomes(apart, *of_series, date, np.ones(1, np.int64), stops, gains)
    if held.options is not None:
        has_moved = np.bincount(held.portfolio, stops[0], book.portfolios) > 0
        gains += _of_options(book, held, date, has_moved * (date + 1))
    parts = np.zeros((book.portfolios, book.size))
    is_unpriced = ~(book.observed[: book.size, date] | book.series.cash)[held.series] & (
        gains[0] == 0
    )
    parts[held.portfolio, held.series] = np.where(is_unpriced, np.nan, gains[0])
    return parts


def _of_options(book: Book, held: Exposures, date: int, stops: Ints) -> Floats:
    """Return what each entry's options made from a date to the one before its portfolio's stop.

    One that expires meanwhile is settled at its last close.
    """
    assert held.options is not None
    contracts, legs = held.options.contracts, held.options.legs()
    stops = stops[held.portfolio[legs.owner]]
    series, day = contracts.series[legs.contract], contracts.day[legs.contract]
    expiry = day + contracts.terms.days_left[legs.contract]
    settled = book.days.searchsorted(expiry, "right")
    moves, last = np.zeros(series.shape), np.empty(len(series), np.int64)
    of_series = book.changes, book.rows.local, book.series.absolute
    _fill_moves(*of_series, series, date, stops, settled, moves, last)
    elapsed = np.where(last < 0, 0.0, book.days[last] - day)
    # As for any position that cannot be valued, the P&L is unknown only if its series moves.
    is_known = (last >= 0) | np.isfinite(legs.units * contracts.delta[legs.contract])
    moves[:, 1] = _as_the_contracts_age(contracts, legs.contract, moves[:, 1], elapsed)
    rows, gains = np.arange(moves.size).reshape(-1, 3)[is_known], np.zeros((len(held.series), 1))
    legs, reach, of_rows = legs.where(is_known), np.ones(len(rows)), moves.reshape(-1, 1)
    add_gains(contracts, legs, elapsed[is_known], reach, rows, of_rows, gains)
    keep_within_payoffs(contracts, legs, reach, rows, of_rows, gains)
    return gains[:, 0]


def _as_the_contracts_age(
    contracts: Contracts, index: Ints, moves: Floats, elapsed: Floats
) -> Floats:
    """Return the moves that take real contracts to the volatility that they then had.

    That is damped from the anchor on, and not move by move. With the series' own moves, the days'
    P&L would not add up to the payoff less the premium.
    """
    days_left, response = contracts.terms.days_left[index], contracts.response[index]
    now, anchored = contracts.volatility[index], contracts.anchor_volatility[index]
    before, after = damping(days_left), damping(days_left - elapsed)
    is_damped = (before < 1) & (response > 0) & ~contracts.is_hypothetical[index]
    with np.errstate(divide="ignore", invalid="ignore"):
        undamped = (anchored + (now - anchored) / before) * (1 + moves * response / (now * before))
        then = anchored + after * (undamped - anchored)
        return np.where(is_damped, (then - now) / response, moves)


@kernel
def _fill_moves(
    changes: Floats,
    local: Ints,
    absolute: Bools,
    series: Ints,
    date: int,
    stops: Ints,
    settled: Ints,
    moves: Floats,
    last: Ints,
) -> None:
    """Write the `moves` of each leg's `series`, and the `last` date of its underlying or −1."""
    for leg, stop in enumerate(stops):
        for column, one in enumerate(series[leg]):
            if one >= 0:
                move = _move(changes, local, absolute, one, date, min(stop, settled[leg]))
                moves[leg, column] = 0.0 if np.isnan(move) else move
        last[leg] = -1
        for later in range(date, stop):
            if not np.isnan(changes[series[leg, 0], later]):
                last[leg] = later


@kernel
def _add_outcomes(
    held: Exposures,
    changes: Floats,
    local: Ints,
    absolute: Bools,
    date: int,
    horizons: Ints,
    stops: Ints,
    outcomes: Floats,
) -> None:
    """Write the `outcomes` of the linear entries, and the `stops`: the date after each's last."""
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
                    total += held.linear[entry] * move
            outcomes[number, portfolio], stops[number, portfolio] = total, stop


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
