"""The kernels that write one series' changes or moves in one date's scenarios.

A run spends most of its time here.
"""

import math
from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, step, unsigned
from panelvar._portfolio.model_runs import Indices, OwnScenarios
from panelvar._series.instruments import LARGEST_LOG_RETURN
from panelvar._simd import prefetch
from panelvar._types import Bools, Floats, Ints

# Taylor's series of e^x − 1 is exact to rounding up to this size, and runs in vector registers.
_SMALL_MOVE = 0.25
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, 1, -1))
_FIRST_TERMS, _LAST_TERMS = _TAYLOR[1:6], _TAYLOR[6:]
_DATES_AT_ONCE, _CACHE_LINE = 192, 8


class Fills(NamedTuple):
    """How proxies fill in the dates before the series' own scenarios.

    Such a date's change is `stretch` × (`beta` × the proxy's scenario + a residual). The residual
    is the one that the series had on that date, or else `residual` × a draw.

    Attributes:
        slot: Each row's index in the other arrays, or −1 if it is never filled in.
        listed: The date of each slot's first change.
        draws: (slot, date).
        proxy: The row of its proxy; over (day, slot), as are `beta`, `residual` and `stretch`.
        stretch: 0 on a day on which nothing is filled in.
    """

    slot: Ints
    listed: Ints
    draws: Floats
    proxy: Indices
    beta: Floats
    residual: Floats
    stretch: Floats


class DayScenarios(NamedTuple):
    """What a kernel needs for the scenarios of one `date`: the dates from `oldest` to its eve.

    `sums_of_parts` (slot, date) fills in the rows that have a `sum_slot` other than −1. `factors`
    widen each row's changes to the horizon, and are 1 for one day. No simple return is below
    `lowest`, which the root of time makes a loss of everything.
    """

    own: OwnScenarios
    fills: Fills
    sum_slot: Ints
    sums_of_parts: Floats
    changes: Floats
    absolute: Bools
    factors: Floats
    day: int
    date: int
    oldest: int
    lowest: float = -1.0


def changes_in(scenarios: DayScenarios, rows: Ints, dates: Ints) -> Floats:
    """Return (row, scenario): the log returns or differences of the scenarios `dates`."""
    changes = np.empty((len(rows), len(dates)))
    _pick_changes(scenarios, np.array(rows), np.array(dates), changes)
    return changes


@kernel
def _pick_changes(scenarios: DayScenarios, series: Ints, dates: Ints, picked: Floats) -> None:
    changes = np.empty(scenarios.date - scenarios.oldest)
    for entry in range(len(series)):
        write_changes(scenarios, series[entry], changes)
        factor = scenarios.factors[series[entry]]
        for scenario in range(len(dates)):
            picked[entry, scenario] = changes[dates[scenario] - scenarios.oldest] * factor


@step
def write_moves(scenarios: DayScenarios, series: int, moves: Floats, spare: Floats) -> None:
    """Write a series' move on each date from the oldest on, with 0 on the dates that it lacks.

    `spare` is working memory with a cell for each of those dates.
    """
    own, day, factor = scenarios.own, scenarios.day, scenarios.factors[series]
    start, count = own.start[day, series], own.length[day, series]
    absolute, span = scenarios.absolute[series], scenarios.date - scenarios.oldest
    # With no holiday, the series' own losses lie in the order of the dates already.
    in_place = count if scenarios.date - start == count and not absolute else 0
    changes = spare[: span - in_place]
    write_changes(scenarios, series, changes)
    if absolute:
        for past in range(span):
            moves[past] = changes[past] * factor
        return
    # What most of the next series' moves are made of: its own losses, or what fills in.
    row = min(series + 1, len(scenarios.absolute) - 1)
    ahead, slot = own.losses[own.first_loss[day, row] :], scenarios.fills.slot[row]
    if slot >= 0 and scenarios.date - own.start[day, row] < span // 2:
        ahead = scenarios.fills.draws[slot, scenarios.oldest :]
    simple_returns(changes, factor, moves, ahead)
    losses = own.losses[own.first_loss[day, series] :][:in_place]
    scale = -(own.scale[day, series] * factor)
    simple_returns(losses, scale, moves[len(changes) :], ahead[len(changes) :])
    if scenarios.lowest > -1:
        for past in range(span):
            moves[past] = max(moves[past], scenarios.lowest)


