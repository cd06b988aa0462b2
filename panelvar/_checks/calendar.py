"""Dates that are missing or too far apart, for one asset and for a whole panel."""

import numpy as np

from panelvar._checks.findings import Finding
from panelvar._panel.changes import MAX_GAP
from panelvar._types import Ints

_NEARLY_EMPTY = 0.2


def is_daily(days: Ints) -> bool:
    steps = np.diff(days)
    return len(steps) < 2 or bool(np.count_nonzero(steps <= 4) >= len(steps) / 2)


def find_spacing(days: Ints, positions: Ints, *, between_rows: bool = True) -> list[Finding]:
    """Long gaps, or else that the dates are not daily.

    Without `between_rows`, a gap in the time axis itself is left out, being everyone's.
    """
    steps = np.diff(days[positions])
    if not is_daily(days[positions]):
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
    """Dates on which few of the assets have a value. `spans` are each asset's first and last."""
    changes = np.zeros(len(days) + 1, np.int64)
    for first, last in spans:
        changes[first] += 1
        changes[last + 1] -= 1
    listed = np.cumsum(changes)[:-1]
    if len(days) > 1:
        listed[-1] = max(listed[-1], present[-2])  # today's row, written before the close
    empty = (listed > 1) & (present <= _NEARLY_EMPTY * listed)
    weekend = (days + 3) % 7 >= 5
    if weekend.mean() > 0.2:  # a calendar of all days, on which most markets rest
        empty &= ~weekend
    details = (
        (n, f"{present[n]:,} of {listed[n]:,} assets have a value")
        for n in np.flatnonzero(empty).tolist()
    )
    return [Finding("empty_row", n, n, present[n] / listed[n], detail) for n, detail in details]
