"""The order-statistics fit, made afresh on the window that ends on each day.

A fit depends on its own returns alone: nothing is carried from one day to the next. What makes
it fast:

- It compares signed squares, z·|z|, and so takes no square root.
- The window sums change only where a flag does.
- Only the tails are sorted, by a vector network, on 32-bit sort keys: the leading bits of a day's
  square in single precision, then the day's slot, then its flag.
- Days without a move, which are most of a thinly traded asset's, are never sorted.
- The walk stops once one vector comparison shows that no later day can be flagged.

The keys never decide alone. Neighbours whose keys are close are ordered by their exact squares,
and a day whose key nears its threshold is held against the exact one.
"""

from functools import lru_cache
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from panelvar._estimators.thresholds import tail_threshold
from panelvar._jit import kernel, stage, step
from panelvar._panel.quality import Quality
from panelvar._simd import (
    LANES,
    ahead,
    aligned,
    fill_block,
    lowest_bit,
    merge_blocks,
    pack_above,
    sort_blocks,
    unchecked,
    use_widest_vectors,
)
from panelvar._types import Bools, Floats, Mask, Masks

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
_KEY_RANGE = 1 << 25  # from a square of 1 down to one of 1/16
_STRIDE = 16  # ranks walked between two looks ahead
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

    The days of one fit fill slots, such that the last `window` of them start a vector block.
    """

    size: int
    window: int
    first: int  # the slot of the first day
    lead: int  # the slot of the day that ends the first σ window
    slots: int
    width: int  # the room for a tail's order
    low_bits: int  # the part of a key that holds the slot and the flag
    key_step: int  # about the distance between two days' keys, near |z| = 1
    row: int
    thresholds: Floats  # signed θ², by the days flagged so far and those passed over in the tail
    threshold_keys: SortKeys
    floors: Floats  # per σ window
    sums: Floats  # of the unflagged squares
    counts: Singles
    squares: Floats  # per slot
    single_squares: Singles
    tags: SortKeys  # the low bits of the keys
    lower: SortKeys
    upper: SortKeys
    lower_order: SortKeys  # the tail's keys, the most extreme first
    upper_order: SortKeys
    changed: SortKeys
    returns: Floats  # of all the fits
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
    lead, windows = _whole_blocks(bandwidth - 1), _whole_blocks(window)
    slots = lead + windows
    low_bits = (2 << (slots - 1).bit_length()) - 1
    fits = DailyFits(
        np.empty((count, window)),
        np.empty((count, window), np.bool_),
        np.empty(count),
        np.empty(count, Mask),
    )
    orders = aligned((2, slots + 2 * LANES), np.int32)
    work = _Work(
        size,
        window,
        lead - bandwidth + 1,
        lead,
        slots,
        orders.shape[1],
        low_bits,
        (1 << 27) // size,
        *_thresholds(size, tolerance, low_bits),
        floors=aligned(windows, np.float64),
        sums=aligned(windows, np.float64),
        counts=aligned(windows, np.float32),
        squares=aligned(slots, np.float64),
        single_squares=aligned(slots, np.float32),
        tags=aligned(slots, np.int32),
        lower=aligned(slots, np.int32),
        upper=aligned(slots, np.int32),
        lower_order=orders[0],
        upper_order=orders[1],
        changed=np.zeros(2 * size, np.int32),
        returns=np.array(returns, np.float64),
        full_sums=np.zeros(count + window - 1),
        losses=fits.losses,
        jumps=fits.jumps.view(np.int8),
        sigma=fits.sigma,
        quality=fits.quality,
    )
    work.sums[window:] = 1  # the padding must not look cancelled
    _fit_all(count, max_rounds, work)
    return fits


def _whole_blocks(length: int) -> int:
    return -(-length // LANES) * LANES


@lru_cache(maxsize=8)
def _thresholds(size: int, tolerance: float, low_bits: int) -> tuple[int, Floats, SortKeys]:
    """Tabulate the signed squares of the thresholds, by days flagged and by rank.

    Returns the length of a row, the flattened table, and the same as sort keys rounded down.
    """
    rank = np.arange(1, size // 2 + LANES + 1)
    remaining = size - np.arange(size + 1)[:, None]
    thresholds = tail_threshold(tolerance, rank, np.maximum(remaining, rank))
    squares = (thresholds * np.abs(thresholds)).ravel()
    keys = np.maximum(squares.astype(np.float32).view(np.int32), _ROUNDING) - _ROUNDING
    return len(rank), squares, keys & ~low_bits


@kernel
def _fit_all(count: int, max_rounds: int, arrays: _Work) -> None:
    """Make `count` fits, one for each last day."""
    use_widest_vectors()
    work = unchecked(arrays)
    # Each sum is added up on its own: a running sum would remember the days before the fit.
    for lag in range(work.size - work.window + 1):
        for end in range(count + work.window - 1):
            work.full_sums[end] += work.returns[end + lag] * work.returns[end + lag]
    for fit in range(count):
        unit = 1 / work.full_sums[fit]  # keeps the squares within single precision's range
        _start(fit, unit, work)
        work.quality[fit] = _iterate(unit, max_rounds, work)
        _record(fit, work)


@stage
def _start(fit: int, unit: float, work: _Work) -> None:
    """Load the returns of one fit, with no day flagged. `unit` scales their squares."""
    for day in range(work.size):
        move = work.returns[fit + day]
        work.squares[work.first + day] = move * abs(move)
    for slot in range(work.slots):
        work.single_squares[slot] = work.squares[slot] * unit
        work.tags[slot] = 2 * slot
    for end in range(work.window):
        work.sums[end] = work.full_sums[fit + end]
        work.floors[end] = _CANCELLED * work.full_sums[fit + end]
    for end in range(work.slots - work.lead):
        work.counts[end] = work.size - work.window + 1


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
        changes = _walk(_order_tails(work), flagged, work)
        if some_small:
            changes = _lift_small_flags(changes, work)
        if changes == 0:
            quality = 0
            break
        for change in range(changes):
            flagged += _toggle(work.changed[change], work)
    return quality | (_RUNAWAY_FIT if 4 * flagged > work.size else 0)


@stage
def _has_cancelled(work: _Work) -> bool:
    """Whether subtraction has cost any σ window's sum too many digits."""
    cancelled = False
    for end in range(work.slots - work.lead):
        cancelled |= work.sums[end] <= work.floors[end]
    return cancelled


