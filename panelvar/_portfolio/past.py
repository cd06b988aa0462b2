"""The past as it was, with no model: the source of replays, worst periods and the stressed ES."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._forecast.horizon import Horizon
from panelvar._forecast.measures import measure
from panelvar._panel.bridge import Results
from panelvar._panel.doubts import doubts_of
from panelvar._panel.outputs import Output
from panelvar._panel.quality import Quality, quality_output
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.coverage import MOSTLY_ASSETS, SMALL_SHARE, is_negligible, share_of_assets
from panelvar._portfolio.marks import (
    SUSPECT_MOVE,
    SuspectMove,
    likely_splits,
    marks_of_shares,
    option_marks,
    passed_up,
    suspect_move_output,
)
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
from panelvar._portfolio.tomorrow import tail_weights
from panelvar._series.instruments import Exposures, moves_of
from panelvar._types import Bools, Floats, Ints, Mask, Masks

STRESS_DAYS = 250
# Assets with so many days are not young, so even a book that is mostly yields begins with them.
_LONG_HISTORY = 1000

AGE_OUTPUTS = (
    Output("price_age", "calendar days from the last price to the last date", ("position",)),
    Output("old_price", "whether that price has missed three weekdays", ("position",), np.bool_),
)
_OUTPUTS = (
    outputs_of_a_forecast(Horizon())["as_of"],
    *AGE_OUTPUTS,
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
    quality_output("stress_quality", "what is doubtful in the stressed ES", BY_LEVEL),
    Output(
        "stress_refused",
        "whether the position lacks a part of the history, so that there is no stressed ES",
        ("asset", "position"),
        np.bool_,
    ),
)


class Changes(NamedTuple):
    """What a stress does to each series of a book.

    Attributes:
        values: Its log return or difference, or NaN.
        marks: What is doubtful in the data that this change comes from.
        dates: The dates of those data.
        suspect_driver: A suspect move in a shocked series that the others follow.
    """

    values: Floats
    proxied: Bools
    marks: Masks
    dates: range = range(0)
    suspect_driver: SuspectMove | None = None


class _Filled(NamedTuple):
    """One row's changes on all the dates, with 0 on a holiday or where they are unknown.

    Attributes:
        lacking: The dates on which it had no prices.
        proxied: Those of them on which a proxy stands in.
        proxy_traded: Those of them on which the proxy has a change.
    """

    changes: Floats
    lacking: Bools
    proxied: Bools
    proxy_traded: Bools

    @property
    def known(self) -> Bools:
        return ~self.lacking | self.proxied

    def where(self, dates: Bools, otherwise: "_Filled") -> "_Filled":
        return _Filled._make(np.where(dates, *pair) for pair in zip(self, otherwise, strict=True))


def _with_rate(converted: _Filled, local: _Filled, rate: _Filled) -> _Filled:
    """Mend a foreign stock on the dates that its rate lacks, by the sum of its two parts."""
    known, lacking = local.known & rate.known, local.lacking | rate.lacking
    changes = np.where(known, local.changes + rate.changes, 0.0)
    of_parts = _Filled(changes, lacking, lacking & known, local.proxy_traded & known)
    return of_parts.where(rate.lacking | converted.lacking & ~local.lacking, converted)


class Search(NamedTuple):
    """Where one portfolio's worst days are sought.

    Attributes:
        dates: Whether it can be revalued on each date.
        refused: The series that would shorten its history, and are too large to leave out.
        lost: The dates of its history that they have no move on.
    """

    dates: Bools
    refused: Ints
    lost: Ints


class Past:
    """Each held series' daily changes, with its beta times its proxy's where it had no prices.

    A *period* is a range of dates, whose changes it holds, so it starts at the close before them.

    Attributes:
        at_risk: The last book's entries, but for cash in the base currency.
        sizes_at_risk: Their gross sizes, which are NaN for those that cannot be valued.
        held: Those of them that can be valued.
        sizes: Their gross sizes.
        daily: (series, date): the changes, with 0 on a holiday or where they are unknown.
        traded: (series, date): where the series has a change, at least in its own currency.
        proxied: (series, date): where a proxy stands in, for the series or for its rate.
        unknown: (series, date): where there are no prices or rates, and no proxy either.
        has_no_rate: Which series are contracts that cannot be valued, as their rate has ended.
        marks: (series, date): what is doubtful in each change.
    """

    def __init__(self, book: Book, *, residuals: bool) -> None:
        """Add `residuals` to the proxied changes for an ES; in one period they would be noise."""
        self.book, self._residuals, self._priced = book, residuals, cache(book.priced)
        has_risk = ~book.series.riskless[book.last.exposures.series]
        self.at_risk = book.last.exposures.where(has_risk)
        self.sizes_at_risk = book.last.sizes[has_risk]
        is_valued = self.at_risk.is_valued()
        self.held, self.sizes = self.at_risk.where(is_valued), self.sizes_at_risk[is_valued]
        self._gross = np.bincount(self.held.portfolio, self.sizes, book.portfolios)
        self._share_of_assets = share_of_assets(book, self.held, self.sizes, book.portfolios)

        self.daily = np.zeros((book.size, book.tomorrow))
        self.traded = book.observed[: book.size].copy()
        self.proxied, self.unknown = np.zeros_like(self.traded), np.zeros_like(self.traded)
        self.has_no_rate = np.zeros(book.size, np.bool_)
        self._proxy_traded = np.zeros_like(self.traded)
        self._first_priced = np.full(book.size, book.tomorrow)
        self.marks = np.zeros(self.daily.shape, Mask)
        self._is_old = last_price_ages(book)["old_price"]
        self._splits = likely_splits(book, book.tomorrow)
        rates = {row: self._filled(row) for row in np.setdiff1d(book.rows.rate, -1).tolist()}
        for series in book.held_series(book.tomorrow_alone):
            self._enter(series, rates.get(book.rows.rate[series]))
            self._mark(series)
        self._has_unknown = np.asarray(self.unknown.any(axis=1))

    def _enter(self, series: int, rate: _Filled | None) -> None:
        """Fill in the past of one held series, given that of its exchange rate if it has one."""
        book, local = self.book, self.book.rows.local[series]
        own = in_own_currency = self._filled(series)
        if rate is not None and rate.lacking.any():
            if local >= 0:
                in_own_currency = self._filled(local)
                self.traded[series] |= book.observed[local]
                own = _with_rate(own, in_own_currency, rate)
            elif book.series.cash[series]:
                own = rate.where(rate.lacking | own.lacking, own)
            elif not book.series.converted[series]:  # a contract is only valued at the rate
                self.has_no_rate[series] = rate.lacking[-1] and not book.policy.proxies_always
        self.daily[series], self.proxied[series] = own.changes, own.proxied
        self.unknown[series] = ~own.known | self.has_no_rate[series]
        self._proxy_traded[series] = own.proxy_traded
        if in_own_currency.known.any():
            self._first_priced[series] = in_own_currency.known.argmax()

    def _mark(self, series: int) -> None:
        """Fill in the `marks` of one held series."""
        book, own = self.book, self.book.observed_series(series)
        if len(own.values):
            self.marks[series, own.positions] = doubts_of(own, book.suspects_of(series), 1, 1)
        if book.series.cash[series]:  # a rate that stands still may be pegged
            self.marks[series] &= ~Mask(Quality.STALE)
        for row in self._moving_rows(series):
            self.marks[series, self._suspect_dates(row)] |= SUSPECT_MOVE

    def _moving_rows(self, series: int) -> list[int]:
        """Return the rows that a stress moves a series by. A contract is only valued at a rate."""
        return self.book.rows_behind(series) if self.book.series.converted[series] else [series]

    def _suspect_dates(self, row: int) -> Ints:
        return np.asarray(np.flatnonzero(self.book.observed[row])[self.book.suspects_of(row).moves])

    def doubts(
        self, portfolio: int, held: Exposures, sizes: Floats, parts: Floats, changes: Changes
    ) -> tuple[Mask, str]:
        """Return the marks of a figure that is the sum of the entries' `parts`, and why.

        The second is the text of the move behind `suspect_move`, or "".
        """
        of_entries = changes.marks[held.series]
        of_entries |= self._is_old[held.series] * Mask(Quality.OLD_PRICE)
        marks, blamed = passed_up(of_entries, sizes, parts)
        if held.options is not None:
            marks |= option_marks(held, self.book.portfolios)[portfolio]
            # An option keeps its volatility where the move of its series is unknown.
            followed = held.options.contracts.series[held.options.legs().contract, 1]
            if np.isnan(changes.values[followed[followed >= 0]]).any():
                marks |= Mask(Quality.VOLATILITY_HELD)
        if portfolio in self._splits:
            return marks | Mask(SUSPECT_MOVE), self._splits[portfolio].text(self.book)
        if blamed < 0:
            return marks, ""
        moves = [
            SuspectMove.of_row(self.book, row, date)
            for row in self._moving_rows(int(held.series[blamed]))
            for date in self._suspect_dates(row).tolist()
            if date in changes.dates
        ]
        move = changes.suspect_driver or max(moves, key=lambda move: abs(move.change))
        return marks, move.text(self.book)

    def _filled(self, row: int) -> _Filled:
        book, proxy = self.book, self.book.rows.proxy[row]
        changes = np.where(book.observed[row], book.changes[row], 0.0)
        lacking = ~book.priced(row)
        proxied, proxy_traded = np.zeros((2, book.tomorrow), np.bool_)
        if takes_a_proxy(book, row, lacking):
            proxied = lacking & self._priced(proxy)
            proxy_traded = proxied & book.observed[proxy]
            beta, residual = regression_of(book, row, book.tomorrow_alone)
            changes[proxy_traded] = beta * book.changes[proxy, proxy_traded]
            if self._residuals:
                changes[proxy_traded] += residual * residual_draws(book, row, proxy_traded)
        if book.policy.proxies_always and book.rows.absolute[row] and not lacking.all():
            # Once it has ended with nothing of its kind, its beta is 0.
            proxied |= np.logical_and.accumulate(lacking[::-1])[::-1]
        return _Filled(changes, lacking, proxied, proxy_traded)

    @cached_property
    def moves(self) -> Floats:
        """(series, date): the `daily` changes as simple returns or differences."""
        return moves_of(self.daily, self.book.series.absolute[:, None])

    def whole_book(self, portfolio: int) -> float:
        """Return the gross size of the book that a portfolio is a part of."""
        return float(self._gross[self.book.tree.root[portfolio]])

    def over(self, period: range) -> Changes:
        """Return each series' change over a period, which is unknown if that of any date is."""
        dates = slice(period.start, period.stop)
        unknown = self.unknown[:, dates].any(axis=1)
        sums, every = self.daily[:, dates].sum(axis=1, keepdims=True), np.arange(self.book.size)
        replayed = self._at_todays_level(sums, every, np.array([period.start]))
        values = np.where(unknown, np.nan, replayed[:, 0])
        proxied = np.asarray(self.proxied[:, dates].any(axis=1) & ~unknown)
        return Changes(values, proxied, np.bitwise_or.reduce(self.marks[:, dates], axis=1), period)

    def _at_todays_level(self, changes: Floats, series: Ints, firsts: Ints) -> Floats:
        """Let no absolute price fall by a larger share of today's level than it lost of its own.

        `changes` is over (series, period), and the periods begin on the dates `firsts`.
        """
        book = self.book
        is_price = book.series.is_absolute_price[series]
        if not is_price.any() or "prices" not in book.arrays:
            return changes
        levels, falls = book.arrays["prices"][series[is_price]], changes[is_price]
        then, today = levels[:, firsts], levels[:, -1:]
        has_share = (falls < 0) & (then + falls > 0) & (today > 0) & (today < then)
        replayed = changes.copy()
        replayed[is_price] = falls * np.divide(today, then, np.ones(then.shape), where=has_share)
        return replayed

    def marks_of_regression(self, dates: range) -> Masks:
        """Return the marks of each series' beta: any suspect move, and all of its latest change."""
        marks = np.bitwise_or.reduce(self.marks[:, dates.start : dates.stop], axis=1)
        latest = self.book.last_dates(self.book.tomorrow_alone)[0, : self.book.size]
        return np.asarray(marks & SUSPECT_MOVE | self.marks[np.arange(len(marks)), latest])

    def search(self, portfolio: int) -> Search:
        """Find the dates on which a portfolio can be revalued, and what keeps it from others."""
        book, entries = self.book, self.held.entries_of(portfolio)
        series, nothing = self.held.series[entries], np.empty(0, np.int64)
        has_unknown = self._has_unknown[series]
        if not has_unknown.any():
            return Search(np.ones(book.tomorrow, np.bool_), nothing, nothing)
        if book.policy.leaves_out:
            owned = series[~self.held.where(entries).is_driver()]
            return Search(~np.asarray(self.unknown[owned].all(axis=0)), nothing, nothing)
        unknown, sizes = self.unknown[series[has_unknown]], self.sizes[entries][has_unknown, None]
        together = (sizes * unknown).sum(axis=0)
        stops = unknown & ~is_negligible(sizes, together, self.whole_book(portfolio))
        in_history = stops & self._protected_dates(portfolio)
        refused = series[has_unknown][in_history.any(axis=1)]
        return Search(
            ~np.asarray(stops.any(axis=0)), refused, np.flatnonzero(in_history.any(axis=0))
        )

    def _protected_dates(self, portfolio: int) -> Bools:
        """Return the dates that no position may take from a portfolio: those on which one traded.

        Its first days are not among them, so that files may begin a holiday or two apart.
        """
        book, series = self.book, self.held.of(portfolio).series
        traded = self.traded[series].any(axis=0)
        first, assets = int(traded.argmax()), series[book.series.is_asset[series]]
        if len(assets):
            begin = min(int(self._first_priced[assets].min()), book.tomorrow - 1)
            least = SMALL_SHARE if book.tomorrow - begin >= _LONG_HISTORY else MOSTLY_ASSETS
            if self._share_of_assets[book.tree.root[portfolio]] > least:
                first = max(first, begin)
        return np.asarray(traded & (book.days > book.days[first] + book.settings.max_gap))

    def worst(self, portfolio: int, searched: Bools, days: int) -> Iterator[range]:
        """Yield a portfolio's periods of so many trading days, worst first, without overlap."""
        held = self.held.of(portfolio)
        series = held.series
        traded = np.flatnonzero((self.traded[series] | self._proxy_traded[series]).any(axis=0))
        firsts, stops = traded[: max(len(traded) - days + 1, 0)], traded[days - 1 :] + 1

        def moves(some: Ints) -> Floats:
            changes = self._at_todays_level(_sums(self.daily[some], firsts, stops), some, firsts)
            return moves_of(changes.T, self.book.series.absolute[some])

        pnl, lacking = held.pnl(moves), _sums(self.unknown[series], firsts, stops)
        totals = np.where(lacking.T > 0, 0.0, pnl).sum(axis=1)
        totals[_sums(~searched[None], firsts, stops)[0] > 0] = np.inf
        while len(totals) and np.isfinite(totals[worst := int(totals.argmin())]):
            yield range(firsts[worst], stops[worst])
            totals[max(worst - days + 1, 0) : worst + days] = np.inf


