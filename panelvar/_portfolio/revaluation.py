"""The second and third stages: positions turn the scenarios' moves into P&L, which is added up.

`Exposures.pnl`, in `_series/instruments.py`, says what a position gains. For the linear ones that
is a sparse matrix product, which a kernel takes a few series at a time; options are added
afterwards. The series are summed one by one in a fixed order, never by BLAS, so a portfolio's bits
depend neither on the block of dates nor on the other portfolios.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from panelvar._forecast.measures import Measures, measure
from panelvar._jit import kernel, step, unsigned
from panelvar._models.protocol import Model
from panelvar._panel.quality import Quality
from panelvar._portfolio.correlation import correction_factors
from panelvar._portfolio.coverage import Coverage, coverage_of, refuse_uncovered
from panelvar._portfolio.marks import Parts, Tails, pass_up_by_shortfall
from panelvar._portfolio.moves import DayScenarios, clear, write_moves
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._series.instruments import Exposures
from panelvar._simd import LANES, aligned, load, store
from panelvar._types import Bools, Floats, Ints, Mask, Masks

_SERIES_AT_ONCE, _PORTFOLIOS_AT_ONCE = 48, 32  # their moves and P&L stay in the processor's cache
_STRIP = 2 * LANES  # the dates whose sums stay in registers
_ENTRIES_AT_ONCE, _ENTRIES_OF_A_SERIES = 64, 4096  # of those with options
_NO_CORRECTION, _NO_WEEKS = np.empty((0, 0)), np.empty(0, np.int64)


class PortfolioLosses(NamedTuple):
    """One portfolio's scenarios, the latest last. The `losses` include the `correction`."""

    dates: Ints
    correction: Floats
    losses: Floats


class Revaluation(NamedTuple):
    """The losses of some portfolios in one date's scenarios.

    Attributes:
        dates: (portfolio, scenario), the latest last, with −1 in front where there are too few.
        correction: The factors for correlation, if the model gets any.
        losses: With the correction, and NaN where there is no date.
        sums: The working memory, which serves the horizons too.
        extremes: (2, entry): the least and the most that each entry with options gains.
        days: The days that the scenarios span.
        multiplier: What each portfolio's losses are still to be multiplied by at a horizon, as
            `horizons.revaluation_at` sets it.
    """

    date: int
    coverage: Coverage
    dates: Ints
    correction: Floats | None
    losses: Floats
    sums: "_Sums"
    extremes: Floats
    days: int = 1
    multiplier: Floats | float = 1.0

    def of(self, portfolio: int) -> PortfolioLosses:
        """Return the scenarios that one portfolio has, without the `multiplier`."""
        known = self.dates[portfolio] >= 0
        correction = np.ones(known.sum())
        if self.correction is not None:
            correction = self.correction[portfolio, known]
        return PortfolioLosses(
            self.dates[portfolio, known], correction, self.losses[portfolio, known]
        )

    def volatility(self) -> Floats:
        """Return the standard deviation of each portfolio's losses, without the `multiplier`."""
        deviations = np.where(self.coverage.riskless, 0.0, np.nan)
        has_dates = self.dates[:, -1] >= 0
        deviations[has_dates] = np.nanstd(self.losses[has_dates], axis=1)
        return deviations


class Figures(NamedTuple):
    """The figures of some portfolios. VaR and ES are over (level, portfolio).

    `suspect` is the series for whose suspect move each portfolio is marked, or −1.
    """

    value_at_risk: Floats
    expected_shortfall: Floats
    pit: Floats
    quality: Masks
    suspect: Ints
    revaluation: Revaluation

    @property
    def coverage(self) -> Coverage:
        return self.revaluation.coverage


class _Sums(NamedTuple):
    """The kernels' working memory. The weekly arrays are filled only for the correction.

    Attributes:
        pnl: (portfolio, date).
        moves: (a few series, date).
        weekly_pnl: (portfolio, week): the summed sizes of `pnl`.
        weekly_parts: (portfolio, week): the summed sizes of the positions' P&L.
        weekly_moves: (a few series, week): the summed sizes of `moves`.
    """

    pnl: Floats
    moves: Floats
    weekly_pnl: Floats
    weekly_parts: Floats
    weekly_moves: Floats


