"""The portfolios' daily history, a block of dates at a time."""

import numpy as np

from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._portfolio.book import Book, ordered_sum
from panelvar._portfolio.one_date import Desk
from panelvar._types import Floats

_SCENARIOS_AT_ONCE = 16_000_000  # of all the assets together: 128 MB
_DAILY = ("value_at_risk", "expected_shortfall", "pit", "quality", "uncovered_share")


def block_length(model: Model, assets: int) -> int:
    per_date = model.window if model._row_per_day else 8
    return max(1, min(_SCENARIOS_AT_ONCE // (assets * per_date), 1000))


def profit_and_loss(book: Book, date: int) -> Floats:
    """Of each portfolio; missing if nothing that it holds has a return on the date."""
    held, traded = book.held(date), book.observed[:, date]
    gains = ordered_sum(np.where(traded, held * np.expm1(book.returns[:, date]), 0.0))
    return np.where((held != 0)[:, traded].any(axis=1), gains, np.nan)


def history_of_block(book: Book, model: Model, first: int, length: int) -> Results:
    """The daily variables over (…, portfolio, date); past the last date they are padding."""
    block = range(first, min(first + length, book.tomorrow))
    shape = (len(book.terms.portfolios), length)
    results = {name: np.full(shape, np.nan) for name in ("returns", "pit", "uncovered_share")}
    for name in ("value_at_risk", "expected_shortfall"):
        results[name] = np.full((len(book.terms.job.levels), *shape), np.nan)
    results["quality"] = np.zeros(shape)
    desk = Desk(book, model, block)
    for place, date in enumerate(block):
        gains = results["returns"][:, place] = profit_and_loss(book, date)
        traded = ~np.isnan(gains)
        if traded.any():
            figures = desk.measure(date, -gains)
            for name in _DAILY:
                results[name][..., traded, place] = getattr(figures, name)[..., traded]
    return results
