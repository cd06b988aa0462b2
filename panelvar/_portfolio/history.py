"""The portfolios' daily history, a block of dates at a time."""

import numpy as np

from panelvar._jit import kernel
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._portfolio.book import Book
from panelvar._portfolio.one_date import Measurer
from panelvar._types import Floats

_SCENARIOS_AT_ONCE = 32_000_000  # of all the assets together: 256 MB
_DAILY = ("value_at_risk", "expected_shortfall", "pit", "quality", "uncovered_share")


def block_length(model: Model, assets: int) -> int:
    per_date = model.window if isinstance(model, Filtered) else 8
    return max(1, min(_SCENARIOS_AT_ONCE // (assets * per_date), 1000))


def profit_and_loss(book: Book, date: int) -> Floats:
    """Of each portfolio; missing if nothing that it holds has a return on the date."""
    held = np.require(book.held(date), np.float64, ("C", "W"))
    gains = np.empty(len(held))
    _sum_gains(held, np.expm1(book.returns[:, date].copy()), gains)
    return gains


@kernel
def _sum_gains(held: Floats, moves: Floats, gains: Floats) -> None:
    for portfolio in range(len(held)):
        total, traded = 0.0, False
        for asset, move in enumerate(moves):
            if move == move and held[portfolio, asset] != 0:
                total += held[portfolio, asset] * move
                traded = True
        gains[portfolio] = total if traded else np.nan


def history_of_block(book: Book, model: Model, first: int, length: int) -> Results:
    """The daily variables over (…, portfolio, date); past the last date they are padding."""
    block = range(first, min(first + length, book.tomorrow))
    shape = (len(book.terms.portfolios), length)
    results = {name: np.full(shape, np.nan) for name in ("returns", "pit", "uncovered_share")}
    for name in ("value_at_risk", "expected_shortfall"):
        results[name] = np.full((len(book.terms.settings.levels), *shape), np.nan)
    results["quality"] = np.zeros(shape)
    measurer = Measurer(book, model, block)
    for place, date in enumerate(block):
        gains = results["returns"][:, place] = profit_and_loss(book, date)
        traded = ~np.isnan(gains)
        if traded.any():
            figures = measurer.measure(date, -gains)
            for name in _DAILY:
                results[name][..., traded, place] = getattr(figures, name)[..., traded]
    return results