@stage
def _add_up_again(work: _Work) -> bool:
    """Sum each σ window afresh. Return False if one has no unflagged movement."""
    for end in range(work.window):
        work.sums[end] = 0.0
    for slot in range(work.first, work.first + work.size):
        square = abs(work.squares[slot])
        if square != 0 and not work.tags[slot] & 1:
            for end in range(max(slot - work.lead, 0), min(slot - work.first + 1, work.window)):
                work.sums[end] += square
    still = False
    for end in range(work.window):
        still |= work.sums[end] == 0
    return not still


@step
def _square(slot: int, work: _Work) -> float:
    """The exact signed square z·|z| of the day in a slot."""
    end = max(slot - work.lead, 0)
    return float(work.squares[slot] * work.counts[end] / work.sums[end])


@stage
def _make_keys(unit: float, work: _Work) -> bool:
    """Make every day's sort keys. Return whether a flagged day may have |z| < 1."""
    smallest_flagged = np.int32(0x7FFFFFFF)
    first_precision = work.counts[0] / np.float32(work.sums[0] * unit)
    for slot in range(work.lead):
        smallest_flagged = min(smallest_flagged, _make_key(slot, first_precision, work))
    for end in range(work.slots - work.lead):
        precision = work.counts[end] / np.float32(work.sums[end] * unit)
        smallest_flagged = min(smallest_flagged, _make_key(work.lead + end, precision, work))
    return bool(smallest_flagged <= _KEY_OF_ONE + work.low_bits)