Memory: TypeAlias = tuple[_Sums, Ints, Floats, Floats]
Allocator: TypeAlias = Callable[[int, int, int, int], Memory]


def allocate(portfolios: int, window: int, date_strips: int, week_strips: int) -> Memory:
    """Return the arrays for one revaluation: the sums, and the dates, losses and correction.

    A loop over dates passes a cached copy of this function, and so uses the same memory again.
    Each result is then valid only until the next.
    """
    # Rows whose length is an odd number of cache lines do not evict one another.
    daily, weekly = ((strips + 1) * _STRIP + 8 for strips in (date_strips, week_strips))
    shapes = [(portfolios, daily), (_SERIES_AT_ONCE, daily), *[(portfolios, weekly)] * 2]
    sums = _Sums._make(aligned(shape, np.float64) for shape in (*shapes, (_SERIES_AT_ONCE, weekly)))
    result = (portfolios, window)
    return sums, np.empty(result, np.int64), np.empty(result), np.empty(result)


def revalue(
    scenarios: JointScenarios,
    date: int,
    exposures: Exposures | None = None,
    portfolios: int | None = None,
    allocator: Allocator = allocate,
) -> Revaluation:
    """Revalue the book in one date's scenarios, or other `exposures` in its series.

    Those are of the book's own nodes, or else of so many separate `portfolios`.
    """
    if exposures is None:
        valuation = scenarios.book.valuation(date)
    else:
        valuation = scenarios.book.valuation_of(date, exposures, portfolios)
    of_date, weeks = scenarios.on(date), scenarios.weeks
    oldest, span = of_date.oldest, date - of_date.oldest
    week_of = weeks[oldest:date] - weeks[min(oldest, date - 1)]
    week_ends = np.cumsum(np.bincount(week_of)) if scenarios.corrects else _NO_WEEKS
    sums, dates, losses, correction = allocator(
        len(valuation.roots),
        scenarios.model.window,
        span // _STRIP,
        len(week_ends) // _STRIP,
    )
    coverage = coverage_of(scenarios, date, valuation, dates)
    extremes = _fill_losses(scenarios, date, 1, coverage.revalued, dates, week_ends, sums, losses)
    if not scenarios.corrects:
        return Revaluation(date, coverage, dates, None, losses, sums, extremes)
    correction_factors(dates, oldest, week_of, sums.weekly_pnl, sums.weekly_parts, correction)
    losses *= correction
    return kept_possible(
        scenarios, Revaluation(date, coverage, dates, correction, losses, sums, extremes)
    )


def revalued_at(scenarios: JointScenarios, one_day: Revaluation, days: int) -> Revaluation:
    """Revalue the same positions at the moves of a horizon, with the same dates and correction."""
    held, losses = one_day.coverage.revalued, np.empty(one_day.losses.shape)
    extremes = _fill_losses(
        scenarios, one_day.date, days, held, one_day.dates, _NO_WEEKS, one_day.sums, losses
    )
    if one_day.correction is not None:
        losses *= one_day.correction
    return one_day._replace(losses=losses, extremes=extremes, days=days)


def pnl_in(
    scenarios: JointScenarios, date: int, held: Exposures, dates: Ints, days: int = 1
) -> Floats:
    """Return (scenario, entry): what the entries gain over `days`, in the scenarios `dates`.

    There is no correction in it. The root of time is taken out, to be put back by the multiplier.
    """
    moves_of = partial(scenarios.moves, date, dates=dates, days=days)
    return held.pnl(moves_of, days, scenarios.root_of_time(days))


