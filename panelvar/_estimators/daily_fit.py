"""The order-statistics fit, made afresh on the window that ends on each day.

A fit depends on its own returns alone: nothing is carried from one day to the next. What makes
it fast:

- It compares signed squares, z·|z|, and so takes no square root.
- The window sums change only where a flag does.
- Only the tails are sorted, by a vector network, on 32-bit *tickets*: the leading bits of a day's
  square, then the day's number. Neighbours whose tickets are close are put right exactly.
- The walk stops once one vector comparison shows that no later day can be flagged.
"""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panelvar._estimators.thresholds import tail_threshold
from panelvar._jit import kernel, step
from panelvar._panel.quality import Quality
from panelvar._simd import (
    LANES,
    above,
    ahead,
    bit_count,
    fill_block,
    lowest_bit,
    merge_blocks,
    pack_above,
    sort_block,
)
from panelvar._types import Bools, Floats, Masks

Tickets: TypeAlias = NDArray[np.int32]

_NO_SIGMA = int(Quality.NO_SIGMA)
_NOT_CONVERGED = int(Quality.NOT_CONVERGED)
_RUNAWAY_FIT = int(Quality.RUNAWAY_FIT)

# Squares that differ by rounding alone are equal, so that the unit of the returns decides no tie.
_NEARLY_ONE = 1 - 1e-12
# A sum that subtraction has cut to this share has lost too many digits, and is added up again.
_CANCELLED = 1e-4
_TICKET_OF_ONE = int(np.float32(1).view(np.int32))
_TICKET_STEP = 1 << 21  # lowers a square by about a seventh
_STRIDE = 16  # places walked between two looks ahead

_index = np.uint64  # an unsigned index spares Numba's test for a negative one


class DailyFits(NamedTuple):
    """One row per fit, over the last `window` days of each; missing where a fit has no σ."""

    losses: Floats
    """Each day's loss over its σ."""
    jumps: Bools
    sigma: Floats
    """σ of the fit's last day."""
    quality: Masks


class _Work(NamedTuple):
    """The state of one fit. Arrays are padded to whole blocks, which keeps their loops tight."""

    size: int
    window: int
    row: int
    day_bits: int  # the part of a ticket that holds the day
    thresholds: Floats  # signed θ², by the days flagged so far and those passed over in the tail
    threshold_tickets: Tickets
    full_sums: Floats  # per σ window
    sums: Floats  # the same, of the unflagged days
    counts: Floats
    squares: Floats  # per day
    precision: Floats  # 1/σ²
    flags: Bools
    tickets: Tickets  # per tail and day
    order: Tickets  # per tail: its tickets, the most extreme first
    changed: Tickets


def daily_fits(
    returns: Floats, window: int, bandwidth: int, tolerance: float, max_rounds: int
) -> DailyFits:
    """Fit every run of `window + bandwidth - 1` consecutive returns."""
    size = window + bandwidth - 1
    count = len(returns) - size + 1
    windows, days = _whole_blocks(window), _whole_blocks(size)
    fits = DailyFits(
        np.empty((count, window)),
        np.empty((count, window), np.bool_),
        np.empty(count),
        np.empty(count, np.uint16),
    )
    work = _Work(
        size,
        window,
        size // 2 + LANES,
        _day_bits(size),
        *_thresholds(size, tolerance),
        full_sums=np.zeros(windows),
        sums=np.ones(windows),
        counts=np.zeros(windows),
        squares=np.zeros(days),
        precision=np.zeros(days + 2 * LANES),
        flags=np.zeros(days, np.bool_),
        tickets=np.zeros((2, days), np.int32),
        order=np.zeros((2, days + 2 * LANES), np.int32),
        changed=np.zeros(2 * size, np.int32),
    )
    _fit_all(np.array(returns), max_rounds, work, fits)
    return fits


