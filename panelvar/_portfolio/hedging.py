"""The size of each candidate trade that minimises a portfolio's ES.

A total's P&L is linear in the size, so the search revalues nothing. It does take the correction
for correlation anew at each size, since a hedge changes that most.
"""

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._portfolio.correlation import correction_factors
from panelvar._portfolio.exposures import Exposures
from panelvar._portfolio.next_day import NextDay
from panelvar._types import Floats, Ints

# Sizes are tried in steps from the hedge of least variance; a step doubles that variance.
_GRID = np.array([-64, -8, -2, -0.8, -0.3, 0, 0.3, 0.8, 2, 8, 64])
_GOLDEN, _NARROWINGS = (3 - 5**0.5) / 2, 12


class HedgeSearch:
    """One portfolio and its candidates, which are the portfolios of `trades`.

    `dates` is over (candidate, scenario), as the portfolio has them with that candidate.
    """

    def __init__(self, next_day: NextDay, held: Exposures, trades: Exposures, dates: Ints) -> None:
        book, model = next_day.book, next_day.model
        self._model, self._levels, self._dates = model, book.terms.settings.levels, dates
        self._corrects = book.terms.rules.correct_correlation and model.has_paths
        self._oldest = int(dates.min(initial=book.tomorrow - 1, where=dates >= 0))
        span = np.arange(self._oldest, book.tomorrow)
        self._week_of = next_day.weeks[span] - next_day.weeks[self._oldest]
        self._week_starts = np.flatnonzero(np.diff(self._week_of, prepend=-1))
        self._places = dates - self._oldest + len(span) * np.arange(len(dates))[:, None]
        self._places[dates < 0] = 0
        self._lacking = np.nonzero(dates < 0)

        own = held.gains(next_day.moves(held.series, span)).T
        self._traded = trades.gains(next_day.moves(trades.series, span)).T
        # What the portfolio already gains on the series of each entry of the trades.
        place_of = np.full(book.size, len(own))
        place_of[held.series] = np.arange(len(own))
        self._already = np.vstack([own, np.zeros(len(span))])[place_of[trades.series]]
        self._owner, self._base = trades.portfolio, own.sum(axis=0)
        self._trade = self._by_candidate(self._traded)
        self._untouched = self._weekly(np.abs(own).sum(axis=0)) - self._by_candidate(
            self._weekly(np.abs(self._already))
        )

    def best_sizes(self) -> Floats:
        """(level, candidate). Missing where a trade has no effect, or more of it is ever better."""
        known = self._dates >= 0
        trade, base = (
            np.where(known, np.broadcast_to(daily, self._trade.shape).take(self._places), 0)
            for daily in (self._trade, self._base)
        )
        squares = (trade**2).sum(axis=1)
        has_effect = squares > 0
        squares[~has_effect] = 1.0
        centre = -(base * trade).sum(axis=1) / squares
        step = np.sqrt(((base + centre[:, None] * trade) ** 2).sum(axis=1) / squares)
        on_grid = np.array([self._shortfall(centre + point * step) for point in _GRID])
        sizes = np.empty(on_grid.shape[1:])
        for level, values in enumerate(on_grid.swapaxes(0, 1)):
            nearest = np.argsort(np.abs(_GRID), kind="stable")  # it wins among equals
            least = nearest[np.nan_to_num(values[nearest], nan=np.inf).argmin(axis=0)]
            inner = np.clip(least, 1, len(_GRID) - 2)
            low, best, high = (centre + _GRID[inner + side] * step for side in (-1, 0, 1))
            found = self._narrowed(level, low, best, high, values.min(axis=0))
            sizes[level] = np.where(has_effect & (inner == least), found, np.nan)
        return sizes

    def _narrowed(
        self, level: int, low: Floats, best: Floats, high: Floats, least: Floats
    ) -> Floats:
        """A golden-section search, for all the candidates in step."""
        for _ in range(_NARROWINGS):
            tried = best + _GOLDEN * (np.where(high - best > best - low, high, low) - best)
            values = self._shortfall(tried)[level]
            is_better = values < least
            best, beaten = np.where(is_better, tried, best), np.where(is_better, best, tried)
            low, high = np.where(beaten < best, beaten, low), np.where(beaten > best, beaten, high)
            least = np.fmin(values, least)
        return best

    def _shortfall(self, sizes: Floats) -> Floats:
        """(level, candidate)."""
        gains = self._trade * sizes[:, None] + self._base
        losses = -gains.take(self._places)
        losses[self._lacking] = np.nan
        if self._corrects:
            touched = self._traded * sizes[self._owner, None] + self._already
            parts = self._untouched + self._by_candidate(self._weekly(np.abs(touched)))
            totals = self._weekly(np.abs(gains))
            losses *= correction_factors(self._dates, self._oldest, self._week_of, totals, parts)
        ones, model = np.ones(len(sizes)), self._model
        figures = measure(losses, ones, ones * np.nan, model.window, self._levels, model.quantile)
        return figures.expected_shortfall

    def _weekly(self, daily: Floats) -> Floats:
        return np.add.reduceat(daily, self._week_starts, axis=-1)

    def _by_candidate(self, of_entries: Floats) -> Floats:
        totals = np.zeros((len(self._dates), of_entries.shape[1]))
        np.add.at(totals, self._owner, of_entries)
        return totals
