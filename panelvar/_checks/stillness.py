"""Prices that hardly move: stale quotes, pegs and weekends filled with Friday's close."""

import numpy as np

from panelvar._checks.findings import Finding
from panelvar._checks.series import Moves, runs
from panelvar._panel.quality import STALE_COUNT, STALE_RUN, STALE_WINDOW
from panelvar._types import Bools, Floats, Ints

_PEG_DAYS, _PEG_SIZE = 60, 0.0002
_DAYS_OF_SIZE_ONE = 250


def find_stillness(moves: Moves, days: Ints) -> list[Finding]:
    """`days` are those of the whole time axis."""
    found = []
    returns, positions = moves.returns, moves.positions
    prices = None if moves.prices is None else moves.prices[1:]
    weekend = (days[positions] + 3) % 7 >= 5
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
    told = np.zeros(len(returns), bool)
    for first, last in _stretches(-sizes, _PEG_DAYS, -_PEG_SIZE * _PEG_DAYS, sizes < _PEG_SIZE):
        # Only the edges may move: a price that stands quite still is stale, whatever the cause.
        if not still[first : last + 1].all():
            mean = sizes[first : last + 1].mean()
            add("peg", first, last, f"moves {mean:.4%} a day for {last + 1 - first:,} days")
            told[first : last + 1] = True
    if np.count_nonzero(still) < STALE_RUN:
        return found
    for first, last in runs(still & ~told):
        if last + 1 - first >= STALE_RUN:
            at = "" if prices is None else f" at {prices[first]:.8g}"
            add("stale", first, last, f"unchanged{at} for {last + 1 - first:,} days")
            told[first : last + 1] = True
    thin = still & ~told
    for first, last in _stretches(thin.astype(float), STALE_WINDOW, STALE_COUNT, thin):
        count = np.count_nonzero(still[first : last + 1])
        add("stale", first, last, f"unchanged on {count:,} of {last + 1 - first:,} days")
    return found


def _stretches(values: Floats, window: int, least: float, ends: Bools) -> list[tuple[int, int]]:
    """The windows whose sum reaches `least`, merged, and cut back to days marked in `ends`."""
    sums = np.cumsum(np.concatenate([[0], values]))
    reached = sums[window:] - sums[:-window] >= least
    if not reached.any():
        return []
    covered = np.convolve(reached, np.ones(window)) > 0
    inner = [first + np.flatnonzero(ends[first : last + 1]) for first, last in runs(covered)]
    return [(int(days[0]), int(days[-1])) for days in inner if len(days)]
