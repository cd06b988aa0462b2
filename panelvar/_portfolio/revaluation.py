"""Joint scenarios: each past date moves every series by its own scenario of that date.

The series are summed one by one in a fixed order, never by BLAS, so a portfolio's bits depend
neither on the block of dates nor on the other portfolios. Exposures without curvature take the
fast path, a matrix product; the others are added afterwards. Both are `Exposures.gains`.
"""

import math
from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, step
from panelvar._portfolio.asset_scenarios import AssetScenarios, Fills, Gatherer
from panelvar._portfolio.book import Book
from panelvar._portfolio.correlation import correction_factors
from panelvar._portfolio.exposures import Exposures
from panelvar._simd import TILE_COLUMNS, TILE_ROWS, add_products, aligned
from panelvar._types import Bools, Floats, Ints

_SERIES_AT_ONCE = 48  # their moves stay in the processor's cache
# Taylor's series of e^x − 1 is exact to rounding up to this size, and runs in vector registers.
_SMALL_MOVE = 0.25
_SERIES = tuple(1 / math.factorial(power) for power in range(12, 1, -1))

_index = np.uint64  # an unsigned index spares Numba's test for a negative one


class JointScenarios(NamedTuple):
    """Over (portfolio, scenario), the latest last; NaN and −1 where there are too few."""

    losses: Floats
    """Before the correction."""
    dates: Ints
    correction: Floats | None
    """The factors for correlation, if the model gets any."""


class _Sources(NamedTuple):
    """All that gives the moves of one date's scenarios, which are the dates from `oldest` on."""

    table: AssetScenarios
    fills: Fills
    returns: Floats
    absolute: Bools
    starts: Ints
    leads: Bools
    row: int
    date: int
    oldest: int


class _Sums(NamedTuple):
    """Working memory. The weekly arrays are filled only for the correction."""

    gains: Floats
    """(portfolio, date)."""
    moves: Floats
    """(a few series, date)."""
    weekly_gains: Floats
    """(portfolio, week): the summed sizes of `gains`."""
    weekly_parts: Floats
    """(portfolio, week): those of the positions' gains."""
    weekly_moves: Floats


