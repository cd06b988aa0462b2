"""The order-statistics fit, made afresh on the window that ends on each day.

A fit depends on its own returns alone: nothing is carried from one day to the next. What makes
it fast:

- It compares signed squares, z·|z|, and so takes no square root.
- The window sums change only where a flag does.
- Only the days beyond |z| = 1 are sorted, by a vector network, on 32-bit sort keys: the leading
  bits of a day's square in single precision, then the day's slot, then its flag. The shorter tail
  is lengthened only if the walk reaches its end.
- The walk stops once a vector comparison shows that no later day can be flagged.

The keys never decide alone. Neighbours whose keys are close are ordered by their exact squares,
and a day whose key nears its threshold is held against the exact one.
"""

from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from panelvar._estimators.thresholds import tail_threshold
from panelvar._jit import kernel, stage, step
from panelvar._panel.quality import Quality
from panelvar._simd import (
    BLOCK,
    LANES,
    aligned,
    convert,
    load,
    lowest_bit,
    merge_blocks,
    pack_above,
    root,
    smaller,
    sort_block,
    store,
    unchecked,
)
from panelvar._types import Bools, Floats, Ints, Mask, Masks

SortKeys: TypeAlias = NDArray[np.int32]
Singles: TypeAlias = NDArray[np.float32]

_NO_SIGMA = int(Quality.NO_SIGMA)
_NOT_CONVERGED = int(Quality.NOT_CONVERGED)
_RUNAWAY_FIT = int(Quality.RUNAWAY_FIT)

# Squares that differ by rounding alone are equal, so that the unit of the returns decides no tie.
_NEARLY_ONE = 1 - 1e-12
# A sum that subtraction has cut to this share has lost too many digits, and is added up again.
_CANCELLED = 1e-4
_ROUNDING = 16  # units in the last place: more than single precision can cost a square
_KEY_OF_ONE = int(np.float32(1).view(np.int32))
_KEY_OF_A_QUARTER = int(np.float32(0.25).view(np.int32))
_SIGN = -(1 << 31)
_ALL_LANES = (1 << LANES) - 1
_TOO_SHORT = -1
# A step that is handed a plain 0 is compiled once more, for that value alone.
_ZERO = cast(int, np.int64(0))


class DailyFits(NamedTuple):
    """One row per fit, over the last `window` days of each; missing where a fit has no σ."""

    losses: Floats
    """Each day's loss over its σ."""
    jumps: Bools
    sigma: Floats
    """σ of the fit's last day."""
    quality: Masks


class _Work(NamedTuple):
    """The inputs, scratch space and results of the fits.

    The days of one fit fill slots, such that the last `window` of them start a vector. Tail 0 is
    the lower, and tail 1 the upper.
    """

    size: int
    window: int
    bandwidth: int
    first: int  # the slot of the first day
    lead: int  # the slot of the day that ends the first σ window
    slots: int
    width: int  # the room for a tail's order
    low_bits: int  # the part of a key that holds the slot and the flag
    row: int
    thresholds: Floats  # signed θ², by the days flagged so far and those passed over in the tail
    threshold_keys: SortKeys
    beyond_one: Ints  # the number of thresholds above 1 in each row
    holds: Floats  # `bandwidth` ones, between two vectors of zeros
    single_holds: Singles
    floors: Floats  # per σ window
    sums: Floats  # of the unflagged squares
    counts: Singles
    squares: Floats  # per slot
    single_squares: Singles
    first_tags: SortKeys
    tags: SortKeys  # the low bits of the keys
    keys: SortKeys  # with the sign of the day's return
    order: SortKeys  # each tail's keys, the most extreme first
    lengths: Ints  # of those orders
    changed: SortKeys
    returns: Floats  # of all the fits
    all_squares: Floats
    full_sums: Floats  # of all the squares, per σ window of those returns
    losses: Floats  # these four are the `DailyFits`
    jumps: NDArray[np.int8]
    sigma: Floats
    quality: Masks