@step
def _make_key(slot: int, precision: float, work: _Work) -> np.int32:
    """Put a day's key in the tail of its sign. Return it if the day is flagged."""
    bits, tag = np.float32(work.single_squares[slot] * precision).view(np.int32), work.tags[slot]
    key = np.int32((bits & 0x7FFFFFFF & ~work.low_bits) | tag)
    work.upper[slot] = tag if bits < 0 else key
    work.lower[slot] = key if bits < 0 else tag
    return key if np.int32(tag & 1) else np.int32(0x7FFFFFFF)


@stage
def _order_tails(work: _Work) -> int:
    """Sort both tails as far as the walk may go, and give that depth."""
    # A flag inside |z| < 1 would be lifted at once, so the walk ends where both tails are inside.
    inside = _KEY_OF_ONE - work.low_bits - 2
    lower_count = _pack(work.lower, inside, work.lower_order, work.slots)
    upper_count = _pack(work.upper, inside, work.upper_order, work.slots)
    depth = min(max(lower_count, upper_count), work.size // 2)
    if lower_count < depth:
        lower_count = _pack_more(work.lower, lower_count, depth, work.lower_order, work)
    elif upper_count < depth:
        upper_count = _pack_more(work.upper, upper_count, depth, work.upper_order, work)
    _sort(work.lower_order, work.width, lower_count, upper_count)
    for tail in range(2):
        order, count = (work.upper_order, upper_count) if tail else (work.lower_order, lower_count)
        _settle_close_ones(order, count, 2 * tail - 1, work)
        if count < depth:
            _add_still_days(order, count, depth, work)
        fill_block(order, depth, -1)
    return depth


@step
def _pack(keys: SortKeys, bound: int, order: SortKeys, slots: int) -> int:
    """Copy the keys above `bound` to the front of `order`, and count them."""
    count = 0
    for start in range(0, slots, LANES):
        count = pack_above(keys, start, bound, order, count)
    fill_block(order, count, -1)
    return count


@step
def _pack_more(keys: SortKeys, count: int, depth: int, order: SortKeys, work: _Work) -> int:
    """Pack at least `depth` days, or so many that days without a move make up the rest."""
    bound, stride = _KEY_OF_ONE, work.key_step
    while count < depth and bound > work.low_bits:
        bound -= (depth - count + 3) * stride
        if bound < _KEY_OF_ONE - _KEY_RANGE:
            bound = work.low_bits
        count, stride = _pack(keys, bound, order, work.slots), 2 * stride
    if count >= depth:
        return count
    still = 0
    for day in range(work.size):
        still += work.squares[work.first + day] == 0
    if count + still >= depth:
        return count
    for day in range(work.size):  # the tail reaches the days of the other sign
        order[day] = keys[work.first + day]
    fill_block(order, work.size, -1)
    return work.size


@step
def _add_still_days(order: SortKeys, count: int, depth: int, work: _Work) -> None:
    """Pad a tail to `depth` with days without a move.

    They are all alike and never keep a flag, so one stands for them all.
    """
    slot = work.first
    while work.squares[slot] != 0:
        slot += 1
    for index in range(count, depth, LANES):
        fill_block(order, index, 2 * slot)


@stage
def _sort(order: SortKeys, width: int, lower_count: int, upper_count: int) -> None:
    """Sort both tails' keys, the largest first. The upper's lie `width` after the lower's."""
    count = max(lower_count, upper_count)
    shorter = width if upper_count < lower_count else 0
    for start in range(min(lower_count, upper_count) + LANES, (count + LANES - 1) & -LANES, LANES):
        fill_block(order, shorter + start, -1)
    for start in range(0, count, LANES):
        sort_blocks(order, start, width + start)
        for earlier in range(start - LANES, -1, -LANES):
            merge_blocks(order, earlier, width + earlier)


@step
def _settle_close_ones(order: SortKeys, count: int, sign: int, work: _Work) -> None:
    """Order by their exact squares the neighbours whose keys are too close to tell apart."""
    for start in range(0, count - 1, LANES):
        close = ~ahead(order, start, order, start + 1, 2 * work.low_bits)
        while close and start + lowest_bit(close) < count - 1:
            _settle(order, start + lowest_bit(close) + 1, sign, work)
            close &= close - 1


@step
def _settle(order: SortKeys, index: int, sign: int, work: _Work) -> None:
    """Move a key forward to where its exact square belongs. Equal days go by date."""
    key = order[index]
    slot = (key & work.low_bits) >> 1
    square = sign * _square(slot, work)
    while index:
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
def _walk(depth: int, known: int, work: _Work) -> int:
    """Walk inwards from both tails, list the slots to flag in `work.changed`, and count them.

    `known` is the number of days that are flagged already.
    """
    lower, upper, row, lowest = work.lower_order, work.upper_order, work.row, work.threshold_keys
    # Each tail's cell in the table: a flag moves both a row down, a day passed over one along.
    changes = lower_cell = upper_cell = index = _ZERO
    to_come = known * row
    while index < depth and (
        _may_flag(lower, index, depth, lower_cell + to_come, lowest)
        | _may_flag(upper, index, depth, upper_cell + to_come, lowest)
    ):
        stop = min(index + _STRIDE, depth)
        while index < stop:
            key = lower[index]
            flag = key & 1
            if np.int32(key | key << 31) >= lowest[lower_cell]:
                flag, changes = _judge(key, -1.0, lower_cell, changes, work)
                to_come += flag * row
            down = flag * row
            lower_cell, upper_cell = lower_cell + down + 1 - flag, upper_cell + down

            key = upper[index]
            flag = key & 1
            if np.int32(key | key << 31) >= lowest[upper_cell]:
                flag, changes = _judge(key, 1.0, upper_cell, changes, work)
                to_come += flag * row
            more = flag * row
            lower_cell, upper_cell = lower_cell + more, upper_cell + more + 1 - flag
            to_come -= down + more
            index += 1
    return changes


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
def _may_flag(order: SortKeys, index: int, depth: int, cell: int, lowest: SortKeys) -> bool:
    """Whether a day from `index` on reaches the lowest threshold that the next flag can have.

    That is the one with every known flag counted, and every day before it passed over.
    """
    found = 0
    while index < depth:
        found |= ahead(order, index, lowest, cell, -1)
        index += LANES
        cell += LANES
    return found != 0


@step
def _lift_small_flags(changes: int, work: _Work) -> int:
    """The type-I control: add the flagged days with |z| < 1 to `work.changed`."""
    for slot in range(work.slots):
        if work.tags[slot] & 1 and abs(_square(slot, work)) < _NEARLY_ONE:
            work.changed[changes] = slot
            changes += 1
    return changes


@step
def _toggle(slot: int, work: _Work) -> int:
    """Change a day's flag and the sums of the σ windows that hold it; give the flags gained."""
    use_widest_vectors()
    work.tags[slot] ^= 1
    gained = 1 if work.tags[slot] & 1 else -1
    square = gained * abs(work.squares[slot])
    first, stop = slot - work.lead, min(slot - work.first + 1, work.window)
    start = max(first, 0) & -16
    for offset in range((stop - start + 15) & -16):
        end = start + offset
        holds = np.uint32(end - first) < np.uint32(stop - first)
        work.sums[end] -= square if holds else 0.0
        work.counts[end] -= np.float32(gained) if holds else np.float32(0)
    return gained


@stage
def _record(fit: int, work: _Work) -> None:
    """Store a fit's losses, flags and last σ in its row of the results."""
    row, last = fit * work.window, work.window - 1
    if work.quality[fit] & _NO_SIGMA:
        for end in range(work.window):
            work.losses[row + end] = np.nan
        for end in range(work.window):
            work.jumps[row + end] = 0
        work.sigma[fit] = np.nan
        return
    for end in range(work.window):
        move = work.returns[fit + work.size - work.window + end]
        work.losses[row + end] = -move * np.sqrt(work.counts[end] / work.sums[end])
    for end in range(work.window):
        work.jumps[row + end] = work.tags[work.lead + end] & 1
    work.sigma[fit] = 1 / np.sqrt(work.counts[last] / work.sums[last])
