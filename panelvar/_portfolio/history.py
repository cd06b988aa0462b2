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


@kernel
def _sum_gains(held: Exposures, moves: Floats, gains: Floats) -> None:
    """`Exposures.gains` by portfolio; left as it is where nothing that is held has a return."""
    last, total = -1, 0.0
    for entry, portfolio in enumerate(held.portfolio):
        move = moves[np.uint64(held.series[entry])]
        if move == move:
            total = total if portfolio == last else 0.0
            total += (held.linear[entry] + held.curved[entry] * move) * move
            gains[np.uint64(portfolio)], last = total, portfolio


def history_of_block(book: Book, model: Model, first: int, length: int) -> Results:
    """The daily variables over (…, portfolio, date); past the last date they are padding."""
    block = range(first, min(first + length, book.tomorrow))
    shape = (book.portfolios, length)
    results = {name: np.full(shape, np.nan) for name in ("returns", "pit", *_SHARES)}
    for name in ("value_at_risk", "expected_shortfall"):
        results[name] = np.full((len(book.terms.settings.levels), *shape), np.nan)
    results["quality"] = np.zeros(shape)
    measurer = Measurer(book, model, block, reuse_memory=True)
    changes = np.ascontiguousarray(book.returns[: book.size, block.start : block.stop].T)
    for place, moves in enumerate(moves_of(changes, book.terms.series.absolute)):
        gains = np.full(book.portfolios, np.nan)
        _sum_gains(book.exposures(first + place), moves, gains)
        if np.count_nonzero(gains == gains):
            results["returns"][:, place] = gains
            figures = measurer.measure(first + place, -gains)
            for name in MEASURED:
                results[name][..., place] = getattr(figures, name)
    idle = np.isnan(results["returns"])
    for name in MEASURED:
        results[name][..., idle] = 0 if name == "quality" else np.nan
    return results
