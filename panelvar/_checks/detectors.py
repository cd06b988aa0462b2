"""The checks of one series: bad prints, splits, stale quotes, pegs, and gaps in its dates."""

from dataclasses import dataclass

import numpy as np

from panelvar._checks.findings import Finding, runs
from panelvar._checks.large_moves import LargeMove
from panelvar._panel.calendars import is_weekend
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.quality import STALE_COUNT, STALE_RUN, STALE_WINDOW
from panelvar._types import Bools, Floats, Ints

_TYPICAL_RETURN = 0.01
_BEFORE, _AFTER = 20, 10
_LEAST_SPIKE, _SPIKE_SIZES, _LONGEST_SPIKE = 0.03, 12, 3
_LEAST_MOVE, _DAYS_OF_HIGH = 0.3, 60
_PEG_DAYS, _PEG_SIZE = 60, 0.0002
_DAYS_OF_SIZE_ONE = 250
_NEARLY_EMPTY = 0.2


@dataclass(frozen=True)
class Moves:
    """The log returns between an asset's usable days. Move i ends on `positions[i]`."""

    returns: Floats
    positions: Ints
    prices: Floats | None
    """One more than the returns, or None if only the returns are known."""
    unit: float | None = None
    """For an absolute series, the difference that counts as a return of 1."""

    @classmethod
    def of_differences(cls, differences: Floats, positions: Ints, levels: Floats | None) -> "Moves":
        """Make the moves of an absolute series, scaled to those of a typical stock.

        One set of thresholds then serves both kinds.
        """
        sizes = np.abs(differences[np.abs(differences) > np.finfo(float).tiny])
        unit = float(np.median(sizes)) / _TYPICAL_RETURN if len(sizes) else 1.0
        return cls(differences / unit, positions, levels, unit)

    def show(self, first: int, last: int) -> str:
        """Write the moves from `first` to `last` for a message, as prices if there are any."""
        if self.unit is not None:
            return ", then ".join(f"{r * self.unit:+.6g}" for r in self.returns[first : last + 1])
        if self.prices is None:
            with np.errstate(over="ignore"):
                return ", then ".join(
                    f"{np.expm1(r):+,.1%}" for r in self.returns[first : last + 1]
                )
        return " → ".join(f"{price:.8g}" for price in self.prices[first : last + 2])


def find_moves(moves: Moves) -> list[Finding]:
    """Return the spikes, splits and very large moves, as far as the series alone can tell."""
    return [finding for move in large_moves(moves) if (finding := move.judged())]


def large_moves(moves: Moves) -> list[LargeMove]:
    """Return the moves that may be errors. `LargeMove.judged` decides on each."""
    sizes = np.abs(moves.returns)
    if sizes.max(initial=0) <= _LEAST_SPIKE:
        return []
    found, rest = _spikes(moves, sizes)
    for move in np.flatnonzero((np.abs(rest) if found else sizes) > _LEAST_MOVE).tolist():
        day, earlier = moves.positions[move], rest[max(0, move - _DAYS_OF_HIGH) : move][::-1]
        below_high = max(0.0, -earlier.clip(-0.3, 0.3).cumsum().min(initial=0))
        usual, shown = _usual_size(rest, move, move), moves.show(move, move)
        found.append(LargeMove(day, rest[move], usual, shown, moves.unit, below_high))
    return found


def _spikes(moves: Moves, sizes: Floats) -> tuple[list[LargeMove], Floats]:
    """Return the prices that jump and come straight back, and the returns without them."""
    rest, found = moves.returns.copy(), []
    least = max(_LEAST_SPIKE, min(5 * np.minimum(sizes, 0.1).mean(), _LEAST_MOVE))
    for out in np.flatnonzero(sizes[:-1] > least).tolist():
        level, *later = rest[out : out + _LONGEST_SPIKE + 1].tolist()
        size = abs(level)
        for back, move in enumerate(later, out + 1):
            level += move
            if abs(level) < size / 4 and abs(move) > 0.7 * size:
                # The longer a price stays away, the likelier it was real.
                usual = _usual_size(rest, out, back)
                if size > _SPIKE_SIZES * (back - out) * usual or size > 1:
                    last = moves.positions[back if moves.prices is None else back - 1]
                    day, shown = moves.positions[out], moves.show(out, back)
                    found.append(
                        LargeMove(day, rest[out], usual, shown, moves.unit, spike_end=last)
                    )
                    rest[out : back + 1] = level / (back + 1 - out)
                break
    return found, rest


