"""The one piece of code that turns weighted scenarios into VaR, ES and PIT.

VaR and ES need only the worst scenarios in order, the *tail*. It is found in one of two ways, which
give the same bits:

- A *slide* is an equally weighted window that moves along one series. The series is ranked once,
  and the window is a set of ranks, which also gives the PIT without a count.
- A *table* is all else. Its tail lies above a cut-off that is carried from day to day as a hint.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panelvar._jit import kernel, stage, step
from panelvar._simd import (
    BLOCK,
    LANES,
    above,
    bit_count,
    highest_bit,
    load,
    lowest_bit,
    store,
    unchecked,
)
from panelvar._types import Bools, Floats, Ints

_ROUNDING = 1e-12
_EQUAL, _GIVEN, _BY_JUMP = range(3)
_NOWHERE = -1
# A day's step of a slide takes time in proportion to the slide's length.
_LONGEST_SLIDE = 8192

_Counts: TypeAlias = NDArray[np.int32]
_NOTHING, _NO_FLAGS = np.empty(0), np.zeros(BLOCK, np.bool_)


class Measures(NamedTuple):
    value_at_risk: Floats
    """(level, day); missing where the scenarios are too few for the level."""
    expected_shortfall: Floats
    pit: Floats


class _Table(NamedTuple):
    """Scenarios with any weights. Day d has the `window` losses from `d * stride` on.

    The stride is the window for a row per day, and 1 for overlapping windows.
    """

    window: int
    losses: Floats
    last_block: int  # where the last whole block of losses starts
    stride: int
    weighting: int
    weights: Floats
    weight_stride: int
    jumps: NDArray[np.int8]
    jump_probability: Floats


class _Weights(NamedTuple):
    """The weights of one day's scenarios in a table."""

    present: int  # scenarios that are not missing
    weighted: int  # those of them that have a weight
    ordinary: float  # the weight of each, or the factor for a given weight
    jump: float
    below: float  # the weight below the day's loss, plus half that equal to it


class _Slide(NamedTuple):
    """An equally weighted window that moves along a ranked series of losses.

    Day d has the `window` losses from d on. A missing loss is −∞, and never a member.
    """

    window: int
    size: int
    words: int
    losses: Floats
    index_mask: int
    ordered: Floats
    order: Ints  # the index of each rank, from the least loss up; at first, the sorted keys
    members: Ints  # a bit for each rank, 64 to a word: whether it is in the window
    before: _Counts  # the members in all earlier words
    step: _Counts  # `words` zeros, and as many ones
    ranks: _Counts
    first_equal: _Counts  # for each rank, the lowest with the same loss
    last_equal: _Counts
    present: _Counts  # each day's members


class _Job(NamedTuple):
    """What a kernel is asked to measure, scratch space for one day, and the results."""

    total: int
    scale: Floats
    realized: Floats
    level_count: int
    levels: Floats
    tail_weight: float  # a tail holds more than this, and one scenario beyond to interpolate with
    weibull: bool
    tail: Floats  # the worst scenarios, the worst first
    tail_weights: Floats
    quantiles: Floats  # per level: VaR before it is scaled
    tail_means: Floats
    level_stride: int
    value_at_risk: Floats  # the first level's; each further one lies `level_stride` cells on
    expected_shortfall: Floats
    pit: Floats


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
    out: Measures | None = None,
) -> Measures:
    """Measure each day's scenarios, which are its `window` of `losses` times its `scale`.

    `losses` has a row per day, or is flat and slides by one each day. `realized` is each day's
    loss, or NaN. `jumps` is a row of flags per day and the weight that the flagged ones share.
    `out` is missing throughout, and is some consecutive days of C-ordered arrays of one length.
    """
    if out is None:
        rows = np.full((2 * len(levels) + 1, len(scale)), np.nan)
        out = Measures(rows[: len(levels)], rows[len(levels) : -1], rows[-1])
    slides = len(scale) > 1 and losses.ndim == 1 and weights is None and jumps is None
    if slides and len(scale) > _LONGEST_SLIDE:
        for first in range(0, len(scale), _LONGEST_SLIDE):
            piece = slice(first, first + _LONGEST_SLIDE)
            own_losses = losses[first : piece.stop + window - 1]
            own_out = Measures._make(figures[..., piece] for figures in out)
            measure(
                own_losses, scale[piece], realized[piece], window, levels, quantile, out=own_out
            )
        return out
    job = _Job(
        len(scale),
        _flat(scale),
        _flat(realized),
        len(levels),
        np.array(levels, np.float64),
        1 - min(levels) + 2 * _ROUNDING,
        quantile == "weibull",
        np.empty(window),
        np.empty(window),
        np.empty(len(levels)),
        np.empty(len(levels)),
        out.value_at_risk.strides[0] // out.value_at_risk.itemsize,
        out.value_at_risk[0],
        out.expected_shortfall[0],
        out.pit,
    )
    if slides:
        _measure_slide(_slide(losses, window), job)
    else:
        _measure_table(_table(losses, window, weights, jumps), job)
    return out


