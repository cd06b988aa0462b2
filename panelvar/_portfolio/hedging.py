"""The size of each candidate trade that minimises a portfolio's ES.

A total's P&L is linear in the size, so the search revalues nothing. It does take the correction
for correlation anew at each size, since a hedge changes that most.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._jit import kernel, step
from panelvar._portfolio.correlation import correction_factors
from panelvar._portfolio.exposures import Exposures
from panelvar._portfolio.next_day import NextDay
from panelvar._types import Floats, Ints

# Sizes are tried in steps from the hedge of least variance; a step doubles that variance.
_GRID = np.array([-64, -8, -2, -0.8, -0.3, 0, 0.3, 0.8, 2, 8, 64])
_GOLDEN, _NARROWINGS = (3 - 5**0.5) / 2, 12


class _Gains(NamedTuple):
    """The P&L on each date from the oldest scenario's on."""

    base: Floats
    trade: Floats
    """(candidate, date), at a size of 1."""
    owner: Ints
    """The candidate of each entry of the trades. The next two are over (entry, date)."""
    traded: Floats
    already: Floats
    """What the portfolio gains on the entry's series."""
    weeks: Ints
    """Where each starts, and where the last ends."""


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
        self._places = np.where(dates < 0, -1, dates - self._oldest)

        own = held.gains(next_day.moves(held.series, span)).T
        traded = np.ascontiguousarray(trades.gains(next_day.moves(trades.series, span)).T)
        place_of = np.full(book.size, len(own))
        place_of[held.series] = np.arange(len(own))
        already = np.vstack([own, np.zeros(len(span))])[place_of[trades.series]]
        week_starts = np.flatnonzero(np.diff(self._week_of, prepend=-1))

        def weekly(daily: Floats) -> Floats:
            return np.add.reduceat(daily, week_starts, axis=-1)

        def by_candidate(of_entries: Floats) -> Floats:
            totals = np.zeros((len(dates), of_entries.shape[1]))
            for candidate, values in zip(trades.portfolio.tolist(), of_entries, strict=True):
                totals[candidate] += values
            return totals

        self._gains = _Gains(
            own.sum(axis=0),
            by_candidate(traded),
            trades.portfolio,
            traded,
            np.ascontiguousarray(already),
            np.append(week_starts, len(span)),
        )
        self._untouched = weekly(np.abs(own).sum(axis=0)) - by_candidate(weekly(np.abs(already)))
        self._losses, self._factors = np.empty((2, *dates.shape))

    def best_sizes(self) -> Floats:
        """(level, candidate). Missing where a trade has no effect, or more of it is ever better."""
        known, rows = self._dates >= 0, np.arange(len(self._dates))[:, None]
        trade = np.where(known, self._gains.trade[rows, self._places], 0)
        base = np.where(known, self._gains.base[self._places], 0)
        squares = (trade**2).sum(axis=1)
        has_effect = squares > 0
        squares[~has_effect] = 1.0
        centre = -(base * trade).sum(axis=1) / squares
        stride = np.sqrt(((base + centre[:, None] * trade) ** 2).sum(axis=1) / squares)
        on_grid = np.array(
            [self._shortfall(centre + point * stride, self._levels) for point in _GRID]
        )
        sizes = np.empty(on_grid.shape[1:])
        for level, values in enumerate(on_grid.swapaxes(0, 1)):
            nearest = np.argsort(np.abs(_GRID), kind="stable")  # it wins among equals
            least = nearest[np.nan_to_num(values[nearest], nan=np.inf).argmin(axis=0)]
            inner = np.clip(least, 1, len(_GRID) - 2)
            low, best, high = (centre + _GRID[inner + side] * stride for side in (-1, 0, 1))
            found = self._narrowed(level, low, best, high, values.min(axis=0))
            sizes[level] = np.where(has_effect & (inner == least), found, np.nan)
        return sizes

    def _narrowed(
        self, level: int, low: Floats, best: Floats, high: Floats, least: Floats
    ) -> Floats:
        """A golden-section search, for all the candidates in step."""
        for _ in range(_NARROWINGS):
            tried = best + _GOLDEN * (np.where(high - best > best - low, high, low) - best)
            values = self._shortfall(tried, [self._levels[level]])[0]
            is_better = values < least
            best, beaten = np.where(is_better, tried, best), np.where(is_better, best, tried)
            low, high = np.where(beaten < best, beaten, low), np.where(beaten > best, beaten, high)
            least = np.fmin(values, least)
        return best

    def _shortfall(self, sizes: Floats, levels: Sequence[float]) -> Floats:
        """(level, candidate)."""
        losses, model, ones = self._losses, self._model, np.ones(len(sizes))
        _fill_losses(self._gains, sizes, self._places, losses)
        if self._corrects:
            totals, touched = np.zeros((2, *self._untouched.shape))
            _add_weekly_sizes(self._gains, sizes, totals, touched)
            weekly = self._week_of, totals, self._untouched + touched
            losses *= correction_factors(self._dates, self._oldest, *weekly, self._factors)
        figures = measure(losses, ones, ones * np.nan, model.window, levels, model.quantile)
        return figures.expected_shortfall


@kernel
def _fill_losses(gains: _Gains, sizes: Floats, places: Ints, losses: Floats) -> None:
    for candidate, size in enumerate(sizes):
        for scenario, date in enumerate(places[candidate]):
            gain = gains.trade[candidate, date] * size + gains.base[date]
            losses[candidate, scenario] = np.nan if date < 0 else -gain


@kernel
def _add_weekly_sizes(gains: _Gains, sizes: Floats, totals: Floats, touched: Floats) -> None:
    """Over (candidate, week): the sizes of the total's P&L, and of the traded positions'."""
    for candidate, size in enumerate(sizes):
        _add_weeks(gains.trade[candidate], size, gains.base, gains.weeks, totals[candidate])
    for entry, owner in enumerate(gains.owner):
        traded, already = gains.traded[entry], gains.already[entry]
        _add_weeks(traded, sizes[owner], already, gains.weeks, touched[owner])


@step
def _add_weeks(trade: Floats, size: float, base: Floats, weeks: Ints, sums: Floats) -> None:
    for week in range(len(sums)):
        first, later = weeks[week], 0.0
        for date in range(np.uint64(first + 1), np.uint64(weeks[week + 1])):
            later += abs(trade[date] * size + base[date])
        sums[week] += abs(trade[first] * size + base[first]) + later
