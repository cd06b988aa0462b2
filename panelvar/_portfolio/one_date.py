"""The portfolios' figures for one date, by one model."""

from typing import NamedTuple

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._jit import kernel
from panelvar._models.protocol import Model
from panelvar._panel.quality import Quality
from panelvar._portfolio.asset_scenarios import Cover, Gatherer
from panelvar._portfolio.book import USUAL_MOVE, Book
from panelvar._portfolio.exposures import Exposures
from panelvar._portfolio.revaluation import JointScenarios, Revaluer
from panelvar._types import Bools, Floats, Ints, Masks

# A large book always holds some doubtful asset: a mark passes to it from this share on.
_TELLING_SHARE = 0.1
# A series that lacks less of a portfolio's scenarios than this does not count as proxied.
_FEW_SCENARIOS = 0.02
_PARTIAL_BOOK = int(Quality.PARTIAL_BOOK)
_PROXIED = np.uint16(Quality.PROXIED)


class Figures(NamedTuple):
    """Each is over the portfolios, after the levels if it has them."""

    value_at_risk: Floats
    expected_shortfall: Floats
    pit: Floats
    quality: Masks
    uncovered_share: Floats
    proxied_share: Floats
    exposures: Exposures
    """Those that were revalued."""
    scenarios: JointScenarios
    losses: Floats
    """After the correction."""


class _Stock(NamedTuple):
    """What is known of each series on a date."""

    covered: Bools
    on_its_own: Bools
    riskless: Bools
    marks: Masks
    unit_sizes: Floats


class _Tally(NamedTuple):
    kept: Bools
    """For each entry."""
    sizes: Floats
    """For each entry, its part of its portfolio's `gross`."""
    gross: Floats
    quality: Masks
    uncovered_share: Floats
    only_cash: Bools


class Measurer:
    """Measures the book's portfolios, or any others of its series, on any date of a block.

    With `reuse_memory`, a result's scenarios and losses are valid only until the next is measured.
    """

    def __init__(
        self, book: Book, model: Model, block: range, *, reuse_memory: bool = False
    ) -> None:
        self._reuses_memory = reuse_memory
        self.book, self.model, self.block = book, model, block
        self.gathered = Gatherer(book, model, block)
        corrects = book.terms.rules.correct_correlation and model.has_paths
        self.revaluer = Revaluer(book, self.gathered, block, model.window, corrects, reuse_memory)
        self._any_filled = self.gathered.fills.stretch.sum(axis=1) != 0
        self._corrected: Floats = np.empty((0, 0))

    def cover(self, date: int) -> np.typing.NDArray[np.int8]:
        return self.gathered.table.cover[date - self.block.start, : self.book.size]

    def measure(self, date: int, realized: Floats, exposures: Exposures | None = None) -> Figures:
        """`realized` has each portfolio's loss, or NaN. The exposures are by default the book's."""
        held = self.book.exposures(date) if exposures is None else exposures
        tally = self._take_stock(date, held, len(realized))
        revalued = (
            held if np.count_nonzero(tally.kept) == len(tally.kept) else held.where(tally.kept)
        )
        scenarios = self.revaluer.revalue(date, revalued, len(realized))
        losses, model, quality = scenarios.losses, self.model, tally.quality
        if scenarios.correction is not None:
            if not self._reuses_memory or self._corrected.shape != losses.shape:
                self._corrected = np.empty(losses.shape)
            losses = np.multiply(losses, scenarios.correction, out=self._corrected)
        levels = self.book.terms.settings.levels
        value_at_risk, shortfall, pit = measure(
            losses, np.ones(len(losses)), realized, model.window, levels, model.quantile
        )
        not_positive = value_at_risk <= 0
        if np.count_nonzero(not_positive):
            quality[not_positive.any(axis=0)] |= np.uint16(Quality.VAR_NOT_POSITIVE)
            # A perfect hedge has no risk, which is a figure. Any other such VaR is not.
            hedged = ~(np.abs(losses) > 0).any(axis=1)
            for values in (value_at_risk, shortfall):
                np.copyto(values, np.where(hedged, 0.0, np.nan), where=not_positive)
        riskless = tally.only_cash
        if exposures is None:
            riskless = riskless | self.book.netted_away(date)
            if len(doubtful := self.book.across_a_split(date)):
                quality[doubtful] |= np.uint16(Quality.SUSPECT_MOVE)
        else:
            riskless = riskless | (np.bincount(held.portfolio, minlength=len(realized)) == 0)
        if np.count_nonzero(riskless):
            for values in (value_at_risk, shortfall, tally.uncovered_share):
                values[..., riskless] = 0.0
        proxied = self._proxied_share(date, held, tally, scenarios)
        shares = (tally.uncovered_share, proxied)
        return Figures(value_at_risk, shortfall, pit, quality, *shares, revalued, scenarios, losses)

    def _take_stock(self, date: int, held: Exposures, portfolios: int) -> _Tally:
        book, cover = self.book, self.cover(date)
        marks = self.gathered.table.quality[date - self.block.start]
        covered, own = cover >= Cover.COVERED, cover == Cover.COVERED
        stock = _Stock(covered, own, book.terms.series.riskless, marks, book.unit_sizes(date))
        tally = _Tally(
            np.empty(len(held.series), np.bool_),
            np.empty(len(held.series)),
            np.empty(portfolios),
            np.zeros(portfolios, np.uint16),
            np.empty(portfolios),
            np.zeros(portfolios, np.bool_),
        )
        uncovered = book.terms.rules.uncovered
        _tally(held, stock, uncovered != "leave_out", uncovered == "proxy", tally)
        return tally

    def _proxied_share(
        self, date: int, held: Exposures, tally: _Tally, scenarios: JointScenarios
    ) -> Floats:
        row, gathered, shares = date - self.block.start, self.gathered, tally.uncovered_share * 0
        if self._any_filled[row]:
            _add_proxied(held, tally, gathered.starts[row], scenarios.dates, shares)
            tally.quality[shares > 0] |= _PROXIED
        return shares