@step
def write_changes(scenarios: DayScenarios, row: int, changes: Floats) -> None:
    """Write what fills in before a row's own scenarios, then those, as far as `changes` reaches."""
    first_own = scenarios.own.start[scenarios.day, row] - scenarios.oldest
    _write_fill(scenarios, row, changes[:first_own])
    _write_own(scenarios, row, changes[first_own:])


@step
def _write_fill(scenarios: DayScenarios, row: int, changes: Floats) -> None:
    """Write the dates before a row's own scenarios: by its parts, by its proxy, or else as 0."""
    if scenarios.sum_slot[row] >= 0:
        sums = scenarios.sums_of_parts[scenarios.sum_slot[row]]
        for past in range(len(changes)):
            changes[past] = sums[past]
        return
    fills, day, oldest = scenarios.fills, scenarios.day, scenarios.oldest
    slot = fills.slot[row]
    stretch = fills.stretch[day, slot] if slot >= 0 else 0.0
    if stretch == 0:
        clear(changes)
        return
    proxy, beta, residual = fills.proxy[day, slot], fills.beta[day, slot], fills.residual[day, slot]
    of_row, of_proxy = scenarios.changes[row, oldest:], scenarios.changes[proxy, oldest:]
    draws, window_begins = fills.draws[slot, oldest:], scenarios.own.start[day, proxy] - oldest
    # Beyond the proxy's own window, its change serves as it was.
    for past in range(min(window_begins, len(changes))):
        changes[past] = of_proxy[past]
    _write_own(scenarios, proxy, changes[window_begins:])
    unlisted = min(max(fills.listed[slot] - oldest, 0), len(changes))
    for past in range(unlisted):  # most are, and then the row's own changes need not be fetched
        filled = stretch * (beta * changes[past] + residual * draws[past])
        changes[past] = filled if abs(of_proxy[past]) < np.inf else 0.0
    for date in range(unsigned(unlisted), unsigned(len(changes))):
        own, guide, drawn = of_row[date], of_proxy[date], residual * draws[date]
        left = own - beta * guide if abs(own) < np.inf else drawn
        filled = stretch * (beta * changes[date] + left)
        changes[date] = filled if abs(guide) < np.inf else 0.0


@step
def _write_own(scenarios: DayScenarios, row: int, changes: Floats) -> None:
    """Write a row's own scenarios by date from its first on, as far as `changes` reaches."""
    own, day = scenarios.own, scenarios.day
    start, count, scale = own.start[day, row], own.length[day, row], own.scale[day, row]
    losses = own.losses[own.first_loss[day, row] :]
    if scenarios.date - start == count or not len(changes):
        for past in range(len(changes)):
            changes[past] = -losses[past] * scale
        return
    clear(changes)
    dates = own.dates[own.first_date[day, row] :]
    for scenario in range(count):
        if dates[scenario] - start >= len(changes):
            break
        changes[unsigned(dates[scenario] - start)] = -losses[scenario] * scale


@step
def simple_returns(values: Floats, scale: float, moves: Floats, ahead: Floats) -> None:
    """Write the simple return of each log return `values` × `scale`.

    A large book's scenarios do not fit the cache, so as many values `ahead` are fetched meanwhile.
    """
    for first in range(0, len(values), _DATES_AT_ONCE):
        some, written, any_large = values[first : first + _DATES_AT_ONCE], moves[first:], False
        for line in range(0, _DATES_AT_ONCE, _CACHE_LINE):
            prefetch(ahead, first + line)
        # In one pass the chain of terms would be too long for the processor to overlap the dates.
        for past in range(len(some)):
            change = some[past] * scale
            total = _TAYLOR[0] * change
            for coefficient in _FIRST_TERMS:
                total = (total + coefficient) * change
            written[past] = total
        for past in range(len(some)):
            change, total = some[past] * scale, written[past]
            for coefficient in _LAST_TERMS:
                total = (total + coefficient) * change
            written[past] = change + change * total
            any_large |= abs(change) > _SMALL_MOVE
        for past in range(len(some) * any_large):
            if abs(some[past] * scale) > _SMALL_MOVE:
                written[past] = math.expm1(min(some[past] * scale, LARGEST_LOG_RETURN))


@step
def clear(values: Floats) -> None:
    for index in range(len(values)):
        values[index] = 0.0
