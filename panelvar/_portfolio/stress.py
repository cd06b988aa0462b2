"""Today's book in its worst 250 days, by the returns as they were."""

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._jit import kernel
from panelvar._panel.bridge import Results
from panelvar._panel.quality import LONG_GAP_DAYS
from panelvar._portfolio.book import Book
from panelvar._types import Bools, Floats

STRESS_DAYS = 250


def stressed_figures(book: Book) -> Results:
    """Also what else needs no model. Dates are positions on the time axis, or −1."""
    held, levels = book.held(book.tomorrow), book.terms.settings.levels
    gains = np.zeros((len(held), book.tomorrow))
    unlisted = np.zeros(gains.shape)  # the size of the positions that have no history on a date
    traded = np.zeros(gains.shape, np.bool_)
    for asset in np.flatnonzero((held != 0).any(axis=0)).tolist():
        moves = np.where(book.observed[asset], np.expm1(book.returns[asset]), np.nan)
        _add_position(held[:, asset].copy(), moves, _listed(book, asset), gains, unlisted, traded)

    shape = (len(levels), len(held))
    shortfall, share = np.full(shape, np.nan), np.full(shape, np.nan)
    start, end = np.full(shape, -1), np.full(shape, -1)
    searched_from, as_of = np.full(len(held), -1), np.full(len(held), -1)
    for portfolio, amounts in enumerate(held):
        dates = np.flatnonzero(traded[portfolio])
        as_of[portfolio] = dates[-1] if len(dates) else -1
        if book.terms.uncovered == "refuse":
            dates = dates[unlisted[portfolio, dates] == 0]
        periods = len(dates) - STRESS_DAYS + 1
        if periods < 1:
            continue
        searched_from[portfolio] = dates[0]
        losses, unknown = -gains[portfolio, dates], np.full(periods, np.nan)
        figures = measure(losses, np.ones(periods), unknown, STRESS_DAYS, levels, "inverted_cdf")
        for level, by_period in enumerate(figures.expected_shortfall):
            if not np.isnan(by_period).any():
                period, cell = dates[by_period.argmax() :][:STRESS_DAYS], (level, portfolio)
                shortfall[cell], start[cell], end[cell] = by_period.max(), period[0], period[-1]
                share[cell] = (
                    unlisted[portfolio, period].max() / np.abs(amounts[amounts != 0]).sum()
                )
    return {
        "amount": held,
        "as_of": as_of,
        "stressed_expected_shortfall": shortfall,
        "stress_start": start,
        "stress_end": end,
        "stress_searched_from": searched_from,
        "stress_uncovered_share": share,
    }


@kernel
def _add_position(
    amounts: Floats, moves: Floats, listed: Bools, gains: Floats, unlisted: Floats, traded: Bools
) -> None:
    for portfolio, amount in enumerate(amounts):
        if amount != 0:
            for date in range(len(moves)):
                observed = not np.isnan(moves[date])
                gains[portfolio, date] += amount * moves[date] if observed else 0.0
                unlisted[portfolio, date] += 0.0 if listed[date] else abs(amount)
                traded[portfolio, date] |= observed


def _listed(book: Book, asset: int) -> Bools:
    """The dates from an asset's first return on, but for long gaps, and its end if it has ended."""
    positions = np.flatnonzero(book.observed[asset])
    listed = np.zeros(book.tomorrow, np.bool_)
    if len(positions):
        ended = book.days[-1] - book.days[positions[-1]] > book.terms.settings.max_gap
        listed[positions[0] : positions[-1] + 1 if ended else None] = True
        for gap in np.flatnonzero(np.diff(book.days[positions]) > LONG_GAP_DAYS):
            listed[positions[gap] + 1 : positions[gap + 1]] = False
    return listed
