"""The past as it was, with no model: the source of replays, worst periods and the stressed ES."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._forecast.measures import measure
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.proxies import regression_of, residual_draws
from panelvar._portfolio.results import (
    BY_LEVEL,
    DATE,
    EACH,
    MONEY,
    UNCOVERED,
    computed,
    outputs_of_a_forecast,
)
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Bools, Floats, Ints

STRESS_DAYS = 250

AGE_OUTPUTS = (
    Output("price_age", "calendar days from the last price to the last date", ("position",)),
    Output("old_price", "whether that price has missed three weekdays", ("position",), np.bool_),
)
_OUTPUTS = (
    outputs_of_a_forecast(1)["as_of"],
    *AGE_OUTPUTS,
    Output("amount", "amount held after as_of", ("asset", "position"), units=MONEY),
    Output(
        "stressed_expected_shortfall",
        "one-day Expected Shortfall of the last book in its worst 250 days",
        BY_LEVEL,
        units=MONEY,
    ),
    Output("stress_start", "first of those days", BY_LEVEL, units=DATE),
    Output("stress_end", "last of those days", BY_LEVEL, units=DATE),
    Output("stress_searched_from", "first date that was searched for them", EACH, units=DATE),
    Output("stress_uncovered_share", f"largest {UNCOVERED} in those days", BY_LEVEL),
    Output("stress_proxied_share", "largest share that is proxied in those days", BY_LEVEL),
)


class Changes(NamedTuple):
    """What a stress does to each series of a book: its log return or difference, or NaN."""

    values: Floats
    proxied: Bools


class Past:
    """Each held series' daily changes, with its beta times its proxy's where it had no prices.

    A *period* is a range of dates, whose changes it holds, so it starts at the close before them.

    Attributes:
        daily: (series, date): the changes, with 0 on a holiday or where they are unknown.
        proxied: (series, date): where a proxy stands in.
        unknown: (series, date): where there are no prices, and no proxy either.
        beta: That of each series that lacks some dates, if a proxy may stand in for it.
    """

    def __init__(self, book: Book, *, residuals: bool) -> None:
        """With `residuals`, a proxied change has a draw added. That suits ES, and no one period."""
        self.book = book
        self.daily = np.nan_to_num(book.changes[: book.size])
        self.proxied, self.unknown = np.zeros((2, *self.daily.shape), np.bool_)
        self.beta = np.full(book.size, np.nan)
        for series in book.held_series(range(book.tomorrow, book.tomorrow + 1)):
            lacking, proxy = ~self._priced(series), book.proxy[series]
            has_ended = lacking[-1]
            if lacking.any() and proxy >= 0 and (book.policy.proxies_always or not has_ended):
                beta, residual = (values[-1] for values in regression_of(book, series))
                stand_in = beta * book.changes[proxy]
                if residuals:
                    stand_in += residual * residual_draws(book, series)
                filled = self.proxied[series] = lacking & self._priced(proxy)
                self.daily[series, filled], self.beta[series] = (
                    np.nan_to_num(stand_in[filled]),
                    beta,
                )
            self.unknown[series] = lacking & ~self.proxied[series]

    def _priced(self, row: int) -> Bools:
        """Return the dates from a row's first change on, but for gaps longer than `max_gap` days.

        The move across such a gap is not in the returns. A series that has ended is in one.
        """
        book = self.book
        dates, priced = np.flatnonzero(book.observed[row]), np.zeros(book.tomorrow, np.bool_)
        if len(dates):
            priced[dates[0] :] = True
            following = np.append(dates[1:], book.tomorrow)
            gaps = np.diff(book.days[dates], append=book.days[-1])
            for gap in np.flatnonzero(gaps > book.settings.max_gap):
                priced[dates[gap] + 1 : following[gap]] = False
        return priced

    def over(self, period: range) -> Changes:
        """Return each series' change over a period, which is unknown if that of any date is."""
        dates = slice(period.start, period.stop)
        unknown = self.unknown[:, dates].any(axis=1)
        values = np.where(unknown, np.nan, self.daily[:, dates].sum(axis=1))
        return Changes(values, self.proxied[:, dates].any(axis=1) & ~unknown)

    def searched_dates(self, held: Exposures) -> Bools:
        """Return the dates on which one portfolio can be revalued."""
        unknown = self.unknown[held.series]
        searched: Bools = ~(
            unknown.all(axis=0) if self.book.policy.leaves_out else unknown.any(axis=0)
        )
        return searched

    def worst(self, held: Exposures, days: int) -> Iterator[range]:
        """Yield one portfolio's periods of so many trading days, worst first, without overlap."""
        book, series = self.book, held.series
        by_proxy = self.proxied[series] & book.observed[book.proxy[series]]
        traded = np.flatnonzero((book.observed[series] | by_proxy).any(axis=0))
        firsts, stops = traded[: max(len(traded) - days + 1, 0)], traded[days - 1 :] + 1
        changes, lacking = (_sums(x[series], firsts, stops) for x in (self.daily, self.unknown))
        pnl = held.pnl(moves_of(changes.T, book.series.absolute[series]))
        totals = np.where(lacking.T > 0, 0.0, pnl).sum(axis=1)
        totals[_sums(~self.searched_dates(held)[None], firsts, stops)[0] > 0] = np.inf
        while len(totals) and np.isfinite(totals[worst := int(totals.argmin())]):
            yield range(firsts[worst], stops[worst])
            totals[max(worst - days + 1, 0) : worst + days] = np.inf


