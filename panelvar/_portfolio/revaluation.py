"""Joint scenarios: each past date moves every asset by its own scenario of that date.

The assets are summed one by one in a fixed order, never by BLAS, so a portfolio's bits depend
neither on the block of dates nor on the other portfolios.
"""

import math
from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, step
from panelvar._portfolio.asset_scenarios import AssetScenarios
from panelvar._simd import TILE_COLUMNS, TILE_ROWS, add_products, aligned
from panelvar._types import Bools, Floats, Ints

_ASSETS_AT_ONCE = 48  # their moves stay in the processor's cache
# Taylor's series of e^x − 1 is exact to rounding up to this size, and runs in vector registers.
_SMALL_MOVE = 0.25
_SERIES = tuple(1 / math.factorial(power) for power in range(12, 1, -1))

_index = np.uint64  # an unsigned index spares Numba's test for a negative one


class JointScenarios(NamedTuple):
    """Over (portfolio, scenario), the latest last; NaN and −1 where there are too few."""

    losses: Floats
    dates: Ints


class Revaluer:
    """Revalues the portfolios on one date of a block after another, reusing its memory."""

    def __init__(
        self,
        asset_scenarios: AssetScenarios,
        observed: Bools,
        portfolios: int,
        window: int,
        block: range,
    ) -> None:
        self._asset_scenarios, self._observed, self._block = asset_scenarios, observed, block
        rows = -(-portfolios // TILE_ROWS) * TILE_ROWS
        self._weights = np.zeros((rows, len(observed)))
        self._sums = self._moves = np.empty((0, 0))
        self._result = JointScenarios(
            np.empty((portfolios, window)), np.empty((portfolios, window), np.int64)
        )

    def revalue(self, date: int, amounts: Floats) -> JointScenarios:
        """`amounts` is over (portfolio, asset), and zero for an asset that is not covered."""
        table, row = self._asset_scenarios, date - self._block.start
        self._weights[: len(amounts)] = amounts
        held = np.flatnonzero(amounts.any(axis=0))
        starts = np.full(amounts.shape[1], date)
        starts[held] = table.dates[table.first_date[row, held]]
        span = date - starts.min()
        if span + TILE_COLUMNS > self._sums.shape[1]:
            # Rows whose length is an odd number of cache lines do not evict one another.
            width = (int(span) // TILE_COLUMNS + 4) * TILE_COLUMNS + 8
            self._sums = aligned((len(self._weights), width), np.float64)
            self._moves = aligned((_ASSETS_AT_ONCE, width), np.float64)
        _add_up(table, row, date, starts, self._weights, self._moves, self._sums)
        _keep_own_dates(
            table.length[row], date, starts, self._weights, self._observed, self._sums, self._result
        )
        return self._result


@kernel
def _add_up(
    table: AssetScenarios,
    row: int,
    date: int,
    starts: Ints,
    weights: Floats,
    moves: Floats,
    sums: Floats,
) -> None:
    """Fill `sums` with each portfolio's gain on each date from the earliest start on."""
    oldest = _earliest(starts)
    sums[:] = 0.0
    own_moves = np.empty(date - oldest)
    for first in range(0, len(starts), len(moves)):
        count = min(len(moves), len(starts) - first)
        for offset in range(count):
            if starts[first + offset] < date:
                _place_moves(table, row, first + offset, date, oldest, moves[offset], own_moves)
        for portfolio in range(0, len(weights), TILE_ROWS):
            if _holds_any(weights, portfolio, first, count):
                for column in range(0, date - oldest, TILE_COLUMNS):
                    add_products(sums, weights, moves, portfolio, first, column, count)


@step
def _earliest(starts: Ints) -> int:
    earliest: int = starts[0]
    for start in starts:
        earliest = min(earliest, start)
    return earliest


@step
def _holds_any(weights: Floats, portfolio: int, first: int, count: int) -> bool:
    for row in range(portfolio, portfolio + TILE_ROWS):
        for asset in range(first, first + count):
            if weights[row, asset] != 0:
                return True
    return False


@step
def _place_moves(
    table: AssetScenarios,
    row: int,
    asset: int,
    date: int,
    oldest: int,
    moves: Floats,
    spare: Floats,
) -> None:
    """One asset's simple returns by date, with zero on the dates that it lacks."""
    count, scale = table.length[row, asset], table.scale[row, asset]
    losses = table.losses[table.first_loss[row, asset] :][:count]
    dates = table.dates[table.first_date[row, asset] :][:count]
    if date - dates[0] == count:
        moves[: dates[0] - oldest] = 0.0
        _simple_returns(losses, scale, moves[dates[0] - oldest :])
        return
    moves[:] = 0.0
    _simple_returns(losses, scale, spare)
    for day in range(count):
        moves[_index(dates[day] - oldest)] = spare[day]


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
    counts: Ints,
    date: int,
    starts: Ints,
    weights: Floats,
    observed: Bools,
    sums: Floats,
    result: JointScenarios,
) -> None:
    """A portfolio's scenarios: the last dates on which all it holds was listed, and some traded."""
    oldest, window = _earliest(starts), result.losses.shape[1]
    traded = np.empty(date - oldest, np.bool_)
    for portfolio in range(len(result.losses)):
        start, every_date = -1, False
        for asset in range(len(starts)):
            if weights[portfolio, asset] != 0:
                start = max(start, starts[asset])
                every_date |= date - starts[asset] == counts[asset]
        traded[:] = every_date
        if not every_date:
            for asset in range(len(starts)):
                if weights[portfolio, asset] != 0:
                    for day in range(len(traded)):
                        traded[day] |= observed[asset, _index(oldest + day)]
        losses, dates, gains = result.losses[portfolio], result.dates[portfolio], sums[portfolio]
        place, past = window, date - 1
        while place and past >= start >= 0:
            if traded[_index(past - oldest)]:
                place -= 1
                losses[_index(place)], dates[_index(place)] = -gains[_index(past - oldest)], past
            past -= 1
        losses[:place] = np.nan
        dates[:place] = -1