def daily_fits(
    returns: Floats, window: int, bandwidth: int, tolerance: float, max_rounds: int
) -> DailyFits:
    """Fit every run of `window + bandwidth - 1` consecutive returns."""
    size = window + bandwidth - 1
    count = len(returns) - size + 1
    lead = _whole_vectors(bandwidth - 1)
    slots = lead + _whole_vectors(window)
    width, low_bits = slots + 2 * BLOCK, (2 << (slots - 1).bit_length()) - 1
    # A loop's last vector may run past the values that it is for.
    doubles = aligned((4, slots + 2 * LANES), np.float64)
    singles = aligned((3, slots + 2 * LANES), np.float32)
    first_tags, tags, keys = aligned((3, slots), np.int32)
    first_tags[:] = np.arange(0, 2 * slots, 2)
    doubles[0, LANES : LANES + bandwidth] = singles[0, LANES : LANES + bandwidth] = 1
    series = np.zeros((3, len(returns) + LANES))
    series[0, : len(returns)] = returns
    cells = count * window
    work = _Work(
        size,
        window,
        bandwidth,
        lead - bandwidth + 1,
        lead,
        slots,
        width,
        low_bits,
        *_thresholds(size, tolerance, low_bits),
        holds=doubles[0],
        single_holds=singles[0],
        floors=doubles[1],
        sums=doubles[2],
        counts=singles[1],
        squares=doubles[3],
        single_squares=singles[2],
        first_tags=first_tags,
        tags=tags,
        keys=keys,
        order=aligned(2 * width, np.int32),
        lengths=np.zeros(2, np.int64),
        changed=np.zeros(2 * size, np.int32),
        returns=series[0],
        all_squares=series[1],
        full_sums=series[2],
        losses=np.empty(cells + LANES),
        jumps=np.empty(cells + LANES, np.int8),
        sigma=np.empty(count),
        quality=np.empty(count, Mask),
    )
    _fit_all(count, max_rounds, work)
    jumps = work.jumps[:cells].reshape(count, window).view(np.bool_)
    return DailyFits(work.losses[:cells].reshape(count, window), jumps, work.sigma, work.quality)