@kernel
def _add_proxied(held: Exposures, tally: _Tally, starts: Ints, dates: Ints, shares: Floats) -> None:
    """A series whose own scenarios begin after its portfolio's has been filled in."""
    early = np.empty(len(dates), np.int64)
    for portfolio, own in enumerate(dates):
        lacking = 0
        while lacking < len(own) - 1 and own[lacking] < 0:
            lacking += 1
        early[portfolio] = own[lacking + int(_FEW_SCENARIOS * (len(own) - lacking))]
    for entry, portfolio in enumerate(held.portfolio):
        if (
            starts[np.uint64(held.series[entry])] > early[np.uint64(portfolio)]
            and tally.kept[entry]
        ):
            shares[portfolio] += tally.sizes[entry] / tally.gross[portfolio]


@kernel
def _tally(
    held: Exposures, stock: _Stock, whole: bool, proxies_suffice: bool, tally: _Tally
) -> None:
    """Choose the entries to revalue. With `whole`, a portfolio keeps all of them or none."""
    marked = np.empty(16)
    tally.uncovered_share[:] = np.nan
    stop = 0
    while stop < len(held.series):
        first, portfolio = stop, held.portfolio[stop]
        gross = missed = 0.0
        any_own = False
        marked[:] = 0.0
        while stop < len(held.series) and held.portfolio[np.uint64(stop)] == portfolio:
            entry = np.uint64(stop)
            series = np.uint64(held.series[entry])
            stop += 1
            unit = 0.0 if stock.riskless[series] else stock.unit_sizes[series]
            size = unit * (abs(held.linear[entry]) + abs(held.curved[entry]) * unit * USUAL_MOVE)
            gross += size
            tally.sizes[entry], tally.kept[entry] = size, stock.covered[series] and size > 0
            if not tally.kept[entry]:
                missed += size
                continue
            any_own |= stock.on_its_own[series]
            if stock.marks[series]:
                for bit in range(len(marked)):
                    marked[bit] += size * (stock.marks[series] >> bit & 1)
        if not (any_own or proxies_suffice):
            missed = gross
        tally.only_cash[portfolio] = gross == 0
        tally.uncovered_share[portfolio] = missed / gross
        tally.gross[portfolio] = gross
        for bit in range(len(marked)):
            if marked[bit] >= _TELLING_SHARE * gross > 0:
                tally.quality[portfolio] |= 1 << bit
        # While nothing at all is covered, the model merely lacks its window.
        if missed != 0 and missed != gross:
            tally.quality[portfolio] |= _PARTIAL_BOOK
        if missed != 0 and whole:
            tally.kept[first:stop] = False