class Revaluer:
    """Revalues portfolios on one date of a block after another."""

    def __init__(
        self,
        book: Book,
        gathered: Gatherer,
        block: range,
        window: int,
        corrects: bool,
        reuse_memory: bool,
    ) -> None:
        self._book, self._gathered, self._block = book, gathered, block
        self._window, self._corrects, self._reuses_memory = window, corrects, reuse_memory
        self.weeks = np.cumsum(np.diff((book.days + 3) // 7, prepend=0) != 0)
        self._sums = _Sums._make([np.empty((0, 0))] * len(_Sums._fields))
        self._result = np.empty((0, 0)), np.empty((0, 0), np.int64), np.empty((0, 0))

    def revalue(self, date: int, exposures: Exposures, portfolios: int) -> JointScenarios:
        """Every one of the `exposures` must be covered, on its own or by a proxy.

        With `reuse_memory`, the result is valid only until the next call.
        """
        starts = self._gathered.starts[date - self._block.start]
        sources = self._sources(date, int(starts.min()))
        week_of = self.weeks[sources.oldest : date] - self.weeks[min(sources.oldest, date - 1)]
        week_ends = np.cumsum(np.bincount(week_of)) if self._corrects else week_of[:0]
        sums = self._room(portfolios, len(week_of), len(week_ends))
        bounds = np.searchsorted(exposures.portfolio, np.arange(len(sums.gains) + 1))
        shape = (portfolios, self._window)
        if not self._reuses_memory or self._result[0].shape != shape:
            self._result = np.empty(shape), np.empty(shape, np.int64), np.empty(shape)
        losses, dates, factors = self._result
        _add_up(sources, exposures, bounds, week_ends, sums)
        _keep_own_dates(sources, exposures, bounds, self._book.observed, sums.gains, losses, dates)
        if not self._corrects:
            return JointScenarios(losses, dates, None)
        weekly = (sums.weekly_gains, sums.weekly_parts)
        correction_factors(dates, sources.oldest, week_of, *weekly, out=factors)
        return JointScenarios(losses, dates, factors)

    def changes(self, date: int, series: Ints, dates: Ints) -> Floats:
        """(series, scenario): the log returns or differences that `revalue` takes."""
        oldest = min(self._gathered.starts[date - self._block.start].min(), dates.min(initial=date))
        changes = np.empty((len(series), len(dates)))
        _pick_changes(self._sources(date, int(oldest)), np.array(series), np.array(dates), changes)
        return changes

    def _sources(self, date: int, oldest: int) -> _Sources:
        gathered, book, row = self._gathered, self._book, date - self._block.start
        known = (gathered.table, gathered.fills, book.returns, book.terms.series.absolute)
        return _Sources(*known, gathered.starts[row], gathered.leads[row], row, date, oldest)

    def _room(self, portfolios: int, dates: int, weeks: int) -> _Sums:
        rows, sums = -(-portfolios // TILE_ROWS) * TILE_ROWS, self._sums
        if (
            rows != len(sums.gains)
            or dates + TILE_COLUMNS > sums.gains.shape[1]
            or weeks + TILE_COLUMNS > sums.weekly_gains.shape[1]
        ):
            # Rows whose length is an odd number of cache lines do not evict one another.
            daily, weekly = ((n // TILE_COLUMNS + 3) * TILE_COLUMNS + 8 for n in (dates, weeks))
            shapes = [(rows, daily), (_SERIES_AT_ONCE, daily), (rows, weekly), (rows, weekly)]
            shapes.append((_SERIES_AT_ONCE, weekly))
            self._sums = _Sums._make(aligned(shape, np.float64) for shape in shapes)
        return self._sums


@kernel
def _add_up(
    sources: _Sources, exposures: Exposures, bounds: Ints, week_ends: Ints, sums: _Sums
) -> None:
    """Fill `sums` with each portfolio's gain on each date from the oldest on."""
    span, weeks = sources.date - sources.oldest, len(week_ends)
    _clear(sums.gains.reshape(-1))
    _clear(sums.weekly_parts.reshape(-1))
    spare = np.empty(span)
    held = np.zeros(len(sources.absolute), np.bool_)
    for series in exposures.series:
        held[series] = True
    weights, sizes = np.empty((len(sums.gains), _SERIES_AT_ONCE)), np.empty((0, 0))
    if weeks:
        sizes = np.empty(weights.shape)
    next_entry = bounds[:-1].copy()
    for first in range(0, len(held), _SERIES_AT_ONCE):
        stop = min(first + _SERIES_AT_ONCE, len(held))
        for series in range(first, stop):
            if held[series]:
                _place_moves(sources, series, sums.moves[series - first], spare)
                _pool(sums.moves[series - first], week_ends, sums.weekly_moves[series - first])
        for tile in range(0, len(weights), TILE_ROWS):
            low, high = _fill_tile(exposures, bounds, next_entry, tile, first, stop, weights)
            if low >= high:
                continue
            _add_tile(sums.gains, weights, sums.moves, tile, low, high, span)
            if weeks:
                for portfolio in range(tile, tile + TILE_ROWS):
                    for offset in range(low, high):
                        sizes[portfolio, offset] = abs(weights[portfolio, offset])
                _add_tile(sums.weekly_parts, sizes, sums.weekly_moves, tile, low, high, weeks)
    for entry in range(len(exposures.curved)):
        if exposures.curved[entry] != 0:
            _add_curved(sources, exposures, entry, week_ends, sums, spare)
    for portfolio in range(len(weights)):
        _pool(sums.gains[portfolio], week_ends, sums.weekly_gains[portfolio])


@step
def _clear(values: Floats) -> None:
    for place in range(len(values)):
        values[place] = 0.0


@step
def _fill_tile(
    exposures: Exposures,
    bounds: Ints,
    next_entry: Ints,
    tile: int,
    first: int,
    stop: int,
    weights: Floats,
) -> tuple[int, int]:
    """A few portfolios' linear exposures to a few series, and the columns that have any."""
    _, series, linear, curved = exposures
    low, high = _SERIES_AT_ONCE, 0
    for portfolio in range(tile, tile + TILE_ROWS):
        row, begin, end = weights[portfolio], next_entry[portfolio], bounds[portfolio + 1]
        for offset in range(_SERIES_AT_ONCE):
            row[offset] = 0.0
        entry = begin
        while entry < end and series[_index(entry)] < stop:
            weight = linear[_index(entry)] if curved[_index(entry)] == 0 else 0.0
            row[_index(series[_index(entry)] - first)] = weight
            entry += 1
        if entry > begin:
            low, high = min(low, series[begin] - first), max(high, series[entry - 1] + 1 - first)
        next_entry[portfolio] = entry
    return low, high


@step
def _add_tile(
    sums: Floats, weights: Floats, values: Floats, tile: int, low: int, high: int, columns: int
) -> None:
    for column in range(0, columns, TILE_COLUMNS):
        add_products(sums, weights, values[low:], tile, low, column, high - low)


@step
def _add_curved(
    sources: _Sources, exposures: Exposures, entry: int, week_ends: Ints, sums: _Sums, spare: Floats
) -> None:
    portfolio, gains, pooled = exposures.portfolio[entry], sums.moves[0], sums.weekly_moves[0]
    _place_moves(sources, exposures.series[entry], gains, spare)
    linear, curved = exposures.linear[entry], exposures.curved[entry]
    for day in range(len(spare)):
        gains[day] *= linear + curved * gains[day]
        sums.gains[portfolio, day] += gains[day]
    _pool(gains, week_ends, pooled)
    for week in range(len(week_ends)):
        sums.weekly_parts[portfolio, week] += pooled[week]


@step
def _pool(values: Floats, week_ends: Ints, pooled: Floats) -> None:
    day = 0
    for week in range(len(week_ends)):
        total = 0.0
        if week_ends[week] - day == 5:  # most are, and a fixed count is unrolled
            for weekday in range(5):
                total += abs(values[_index(day + weekday)])
        else:
            for other in range(day, week_ends[week]):
                total += abs(values[_index(other)])
        pooled[week], day = total, week_ends[week]


@step
def _place_moves(sources: _Sources, series: int, moves: Floats, spare: Floats) -> None:
    """One series' moves by date, with zero on the dates that it lacks."""
    table, row, start = sources.table, sources.row, sources.starts[series]
    count = table.length[row, series]
    if sources.absolute[series]:
        _place_changes(sources, series, moves[: len(spare)])
    elif sources.date - start == count:
        before = spare[: start - sources.oldest]
        _place_fill(sources, series, before)
        _simple_returns(before, -1.0, moves)
        losses = table.losses[table.first_loss[row, series] :][:count]
        _simple_returns(losses, table.scale[row, series], moves[start - sources.oldest :])
    else:
        _place_changes(sources, series, spare)
        _simple_returns(spare, -1.0, moves)


@step
def _stretch(sources: _Sources, series: int) -> float:
    slot = sources.fills.slot[series] if series < len(sources.fills.slot) else -1
    stretch: float = sources.fills.stretch[sources.row, slot] if slot >= 0 else 0.0
    return stretch


@step
def _place_changes(sources: _Sources, series: int, changes: Floats) -> None:
    """Its own scenarios by date, and before them what its proxy fills in."""
    _place_own(sources, series, changes)
    _place_fill(sources, series, changes[: sources.starts[series] - sources.oldest])


@step
def _place_fill(sources: _Sources, series: int, changes: Floats) -> None:
    """The dates before its own scenarios: by its proxy, or else zero."""
    stretch, oldest, fills = _stretch(sources, series), sources.oldest, sources.fills
    if stretch == 0:
        _clear(changes)
        return
    slot, proxy = fills.slot[series], fills.proxy[series]
    beta, residual = fills.beta[sources.row, slot], fills.residual[sources.row, slot]
    owns, guides = sources.returns[series, oldest:], sources.returns[proxy, oldest:]
    draws, within = fills.draws[slot, oldest:], sources.starts[proxy] - oldest
    _place_own(sources, proxy, changes)
    for day in range(len(changes)):
        own, guide = owns[day], guides[day]
        # Beyond the proxy's own window, its return serves as it was.
        scenario = changes[day] if day >= within else guide
        left = own - beta * guide if math.isfinite(own) else residual * draws[day]
        changes[day] = stretch * (beta * scenario + left) if math.isfinite(guide) else 0.0


@step
def _place_own(sources: _Sources, series: int, changes: Floats) -> None:
    """As far as `changes` reaches."""
    table, row = sources.table, sources.row
    _clear(changes)
    if sources.starts[series] < sources.date:
        count, scale = table.length[row, series], table.scale[row, series]
        losses = table.losses[table.first_loss[row, series] :][:count]
        dates = table.dates[table.first_date[row, series] :][:count]
        for day in range(count):
            if dates[day] - sources.oldest >= len(changes):
                break
            changes[_index(dates[day] - sources.oldest)] = -losses[day] * scale


@kernel
def _pick_changes(sources: _Sources, series: Ints, dates: Ints, picked: Floats) -> None:
    changes = np.empty(sources.date - sources.oldest)
    for row in range(len(series)):
        _place_changes(sources, series[row], changes)
        for place in range(len(dates)):
            picked[row, place] = changes[dates[place] - sources.oldest]


@step
def _simple_returns(losses: Floats, scale: float, moves: Floats) -> None:
    large = 0
    for day in range(len(losses)):
        move, total = -losses[day] * scale, 0.0
        for coefficient in _SERIES:
            total = (total + coefficient) * move
        moves[day] = move + move * total
        large += abs(move) > _SMALL_MOVE
    day = 0
    while large:
        if abs(losses[_index(day)] * scale) > _SMALL_MOVE:
            moves[day] = math.expm1(min(-losses[day] * scale, 600.0))
            large -= 1
        day += 1


@kernel
def _keep_own_dates(
    sources: _Sources,
    exposures: Exposures,
    bounds: Ints,
    observed: Bools,
    gains: Floats,
    losses: Floats,
    dates: Ints,
) -> None:
    """A portfolio's scenarios: the last dates on which something that it holds traded.

    They reach back as far as its oldest position's own, unless one that lacks a proxy is younger.
    A portfolio of young positions alone takes its proxies' dates.
    """
    date, oldest, starts, fills = sources.date, sources.oldest, sources.starts, sources.fills
    reach = starts[: len(fills.slot)].copy()
    for series in range(len(reach)):
        if _stretch(sources, series) != 0:
            reach[series] = min(reach[series], fills.since[fills.slot[series]])
    traded = np.empty(date - oldest, np.bool_)
    for portfolio in range(len(losses)):
        leading = exposures.series[bounds[portfolio] : bounds[portfolio + 1]]
        start = 0
        for series in leading:
            start = max(start, reach[_index(series)])
        earliest, unbroken = _earliest(sources, leading)
        if earliest == date:
            leading = fills.proxy[leading]
            earliest, unbroken = _earliest(sources, leading)
        start = max(start, earliest)
        traded[:] = unbroken <= start
        if unbroken > start:
            for series in leading:
                if sources.leads[series]:
                    for day in range(len(traded)):
                        traded[day] |= observed[series, _index(oldest + day)]
        own_losses, own_dates, own_gains = losses[portfolio], dates[portfolio], gains[portfolio]
        place, past = len(own_losses), date - 1
        while place and past >= start:
            if traded[_index(past - oldest)]:
                place -= 1
                own_losses[_index(place)] = -own_gains[_index(past - oldest)]
                own_dates[_index(place)] = past
            past -= 1
        own_losses[:place] = np.nan
        own_dates[:place] = -1


@step
def _earliest(sources: _Sources, series: Ints) -> tuple[int, int]:
    """The first date of these series' own scenarios, and of those that have missed no date."""
    earliest = unbroken = sources.date
    for one in series:
        start = sources.starts[_index(one)] if sources.leads[_index(one)] else sources.date
        earliest = min(earliest, start)
        if sources.date - start == sources.table.length[sources.row, _index(one)]:
            unbroken = min(unbroken, start)
    return earliest, unbroken