def takes_a_proxy(book: Book, row: int, lacking: Bools) -> bool:
    """Whether a stress calls in the proxy of a row that has no prices on the dates `lacking`."""
    has_ended = lacking[-1]
    if has_ended and not book.policy.proxies_always:
        return False
    return bool(lacking.any() and book.rows.proxy[row] >= 0)


def _sums(daily: Floats | Bools, firsts: Ints, stops: Ints) -> Floats:
    """Return (row, period): the sum of each row over the dates from `firsts` to `stops`."""
    running = np.zeros((len(daily), daily.shape[1] + 1))
    np.cumsum(daily, axis=1, out=running[:, 1:])
    return running[:, stops] - running[:, firsts]


def last_price_ages(book: Book) -> dict[str, NDArray[Any]]:
    """Return the values of `AGE_OUTPUTS`."""
    ages = book.price_ages(book.tomorrow_alone)
    return {"price_age": ages.days[0, : book.size], "old_price": ages.is_old[0, : book.size]}


def stressed_shortfall_of(prepared: PreparedBook) -> dict[str, xr.Variable]:
    """Return the variables of `portfolio_risk` that need no model, the stressed ES among them."""
    named = suspect_move_output("stress_suspect_move", BY_LEVEL, prepared.series)
    return computed(prepared, _without_a_model, (*_OUTPUTS, named))