def _sums(daily: Floats | Bools, firsts: Ints, stops: Ints) -> Floats:
    """Return (row, period): the sum of each row over the dates from `firsts` to `stops`."""
    running = np.zeros((len(daily), daily.shape[1] + 1))
    np.cumsum(daily, axis=1, out=running[:, 1:])
    return running[:, stops] - running[:, firsts]


def at_risk(book: Book) -> Exposures:
    """Return the last book's entries, but for cash in the base currency."""
    held = book.exposures(book.tomorrow)
    return held.where(~book.series.riskless[held.series])


def last_price_ages(book: Book) -> dict[str, NDArray[Any]]:
    """Return the values of `AGE_OUTPUTS`."""
    ages, is_old = book.price_ages(range(book.tomorrow, book.tomorrow + 1))
    return {"price_age": ages[0, : book.size], "old_price": is_old[0, : book.size]}


def stressed_shortfall_of(prepared: PreparedBook) -> dict[str, xr.Variable]:
    """Return the variables of `portfolio_risk` that need no model, the stressed ES among them."""
    return computed(prepared, _without_a_model, _OUTPUTS)


def _without_a_model(book: Book) -> Results:
    held = book.exposures(book.tomorrow)
    levels = np.where(book.series.absolute, book.on_eve("levels", book.tomorrow), 1.0)
    amounts = np.zeros((book.portfolios, book.size))
    amounts[held.portfolio, held.series] = held.linear * levels[held.series]
    as_of, last = (
        np.full(book.portfolios, -1),
        book.last_dates(range(book.tomorrow, book.tomorrow + 1)),
    )
    np.maximum.at(as_of, held.portfolio, last[0, held.series])
    return {"amount": amounts, "as_of": as_of, **last_price_ages(book), **_stressed_shortfall(book)}


def _stressed_shortfall(book: Book) -> Results:
    """Find each portfolio's run of `STRESS_DAYS` days with the largest ES, at each level."""
    past, held, levels = Past(book, residuals=True), at_risk(book), book.settings.levels
    sizes = book.gross_sizes(book.tomorrow, held)
    gross = np.bincount(held.portfolio, sizes, book.portfolios)
    held, sizes = held.where(held.is_valued()), sizes[held.is_valued()]

    # Series by series, so that the memory does not grow with the entries times the dates.
    pnl, proxied, unknown = np.zeros((3, book.portfolios, book.tomorrow))
    traded = np.zeros(pnl.shape, np.bool_)
    order = np.argsort(held.series, kind="stable")
    each_series, firsts = np.unique(held.series[order], return_index=True)
    for series, entries in zip(each_series.tolist(), np.split(order, firsts[1:]), strict=False):
        holders = held.portfolio[entries]
        moves = moves_of(past.daily[series], book.series.absolute[series])
        pnl[holders] += held.where(entries).pnl(moves[:, None]).T
        traded[holders] |= book.observed[series]
        for total, when in ((proxied, past.proxied[series]), (unknown, past.unknown[series])):
            if when.any():
                total[holders] += sizes[entries, None] * when

    shape = (len(levels), book.portfolios)
    shortfall, unknown_share, proxied_share = np.full((3, *shape), np.nan)
    start, end, searched_from = np.full(shape, -1), np.full(shape, -1), np.full(shape[1], -1)
    for portfolio in range(book.portfolios):
        dates = np.flatnonzero(traded[portfolio] & past.searched_dates(held.of(portfolio)))
        periods = len(dates) - STRESS_DAYS + 1
        if periods < 1:
            continue
        searched_from[portfolio] = dates[0]
        losses, realized = -pnl[portfolio, dates], np.full(periods, np.nan)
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
