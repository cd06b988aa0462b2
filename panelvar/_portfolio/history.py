"""The portfolios' daily history, a block of dates at a time."""

import numpy as np

from panelvar._jit import kernel
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._portfolio.book import Book
from panelvar._portfolio.exposures import Exposures, moves_of
from panelvar._portfolio.one_date import Measurer
from panelvar._types import Floats

_SCENARIOS_AT_ONCE = 32_000_000  # of all the assets together: 256 MB
_SHARES = ("uncovered_share", "proxied_share")
MEASURED = ("value_at_risk", "expected_shortfall", "pit", "quality", *_SHARES)


def block_length(model: Model, assets: int) -> int:
    per_date = model.window if isinstance(model, Filtered) else 8
    return max(1, min(_SCENARIOS_AT_ONCE // (assets * per_date), 1000))


def profit_and_loss(book: Book, date: int) -> Floats:
    """Of each portfolio; missing if nothing that it holds has a return on the date."""
    held, gains = book.exposures(date), np.full(book.portfolios, np.nan)
    moves = moves_of(book.returns[: book.size, date], book.terms.series.absolute)
    _sum_gains(held, moves, gains)
    return gains


@kernel
def _sum_gains(held: Exposures, moves: Floats, gains: Floats) -> None:
    """`Exposures.gains`, added up over the series that moved."""
    last = -1
    for entry, portfolio in enumerate(held.portfolio):
        move = moves[held.series[entry]]
        if move == move:
            if portfolio != last:
                gains[portfolio], last = 0.0, portfolio
            gains[portfolio] += (held.linear[entry] + held.curved[entry] * move) * move


def history_of_block(book: Book, model: Model, first: int, length: int) -> Results:
    """The daily variables over (…, portfolio, date); past the last date they are padding."""
    block = range(first, min(first + length, book.tomorrow))
    shape = (book.portfolios, length)
    results = {name: np.full(shape, np.nan) for name in ("returns", "pit", *_SHARES)}
    for name in ("value_at_risk", "expected_shortfall"):
        results[name] = np.full((len(book.terms.settings.levels), *shape), np.nan)
    results["quality"] = np.zeros(shape)
    measurer = Measurer(book, model, block)
    for place, date in enumerate(block):
        gains = results["returns"][:, place] = profit_and_loss(book, date)
        traded = ~np.isnan(gains)
        if traded.any():
            figures = measurer.measure(date, -gains)
            for name in MEASURED:
                results[name][..., traded, place] = getattr(figures, name)[..., traded]
    return results