def _without_a_model(book: Book) -> Results:
    held = book.last.exposures
    as_of = np.full(book.portfolios, -1)
    np.maximum.at(as_of, held.portfolio, book.last_dates(book.tomorrow_alone)[0, held.series])
    return {"as_of": as_of, **last_price_ages(book), **_stressed_shortfall(book)}


def _stressed_shortfall(book: Book) -> Results:
    """Find each portfolio's run of `STRESS_DAYS` days with the largest ES, at each level."""
    past, levels = Past(book, residuals=True), book.settings.levels
    gross = np.bincount(past.at_risk.portfolio, past.sizes_at_risk, book.portfolios)
    held, sizes = past.held, past.sizes

    # Series by series, so that the memory does not grow with the entries times the dates.
    pnl, proxied, unknown = np.zeros((3, book.portfolios, book.tomorrow))
    traded = np.zeros(pnl.shape, np.bool_)
    order = np.argsort(held.series, kind="stable")
    each_series, firsts = np.unique(held.series[order], return_index=True)
    for series, entries in zip(each_series.tolist(), np.split(order, firsts[1:]), strict=False):
        holders = held.portfolio[entries]
        gains = held.where(entries).pnl(lambda of: past.moves[of].T).T
        pnl[holders] += np.where(past.unknown[series], 0.0, gains)  # none by its volatility either
        traded[holders] |= past.traded[series]
        for total, when in ((proxied, past.proxied[series]), (unknown, past.unknown[series])):
            if when.any():
                total[holders] += sizes[entries, None] * when

    shape = (len(levels), book.portfolios)
    shortfall, unknown_share, proxied_share = np.full((3, *shape), np.nan)
    start, end, searched_from = np.full(shape, -1), np.full(shape, -1), np.full(shape[1], -1)
    refused = np.zeros((book.portfolios, book.size), np.bool_)
    quality, suspect_move = np.zeros(shape, Mask), np.full(shape, "", object)
    for portfolio in range(book.portfolios):
        search = past.search(portfolio)
        if len(search.refused):
            refused[portfolio, search.refused] = True
            unknown_share[:, portfolio] = unknown[portfolio, search.lost].max() / gross[portfolio]
            continue
        dates = np.flatnonzero(traded[portfolio] & search.dates)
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
                quality[cell], suspect_move[cell] = _doubts_of_shortfall(
                    past, portfolio, period, -pnl[portfolio, period], levels[level]
                )
    quality |= marks_of_shares(proxied_share, unknown_share)
    return {
        "stressed_expected_shortfall": shortfall,
        "stress_start": start,
        "stress_end": end,
        "stress_searched_from": searched_from,
        "stress_uncovered_share": unknown_share,
        "stress_proxied_share": proxied_share,
        "stress_refused": refused,
        "stress_quality": quality,
        "stress_suspect_move": suspect_move.astype(str),
    }


def _doubts_of_shortfall(
    past: Past, portfolio: int, dates: Ints, losses: Floats, level: float
) -> tuple[Mask, str]:
    """Return `Past.doubts` for the ES of a portfolio's `losses` on some dates."""
    weights = tail_weights(len(dates), (level,))[0]
    tail = dates[np.argsort(-losses, kind="stable")[: len(weights)]]
    entries = past.held.entries_of(portfolio)
    held = past.held.where(entries)
    gains = held.pnl(lambda series: past.moves[np.ix_(series, tail)].T)
    parts = (weights[:, None] * gains).sum(axis=0)
    period = past.over(range(dates[0], dates[-1] + 1))
    return past.doubts(portfolio, held, past.sizes[entries], parts, period)
