"""The correction of a total's scenarios for a change in correlation.

Each series' scenarios are brought to today's volatility, but keep the correlation of their date.
That correlation shows in a ratio: the size of the total's P&L over the sum of the sizes of its
positions' P&L. Each scenario is divided by the ratio's recent average before it, and multiplied by
the latest. For one position, or copies of it, the ratio never changes, and so nothing does.

Sizes are pooled by calendar week, which makes the sum over the positions five times cheaper.
"""

import numpy as np

from panelvar._jit import kernel, step, unsigned
from panelvar._types import Floats, Ints

_DECAY = 0.94  # a day
_PULL = 0.4  # the share of the average that is the whole window's
_ROUNDING = 1e-12


@kernel
def correction_factors(
    dates: Ints,
    oldest: int,
    week_of: Ints,
    weekly_sizes: Floats,
    undiversified: Floats,
    factors: Floats,
) -> None:
    """Fill in the `factors` (portfolio, scenario) of the scenarios `dates`.

    `week_of` numbers the weeks of the dates from `oldest` on. `weekly_sizes` and `undiversified`
    are over (portfolio, week): the summed sizes of the total's P&L, and of its positions'.
    """
    counts, by_week = np.empty(weekly_sizes.shape[1], np.int64), np.empty(weekly_sizes.shape[1])
    weeks = np.empty(dates.shape[1], np.int64)
    gains = np.array([1 - _DECAY**days for days in range(8)])
    for portfolio in range(len(dates)):
        own = dates[portfolio]
        first = 0
        while first < len(own) and own[first] < 0:
            factors[portfolio, first] = 1.0
            first += 1
        if first == len(own):
            continue
        counts[:] = 0
        week, count = -1, 0
        for scenario in range(first, len(own)):
            weeks[scenario] = week_of[unsigned(own[scenario] - oldest)]
            count = count + 1 if weeks[scenario] == week else 1
            week = weeks[scenario]
            counts[unsigned(week)] = count
        # The first week may hold dates before the first scenario, so it is not learnt from.
        counts[weeks[first]] = 0
        _weekly_factors(counts, weekly_sizes[portfolio], undiversified[portfolio], gains, by_week)
        for scenario in range(first, len(own)):
            factors[portfolio, scenario] = by_week[unsigned(weeks[scenario])]


@step
def _weekly_factors(
    counts: Ints, totals: Floats, parts: Floats, gains: Floats, factors: Floats
) -> None:
    """Write each week's factor: the latest ratio of `totals` to `parts`, over that before the week.

    `counts` has each week's scenarios, and `gains` the weight of a week with so many.
    """
    all_totals, all_parts, days = 0.0, 0.0, 0
    for week in range(len(counts)):
        factors[week] = 1.0
        if counts[week] > 0:
            all_totals += totals[week]
            all_parts += parts[week]
            days += counts[week]
    if not all_totals > 0:
        return
    usual_total, usual_part = all_totals / days, all_parts / days
    total, part = usual_total, usual_part
    for week in range(len(counts)):
        factors[week] = part / total
        if counts[week] > 0:
            new, of_each = gains[counts[week]], (1 - _PULL) / counts[week]
            total += new * (_PULL * usual_total + of_each * totals[week] - total)
            part += new * (_PULL * usual_part + of_each * parts[week] - part)
    latest = total / part
    for week in range(len(counts)):
        factor = factors[week] * latest
        factors[week] = factor if abs(factor - 1) > _ROUNDING else 1.0
