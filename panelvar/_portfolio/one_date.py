"""The portfolios' figures for one date, by one model."""

from dataclasses import dataclass

import numpy as np

from panelvar._models.measures import measure
from panelvar._models.protocol import Model
from panelvar._panel.quality import Quality
from panelvar._portfolio.book import Book, ordered_sum
from panelvar._portfolio.exposures import Cover, gather_exposures
from panelvar._portfolio.rescaling import rescaling_factors
from panelvar._portfolio.revaluation import JointScenarios, Revaluer
from panelvar._types import Floats, Masks

# A large book always holds some doubtful asset: a mark passes to it from this share on.
_TELLING_SHARE = 0.1


@dataclass
class Figures:
    """Each is over the portfolios, after the levels if it has them."""

    value_at_risk: Floats
    expected_shortfall: Floats
    pit: Floats
    quality: Masks
    uncovered_share: Floats
    amounts: Floats
    """(portfolio, asset): those that were revalued."""
    scenarios: JointScenarios
    """Valid until the next date is measured."""
    factors: Floats | None


class Desk:
    """Measures the portfolios on any date of a block."""

    def __init__(self, book: Book, model: Model, block: range) -> None:
        self.book, self.model, self.block = book, model, block
        self.exposures, self.paths = gather_exposures(book, model, block)
        portfolios = len(book.terms.portfolios)
        self._revaluer = Revaluer(self.exposures, book.observed, portfolios, model.window, block)

    def measure(self, date: int, realized: Floats) -> Figures:
        terms, row = self.book.terms, date - self.block.start
        held = self.book.held(date)
        covered = self.exposures.cover[row] == Cover.COVERED
        sizes = np.abs(held)
        gross = ordered_sum(sizes)
        gross[gross == 0] = np.nan
        quality = np.zeros(len(held), np.uint16)
        amounts, missed = held, np.zeros(len(held))
        if not covered.all():
            missed = ordered_sum(sizes[:, ~covered])
            amounts = held * covered if terms.uncovered == "leave_out" else held.copy()
            amounts[np.isnan(amounts)] = 0.0
            if terms.uncovered == "refuse":
                amounts[missed != 0] = 0.0
        marks = self.exposures.quality[row] * covered
        for bit in Quality(int(np.bitwise_or.reduce(marks))):
            telling = ordered_sum(sizes[:, marks & bit != 0]) >= _TELLING_SHARE * gross
            quality[telling] |= np.uint16(bit)
        # While nothing at all is covered, the model merely lacks its window.
        quality[(missed != 0) & (missed != gross)] |= np.uint16(Quality.PARTIAL_BOOK)

        scenarios = self._revaluer.revalue(date, amounts)
        losses, factors = scenarios.losses, None
        if terms.rescale and self.model.has_paths:
            factors = rescaling_factors(losses)
            losses = losses * factors
        window, levels = self.model.window, terms.job.levels
        figures = measure(losses, np.ones(len(held)), realized, window, levels, self.model.quantile)
        value_at_risk, shortfall, pit = figures
        quality[(value_at_risk <= 0).any(axis=0)] |= np.uint16(Quality.VAR_NOT_POSITIVE)
        # A perfect hedge has no risk, which is a figure. Any other VaR that is not positive is not.
        doubtful = (
            (value_at_risk <= 0) & (np.abs(losses) > 0).any(axis=1) if quality.any() else False
        )
        value_at_risk[doubtful] = shortfall[doubtful] = np.nan
        return Figures(
            value_at_risk + 0.0,
            shortfall + 0.0,
            pit,
            quality,
            missed / gross,
            amounts,
            scenarios,
            factors,
        )
