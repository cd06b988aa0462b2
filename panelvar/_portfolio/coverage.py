"""Decide which positions can be revalued on a date, and say how much of a portfolio that is."""

from typing import NamedTuple

import numpy as np

from panelvar._errors import some_of
from panelvar._jit import kernel
from panelvar._panel.quality import Quality
from panelvar._portfolio.scenarios import Cover, JointScenarios
from panelvar._series.instruments import Exposures
from panelvar._types import Bools, Floats, Ints, Masks

# A large book always holds some doubtful asset: a mark passes to it from this share on.
TELLING_SHARE = 0.1
# A series that lacks less of a portfolio's scenarios than this does not count as proxied.
_FEW_SCENARIOS = 0.02
_QUALITY_BITS = len(Quality)
_COVERED = int(Cover.COVERED)
_NOTHING = Exposures(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))
_WHY = {
    Cover.NO_PRICES: "no prices",
    Cover.ENDED: "its prices have ended",
    Cover.TOO_LITTLE_HISTORY: "too little history",
    Cover.NO_MOVEMENT: "its price stands still",
}


class Coverage(NamedTuple):
    """What is measured of some portfolios on a date. The last four are over the portfolios.

    Attributes:
        revalued: The entries that are in the figures.
        left_out: The entries that cannot be revalued.
        refused: Those of them for which their portfolio has no figure.
        riskless: Whether it holds only cash in the base currency, or rows that cancel.
    """

    revalued: Exposures
    left_out: Exposures
    refused: Exposures
    riskless: Bools
    quality: Masks
    uncovered_share: Floats
    proxied_share: Floats


class _Sums(NamedTuple):
    """Each portfolio's gross size, the part that is not covered, and what the rest has."""

    gross: Floats
    missed: Floats
    any_own: Bools
    quality: Masks


def coverage_of(
    scenarios: JointScenarios, date: int, exposures: Exposures | None, dates: Ints
) -> Coverage:
    """Cover the book's portfolios, or others with these `exposures`, and fill in their `dates`.

    `dates` is over (portfolio, scenario).
    """
    book, day, count = scenarios.book, scenarios.day(date), len(dates)
    held = book.exposures(date) if exposures is None else exposures
    sizes, kept = book.gross_sizes(date, held), np.empty(len(held.series), np.bool_)
    gross, missed = np.full(count, np.nan), np.full(count, np.nan)
    sums = _Sums(gross, missed, np.zeros(count, np.bool_), np.zeros(count, np.uint16))
    cover, marks = scenarios.own.cover[day], scenarios.own.quality[day]
    is_whole = _add_sizes(held.portfolio, held.series, sizes, cover, marks, kept, *sums)

    left_out = refused = _NOTHING
    if not is_whole:
        left_out = held.where(~kept & (sizes != 0))
        if not book.policy.proxies_always:
            missed = np.where(sums.any_own, missed, gross)
        is_short = missed != 0
        # While nothing at all is covered, the model merely lacks its window.
        is_partial = is_short & (missed != gross) & np.isin(np.arange(count), held.portfolio)
        sums.quality[is_partial] |= np.uint16(Quality.PARTIAL_BOOK)
        if not book.policy.leaves_out:
            refused = left_out
            kept &= missed[held.portfolio] == 0
    revalued = held if np.count_nonzero(kept) == len(kept) else held.where(kept)
    scenarios.choose_dates(date, revalued, dates)

    if exposures is None:
        riskless = (gross == 0) | book.netted_away(date)
        if len(doubtful := book.across_a_split(date)):
            sums.quality[doubtful] |= np.uint16(Quality.SUSPECT_MOVE)
    else:
        riskless = (gross == 0) | (np.bincount(held.portfolio, minlength=count) == 0)
    uncovered = np.divide(missed, gross, out=np.zeros(count), where=~riskless)
    proxied = uncovered * 0
    if scenarios.is_filled[day]:
        starts = scenarios.own.start[day]
        _add_proxied(held.portfolio, held.series, sizes, kept, gross, starts, dates, proxied)
        sums.quality[proxied > 0] |= np.uint16(Quality.PROXIED)
    return Coverage(revalued, left_out, refused, riskless, sums.quality, uncovered, proxied)


def refuse_uncovered(scenarios: JointScenarios, coverage: Coverage, of_book: bool = False) -> None:
    """Raise an error that names the positions for which a portfolio has no figure tomorrow."""
    book, refused = scenarios.book, coverage.refused
    if not len(refused.series):
        return
    names = []
    for series in np.unique(refused.series).tolist():
        why = _WHY.get(Cover(scenarios.own.cover[-1, series]), "no price to value it at")
        names.append(f"{book.series.names[series]} ({why})")
    cause = f"{scenarios.model.name} cannot measure tomorrow's risk of {some_of(names)}"
    if of_book and book.portfolios > 1:
        cause += f", held in {some_of(list(book.tree.names[np.unique(refused.portfolio)]))}"
    raise book.policy.error(cause)


@kernel
def _add_sizes(
    portfolios: Ints,
    series: Ints,
    sizes: Floats,
    cover: np.typing.NDArray[np.int8],
    marks: Masks,
    kept: Bools,
    gross: Floats,
    missed: Floats,
    any_own: Bools,
    quality: Masks,
) -> bool:
    """Fill in which entries can be `kept`, and the `_Sums` of each portfolio that has any.

    Return whether nothing is missed, and every portfolio has a position that needs no proxy.
    """
    marked, is_whole, stop = np.empty(_QUALITY_BITS), True, 0
    while stop < len(series):
        portfolio, total, lost, has_own = portfolios[stop], 0.0, 0.0, False
        marked[:] = 0.0
        while stop < len(series) and portfolios[np.uint64(stop)] == portfolio:
            entry = np.uint64(stop)
            row, size = np.uint64(series[entry]), sizes[entry]
            stop += 1
            total += size
            kept[entry] = cover[row] >= _COVERED and size > 0
            if not kept[entry]:
                lost += size
                continue
            has_own |= cover[row] == _COVERED
            if marks[row]:
                for bit in range(len(marked)):
                    marked[bit] += size * (marks[row] >> bit & 1)
        gross[portfolio], missed[portfolio], any_own[portfolio] = total, lost, has_own
        is_whole &= lost == 0 and (has_own or total == 0)
        for bit in range(len(marked)):
            if marked[bit] >= TELLING_SHARE * total > 0:
                quality[portfolio] |= 1 << bit
    return is_whole


@kernel
def _add_proxied(
    portfolios: Ints,
    series: Ints,
    sizes: Floats,
    kept: Bools,
    gross: Floats,
    starts: Ints,
    dates: Ints,
    shares: Floats,
) -> None:
    """Add up the shares of the entries whose own scenarios begin after their portfolio's."""
    early = np.empty(len(dates), np.int64)
    for portfolio, own in enumerate(dates):
        lacking = 0
        while lacking < len(own) - 1 and own[lacking] < 0:
            lacking += 1
        early[portfolio] = own[lacking + int(_FEW_SCENARIOS * (len(own) - lacking))]
    for entry, portfolio in enumerate(portfolios):
        if kept[entry] and starts[np.uint64(series[entry])] > early[np.uint64(portfolio)]:
            shares[portfolio] += sizes[entry] / gross[portfolio]