def _whole_vectors(length: int) -> int:
    return -(-length // LANES) * LANES


@lru_cache(maxsize=8)
def _thresholds(size: int, tolerance: float, low_bits: int) -> tuple[int, Floats, SortKeys, Ints]:
    """Tabulate the signed squares of the thresholds, by days flagged and by rank.

    Returns the length of a row, the flattened table, the same as sort keys rounded down, and the
    number in each row that are above 1.
    """
    rank = np.arange(1, size // 2 + BLOCK + 1)
    remaining = size - np.arange(size + 1)[:, None]
    thresholds = tail_threshold(tolerance, rank, np.maximum(remaining, rank))
    squares = (thresholds * np.abs(thresholds)).ravel()
    keys = np.maximum(squares.astype(np.float32).view(np.int32), _ROUNDING) - _ROUNDING
    return len(rank), squares, keys & ~low_bits, np.sum(thresholds > 1, axis=1, dtype=np.int64)


@kernel
def _fit_all(count: int, max_rounds: int, arrays: _Work) -> None:
    """Make `count` fits, one for each last day."""
    work = unchecked(arrays)
    for day in range(count + work.size - 1):
        work.all_squares[day] = work.returns[day] * abs(work.returns[day])
    # Each sum is added up on its own: a running sum would remember the days before the fit.
    for end in range(0, count + work.window - 1, LANES):
        total = load(work.full_sums, end)
        for day in range(end, end + work.bandwidth):
            moves = load(work.returns, day)
            total = total + moves * moves
        store(work.full_sums, end, total)
    for fit in range(count):
        unit = 1 / work.full_sums[fit]  # keeps the squares within single precision's range
        _start(fit, unit, work)
        work.quality[fit] = _iterate(unit, max_rounds, work)
        _record(fit, work)


@stage
def _start(fit: int, unit: float, work: _Work) -> None:
    """Load the returns of one fit, with no day flagged. `unit` scales their squares."""
    for day in range(0, work.size, LANES):
        squares = load(work.all_squares, fit + day)
        store(work.squares, work.first + day, squares)
        store(work.single_squares, work.first + day, convert(squares * unit, np.float32))
    store(work.single_squares, work.first + work.size, 0)
    for slot in range(0, work.slots, LANES):
        store(work.tags, slot, load(work.first_tags, slot))
    for end in range(0, work.window, LANES):
        sums = load(work.full_sums, fit + end)
        store(work.sums, end, sums)
        store(work.floors, end, sums * _CANCELLED)
        store(work.counts, end, work.bandwidth)
    store(work.sums, work.window, np.inf)  # the padding must not look cancelled
    store(work.floors, work.window, 0)


@stage
def _iterate(unit: float, max_rounds: int, work: _Work) -> int:
    """Flag and unflag until nothing changes. Return the fit's quality."""
    quality, flagged = _NOT_CONVERGED, _ZERO
    for round_number in range(max_rounds + 1):
        if _has_cancelled(work) and not _add_up_again(work):
            return _NO_SIGMA
        if round_number == max_rounds:
            break
        some_small = _make_keys(unit, work)
        changes = _find_new_flags(flagged, work)
        if some_small:
            changes = _lift_small_flags(changes, work)
        if changes == 0:
            quality = 0
            break
        for change in range(changes):
            flagged += _toggle(work.changed[change], work)
    return quality | (_RUNAWAY_FIT if 4 * flagged > work.size else 0)


@step
def _has_cancelled(work: _Work) -> bool:
    """Whether subtraction has cost any σ window's sum too many digits."""
    least = load(work.sums, 0)
    for end in range(0, work.window, LANES):
        least = smaller(least, load(work.sums, end) - load(work.floors, end))
    return bool((least > 0) != _ALL_LANES)


@step
def _add_up_again(work: _Work) -> bool:
    """Sum each σ window afresh. Return False if one has no unflagged movement."""
    for end in range(0, work.window, LANES):
        total = load(work.holds, 0)
        for day in range(end, min(end + work.bandwidth + LANES - 1, work.size)):
            if not work.tags[work.first + day] & 1:
                holds = load(work.holds, LANES + work.bandwidth - 1 + end - day)
                total = total + holds * abs(work.squares[work.first + day])
        store(work.sums, end, total)
        store(work.sums, work.window, np.inf)
        if (load(work.sums, end) > 0) != _ALL_LANES:
            return False
    return True


@step
def _square(slot: int, work: _Work) -> float:
    """The exact signed square z·|z| of the day in a slot."""
    end = max(slot - work.lead, 0)
    return float(work.squares[slot] * work.counts[end] / work.sums[end])


@step
def _make_keys(unit: float, work: _Work) -> bool:
    """Make every day's sort key. Return whether a flagged day may have |z| < 1."""
    least = load(work.first_tags, 0)
    first_precision = work.counts[0] / np.float32(work.sums[0] * unit)
    for slot in range(0, work.lead, LANES):
        least = smaller(least, _store_keys(slot, first_precision, work))
    for end in range(0, work.window, LANES):
        precision = load(work.counts, end) / convert(load(work.sums, end) * unit, np.float32)
        least = smaller(least, _store_keys(work.lead + end, precision, work))
    return bool((least > _SIGN + _KEY_OF_ONE + work.low_bits) != _ALL_LANES)


@stage
def _store_keys(slot: int, precision: Any, work: _Work) -> Any:
    """Store a vector of keys. Return them with the flag for a sign, so that flagged are least."""
    squares = convert(load(work.single_squares, slot) * precision, np.int32)
    keys = squares & ~work.low_bits | load(work.tags, slot)
    store(work.keys, slot, keys)
    return keys & ~_SIGN | keys << 31


@stage
def _find_new_flags(known: int, work: _Work) -> int:
    """Order the tails and walk them. List the slots to flag in `work.changed`, and count them."""
    # A flag inside |z| < 1 would be lifted at once, so the walk ends where both tails are inside.
    bound = inside = _KEY_OF_ONE - work.low_bits - 2
    first_tail, last_tail, depth = 0, 1, 0
    while True:
        for tail in range(first_tail, last_tail + 1):
            _pack(tail, bound, work)
        for tail in range(first_tail, last_tail + 1):
            _sort(tail * work.width, work.lengths[tail], work.order)
        lower, upper = work.lengths[0], work.lengths[1]
        if bound == inside:
            depth = min(max(lower, upper), work.size // 2)
        reach = min(lower, upper, depth)
        if reach < depth and bound == work.low_bits:
            _complete(first_tail, depth, work)
            reach = depth
        changes = _walk(reach, depth, known, work)
        if changes != _TOO_SHORT:
            return changes
        first_tail = last_tail = int(upper < lower)
        bound = _KEY_OF_A_QUARTER if bound == inside else work.low_bits


@step
def _pack(tail: int, bound: int, work: _Work) -> None:
    """Copy a tail's keys above `bound` to the front of its order, without their sign."""
    stop, flip = tail * work.width, (1 - tail) * _SIGN
    for slot in range(0, work.slots, LANES):
        stop = pack_above(load(work.keys, slot) ^ flip, bound, work.order, stop)
    for lane in range(0, BLOCK, LANES):
        store(work.order, stop + lane, -1)
    work.lengths[tail] = stop - tail * work.width


@stage
def _sort(first: int, length: int, order: SortKeys) -> None:
    for start in range(first, first + length, BLOCK):
        sort_block(order, start)
        for earlier in range(start - BLOCK, first - 1, -BLOCK):
            merge_blocks(order, earlier)


@step
def _complete(tail: int, depth: int, work: _Work) -> None:
    """Lengthen to `depth` a tail that holds all the days of its sign."""
    start, flip = tail * work.width, (1 - tail) * _SIGN
    stop = start + work.lengths[tail]
    others, still, still_slot = stop, 0, 0
    for slot in range(work.first, work.first + work.size):
        work.order[others] = work.tags[slot]  # these keys are close, and so get their exact order
        others += np.int32(work.keys[slot] ^ flip) <= work.low_bits
        if work.squares[slot] == 0:
            still, still_slot = still + 1, slot
    if stop + still < start + depth:
        work.lengths[tail] = work.size
        return
    # Days without a move are all alike and never keep a flag, so one stands for them all.
    for index in range(stop, start + depth, LANES):
        store(work.order, index, 2 * still_slot)


@step
def _walk(reach: int, depth: int, flagged: int, work: _Work) -> int:
    """Walk inwards from both tails, list the slots to flag in `work.changed`, and count them.

    `flagged` days are flagged already. The walk may need `depth` days of each tail, and gives
    `_TOO_SHORT` if it needs more than the `reach` that both have.
    """
    lowest = work.threshold_keys
    # A tail's threshold is in the row of the flags that were met, at the rank of the days passed.
    changes = row = lower_rank = upper_rank = index = _ZERO
    while index < depth:
        if index == reach:
            return _TOO_SHORT
        stop = min(_settle_close_ones(index, work), reach)
        while index < stop:
            key = work.order[index]
            flag = key & 1
            if np.int32(key | key << 31) >= lowest[row + lower_rank]:
                flag, changes = _judge(key, -1.0, row + lower_rank, changes, work)
                flagged += flag
            row, lower_rank = row + flag * work.row, lower_rank + 1 - flag

            key = work.order[work.width + index]
            flag = key & 1
            if np.int32(key | key << 31) >= lowest[row + upper_rank]:
                flag, changes = _judge(key, 1.0, row + upper_rank, changes, work)
                flagged += flag
            row, upper_rank = row + flag * work.row, upper_rank + 1 - flag
            index += 1
        # The lowest thresholds that the next flag can meet: every day before it is passed over,
        # every known flag counts, and so do the days beyond reach that |z| < 1 would not save.
        last_rank, unseen = max(lower_rank, upper_rank) + depth - index, depth - reach
        unsafe = last_rank - work.beyond_one[min(flagged + unseen, work.size)]
        last_row = min(flagged + min(max(unsafe, 0), unseen), work.size) * work.row
        found = _may_flag(_ZERO, index, depth, last_row + lower_rank, work)
        found |= _may_flag(_ZERO + 1, index, depth, last_row + upper_rank, work)
        if not found and lowest[last_row + last_rank] > 0:
            break
    return changes


@step
def _may_flag(tail: int, index: int, depth: int, cell: int, work: _Work) -> bool:
    """Whether any key of a tail from `index` on reaches the thresholds from `cell` on."""
    least, start = load(work.first_tags, 0) | 1, tail * work.width + index
    for block in range(0, min(work.lengths[tail], depth) - index, BLOCK):
        for lane in range(0, BLOCK, LANES):
            keys = load(work.order, start + block + lane)
            least = smaller(least, load(work.threshold_keys, cell + block + lane) - keys)
    return bool((least > 0) != _ALL_LANES)


@stage
def _settle_close_ones(index: int, work: _Work) -> int:
    """Order by their exact squares the next neighbours whose keys are too close to tell apart.

    Returns the index up to which both tails are then in their final order.
    """
    goes_on = 1
    while goes_on:
        goes_on = 0
        for tail in range(2):
            start, pairs = tail * work.width + index, work.lengths[tail] - 1 - index
            gaps = load(work.order, start) - load(work.order, start + 1)
            close = ~(gaps > 2 * work.low_bits) & ((1 << min(max(pairs, 0), LANES)) - 1)
            goes_on |= close >> (LANES - 1)
            while close:
                _settle(tail, start + lowest_bit(close) + 1, work)
                close &= close - 1
        index += LANES
    return index


@step
def _settle(tail: int, index: int, work: _Work) -> None:
    """Move a key forward to where its exact square belongs. Equal days go by date."""
    order, sign = work.order, 2 * tail - 1
    key = order[index]
    slot = (key & work.low_bits) >> 1
    square = sign * _square(slot, work)
    while index > tail * work.width:
        other_slot = (order[index - 1] & work.low_bits) >> 1
        other = sign * _square(other_slot, work)
        tied = abs(square - other) <= (1 - _NEARLY_ONE) * abs(square)
        # The upper tail is read from the end of the sorted days, so its latest day comes first.
        if sign * (slot - other_slot) < 0 if tied else square < other:
            break
        order[index] = order[index - 1]
        index -= 1
    order[index] = key


@step
def _judge(key: int, sign: float, cell: int, changes: int, work: _Work) -> tuple[int, int]:
    """Hold an unflagged day against its exact threshold.

    Returns 1 if it is flagged or else 0, and the new number of changes.
    """
    slot = (key & work.low_bits) >> 1
    square = sign * _square(slot, work)
    if square < work.thresholds[cell]:
        return 0, changes
    work.changed[changes] = slot
    return 1, changes + (abs(square) >= _NEARLY_ONE)


@step
def _lift_small_flags(changes: int, work: _Work) -> int:
    """The type-I control: add the flagged days with |z| < 1 to `work.changed`."""
    for slot in range(work.first, work.first + work.size):
        if work.tags[slot] & 1 and abs(_square(slot, work)) < _NEARLY_ONE:
            work.changed[changes] = slot
            changes += 1
    return changes


@step
def _toggle(slot: int, work: _Work) -> int:
    """Change a day's flag and the sums of the σ windows that hold it; give the flags gained."""
    work.tags[slot] ^= 1
    gained = 1 if work.tags[slot] & 1 else -1
    square, first = gained * abs(work.squares[slot]), slot - work.lead
    for end in range(max(first, 0) & -LANES, min(first + work.bandwidth, work.window), LANES):
        lag = LANES + end - first
        store(work.sums, end, load(work.sums, end) - load(work.holds, lag) * square)
        store(work.counts, end, load(work.counts, end) - load(work.single_holds, lag) * gained)
    return gained


@stage
def _record(fit: int, work: _Work) -> None:
    """Store a fit's losses, flags and last σ in its row of the results."""
    row, last = fit * work.window, work.window - 1
    if work.quality[fit] & _NO_SIGMA:
        for end in range(0, work.window, LANES):
            store(work.losses, row + end, np.nan)
            store(work.jumps, row + end, 0)
        work.sigma[fit] = np.nan
        return
    for end in range(0, work.window, LANES):
        precision = convert(load(work.counts, end), np.float64) / load(work.sums, end)
        moves = load(work.returns, fit + work.bandwidth - 1 + end)
        store(work.losses, row + end, moves * -1 * root(precision))
        store(work.jumps, row + end, convert(load(work.tags, work.lead + end) & 1, np.int8))
    work.sigma[fit] = 1 / np.sqrt(work.counts[last] / work.sums[last])