def _slide(losses: Floats, window: int) -> _Slide:
    """Prepare a slide, with its losses sorted all but for their last digits."""
    size = len(losses)
    words, index_mask = (size // BLOCK // LANES + 1) * LANES, (1 << size.bit_length()) - 1
    finite, keys = np.empty(size), np.empty(size, np.int64)
    _make_sort_keys(_flat(losses), index_mask, finite, keys)
    keys.view(np.float64).sort()  # quicker than `argsort`, and than a sort of integers
    members, counts = np.zeros(words, np.int64), np.empty((6, size + 2 * words), np.int32)
    return _Slide(window, size, words, finite, index_mask, np.empty(size), keys, members, *counts)


def _table(
    losses: Floats, window: int, weights: Floats | None, jumps: tuple[Bools, Floats] | None
) -> _Table:
    flags, probability = jumps or (_NO_FLAGS, _NOTHING)
    flat = _at_least_a_block(_flat(losses))
    return _Table(
        window,
        flat,
        len(flat) - BLOCK,
        window if losses.ndim == 2 else 1,
        _BY_JUMP if jumps else _EQUAL if weights is None else _GIVEN,
        _NOTHING if weights is None else _flat(weights),
        window if weights is not None and weights.ndim == 2 else 0,
        _at_least_a_block(_flat(flags, np.bool_).view(np.int8)),
        _flat(probability),
    )


def _flat(values: NDArray[Any], dtype: type = np.float64) -> NDArray[Any]:
    """Flatten to one dtype and a writable C layout, so that a kernel is compiled once."""
    flat: NDArray[Any] = np.asarray(values, dtype).ravel()
    return flat if flat.flags.writeable else flat.copy()


def _at_least_a_block(values: NDArray[Any]) -> NDArray[Any]:
    return values if len(values) >= BLOCK else np.pad(values, (0, BLOCK))


@kernel
def _make_sort_keys(losses: Floats, index_mask: int, finite: Floats, keys: Ints) -> None:
    """Pack each loss into a sort key, with its index in the low bits.

    The keys are in the same order if read as floats. `finite` gets the losses, with −∞ for NaN.
    """
    for index in range(len(losses)):
        finite[index] = loss = losses[index] if losses[index] > -np.inf else -np.inf
        bits = np.float64(loss).view(np.int64)
        rising = bits ^ (bits >> 63 & 0x7FFFFFFFFFFFFFFF)
        keys[index] = (rising >> 2) + (1 << 62) & ~index_mask | index


@kernel
def _measure_slide(slide_arrays: _Slide, job_arrays: _Job) -> None:
    """Measure each day of a slide. The tail is read again only when it has changed."""
    slide, job = unchecked(slide_arrays), unchecked(job_arrays)
    present = _open_window(slide)
    deepest = _NOWHERE  # the lowest rank in the tail, while that is up to date
    for day in range(job.total):
        if day:
            left, entered = slide.ranks[day - 1], slide.ranks[day + slide.window - 1]
            change = _swap(slide, left, entered)
            present += change
            if change or max(left, entered) >= deepest:
                deepest = _NOWHERE
        slide.present[day] = present
        if present == 0 or not 0 < job.scale[day] < np.inf:
            continue
        if job.realized[day] == job.realized[day]:
            low, high = _equal_to(job.realized[day], job.scale[day])
            job.pit[day] = _twice_below(slide, min(day + slide.window, slide.size - 1), low, high)
        if deepest == _NOWHERE:
            count, deepest = _take_tail(slide, 1 / present, job)
            _read_tail(job, count, present, present)
        _enter(job, day)
    for day in range(job.total):  # in the loop above, these divisions would hold up the next day
        job.pit[day] = _pit(slide.present[day], job.pit[day] * (1 / slide.present[day]) / 2)


@stage
def _open_window(slide: _Slide) -> int:
    """Finish ranking the losses, and fill the first day's window. Return how many it holds."""
    for position in range(slide.size):
        rank, index = position, slide.order[position] & slide.index_mask
        loss = slide.losses[index]
        while rank and slide.ordered[rank - 1] > loss:  # they differ in their last digits alone
            slide.order[rank], slide.ordered[rank] = slide.order[rank - 1], slide.ordered[rank - 1]
            rank -= 1
        slide.order[rank], slide.ordered[rank] = index, loss
    first, last = 0, slide.size - 1
    for rank in range(slide.size):
        falling = slide.size - 1 - rank
        first = first if slide.ordered[rank] == slide.ordered[max(rank - 1, 0)] else rank
        last = last if slide.ordered[falling] == slide.ordered[falling + (rank > 0)] else falling
        slide.ranks[slide.order[rank]] = rank
        slide.first_equal[rank], slide.last_equal[falling] = first, last
    for index in range(slide.window):
        rank = slide.ranks[index]
        slide.members[rank >> 6] |= np.int64(slide.losses[index] > -np.inf) << (rank & 63)
    present = 0
    for word in range(slide.words):
        slide.before[word], slide.step[word], slide.step[slide.words + word] = present, 0, 1
        present += bit_count(slide.members[word])
    return present


@stage
def _swap(slide: _Slide, left: int, entered: int) -> int:
    """Move the window by one day, given the ranks that leave and enter it.

    Returns the change in the number of losses that are present.
    """
    lost, gained = (
        np.int32(slide.ordered[left] > -np.inf),
        np.int32(slide.ordered[entered] > -np.inf),
    )
    slide.members[left >> 6] &= ~(1 << (left & 63))
    slide.members[entered >> 6] |= np.int64(gained) << (entered & 63)
    lost_at = slide.words - 1 - (left >> 6) if lost else 0
    gained_at = slide.words - 1 - (entered >> 6) if gained else 0
    for word in range(0, slide.words, LANES):
        change = load(slide.step, gained_at + word) - load(slide.step, lost_at + word)
        store(slide.before, word, load(slide.before, word) + change)
    return int(gained - lost)


@step
def _twice_below(slide: _Slide, likely: int, low: float, high: float) -> int:
    """Count the window's losses below `low` twice, and those from there up to `high` once.

    The day's own loss is mostly the next to enter, at the index `likely`.
    """
    first, last = slide.first_equal[slide.ranks[likely]], slide.last_equal[slide.ranks[likely]]
    if (
        first > 0
        and last < slide.size - 1
        and slide.ordered[first - 1] < low <= slide.ordered[first] <= high < slide.ordered[last + 1]
    ):
        return _members_below(slide, first) + _members_below(slide, last + 1)
    under = up_to = 0
    size = slide.size
    while size > 1:  # two binary searches, in step and without branches
        half = size >> 1
        under += half * (not slide.ordered[under + half - 1] >= low)
        up_to += half * (not slide.ordered[up_to + half - 1] > high)
        size -= half
    under += not slide.ordered[under] >= low
    up_to += not slide.ordered[up_to] > high
    return _members_below(slide, under) + _members_below(slide, up_to)


@step
def _members_below(slide: _Slide, rank: int) -> int:
    """Count the window's losses of a lower rank."""
    lower_bits = slide.members[rank >> 6] & ~(-1 << (rank & 63))
    return int(slide.before[rank >> 6] + bit_count(lower_bits))


@step
def _take_tail(slide: _Slide, weight: float, job: _Job) -> tuple[int, int]:
    """Copy the window's worst losses into the tail. Return their number and lowest rank."""
    count, total = 0, 0.0
    for word in range(slide.words - 1, -1, -1):
        bits = slide.members[word]
        while bits:
            lane = highest_bit(bits)
            bits ^= 1 << lane
            job.tail[count], job.tail_weights[count] = slide.ordered[64 * word + lane], weight
            count += 1
            if total > job.tail_weight:
                return count, 64 * word + lane
            total += weight
    return count, 0


@kernel
def _measure_table(table_arrays: _Table, job_arrays: _Job) -> None:
    """Measure each day of a table."""
    table, job = unchecked(table_arrays), unchecked(job_arrays)
    cut = np.inf
    for day in range(job.total):
        if not 0 < job.scale[day] < np.inf:
            continue
        low, high = _equal_to(job.realized[day], job.scale[day])
        shares = _weigh(table, day, np.nextafter(low, -np.inf), high)
        if shares.weighted == 0:
            continue
        if job.realized[day] == job.realized[day]:
            job.pit[day] = _pit(shares.present, shares.below)
        cut, count = _find_tail(table, day, shares, cut, job)
        _read_tail(job, count, shares.present, shares.weighted)
        _enter(job, day)


@step
def _equal_to(realized: float, scale: float) -> tuple[float, float]:
    """The range of unscaled losses that equal the realized one, to within rounding."""
    loss = realized / scale
    rounding = 0.0 if scale == 1 else 1e-14 * abs(loss)
    return loss - rounding, loss + rounding


@stage
def _pit(present: int, below: float) -> float:
    return (present * below + 0.5) / (present + 1)


@step
def _read_tail(job: _Job, count: int, present: int, weighted: int) -> None:
    """Read each level's unscaled VaR and ES off the `count` scenarios of the tail."""
    for number in range(job.level_count):
        level, loss, shortfall = job.levels[number], np.nan, np.nan
        if (present + 1) * (1 - level) >= 1 - _ROUNDING:
            loss = _quantile(job, count, weighted, level)
            shortfall = max(_tail_mean(job, count, level), loss)
        job.quantiles[number], job.tail_means[number] = loss, shortfall


@step
def _enter(job: _Job, day: int) -> None:
    """Scale the figures that were last read, and store them as this day's."""
    for number in range(job.level_count):
        cell = number * job.level_stride + day
        job.value_at_risk[cell] = job.quantiles[number] * job.scale[day]
        job.expected_shortfall[cell] = job.tail_means[number] * job.scale[day]


@step
def _bits(values: NDArray[Any], start: int, last_block: int, count: int, bound: float) -> int:
    """A bit mask of the first `count` values from `start` that exceed `bound`, in one block."""
    safe_start = min(start, last_block)
    bits = above(values, safe_start, bound) >> (start - safe_start)
    return bits if count >= BLOCK else bits & ((1 << count) - 1)


@stage
def _weigh(table: _Table, day: int, low: float, high: float) -> _Weights:
    """Weigh one day's scenarios. Those above `low` and up to `high` equal the realized loss."""
    if table.weighting == _GIVEN:
        return _weigh_given(table, day, low, high)
    if table.weighting == _EQUAL:
        return _weigh_equal(table, day, low, high)
    # Scenarios above the loss are counted twice, and those equal to it once.
    present = jumps = twice_above = twice_jumps_above = offset = 0
    while offset < table.window:
        start, count = day * table.stride + offset, table.window - offset
        there = _bits(table.losses, start, table.last_block, count, -np.inf)
        from_low = _bits(table.losses, start, table.last_block, count, low)
        from_high = _bits(table.losses, start, table.last_block, count, high)
        present += bit_count(there)
        twice_above += bit_count(from_low) + bit_count(from_high)
        flags = _bits(table.jumps, start, table.last_block, count, 0)
        jumps += bit_count(there & flags)
        twice_jumps_above += bit_count(from_low & flags) + bit_count(from_high & flags)
        offset += BLOCK
    others = present - jumps
    probability = 0.0 if jumps == 0 else 1.0 if others == 0 else table.jump_probability[day]
    ordinary, jump = (1 - probability) / max(others, 1), probability / max(jumps, 1)
    twice_below = (2 * others - twice_above + twice_jumps_above) * ordinary
    twice_below += (2 * jumps - twice_jumps_above) * jump
    weighted = others * (ordinary > 0) + jumps * (jump > 0)
    return _Weights(present, weighted, ordinary, jump, twice_below / 2)


@step
def _weigh_equal(table: _Table, day: int, low: float, high: float) -> _Weights:
    """`_weigh` for equal weights. Without AVX-512, counting costs less than bit masks."""
    present = from_low = from_high = 0
    for index in range(table.window):
        loss = table.losses[day * table.stride + index]
        present += loss > -np.inf
        from_low += loss > low
        from_high += loss > high
    weight = 1 / max(present, 1)
    return _Weights(
        present, present, weight, 0.0, (2 * present - from_low - from_high) * weight / 2
    )


@step
def _weigh_given(table: _Table, day: int, low: float, high: float) -> _Weights:
    """`_weigh` for weights that the model gave."""
    present = weighted = 0
    total = twice_below = 0.0
    for index in range(table.window):
        loss = table.losses[day * table.stride + index]
        weight = table.weights[day * table.weight_stride + index]
        if loss > -np.inf:
            present += 1
            weighted += weight > 0
            total += weight
            twice_below += weight * (int(loss <= low) + int(loss <= high))
    return _Weights(present, weighted, 1 / total, 0.0, twice_below / (2 * total))


@stage
def _find_tail(
    table: _Table, day: int, shares: _Weights, cut: float, job: _Job
) -> tuple[float, int]:
    """Sort the day's worst scenarios into the tail, lowering `cut` until they are enough.

    Returns the cut-off for the next day to try, and the number of scenarios in the tail.
    """
    while True:
        count = _sort_above(table, day, shares, cut, job)
        weight, enough = 0.0, 0
        while enough < count and weight <= job.tail_weight:
            weight += job.tail_weights[enough]
            enough += 1
        if enough < count or cut == -np.inf:
            break
        worst = job.tail[0] if count else _worst(table, day)
        cut = 0.8 * min(cut, worst) if min(cut, worst) > worst / 1000 > 0 else -np.inf
    spare = enough + 2 + enough // 4
    if spare < count:
        cut = np.nextafter(job.tail[spare], -np.inf)
    return cut, count


@step
def _worst(table: _Table, day: int) -> float:
    worst = -np.inf
    for index in range(table.window):
        if worst < table.losses[day * table.stride + index] < np.inf:
            worst = table.losses[day * table.stride + index]
    return worst


@stage
def _sort_above(table: _Table, day: int, shares: _Weights, cut: float, job: _Job) -> int:
    """Insertion-sort the day's scenarios above `cut` into the tail, and count them."""
    count = offset = 0
    while offset < table.window:
        start = day * table.stride + offset
        bits = _bits(table.losses, start, table.last_block, table.window - offset, cut)
        while bits:
            lane = lowest_bit(bits)
            bits &= bits - 1
            weight = shares.ordinary
            if table.weighting == _GIVEN:
                weight *= table.weights[day * table.weight_stride + offset + lane]
            elif table.weighting == _BY_JUMP and table.jumps[start + lane]:
                weight = shares.jump
            if weight > 0:
                loss, index = table.losses[start + lane], count
                while index and job.tail[index - 1] < loss:
                    job.tail[index] = job.tail[index - 1]
                    job.tail_weights[index] = job.tail_weights[index - 1]
                    index -= 1
                job.tail[index], job.tail_weights[index] = loss, weight
                count += 1
        offset += BLOCK
    return count


@step
def _quantile(job: _Job, count: int, scenarios: int, level: float) -> float:
    """The unscaled VaR, found by walking down the tail from a cumulative weight of 1."""
    target = level * (scenarios + 1) / scenarios if job.weibull else level - _ROUNDING
    index, cumulative = 0, 1.0
    while index < count - 1 and cumulative - job.tail_weights[index] >= target:
        cumulative -= job.tail_weights[index]
        index += 1
    loss: float = job.tail[index]
    if not job.weibull or index == count - 1 or target >= cumulative:
        return loss
    next_loss: float = job.tail[index + 1]
    share: float = (cumulative - target) / job.tail_weights[index]
    return max(loss - share * (loss - next_loss), next_loss)


@step
def _tail_mean(job: _Job, count: int, level: float) -> float:
    """The unscaled ES: the weighted mean of the worst 1 − `level` of the scenarios."""
    left, total = 1 - level, 0.0
    for index in range(count):
        weight = min(job.tail_weights[index], left)
        total += weight * job.tail[index]
        left -= weight
        if left <= 0:
            break
    return total / (1 - level)
