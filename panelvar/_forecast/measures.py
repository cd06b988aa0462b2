"""The one piece of code that turns weighted scenarios into VaR, ES and PIT.

Only the worst scenarios are sorted. They are found above a cut-off that is carried from day to
day; it is a hint, and any cut-off that leaves enough of them gives the same bits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._jit import kernel, step
from panelvar._simd import LANES, above, bit_count, lowest_bit
from panelvar._types import Bools, Floats

_ROUNDING = 1e-12
_EQUAL, _GIVEN, _BY_JUMP = range(3)

_NOTHING, _NO_FLAGS = np.empty(0), np.zeros(LANES, np.bool_)

_index = np.uint64  # an unsigned index spares Numba's test for a negative one


class Measures(NamedTuple):
    value_at_risk: Floats
    """(level, day); missing where the scenarios are too few for the level."""
    expected_shortfall: Floats
    pit: Floats


class _Table(NamedTuple):
    """Day d has the `window` losses from `d * stride` on: rows if they differ, a slide if not."""

    window: int
    losses: Floats
    stride: int
    weighting: int
    weights: Floats
    weight_stride: int
    jumps: NDArray[np.int8]
    jump_probability: Floats


class _Day(NamedTuple):
    present: int  # scenarios that are not missing
    weighted: int  # those of them that have a weight
    ordinary: float  # the weight of each, or the factor for a given weight
    jump: float
    below: float  # the weight below the day's loss, plus half that equal to it


class _Tail(NamedTuple):
    """The worst scenarios, the worst first."""

    losses: Floats
    weights: Floats


def measure(
    losses: Floats,
    scale: Floats,
    realized: Floats,
    window: int,
    levels: Sequence[float],
    quantile: str,
    *,
    weights: Floats | None = None,
    jumps: tuple[Bools, Floats] | None = None,
) -> Measures:
    """Measure each day's scenarios, which are its `window` of `losses` times its `scale`.

    `losses` has a row per day, or is flat and slides by one each day. `realized` is each day's
    loss, or NaN. `jumps` is a row of flags per day and the weight that the flagged ones share.
    """
    days = len(scale)
    flags, probability = jumps or (_NO_FLAGS, _NOTHING)
    table = _Table(
        window,
        _at_least_a_block(_flat(losses)),
        window if losses.ndim == 2 else 1,
        _BY_JUMP if jumps else _EQUAL if weights is None else _GIVEN,
        _NOTHING if weights is None else _flat(weights),
        window if weights is not None and weights.ndim == 2 else 0,
        _at_least_a_block(_flat(flags, np.bool_).view(np.int8)),
        _flat(probability),
    )
    tail = _Tail(np.empty(window), np.empty(window))
    rows = np.full((2 * len(levels) + 1, days), np.nan)
    result = Measures(rows[: len(levels)], rows[len(levels) : -1], rows[-1])
    weibull = quantile == "weibull"
    _measure_days(
        table, _flat(scale), _flat(realized), np.array(levels, np.float64), weibull, tail, result
    )
    return result


def _flat(values: NDArray[Any], dtype: type = np.float64) -> NDArray[Any]:
    """Of one type and layout, so that the kernel is compiled once."""
    flat: NDArray[Any] = np.asarray(values, dtype).ravel()
    return flat if flat.flags.writeable else flat.copy()


def _at_least_a_block(values: NDArray[Any]) -> NDArray[Any]:
    return values if len(values) >= LANES else np.pad(values, (0, LANES))


@kernel
def _measure_days(
    table: _Table,
    scale: Floats,
    realized: Floats,
    levels: Floats,
    weibull: bool,
    tail: _Tail,
    result: Measures,
) -> None:
    lowest_level = 1.0
    for level in levels:
        lowest_level = min(lowest_level, level)
    cut, count, sorted_day = np.inf, 0, -2
    for day in range(len(scale)):
        if not 0 < scale[day] < np.inf:
            continue
        shares = _weigh(table, day, *_equal_to(realized[day], scale[day]))
        if shares.weighted == 0:
            continue
        if realized[day] == realized[day]:
            result.pit[day] = (shares.present * shares.below + 0.5) / (shares.present + 1)

        if not (sorted_day == day - 1 and _tail_is_unchanged(table, day, cut)):
            cut, count = _find_tail(table, day, shares, lowest_level, cut, tail)
        sorted_day = day
        for number, level in enumerate(levels):
            if (shares.present + 1) * (1 - level) >= 1 - _ROUNDING:
                loss = _quantile(tail, count, shares.weighted, level, weibull)
                result.value_at_risk[number, day] = loss * scale[day]
                shortfall = max(_tail_mean(tail, count, level), loss)
                result.expected_shortfall[number, day] = shortfall * scale[day]


@step
def _equal_to(realized: float, scale: float) -> tuple[float, float]:
    """Unscaled losses above the first number and up to the second equal the realized loss."""
    loss = realized / scale
    rounding = 0.0 if scale == 1 else 1e-14 * abs(loss)
    return np.nextafter(loss - rounding, -np.inf), loss + rounding


@step
def _bits(values: NDArray[Any], start: int, count: int, bound: float) -> int:
    """Which of the first `count` values from `start` exceed the bound, for at most one block."""
    safe_start = min(start, len(values) - LANES)
    bits = above(values, safe_start, bound) >> (start - safe_start)
    return bits if count >= LANES else bits & ((1 << count) - 1)


@step
def _weigh(table: _Table, day: int, low: float, high: float) -> _Day:
    if table.weighting == _GIVEN:
        return _weigh_given(table, day, low, high)
    if table.weighting == _EQUAL:
        return _weigh_equal(table, day, low, high)
    # Scenarios above the loss are counted twice, and those equal to it once.
    present = jumps = twice_above = twice_jumps_above = offset = 0
    while offset < table.window:
        start, count = day * table.stride + offset, table.window - offset
        there = _bits(table.losses, start, count, -np.inf)
        from_low = _bits(table.losses, start, count, low)
        from_high = _bits(table.losses, start, count, high)
        present += bit_count(there)
        twice_above += bit_count(from_low) + bit_count(from_high)
        flags = _bits(table.jumps, start, count, 0)
        jumps += bit_count(there & flags)
        twice_jumps_above += bit_count(from_low & flags) + bit_count(from_high & flags)
        offset += LANES
    others = present - jumps
    probability = 0.0 if jumps == 0 else 1.0 if others == 0 else table.jump_probability[day]
    ordinary, jump = (1 - probability) / max(others, 1), probability / max(jumps, 1)
    twice_below = (2 * others - twice_above + twice_jumps_above) * ordinary
    twice_below += (2 * jumps - twice_jumps_above) * jump
    weighted = others * (ordinary > 0) + jumps * (jump > 0)
    return _Day(present, weighted, ordinary, jump, twice_below / 2)


@step
def _weigh_equal(table: _Table, day: int, low: float, high: float) -> _Day:
    """Plain counts: without AVX-512, they cost less than turning comparisons into bits."""
    present = from_low = from_high = 0
    for place in range(table.window):
        loss = table.losses[_index(day * table.stride + place)]
        present += loss > -np.inf
        from_low += loss > low
        from_high += loss > high
    weight = 1 / max(present, 1)
    return _Day(present, present, weight, 0.0, (2 * present - from_low - from_high) * weight / 2)


@step
def _weigh_given(table: _Table, day: int, low: float, high: float) -> _Day:
    present = weighted = 0
    total = twice_below = 0.0
    for place in range(table.window):
        loss = table.losses[day * table.stride + place]
        weight = table.weights[day * table.weight_stride + place]
        if loss > -np.inf:
            present += 1
            weighted += weight > 0
            total += weight
            twice_below += weight * (int(loss <= low) + int(loss <= high))
    return _Day(present, weighted, 1 / total, 0.0, twice_below / (2 * total))


@step
def _tail_is_unchanged(table: _Table, day: int, cut: float) -> bool:
    """Whether the window only swapped one scenario below the cut for another."""
    if table.stride != 1 or table.weighting != _EQUAL:
        return False
    left, entered = table.losses[day - 1], table.losses[day + table.window - 1]
    return bool(-np.inf < left <= cut and -np.inf < entered <= cut)


@step
def _find_tail(
    table: _Table, day: int, shares: _Day, level: float, cut: float, tail: _Tail
) -> tuple[float, int]:
    """Sort enough of the worst scenarios into `tail`; give the cut below them, and their number."""
    # The interpolated quantile reaches one scenario beyond the boundary.
    needed = 1 - level + 2 * _ROUNDING
    while True:
        count = _sort_above(table, day, shares, cut, tail)
        weight, enough = 0.0, 0
        while enough < count and weight <= needed:
            weight += tail.weights[enough]
            enough += 1
        if enough < count or cut == -np.inf:
            break
        worst = tail.losses[0] if count else _worst(table, day)
        cut = 0.8 * min(cut, worst) if min(cut, worst) > worst / 1000 > 0 else -np.inf
    spare = enough + 2 + enough // 4
    if spare < count:
        cut = np.nextafter(tail.losses[spare], -np.inf)
    return cut, count


@step
def _worst(table: _Table, day: int) -> float:
    worst = -np.inf
    for place in range(table.window):
        if worst < table.losses[_index(day * table.stride + place)] < np.inf:
            worst = table.losses[_index(day * table.stride + place)]
    return worst


@step
def _sort_above(table: _Table, day: int, shares: _Day, cut: float, tail: _Tail) -> int:
    count = offset = 0
    while offset < table.window:
        start = day * table.stride + offset
        bits = _bits(table.losses, start, table.window - offset, cut)
        while bits:
            lane = lowest_bit(bits)
            bits &= bits - 1
            weight = shares.ordinary
            if table.weighting == _GIVEN:
                weight *= table.weights[day * table.weight_stride + offset + lane]
            elif table.weighting == _BY_JUMP and table.jumps[_index(start + lane)]:
                weight = shares.jump
            if weight > 0:
                loss, place = table.losses[_index(start + lane)], count
                while place and tail.losses[_index(place - 1)] < loss:
                    tail.losses[_index(place)] = tail.losses[_index(place - 1)]
                    tail.weights[_index(place)] = tail.weights[_index(place - 1)]
                    place -= 1
                tail.losses[_index(place)], tail.weights[_index(place)] = loss, weight
                count += 1
        offset += LANES
    return count


@step
def _quantile(tail: _Tail, count: int, scenarios: int, level: float, weibull: bool) -> float:
    """Walk down from the worst scenario, whose cumulative weight is 1."""
    target = level * (scenarios + 1) / scenarios if weibull else level - _ROUNDING
    place, cumulative = 0, 1.0
    while place < count - 1 and cumulative - tail.weights[place] >= target:
        cumulative -= tail.weights[place]
        place += 1
    loss: float = tail.losses[place]
    if not weibull or place == count - 1 or target >= cumulative:
        return loss
    next_loss: float = tail.losses[place + 1]
    share: float = (cumulative - target) / tail.weights[place]
    return max(loss - share * (loss - next_loss), next_loss)


@step
def _tail_mean(tail: _Tail, count: int, level: float) -> float:
    left, total = 1 - level, 0.0
    for place in range(count):
        weight = min(tail.weights[place], left)
        total += weight * tail.losses[place]
        left -= weight
        if left <= 0:
            break
    return total / (1 - level)
