"""Past periods as they were, close to close: one that is named, or a portfolio's worst."""

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._panel.labels import day_numbers, show_date
from panelvar._portfolio.book import Book
from panelvar._portfolio.exposures import Exposures, moves_of
from panelvar._portfolio.proxies import regression_of
from panelvar._types import Bools, Floats, Ints


class Changes(NamedTuple):
    """What a stress does to each series of a book."""

    values: Floats
    """Log returns or differences; missing if unknown."""
    proxied: Bools


class Past:
    """Each series' daily changes, with its beta times its proxy's where it had no prices.

    No residual is drawn, as it is for a VaR: in a single scenario it would be mere noise. A period
    is a range of the dates whose changes it holds, so it starts at the close before them.
    """

    def __init__(self, book: Book) -> None:
        self.book = book
        self.daily = np.nan_to_num(book.returns[: book.size])
        self.proxied, self.unknown = np.zeros((2, *self.daily.shape), np.bool_)
        self.beta = np.full(book.size, np.nan)
        """Of the series that lack some dates, and for which a proxy may stand in."""
        for series in book.ever_held(range(book.tomorrow, book.tomorrow + 1)):
            lacking, proxy = ~self._priced(series), book.proxy[series]
            may_be_proxied = book.terms.rules.uncovered == "proxy" or not lacking[-1]
            if lacking.any() and may_be_proxied and proxy >= 0:
                self.beta[series] = regression_of(book, series).beta[-1]
                filled = self.proxied[series] = lacking & self._priced(proxy)
                self.daily[series, filled] = self.beta[series] * book.returns[proxy, filled]
            self.unknown[series] = lacking & ~self.proxied[series]
        np.nan_to_num(self.daily, copy=False)

    def _priced(self, row: int) -> Bools:
        """The dates between a series' returns, but for gaps whose move is not in the returns."""
        book, max_gap = self.book, self.book.terms.settings.max_gap
        days = book.days[book.observed[row]]
        before = np.append(-np.inf, days)[np.searchsorted(days, book.days, "right")]
        after = np.append(days, book.days[-1])[np.searchsorted(days, book.days)]
        priced: Bools = after - before <= max_gap
        return priced

    def over(self, period: range) -> Changes:
        dates = slice(period.start, period.stop)
        unknown = self.unknown[:, dates].any(axis=1)
        values = np.where(unknown, np.nan, self.daily[:, dates].sum(axis=1))
        return Changes(values, self.proxied[:, dates].any(axis=1) & ~unknown)

    def worst(self, held: Exposures, days: int) -> Iterator[range]:
        """The periods of so many trading days, worst first; none overlaps an earlier one."""
        book, held = self.book, held.where(np.isfinite(held.linear + held.curved))
        held = held.where(~book.terms.series.riskless[held.series])
        series = held.series
        by_proxy = self.proxied[series] & book.observed[book.proxy[series]]
        traded = np.flatnonzero((book.observed[series] | by_proxy).any(axis=0))
        firsts, stops = traded[: max(len(traded) - days + 1, 0)], traded[days - 1 :] + 1
        changes, lacking = (_sums(x[series], firsts, stops) for x in (self.daily, self.unknown))
        gains = held.gains(moves_of(changes.T, book.terms.series.absolute[series]))
        totals = np.where(lacking.T > 0, 0.0, gains).sum(axis=1)
        if book.terms.rules.uncovered != "leave_out":
            totals[lacking.any(axis=0)] = np.inf
        while len(totals) and np.isfinite(totals[worst := int(totals.argmin())]):
            yield range(firsts[worst], stops[worst])
            totals[max(worst - days + 1, 0) : worst + days] = np.inf

    def first_searched(self, held: Exposures) -> int:
        """The place among the `closes` from which a portfolio's worst periods are sought."""
        if self.book.terms.rules.uncovered == "leave_out":
            return int(self.unknown[held.series].all(axis=0).argmin())
        return int(self.unknown[held.series].any(axis=0).argmin())


def _sums(daily: Floats | Bools, firsts: Ints, stops: Ints) -> Floats:
    running = np.zeros((len(daily), daily.shape[1] + 1))
    np.cumsum(daily, axis=1, out=running[:, 1:])
    return running[:, stops] - running[:, firsts]


def closes_of(time: NDArray[Any]) -> NDArray[Any]:
    """The dates, after that of the first price, which is taken to be the weekday before."""
    if time.dtype.kind != "M":
        return np.append(time[0] - 1, time)
    eve = np.busday_offset(time[0].astype("datetime64[D]"), -1, roll="forward")
    return np.append(eve.astype(time.dtype), time)


def period_of(name: str, ends: slice, time: NDArray[Any]) -> range:
    """A day without prices stands for the last close before it, and an open end for the data's."""
    closes = closes_of(time)
    if ends.step is not None:
        raise InputError(f"the period {name!r} has a step; write slice(first close, last close)")
    start = closes[0] if ends.start is None else _label(name, ends.start, time)
    end = closes[-1] if ends.stop is None else _label(name, ends.stop, time)
    days, wanted = day_numbers(closes), day_numbers(np.array([start, end]))
    runs = f"the period {name!r} runs from {show_date(start)} to {show_date(end)}"
    if wanted.min() < days[0] or wanted.max() > days[-1]:
        raise InputError(
            f"{runs}, but the data run from {show_date(closes[0])} to {show_date(closes[-1])}"
        )
    period = range(*(np.searchsorted(days, wanted, "right") - 1))
    if not period:
        raise InputError(
            f"{runs}, which holds no move. It goes from close to close, so for a single day "
            "start on the day before"
        )
    return period


def _label(name: str, given: object, time: NDArray[Any]) -> Any:
    if time.dtype.kind != "M":
        if not isinstance(given, int | np.integer):
            raise InputError(f"the returns have steps, so {name!r} needs those; got {given!r}")
        return given
    try:
        day = date.fromisoformat(given.strip()) if isinstance(given, str) else given
        if isinstance(day, date | np.datetime64) and not pd.isna(day):
            return np.datetime64(pd.Timestamp(day).date())
    except ValueError:
        pass
    raise InputError(f"the period {name!r} needs whole dates, such as 2020-02-19; got {given!r}")