def _whole_blocks(length: int) -> int:
    return -(-length // LANES) * LANES


def _day_bits(size: int) -> int:
    return (1 << _whole_blocks(size).bit_length()) - 1


@lru_cache(maxsize=8)
def _thresholds(size: int, tolerance: float) -> tuple[Floats, Tickets]:
    rank = np.arange(1, size // 2 + LANES + 1)
    remaining = size - np.arange(size + 1)[:, None]
    thresholds = tail_threshold(tolerance, rank, np.maximum(remaining, rank))
    squares = (thresholds * np.abs(thresholds)).ravel()
    tickets = np.maximum(squares, 0).astype(np.float32).view(np.int32)
    return squares, tickets & ~_day_bits(size)


@kernel
def _fit_all(returns: Floats, max_rounds: int, work: _Work, fits: DailyFits) -> None:
    # Each sum is added up on its own: a running sum would remember the days before the fit.
    full_sums = np.zeros(len(returns) - work.size + work.window)
    for lag in range(work.size - work.window + 1):
        for end in range(len(full_sums)):
            full_sums[end] += returns[_index(end + lag)] ** 2

    for fit in range(len(fits.sigma)):
        _start(returns, full_sums, fit, work)
        fits.quality[fit] = _iterate(max_rounds, work)
        _record(returns, fit, work, fits)


@step
def _start(returns: Floats, full_sums: Floats, fit: int, work: _Work) -> None:
    for day in range(work.size):
        work.squares[day] = returns[_index(fit + day)] * abs(returns[_index(fit + day)])
    for end in range(work.window):
        work.sums[end] = work.full_sums[end] = full_sums[_index(fit + end)]
    work.counts[:] = work.size - work.window + 1
    work.flags[:] = False


@step
def _iterate(max_rounds: int, work: _Work) -> int:
    """Leave the final flags and 1/σ² in `work`, and give the fit's quality."""
    quality, flagged = _NOT_CONVERGED, 0
    for round_number in range(max_rounds + 1):
        if not _estimate_sigma(work):
            return _NO_SIGMA
        if round_number == max_rounds:
            break
        changes = _lift_small_flags(_walk(_order_tails(work), flagged, work), work)
        if changes == 0:
            quality = 0
            break
        for change in range(changes):
            flagged += _toggle(work.changed[change], work)
    return quality | (_RUNAWAY_FIT if 4 * flagged > work.size else 0)


@step
def _estimate_sigma(work: _Work) -> bool:
    """Compute 1/σ² from the flags. False if some window has no unflagged movement."""
    sums, lead = work.sums, work.size - work.window
    cancelled = False
    for end in range(len(sums)):
        cancelled |= sums[end] <= _CANCELLED * work.full_sums[end]
    if cancelled and not _add_up_again(work):
        return False
    for start in range(0, lead, LANES):
        fill_block(work.precision, start, work.counts[0] / sums[0])
    for end in range(len(sums)):
        work.precision[_index(lead + end)] = work.counts[end] / sums[end]
    return True


@step
def _add_up_again(work: _Work) -> bool:
    for end in range(work.window):
        work.sums[end] = 0.0
    for lag in range(work.size - work.window + 1):
        for end in range(work.window):
            day = _index(end + lag)
            work.sums[end] += abs(work.squares[day]) * (not work.flags[day])
    still = False
    for end in range(work.window):
        still |= work.sums[end] == 0
    return not still


@step
def _key(day: int, work: _Work) -> float:
    return work.squares[_index(day)] * work.precision[_index(day)]  # type: ignore[no-any-return]


@step
def _order_tails(work: _Work) -> int:
    """Sort both tails as far as the walk may go, and give that depth."""
    lower, upper = work.tickets[0], work.tickets[1]
    for day in range(len(upper)):
        bits = np.float32(_key(day, work)).view(np.int32)
        ticket = np.int32((bits & 0x7FFFFFFF & ~work.day_bits) | day)
        upper[day] = np.int32(day) if bits < 0 else ticket
        lower[day] = ticket if bits < 0 else np.int32(day)

    # A flag inside |z| < 1 would be lifted at once, so the walk ends where both tails are inside.
    inside = _TICKET_OF_ONE - work.day_bits - 2
    counts = _count_above(lower, inside), _count_above(upper, inside)
    depth = min(max(counts), work.size // 2)
    for tail in range(2):
        bound, count = inside, counts[tail]
        while count < depth:
            bound = bound - _TICKET_STEP if bound > _TICKET_OF_ONE - 16 * _TICKET_STEP else -1
            count = _count_above(work.tickets[tail], bound)
        _sort_tail(tail, bound, depth, work)
    return depth


@step
def _count_above(tickets: Tickets, bound: int) -> int:
    count = start = 0
    while start < len(tickets):
        count += bit_count(above(tickets, start, bound))
        start += LANES
    return count


@step
def _sort_tail(tail: int, bound: int, depth: int, work: _Work) -> None:
    order, count = work.order[tail], 0
    if bound < 0:
        count = work.size
        for day in range(count):
            order[day] = work.tickets[tail, day]
    else:
        for start in range(0, work.tickets.shape[1], LANES):
            count = pack_above(work.tickets[tail], start, bound, order, count)
    fill_block(order, count, -1)
    for start in range(0, count, LANES):
        sort_block(order, start)
        for earlier in range(start - LANES, -1, -LANES):
            merge_blocks(order, earlier)

    for start in range(0, count - 1, LANES):
        close = ~ahead(order, start, order, start + 1, 2 * work.day_bits)
        while close and start + lowest_bit(close) < count - 1:
            _settle(tail, start + lowest_bit(close) + 1, work)
            close &= close - 1
    fill_block(order, depth, -1)


@step
def _settle(tail: int, place: int, work: _Work) -> None:
    """Move a ticket forward to where its exact key belongs; equal days go by date."""
    order, sign = work.order[tail], 2 * tail - 1
    ticket = order[place]
    day = ticket & work.day_bits
    key = sign * _key(day, work)
    while place:
        other_day = order[place - 1] & work.day_bits
        other = sign * _key(other_day, work)
        tied = abs(key - other) <= (1 - _NEARLY_ONE) * abs(key)
        # The upper tail is read from the end of the sorted days, so its latest day comes first.
        if sign * (day - other_day) < 0 if tied else key < other:
            break
        order[place] = order[place - 1]
        place -= 1
    order[place] = ticket


@step
def _walk(depth: int, known: int, work: _Work) -> int:
    """List the days to flag in `work.changed`, and count them. `known` days are flagged already."""
    lower, upper, row = work.order[0], work.order[1], work.row
    # Each tail's cell in the table of thresholds: a flag moves both down, a day passed one along.
    changes = flagged = passed_lower = passed_upper = place = 0
    while place < depth and (
        _may_flag(lower, place, depth, known * row + passed_lower, work)
        | _may_flag(upper, place, depth, known * row + passed_upper, work)
    ):
        stop = min(place + _STRIDE, depth)
        while place < stop:
            ticket = lower[_index(place)]
            flag = np.int64(work.flags[_index(ticket & work.day_bits)])
            if ticket - (flag << 31) >= work.threshold_tickets[_index(flagged + passed_lower)]:
                flag, changes = _judge(ticket, -1.0, flagged + passed_lower, changes, work)
                known += flag
            flagged += flag * row
            passed_lower += 1 - flag

            ticket = upper[_index(place)]
            flag = np.int64(work.flags[_index(ticket & work.day_bits)])
            if ticket - (flag << 31) >= work.threshold_tickets[_index(flagged + passed_upper)]:
                flag, changes = _judge(ticket, 1.0, flagged + passed_upper, changes, work)
                known += flag
            flagged += flag * row
            passed_upper += 1 - flag
            place += 1
    return changes


@step
def _judge(ticket: int, sign: float, cell: int, changes: int, work: _Work) -> tuple[int, int]:
    """Hold an unflagged day against its exact threshold: 1 if it is flagged, and the changes."""
    day = ticket & work.day_bits
    key = sign * _key(day, work)
    flag = np.int64(key >= work.thresholds[_index(cell)])
    work.changed[_index(changes)] = day
    return flag, changes + (flag & (abs(key) >= _NEARLY_ONE))


@step
def _may_flag(order: Tickets, place: int, depth: int, cell: int, work: _Work) -> bool:
    """Whether a day from this place on reaches the lowest threshold that the next new flag can have.

    That is the one with every known flag counted, and every day before it passed over.
    """
    found = 0
    while place < depth:
        found |= ahead(order, place, work.threshold_tickets, cell, -1)
        place += LANES
        cell += LANES
    return found != 0


@step
def _lift_small_flags(changes: int, work: _Work) -> int:
    """The type-I control: add the flagged days with |z| < 1 to `work.changed`."""
    lifted = False
    for day in range(len(work.flags)):
        ticket = max(work.tickets[0, day], work.tickets[1, day])
        lifted |= work.flags[day] & (ticket <= np.int32(_TICKET_OF_ONE + work.day_bits))
    if lifted:
        for day in range(work.size):
            if work.flags[day] and abs(_key(day, work)) < _NEARLY_ONE:
                work.changed[changes] = day
                changes += 1
    return changes


@step
def _toggle(day: int, work: _Work) -> int:
    """Change a day's flag and the sums of the σ windows that hold it; give the flags gained."""
    work.flags[day] = not work.flags[day]
    gained = 1 if work.flags[day] else -1
    square = gained * abs(work.squares[day])
    first = max(day - (work.size - work.window), 0)
    for offset in range(min(day + 1, work.window) - first):
        work.sums[_index(first + offset)] -= square
        work.counts[_index(first + offset)] -= gained
    return gained


@step
def _record(returns: Floats, fit: int, work: _Work, fits: DailyFits) -> None:
    losses, jumps, lead = fits.losses[fit], fits.jumps[fit], work.size - work.window
    if fits.quality[fit] & _NO_SIGMA:
        losses[:] = np.nan
        jumps[:] = False
        fits.sigma[fit] = np.nan
        return
    for end in range(work.window):
        day = _index(lead + end)
        losses[end] = -returns[_index(fit) + day] * np.sqrt(work.precision[day])
    for end in range(work.window):
        jumps[end] = work.flags[_index(lead + end)]
    fits.sigma[fit] = 1 / np.sqrt(work.precision[work.size - 1])
