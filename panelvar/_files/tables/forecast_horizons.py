"""Find the days that a table's forecasts span, and check that its P&L spans as many."""

import math
import re

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._files.finder import Table
from panelvar._files.options import option
from panelvar._files.tables.forecast_headings import DAYS, Heading, days_in
from panelvar._types import Floats, Ints

_HORIZONS = ("horizon", "horizon_days", "var_horizon", "time_horizon", "risk_horizon")
_HOLDING_PERIODS = ("holding_period", "holding_days")
_CELL = re.compile(rf"(\d{{1,4}})(?:[.,]00?)?[\W_]*(?:{DAYS})?")
_LONGEST_SOUGHT = 66  # a quarter


def stated_horizons(table: Table, headings: dict[int, Heading], chosen: int | None) -> Ints | None:
    """Return each row's horizon, from a column of horizons or else from the header of the VaR.

    Returns None if the table does not say. One that does must have the `chosen` horizon.
    """
    in_headers = {days_in(table.names[column]) for column in headings} - {None}
    if (column := table.find(*_HORIZONS, *_HOLDING_PERIODS)) is not None:
        codes, cells = pd.factorize(table.text(column))
        matches = [_CELL.fullmatch(cell.lower()) for cell in cells]
        days = np.array([int(match[1]) if match else 0 for match in matches], np.int64)[codes]
        cell = str(cells[codes[days.argmin()]])
        table.refuse(days == 0, f"a horizon is a number of days, such as 10 or 10d; got {cell!r}")
        for own in in_headers:
            table.refuse(days != own, f"the horizon is not the {own} of the VaR's header")
    elif in_headers:
        days = np.full(len(table), in_headers.pop(), np.int64)
    else:
        return None
    if chosen and chosen not in days:
        given = some_of(np.unique(days).tolist())
        raise InputError(f"{table.source} gives its VaR the horizon {given}, not {chosen}")
    return days


def refuse_daily_gains(table: Table, outcome: xr.DataArray) -> None:
    """Refuse a VaR for several days whose P&L seems to be that of one.

    Periods that share most of their days mostly end on the same side of their median, by the
    arcsine law of a random walk. Single days do so half of the time.
    """
    dates = outcome["time"].to_numpy().astype("M8[D]")
    for horizon, rows in zip(outcome["horizon"].to_numpy(), outcome.to_numpy(), strict=True):
        pairs, alike, expected = 0, 0.0, 0.0
        for row in rows if horizon > 1 else ():
            if (known := np.isfinite(row)).sum() < 2:
                continue
            apart = np.maximum(np.busday_count(dates[known][:-1], dates[known][1:]), 1)
            is_near, is_high = 2 * apart <= horizon, row[known] > np.median(row[known])
            pairs += int(is_near.sum())
            alike += float(np.sum((is_high[1:] == is_high[:-1])[is_near] - 0.5))
            expected += float(np.arcsin(1 - apart[is_near] / horizon).sum() / np.pi)
        if alike < expected / 3 and expected - alike > 2.5 * math.sqrt(pairs):  # 5 standard errors
            raise InputError(
                f"{table.source}: the P&L beside the {horizon}-day VaR seems to be that of single "
                f"days. Each row needs the P&L of the {horizon} days that begin with its date"
            )


def refuse_overlapping_gains(table: Table, gains: Floats) -> None:
    """Refuse a P&L over (asset, time) that is taken for one day's, and plainly spans several.

    The return that enters a moving sum of h days leaves it h days later. So, under any law, two
    changes of the sum have opposite signs two times in three if they are h days apart, and half of
    the time otherwise. A P&L that is only smooth has no such lag.
    """
    signs = [np.sign(np.diff(row[np.isfinite(row)])) for row in gains]
    pairs = max(sum(map(len, signs)), 1)

    def agreement(lag: int) -> float:
        return sum(float(own[lag:] @ own[:-lag]) for own in signs) / pairs

    if abs(agreement(1)) > 1 / 6:
        return
    span = min(range(2, _LONGEST_SOUGHT + 1), key=agreement)
    if -0.5 < agreement(span) < -max(0.2, 4 / math.sqrt(pairs)):
        raise InputError(
            f"{table.source}: each row's P&L seems to span {span} of its dates, and the table "
            f"does not say what its horizon is. State that with {option('horizon', 'DAYS')}"
        )
