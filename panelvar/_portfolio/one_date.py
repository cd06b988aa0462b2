"""The portfolios' figures for one date, by one model."""

from typing import NamedTuple

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._jit import kernel
from panelvar._models.protocol import Model
from panelvar._panel.quality import Quality
from panelvar._portfolio.asset_scenarios import Cover, gather_scenarios
from panelvar._portfolio.book import Book
from panelvar._portfolio.rescaling import rescaled
from panelvar._portfolio.revaluation import JointScenarios, Revaluer
from panelvar._types import Bools, Floats, Masks

# A large book always holds some doubtful asset: a mark passes to it from this share on.
_TELLING_SHARE = 0.1
_PARTIAL_BOOK = int(Quality.PARTIAL_BOOK)


class Figures(NamedTuple):
    """Each is over the portfolios, after the levels if it has them."""

    value_at_risk: Floats
    expected_shortfall: Floats
    pit: Floats
    quality: Masks
    uncovered_share: Floats
    amounts: Floats
    """(portfolio, asset): those that were revalued."""
    scenarios: JointScenarios
    """Before any rescaling. Valid until the next date is measured."""
    losses: Floats
    """After it."""


class Measurer:
    """Measures the portfolios on any date of a block."""

    def __init__(self, book: Book, model: Model, block: range) -> None:
        self.book, self.model, self.block = book, model, block
        self.asset_scenarios, self.paths = gather_scenarios(book, model, block)
        self.rescales = book.terms.rescale and model.has_paths
        portfolios = len(book.terms.portfolios)
        self._revaluer = Revaluer(
            self.asset_scenarios, book.observed, portfolios, model.window, block
        )

    def measure(self, date: int, realized: Floats) -> Figures:
        terms, model, row = self.book.terms, self.model, date - self.block.start
        amounts = self.book.held(date).copy()
        quality, share = np.zeros(len(amounts), np.uint16), np.empty(len(amounts))
        covered, refuse = (
            self.asset_scenarios.cover[row] == Cover.COVERED,
            terms.uncovered == "refuse",
        )
        _take_stock(amounts, covered, self.asset_scenarios.quality[row], refuse, quality, share)
        scenarios = self._revaluer.revalue(date, amounts)
        losses = rescaled(scenarios.losses) if self.rescales else scenarios.losses
        value_at_risk, shortfall, pit = measure(
            losses,
            np.ones(len(losses)),
            realized,
            model.window,
            terms.settings.levels,
            model.quantile,
        )
        not_positive = value_at_risk <= 0
        if not_positive.any():
            quality[not_positive.any(axis=0)] |= np.uint16(Quality.VAR_NOT_POSITIVE)
            # A perfect hedge has no risk, which is a figure. Any other such VaR is not.
            hedged = ~(np.abs(losses) > 0).any(axis=1)
            for values in (value_at_risk, shortfall):
                np.copyto(values, np.where(hedged, 0.0, np.nan), where=not_positive)
        return Figures(value_at_risk, shortfall, pit, quality, share, amounts, scenarios, losses)


@kernel
def _take_stock(
    amounts: Floats, covered: Bools, marks: Masks, refuse: bool, quality: Masks, share: Floats
) -> None:
    """Zero the amounts that cannot be revalued; fill in their `share`, and the `quality`."""
    marked = np.empty(16)
    for portfolio in range(len(amounts)):
        held = amounts[portfolio]
        gross = missed = 0.0
        marked[:] = 0.0
        for asset in range(len(held)):
            size = abs(held[asset])
            gross += size
            if not (covered[asset] and size == size):
                missed += size
                held[asset] = 0.0
            elif marks[asset]:
                for bit in range(len(marked)):
                    marked[bit] += size * (marks[asset] >> bit & 1)
        share[portfolio] = missed / gross
        for bit in range(len(marked)):
            if marked[bit] >= _TELLING_SHARE * gross > 0:
                quality[portfolio] |= 1 << bit
        # While nothing at all is covered, the model merely lacks its window.
        if missed != 0 and missed != gross:
            quality[portfolio] |= _PARTIAL_BOOK
        if missed != 0 and refuse:
            held[:] = 0.0