def _usual_size(returns: Floats, first: int, last: int) -> float:
    """Return the mean size of the returns around some moves, capped against a further error."""
    before, after = returns[max(0, first - _BEFORE) : first], returns[last + 1 : last + 1 + _AFTER]
    sizes = np.abs(np.concatenate((before, after)))
    sizes = sizes[sizes > 0]
    sizes.sort()
    if not len(sizes):
        return 0.01
    return float(np.minimum(sizes, 5 * sizes[(len(sizes) - 1) // 2]).sum()) / len(sizes)


def find_stale_prices(moves: Moves, weekends: Bools) -> list[Finding]:
    """Return the filled weekends, pegs and stale stretches of one series.

    `weekends` flags those of the whole time axis.
    """
    if len(moves.returns) < STALE_RUN:
        return []
    found = []
    returns, positions = moves.returns, moves.positions
    prices = moves.prices[1:] if moves.prices is not None and moves.unit is None else None
    weekend = weekends[positions]
    if np.count_nonzero(weekend) >= 6 and not returns[weekend].any() and returns.any():
        detail = f"{weekend.sum():,} Saturdays and Sundays repeat the close, and count as calm days"
        first, last = positions[weekend][[0, -1]]
        found.append(Finding("filled_weekends", first, last, 1, detail))
        returns, positions = returns[~weekend], positions[~weekend]
        prices = None if prices is None else prices[~weekend]

    def add(kind: str, first: int, last: int, detail: str) -> None:
        size = (last + 1 - first) / _DAYS_OF_SIZE_ONE
        found.append(Finding(kind, positions[first], positions[last], size, detail))

    sizes, still = np.abs(returns), returns == 0
    # Quick tests rule out most series. Half of a peg's days move by at most twice its limit.
    may_have_peg = _are_crowded(sizes <= 2 * _PEG_SIZE, _PEG_DAYS // 2, _PEG_DAYS)
    may_be_stale = _are_crowded(still, STALE_RUN, STALE_RUN) or _are_crowded(
        still, STALE_COUNT, STALE_WINDOW
    )
    if not (may_have_peg or may_be_stale):
        return found
    reported = np.zeros(len(returns), bool)
    for first, last in _stretches(-sizes, _PEG_DAYS, -_PEG_SIZE * _PEG_DAYS, sizes < _PEG_SIZE):
        # Only the edges may move: a price that stands quite still is stale, whatever the cause.
        if moves.unit is None and not still[first : last + 1].all():
            mean = sizes[first : last + 1].mean()
            add("peg", first, last, f"moves {mean:.4%} a day for {last + 1 - first:,} days")
            reported[first : last + 1] = True
    for first, last in runs(still & ~reported, STALE_RUN):
        at = "" if prices is None else f" at {prices[first]:.8g}"
        add("stale", first, last, f"unchanged{at} for {last + 1 - first:,} days")
        reported[first : last + 1] = True
    thin = still & ~reported
    for first, last in _stretches(thin.astype(float), STALE_WINDOW, STALE_COUNT, thin):
        count = np.count_nonzero(still[first : last + 1])
        add("stale", first, last, f"unchanged on {count:,} of {last + 1 - first:,} days")
    return found


def _are_crowded(marked: Bools, count: int, window: int) -> bool:
    """Whether some `window` of days has `count` marked ones or more."""
    days = marked.nonzero()[0]
    return len(days) >= count and bool((days[count - 1 :] - days[: 1 - count]).min() < window)


def _stretches(values: Floats, window: int, least: float, ends: Bools) -> list[tuple[int, int]]:
    """Return the first and last index of each stretch of windows whose sum reaches `least`.

    Each stretch is cut back to begin and end where `ends` is True.
    """
    sums = np.cumsum(np.concatenate([[0], values]))
    reached = sums[window:] - sums[:-window] >= least
    if not reached.any():
        return []
    covered = np.zeros(len(values), bool)
    for first, last in runs(reached):
        covered[first : last + window] = True
    inner = [first + np.flatnonzero(ends[first : last + 1]) for first, last in runs(covered)]
    return [(int(days[0]), int(days[-1])) for days in inner if len(days)]


def is_daily(steps: Ints) -> bool:
    """Whether at least half of the steps from one date to the next are of at most four days."""
    return len(steps) < 2 or bool(np.count_nonzero(steps <= 4) >= len(steps) / 2)


def find_spacing(steps: Ints, positions: Ints, *, between_rows: bool = True) -> list[Finding]:
    """Return a finding for each long gap, or else one that the dates are not daily.

    `steps` are the days from each of the `positions` to the next. Without `between_rows`, a gap in
    the time axis itself is left out, being everyone's.
    """
    if not is_daily(steps):
        detail = (
            f"the dates are typically {np.median(steps):g} days apart, and the models are daily"
        )
        return [Finding("not_daily", positions[0], positions[-1], 1, detail)]
    return [
        Finding(
            "gap",
            positions[n],
            positions[n + 1],
            steps[n] / 365,
            f"{steps[n]:,} days between prices",
        )
        for n in np.flatnonzero(steps > MAX_GAP)
        if between_rows or positions[n + 1] - positions[n] > 1
    ]


def find_empty_rows(days: Ints, present: Ints, spans: list[tuple[int, int]]) -> list[Finding]:
    """Return the dates on which few of the listed assets have a value.

    `present` counts the values of each date, and `spans` are each asset's first and last index.
    """
    changes = np.zeros(len(days) + 1, np.int64)
    for first, last in spans:
        changes[first] += 1
        changes[last + 1] -= 1
    listed = np.cumsum(changes)[:-1]
    if len(days) > 1:
        listed[-1] = max(listed[-1], present[-2])  # today's row, written before the close
    empty = (listed > 1) & (present <= _NEARLY_EMPTY * listed)
    weekend = is_weekend(days)
    if weekend.mean() > 0.2:  # a calendar of all days, on which most markets rest
        empty &= ~weekend
    details = (
        (n, f"{present[n]:,} of {listed[n]:,} assets have a value")
        for n in np.flatnonzero(empty).tolist()
    )
    return [Finding("empty_row", n, n, present[n] / listed[n], detail) for n, detail in details]
