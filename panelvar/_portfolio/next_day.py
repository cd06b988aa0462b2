"""Tomorrow's scenarios by one model: the series' moves, and each position's P&L in them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._forecast.horizon import without_drift
from panelvar._models.protocol import Model
from panelvar._portfolio.asset_scenarios import Cover
from panelvar._portfolio.book import Book
from panelvar._portfolio.exposures import Exposures, moves_of
from panelvar._portfolio.one_date import Figures, Measurer
from panelvar._types import Bools, Floats, Ints

_WHY = {
    Cover.NO_PRICES: "no prices",
    Cover.ENDED: "its prices have ended",
    Cover.TOO_LITTLE_HISTORY: "too little history",
    Cover.NO_MOVEMENT: "its price stands still",
}


class OwnScenarios(NamedTuple):
    """One portfolio's, the latest last."""

    dates: Ints
    correction: Floats
    losses: Floats
    """With the correction."""


def scenarios_of(figures: Figures, portfolio: int) -> OwnScenarios:
    _, dates, correction = figures.scenarios
    known = dates[portfolio] >= 0
    factors = np.ones(known.sum()) if correction is None else correction[portfolio, known]
    return OwnScenarios(dates[portfolio, known], factors, figures.losses[portfolio, known])


def volatility(figures: Figures) -> Floats:
    """Of each portfolio's scenarios. One without any has 0 if it has no risk."""
    spreads = np.where((figures.value_at_risk == 0).all(axis=0), 0.0, np.nan)
    measured = ~np.isnan(figures.losses).all(axis=1)
    spreads[measured] = np.nanstd(figures.losses[measured], axis=1)
    return spreads


class NextDay:
    """Needs no daily history. The model runs once, however many books are then measured."""

    def __init__(self, book: Book, model: Model) -> None:
        self.book, self.model = book, model
        self._measurer = Measurer(book, model, range(book.tomorrow, book.tomorrow + 1))
        self.cover = self._measurer.cover(book.tomorrow)
        self.weeks = self._measurer.revaluer.weeks

    def measure(self, exposures: Exposures | None = None, portfolios: int = 1) -> Figures:
        """The one-day figures of the book's portfolios, or of so many others in its series."""
        book = self.book
        if book.terms.rules.uncovered != "leave_out":
            self._refuse_uncovered(exposures)
        realized = np.full(book.portfolios if exposures is None else portfolios, np.nan)
        return self._measurer.measure(book.tomorrow, realized, exposures)

    def is_left_out(self, held: Exposures) -> Bools:
        is_known = self.cover[held.series] >= Cover.COVERED
        is_known &= np.isfinite(held.linear + held.curved)
        left_out: Bools = ~is_known & ~self.book.terms.series.riskless[held.series]
        return left_out

    def revalued(self, held: Exposures) -> Exposures:
        return held.where(~self.is_left_out(held) & ~self.book.terms.series.riskless[held.series])

    def changes(self, series: Ints, dates: Ints) -> Floats:
        """(series, scenario): log returns, or differences, before any correction."""
        return self._measurer.revaluer.changes(self.book.tomorrow, series, dates)

    def moves(self, series: Ints, dates: Ints) -> Floats:
        """(scenario, series): simple returns, or differences, before any correction."""
        return moves_of(self.changes(series, dates).T, self.book.terms.series.absolute[series])

    def position_pnl(self, held: Exposures, dates: Ints, correction: Floats) -> Floats:
        """(scenario, entry). With a portfolio's own entries and scenarios, it sums to its P&L."""
        return held.gains(self.moves(held.series, dates)) * correction[:, None]

    def path_moves(self, series: int, scenarios: OwnScenarios) -> Callable[[Ints], Floats]:
        """From the scenarios that paths meet, over (path, day), to the series' move over each."""
        gathered, leader = self._measurer.gathered, series
        changes = self.changes(np.array([series]), scenarios.dates)[0]
        ratio = 1.0
        if self.cover[series] == Cover.BY_PROXY:  # its scale then responds as its proxy's would
            leader = int(self.book.proxy[series])
            of_proxy = self.changes(np.array([leader]), scenarios.dates)[0]
            ratio = float(np.abs(changes).sum() / np.abs(of_proxy).sum())
        scale = ratio * gathered.table.scale[0, leader]
        shocks = without_drift(-changes * scenarios.correction / scale)
        paths, absolute = gathered.paths[leader], self.book.terms.series.absolute[series]
        return lambda draws: moves_of(-ratio * paths(shocks[draws]).sum(axis=1), absolute)

    def _refuse_uncovered(self, exposures: Exposures | None) -> None:
        book, terms = self.book, self.book.terms
        held = book.exposures(book.tomorrow) if exposures is None else exposures
        lacking = held.where(self.is_left_out(held))
        if not len(lacking.series):
            return
        series = np.unique(lacking.series)
        why = (_WHY.get(Cover(self.cover[one]), "no price to value it at") for one in series)
        names = [
            f"{name} ({cause})" for name, cause in zip(terms.series.names[series], why, strict=True)
        ]
        where = ""
        if exposures is None and book.portfolios > 1:
            where = f", held in {some_of(list(terms.tree.names[np.unique(lacking.portfolio)]))}"
        cause = f"{self.model.name} cannot measure tomorrow's risk of {some_of(names)}{where}"
        raise uncovered_error(cause, terms.rules.uncovered)


def uncovered_error(cause: str, uncovered: str) -> InputError:
    proxy = 'pass uncovered="proxy" (--proxy) to measure them by a proxy'
    if uncovered == "proxy":
        proxy = "name proxies (--proxies) that have a forecast"
    return InputError(
        f'{cause}. Take them out of the book, {proxy}, or pass uncovered="leave_out" '
        "(--leave-out) to measure the rest and be told the share that is not covered"
    )