def pnl_and_factors(
    scenarios: JointScenarios,
    revaluation: Revaluation,
    node: int,
    picks: Ints | slice,
    held: Exposures | None = None,
) -> tuple[Floats, Floats]:
    """Return the P&L of a portfolio's entries, or of those `held`, and the factors to correct it.

    Both are over (scenario, entry), for the `picks` among the scenarios of `revaluation.of(node)`.
    Their products add up to minus its losses. A factor is the correction, but for options that it
    would take, with the multiplier, beyond what they can gain or lose.
    """
    held = revaluation.coverage.revalued.of(node) if held is None else held
    dates, correction, _ = revaluation.of(node)
    gains = pnl_in(scenarios, revaluation.date, held, dates[picks], revaluation.days)
    root = scenarios.root_of_time(revaluation.days)
    multiplier = np.broadcast_to(revaluation.multiplier, len(revaluation.losses))[node] / root
    wanted = correction[picks, None] * multiplier
    allowed = held.allowed(gains * root, wanted)
    return gains, np.where(allowed < wanted, allowed / multiplier, correction[picks, None])


def kept_possible(scenarios: JointScenarios, revaluation: Revaluation) -> Revaluation:
    """Take out of the losses what the correction and the multiplier add beyond options' payoffs."""
    held = revaluation.coverage.revalued
    if held.options is None:
        return revaluation
    root = scenarios.root_of_time(revaluation.days)
    largest = np.broadcast_to(revaluation.multiplier, len(revaluation.losses))
    if revaluation.correction is not None:
        largest = largest * revaluation.correction.max(axis=1)
    if not (largest > root).any():
        return revaluation
    (low, high), (least, most) = revaluation.extremes * largest[held.portfolio], held.ranges()
    beyond = held.where(((low < least) | (high > most)) & (largest > root)[held.portfolio])
    for node in np.unique(beyond.portfolio).tolist():
        gains, factors = pnl_and_factors(scenarios, revaluation, node, slice(None), beyond.of(node))
        excess = gains * (revaluation.of(node).correction[:, None] - factors)
        revaluation.losses[node, revaluation.dates[node] >= 0] += excess.cumsum(axis=1)[:, -1]
    return revaluation


def _fill_losses(
    scenarios: JointScenarios,
    date: int,
    days: int,
    held: Exposures,
    dates: Ints,
    week_ends: Ints,
    sums: _Sums,
    losses: Floats,
) -> Floats:
    """Write each portfolio's losses in its scenarios `dates`, and the weekly sums if any.

    Return the `extremes` of a `Revaluation`.
    """
    of_date, extremes = scenarios.on(date, days=days), _NO_CORRECTION
    if held.options is None:
        _add_linear(of_date, held.portfolio, held.series, held.linear, week_ends, sums)
    else:
        has_options, extremes = held.has_options(), np.zeros((2, len(held.series)))
        linear = Exposures(*held[:3]).where(~has_options & (held.linear != 0))
        _add_linear(of_date, linear.portfolio, linear.series, linear.linear, week_ends, sums)
        for entries in _batches(held.series, has_options):
            some = held.where(entries)
            gains = pnl_in(scenarios, date, some, np.arange(of_date.oldest, date), days).T
            extremes[:, entries] = gains.min(axis=1), gains.max(axis=1)
            _add_gains(some.portfolio, gains, week_ends, sums)
    _pick_losses(sums.pnl, dates, of_date.oldest, week_ends, sums.weekly_pnl, losses)
    return extremes


