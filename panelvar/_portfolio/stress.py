"""Today's book in its worst 250 days, by the returns as they were; and all else without a model."""

from typing import NamedTuple

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._panel.bridge import Results
from panelvar._panel.quality import LONG_GAP_DAYS
from panelvar._portfolio.book import USUAL_MOVE, Book
from panelvar._portfolio.exposures import Exposures, moves_of
from panelvar._portfolio.proxies import stand_in_changes
from panelvar._types import Bools, Floats

STRESS_DAYS = 250


class PastChanges(NamedTuple):
    """One series over all the dates."""

    changes: Floats
    """Its own where it was listed, and else its proxy's; 0 where it did not move."""
    proxied: Bools
    unknown: Bools
    """Where it was not listed, and no proxy stands in."""


def past_changes(book: Book, series: int) -> PastChanges:
    changes, unlisted = np.nan_to_num(book.returns[series]), ~_listed(book, series)
    proxied = np.zeros(book.tomorrow, np.bool_)
    by_proxy = book.terms.rules.uncovered == "proxy" or not unlisted[-1]
    if unlisted.any() and by_proxy:
        stand_in = stand_in_changes(book, series)
        proxied = unlisted & np.maximum.accumulate(np.isfinite(stand_in))
        changes[proxied] = np.nan_to_num(stand_in[proxied])
    return PastChanges(changes, proxied, unlisted & ~proxied)


def figures_without_a_model(book: Book) -> Results:
    """Dates are positions on the time axis, or −1."""
    held, series = book.exposures(book.tomorrow), book.terms.series
    levels = np.where(series.absolute, book.on_eve("levels", book.tomorrow), 1.0)
    amounts = np.zeros((book.portfolios, book.size))
    amounts[held.portfolio, held.series] = held.linear * levels[held.series]
    observed = book.observed[: book.size]
    last = np.where(observed.any(axis=1), book.tomorrow - 1 - observed[:, ::-1].argmax(axis=1), -1)
    as_of = np.full(book.portfolios, -1)
    np.maximum.at(as_of, held.portfolio, last[held.series])
    ages = np.where(last >= 0, book.days[-1] - book.days[last], np.nan)
    stressed = _stressed(book, held.where(~series.riskless[held.series]))
    return {"amount": amounts, "as_of": as_of, "price_age": ages, **stressed}


def _stressed(book: Book, held: Exposures) -> Results:
    levels = book.terms.settings.levels
    gains, proxied, unknown = np.zeros((3, book.portfolios, book.tomorrow))
    traded = np.zeros(gains.shape, np.bool_)
    units = book.unit_sizes(book.tomorrow)[held.series]
    sizes = units * (np.abs(held.linear) + np.abs(held.curved) * units * USUAL_MOVE)
    valued, order = ~np.isnan(sizes), np.argsort(held.series, kind="stable")
    order = order[valued[order]]
    for entries in np.split(order, np.flatnonzero(np.diff(held.series[order])) + 1):
        if not len(entries):
            continue
        series, holders = int(held.series[entries[0]]), held.portfolio[entries]
        past = past_changes(book, series)
        moves = moves_of(past.changes, book.terms.series.absolute[series])
        gains[holders] += held.where(entries).gains(moves[:, None]).T
        traded[holders] |= book.observed[series]
        for total, when in ((proxied, past.proxied), (unknown, past.unknown)):
            if when.any():
                total[holders] += sizes[entries, None] * when
    gross = np.bincount(held.portfolio, sizes, book.portfolios)

    shape = (len(levels), book.portfolios)
    shortfall, unknown_share, proxied_share = np.full((3, *shape), np.nan)
    start, end, searched_from = np.full(shape, -1), np.full(shape, -1), np.full(shape[1], -1)
    for portfolio in range(book.portfolios):
        dates = np.flatnonzero(traded[portfolio])
        if book.terms.rules.uncovered != "leave_out":
            dates = dates[unknown[portfolio, dates] == 0]
        periods = len(dates) - STRESS_DAYS + 1
        if periods < 1:
            continue
        searched_from[portfolio] = dates[0]
        losses, realized = -gains[portfolio, dates], np.full(periods, np.nan)
        figures = measure(losses, np.ones(periods), realized, STRESS_DAYS, levels, "inverted_cdf")
        for level, by_period in enumerate(figures.expected_shortfall):
            if not np.isnan(by_period).any():
                period, cell = dates[by_period.argmax() :][:STRESS_DAYS], (level, portfolio)
                shortfall[cell], start[cell], end[cell] = by_period.max(), period[0], period[-1]
                unknown_share[cell] = unknown[portfolio, period].max() / gross[portfolio]
                proxied_share[cell] = proxied[portfolio, period].max() / gross[portfolio]
    return {
        "stressed_expected_shortfall": shortfall,
        "stress_start": start,
        "stress_end": end,
        "stress_searched_from": searched_from,
        "stress_uncovered_share": unknown_share,
        "stress_proxied_share": proxied_share,
    }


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
