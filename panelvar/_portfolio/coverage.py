"""Decide which positions can be revalued on a date, and say how much of a portfolio that is.

No young position may shorten a portfolio's history. One that has neither prices nor a proxy for a
part of it is left out if it is negligible, and otherwise leaves the portfolio without a figure.
"""

from typing import NamedTuple

import numpy as np

from panelvar._errors import some_of
from panelvar._jit import kernel, unsigned
from panelvar._panel.labels import show_date
from panelvar._panel.quality import Quality
from panelvar._portfolio.book import Book, Valuation
from panelvar._portfolio.marks import (
    QUALITY_BITS,
    SUSPECT_MOVE,
    add_by_bit,
    option_marks,
    telling_bits,
)
from panelvar._portfolio.model_runs import Cover
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._series.instruments import NO_EXPOSURES, Exposures
from panelvar._types import Bools, Floats, Ints, Mask, Masks

# A series that lacks less of a portfolio's scenarios than this is neither proxied nor short.
FEW_SCENARIOS = 0.02
# Shares of the whole book: of one position that may be left out unasked, and of all such together.
SMALL_SHARE, _SMALL_TOGETHER = 0.01, 0.05
# Published curves go back decades further than most prices. So a book that has more than this
# share in assets with log returns begins its history with them, however old its yields are.
MOSTLY_ASSETS = 0.5
_COVERED = int(Cover.COVERED)
_WHY = {
    Cover.NO_PRICES: "no prices",
    Cover.ENDED: "its prices have ended",
    Cover.TOO_LITTLE_HISTORY: "too little history",
    Cover.NO_MOVEMENT: "its price stands still",
}


class Coverage(NamedTuple):
    """What is measured of some portfolios on a date. The last five are over the portfolios.

    Attributes:
        revalued: The entries that are in the figures.
        left_out: The entries that cannot be revalued.
        refused: Those of them that are not negligible, so that their portfolio has no figure.
        proxied: The portfolio and the series of each entry that counts in `proxied_share`.
        riskless: Whether it holds only cash in the base currency, or rows that cancel.
        quality: The marks that do not depend on the figures.
        suspect: The series of its largest position with a suspect move, if that marks it, or −1.
    """

    revalued: Exposures
    left_out: Exposures
    refused: Exposures
    proxied: tuple[Ints, Ints]
    riskless: Bools
    quality: Masks
    suspect: Ints
    uncovered_share: Floats
    proxied_share: Floats


class _Sums(NamedTuple):
    """Each portfolio's gross size, the part that is not covered, and what the rest has."""

    gross: Floats
    missed: Floats
    any_own: Bools
    quality: Masks
    suspect: Ints