def _batches(series: Ints, chosen: Bools) -> list[Ints]:
    """Return the chosen entries by series, in batches that are small enough for the cache.

    A batch holds a series' entries of all the portfolios, so each option is priced once.
    """
    entries = np.flatnonzero(chosen)[series[chosen].argsort(kind="stable")]
    firsts = series[entries].searchsorted(series[entries])
    is_new = np.diff(firsts // _ENTRIES_AT_ONCE) != 0
    is_new |= np.diff((np.arange(len(entries)) - firsts) // _ENTRIES_OF_A_SERIES) != 0
    return np.split(entries, np.flatnonzero(is_new) + 1) if len(entries) else []


def measure_losses(
    losses: Floats, model: Model, levels: Sequence[float], realized: Floats | None = None
) -> Measures:
    """Measure `losses` over (portfolio, scenario) by a model's rule for the quantile."""
    if realized is None:
        realized = np.full(len(losses), np.nan)
    return measure(losses, np.ones(len(losses)), realized, model.window, levels, model.quantile)


def figures_of(
    scenarios: JointScenarios, revaluation: Revaluation, realized: Floats | None = None
) -> Figures:
    """Measure and mark one-day losses. With each portfolio's `realized` loss, give its PIT too."""
    return measured(scenarios, revaluation, *marks_of(scenarios, revaluation), realized)


def measured(
    scenarios: JointScenarios,
    revaluation: Revaluation,
    quality: Masks,
    suspect: Ints,
    realized: Floats | None = None,
) -> Figures:
    """Read VaR and ES off the losses, without their multiplier, and add to the marks."""
    losses, coverage = revaluation.losses, revaluation.coverage
    levels = scenarios.book.settings.levels
    value_at_risk, shortfall, pit = measure_losses(losses, scenarios.model, levels, realized)
    not_positive, held = value_at_risk <= 0, coverage.revalued
    if held.options is not None and not_positive.any():
        # Decay can outweigh every likely move, and that is a figure. A bare gamma has no decay.
        legs = held.options.legs()
        decaying = legs.owner[held.options.contracts.is_full[legs.contract]]
        not_positive[:, held.portfolio[decaying]] = False
    if np.count_nonzero(not_positive):
        quality = quality | not_positive.any(axis=0) * Mask(Quality.VAR_NOT_POSITIVE)
        # A perfect hedge has no risk, which is a figure. Any other such VaR is not.
        hedged = ~(np.abs(losses) > 0).any(axis=1)
        for values in (value_at_risk, shortfall):
            np.copyto(values, np.where(hedged, 0.0, np.nan), where=not_positive)
    if np.count_nonzero(coverage.riskless):
        value_at_risk[:, coverage.riskless] = shortfall[:, coverage.riskless] = 0.0
    return Figures(value_at_risk, shortfall, pit, quality, suspect, revaluation)


def marks_of(scenarios: JointScenarios, revaluation: Revaluation) -> tuple[Masks, Ints]:
    """Return each portfolio's marks, by gross size and by ES, and its suspect series or −1."""
    date, coverage, dates, correction, losses = revaluation[:5]
    if not scenarios.any_marked[scenarios.day(date)]:
        return coverage.quality, coverage.suspect
    quality, suspect = coverage.quality.copy(), coverage.suspect.copy()
    levels = np.array(scenarios.book.settings.levels)
    tails = Tails(levels, dates, _NO_CORRECTION if correction is None else correction, losses)
    of_date, held = scenarios.on(date), coverage.revalued
    parts = Parts(*held[:3], np.full(len(held.series), -1), _NO_CORRECTION)
    if held.options is not None:
        is_marked = held.has_options() & (of_date.own.quality[of_date.day, held.series] != 0)
        parts.row[is_marked] = np.arange(is_marked.sum())
        gains = pnl_in(scenarios, date, held.where(is_marked), np.arange(of_date.oldest, date))
        parts = parts._replace(slope=held.linear + held.options.driven, gains=gains.T.copy())
    pass_up_by_shortfall(of_date, parts, tails, quality, suspect)
    return quality, suspect


def measure_tomorrow(
    scenarios: JointScenarios, exposures: Exposures | None = None, portfolios: int | None = None
) -> Figures:
    """Measure the book, or other portfolios of its series, and refuse what is not covered."""
    revaluation = revalue(scenarios, scenarios.book.tomorrow, exposures, portfolios)
    refuse_uncovered(scenarios, revaluation.coverage, of_book=exposures is None)
    return figures_of(scenarios, revaluation)


@kernel
def _add_linear(
    scenarios: DayScenarios,
    portfolios: Ints,
    series: Ints,
    weights: Floats,
    week_ends: Ints,
    sums: _Sums,
) -> None:
    """Set each portfolio's P&L on each date to the sum of its entries' `weights` × move."""
    clear(sums.pnl.reshape(-1))
    clear(sums.weekly_parts.reshape(-1))
    at_once, held = len(sums.moves), np.zeros(len(scenarios.absolute), np.bool_)
    # Each portfolio's entries among the present few series lie from its `first` to its `stop`.
    first, stop, end = np.zeros((3, len(sums.pnl)), np.int64)
    for entry in range(len(series) - 1, -1, -1):
        holder, held[unsigned(series[entry])] = unsigned(portfolios[entry]), True
        stop[holder], end[holder] = entry, max(end[holder], entry + 1)
    daily, weekly = np.empty((2, len(series)), np.int64)
    sizes, spare, holders = np.abs(weights), np.zeros(sums.moves.shape[1]), np.empty_like(first)
    for lowest in range(0, len(held), at_once):
        for row in range(min(at_once, len(held) - lowest)):
            if held[lowest + row]:
                write_moves(scenarios, lowest + row, sums.moves[row], spare)
                _pool(sums.moves[row], week_ends, sums.weekly_moves[row])
        count = 0
        for portfolio in range(len(first)):
            entry = first[portfolio] = stop[portfolio]
            while entry < end[portfolio] and series[entry] < lowest + at_once:
                row = series[entry] - lowest
                daily[entry] = row * sums.moves.shape[1]
                weekly[entry] = row * sums.weekly_moves.shape[1]
                entry += 1
            stop[portfolio], holders[count] = entry, portfolio
            count += entry > first[portfolio]
        for group in range(0, count, _PORTFOLIOS_AT_ONCE):
            some = holders[group : min(group + _PORTFOLIOS_AT_ONCE, count)], first, stop
            _add_rows(sums.pnl, weights, sums.moves, daily, scenarios.date - scenarios.oldest, some)
            _add_rows(sums.weekly_parts, sizes, sums.weekly_moves, weekly, len(week_ends), some)


@step
def _add_rows(
    sums: Floats,
    weights: Floats,
    values: Floats,
    starts: Ints,
    columns: int,
    entries: tuple[Ints, Ints, Ints],
) -> None:
    """Add to some portfolios' `sums` each entry's weight times the row of `values` at its start."""
    portfolios, first, stop = entries
    for column in range(0, columns, _STRIP):
        for portfolio in portfolios:
            cell, at = portfolio * sums.shape[1] + column, unsigned(portfolio)
            left, right = load(sums, cell), load(sums, cell + LANES)
            for entry in range(unsigned(first[at]), unsigned(stop[at])):
                start, weight = starts[entry] + column, weights[entry]
                left = left + load(values, start) * weight
                right = right + load(values, start + LANES) * weight
            store(sums, cell, left)
            store(sums, cell + LANES, right)


@kernel
def _add_gains(portfolios: Ints, gains: Floats, week_ends: Ints, sums: _Sums) -> None:
    """Add some entries' `gains` (entry, date) to the sums of their portfolios."""
    pooled = sums.weekly_moves[0]
    for entry, portfolio in enumerate(portfolios):
        total, own = sums.pnl[portfolio], gains[entry]
        for past in range(len(own)):
            total[past] += own[past]
        _pool(own, week_ends, pooled)
        for week in range(len(week_ends)):
            sums.weekly_parts[portfolio, week] += pooled[week]


@kernel
def _pick_losses(
    pnl: Floats, dates: Ints, oldest: int, week_ends: Ints, weekly_pnl: Floats, losses: Floats
) -> None:
    """Take each portfolio's losses on its own `dates`, and pool its P&L by week."""
    for portfolio in range(len(dates)):
        total, picked = pnl[portfolio], losses[portfolio]
        for scenario, date in enumerate(dates[portfolio]):
            picked[scenario] = np.nan if date < 0 else -total[unsigned(date - oldest)]
        _pool(total, week_ends, weekly_pnl[portfolio])


@step
def _pool(values: Floats, week_ends: Ints, pooled: Floats) -> None:
    """Add up the absolute values within each week."""
    past = 0
    for week in range(len(week_ends)):
        total = 0.0
        if week_ends[week] - past == 5:  # most are, and a fixed count is unrolled
            for weekday in range(5):
                total += abs(values[unsigned(past + weekday)])
        else:
            for other in range(past, week_ends[week]):
                total += abs(values[unsigned(other)])
        pooled[week], past = total, week_ends[week]