def coverage_of(
    scenarios: JointScenarios, date: int, valuation: Valuation, dates: Ints
) -> Coverage:
    """Cover some portfolios on a date, and fill in their `dates` (portfolio, scenario)."""
    policy, day, count = scenarios.book.policy, scenarios.day(date), len(dates)
    held, sizes = valuation.exposures, valuation.sizes
    kept = np.ones(len(sizes), np.bool_)
    gross, missed = np.full(count, np.nan), np.full(count, np.nan)
    sums = _Sums(
        gross, missed, np.zeros(count, np.bool_), np.zeros(count, Mask), np.full(count, -1)
    )
    own = scenarios.own
    of_series = own.cover[day], scenarios.stands_alone[day], own.quality[day]
    is_whole = _add_sizes(held.portfolio, held.series, sizes, *of_series, kept, sums)
    if scenarios.any_short[day]:
        short = _too_short(scenarios, date, valuation, kept, dates)
        if short.any():
            kept &= ~short
            is_whole = _add_sizes(held.portfolio, held.series, sizes, *of_series, kept, sums)
    if not is_whole and held.options is not None:
        # The volatility and the currency of options that are left out go with them.
        kept &= ~held.is_driver() | _drives_any(held, kept, scenarios.book.size)
        _add_sizes(held.portfolio, held.series, sizes, *of_series, kept, sums)

    left_out = refused = NO_EXPOSURES
    if not is_whole:
        lacking = ~kept & (sizes != 0)
        left_out = held.where(lacking)
        # Only if the user asks for it is a portfolio measured by proxies alone.
        is_stopped = ~sums.any_own & (not policy.proxies_always)
        missed = np.where(is_stopped, gross, missed)
        # While nothing at all is covered, the model merely lacks its window.
        holds_any = np.bincount(held.portfolio, minlength=count) > 0
        is_partial = holds_any & (missed != 0) & (missed != gross)
        sums.quality[is_partial] |= Mask(Quality.PARTIAL_BOOK)
        if not policy.leaves_out:
            owner = left_out.portfolio
            may_go = is_negligible(
                sizes[lacking], sums.missed[owner], gross[valuation.roots[owner]]
            )
            if date == scenarios.book.tomorrow:  # what the user could still have is never dropped
                is_short = scenarios.falls_short[day] | scenarios.lacks_proxy[day]
                may_go &= is_short[left_out.series]
            refused = left_out.where(~may_go)
            is_stopped[refused.portfolio] = True
            kept &= ~is_stopped[held.portfolio]
    revalued = held if np.count_nonzero(kept) == len(kept) else held.where(kept)
    scenarios.choose_dates(date, revalued, dates)

    if held.options is not None:
        sums.quality[:] |= option_marks(revalued, count)
    if len(valuation.across_a_split):
        sums.quality[valuation.across_a_split] |= Mask(Quality.SUSPECT_MOVE)
    riskless = (gross == 0) | valuation.is_empty
    uncovered = np.divide(missed, gross, out=np.zeros(count), where=~riskless)
    shares, proxied = uncovered * 0, (held.portfolio[:0], held.series[:0])
    if len(valuation.partial):
        sums.quality[valuation.partial] |= Mask(Quality.PARTIAL_BOOK)
        uncovered[valuation.partial], riskless[valuation.partial] = np.nan, False
    if scenarios.is_filled[day]:
        early = _early_dates(dates, np.zeros(count, np.int64))
        entries = _add_proxied(
            held.portfolio, held.series, sizes, kept, gross, own.start[day], early, shares
        )
        proxied = held.portfolio[entries], held.series[entries]
        sums.quality[shares > 0] |= Mask(Quality.PROXIED)
    return Coverage(
        revalued,
        left_out,
        refused,
        proxied,
        riskless,
        sums.quality,
        sums.suspect,
        uncovered,
        shares,
    )


def _drives_any(held: Exposures, kept: Bools, size: int) -> Bools:
    """Return which entries are of a driver of options in the same portfolio that are `kept`."""
    assert held.options is not None
    legs = held.options.legs()
    legs = legs.where(kept[legs.owner])
    drivers = held.options.contracts.series[legs.contract, 1:]
    cells = (held.portfolio[legs.owner, None] * size + drivers)[drivers >= 0]
    return np.isin(held.portfolio * size + held.series, cells)


def is_negligible(size: Floats, together: Floats | float, gross: Floats | float) -> Bools:
    """Whether a book of this `gross` size is measured without a position that cannot be.

    `together` is the size of all those that cannot be. A size that is not known is not negligible.
    """
    return (size <= SMALL_SHARE * gross) & (together <= _SMALL_TOGETHER * gross)


def share_of_assets(book: Book, held: Exposures, sizes: Floats, count: int) -> Floats:
    """Return the share of each of `count` portfolios that is in assets with log returns."""
    sizes = np.nan_to_num(sizes)
    gross = np.bincount(held.portfolio, sizes, count)
    in_assets = np.bincount(held.portfolio, sizes * book.series.is_asset[held.series], count)
    return in_assets / np.where(gross > 0, gross, 1.0)


def _too_short(
    scenarios: JointScenarios, date: int, valuation: Valuation, kept: Bools, dates: Ints
) -> Bools:
    """Return which entries have no move in the oldest scenarios that their portfolio would have."""
    book, day, held = scenarios.book, scenarios.day(date), valuation.exposures
    short: Bools = kept & scenarios.falls_short[day, held.series]
    if not short.any():
        return short
    scenarios.choose_dates(date, held.where(kept), dates, cut=False)
    assets = held.where(kept & book.series.is_asset[held.series])
    begins = np.full(len(dates), date)
    np.minimum.at(begins, assets.portfolio, scenarios.price_reach[day, assets.series])
    shares = share_of_assets(book, held, valuation.sizes, len(dates))
    is_mostly_assets = shares[valuation.roots] > MOSTLY_ASSETS
    early = _early_dates(dates, np.where(is_mostly_assets & (begins < date), begins, 0))
    short &= scenarios.reach[day, held.series] > early[held.portfolio]
    return short


def refuse_uncovered(scenarios: JointScenarios, coverage: Coverage, *, of_book: bool) -> None:
    """Raise an error that names the positions for which a portfolio has no figure tomorrow."""
    book, refused = scenarios.book, coverage.refused
    if not len(refused.series):
        return
    if not refused.is_driver().all():
        refused = refused.where(~refused.is_driver())
    names, lacks_proxy = [], True
    for series in np.unique(refused.series).tolist():
        why = _WHY.get(Cover(scenarios.own.cover[-1, series]))
        if why is None and refused.where(refused.series == series).is_valued().all():
            first = show_date(book.time[scenarios.reach[-1, series]])
            why = f"neither prices nor a proxy before {first}"
        else:
            lacks_proxy &= bool(scenarios.lacks_proxy[-1, series])
        reasons = filter(None, (why or "no price to value it at", book.lack_of_rate(series)))
        names.append(f"{book.series.names[series]} ({', '.join(reasons)})")
    cause = f"{scenarios.model.name} cannot measure tomorrow's risk of {some_of(names)}"
    if of_book and book.portfolios > 1:
        cause += f", held in {some_of(list(book.tree.names[np.unique(refused.portfolio)]))}"
    is_still = bool((scenarios.own.cover[-1, refused.series] == Cover.NO_MOVEMENT).all())
    raise book.policy.error(cause, lacks_proxy=lacks_proxy, is_still=is_still)


@kernel
def _add_sizes(
    portfolios: Ints,
    series: Ints,
    sizes: Floats,
    cover: np.typing.NDArray[np.int8],
    stands_alone: Bools,
    marks: Masks,
    kept: Bools,
    sums: _Sums,
) -> bool:
    """Narrow `kept` to the entries that are covered, and fill in the portfolios' `_Sums`.

    Return whether nothing is missed, and every portfolio has a position that needs no proxy.
    """
    gross, missed, any_own, quality, suspect = sums
    marked, is_whole, stop = np.empty(QUALITY_BITS), True, 0
    while stop < len(series):
        portfolio, total, lost, has_own = portfolios[stop], 0.0, 0.0, False
        marked[:], largest, blamed = 0.0, 0.0, -1
        while stop < len(series) and portfolios[unsigned(stop)] == portfolio:
            entry = unsigned(stop)
            row, size = unsigned(series[entry]), sizes[entry]
            stop += 1
            total += size
            kept[entry] &= cover[row] >= _COVERED and size > 0
            if not kept[entry]:
                lost += size
                continue
            has_own |= stands_alone[row]
            if marks[row]:
                add_by_bit(marked, marks[row], size)
                if marks[row] & SUSPECT_MOVE and size > largest:
                    largest, blamed = size, series[entry]
        gross[portfolio], missed[portfolio], any_own[portfolio] = total, lost, has_own
        is_whole &= lost == 0 and (has_own or total == 0)
        quality[portfolio] = telling_bits(marked, total)
        suspect[portfolio] = blamed if quality[portfolio] & SUSPECT_MOVE else -1
    return is_whole


@kernel
def _early_dates(dates: Ints, begins: Ints) -> Ints:
    """Return the date that follows the first few of each portfolio's scenarios from `begins` on."""
    early = np.empty(len(dates), np.int64)
    for portfolio, own in enumerate(dates):
        first = 0
        while first < len(own) - 1 and own[first] < begins[portfolio]:
            first += 1
        early[portfolio] = own[first + int(FEW_SCENARIOS * (len(own) - first))]
    return early


@kernel
def _add_proxied(
    portfolios: Ints,
    series: Ints,
    sizes: Floats,
    kept: Bools,
    gross: Floats,
    starts: Ints,
    early: Ints,
    shares: Floats,
) -> Bools:
    """Find the entries whose own scenarios begin after the `early` date, and add their shares."""
    is_proxied = np.zeros(len(series), np.bool_)
    for entry, portfolio in enumerate(portfolios):
        if kept[entry] and starts[unsigned(series[entry])] > early[unsigned(portfolio)]:
            shares[portfolio] += sizes[entry] / gross[portfolio]
            is_proxied[entry] = True
    return is_proxied
