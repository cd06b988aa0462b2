"""The P&L attribution test: does a risk model's P&L follow the desk's hypothetical one?

The thresholds are those of Basel MAR32.34 to 32.44, as others quote them.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.basel import HYPOTHETICAL, YEAR
from panelvar._backtest.groups import Groups, map_groups
from panelvar._backtest.sample import REASON_TYPE, Reason
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._types import Floats

ATTRIBUTION = "pnl_attribution"
RISK_THEORETICAL = "risk_theoretical_returns"
ZONES = ("green", "amber", "red")
GREEN_CORRELATION, RED_CORRELATION = 0.8, 0.7
GREEN_DISTANCE, RED_DISTANCE = 0.09, 0.12

_OUTPUTS = (
    Output(f"{ATTRIBUTION}_spearman", "rank correlation of the two P&Ls, over 250 days", ()),
    Output(f"{ATTRIBUTION}_ks", "Kolmogorov-Smirnov distance between their distributions", ()),
    Output(f"{ATTRIBUTION}_zone", "zone of the P&L attribution: green, amber or red", (), "U5"),
    Output(
        f"{ATTRIBUTION}_status", "P&L attribution: ok, or why there is no zone", (), REASON_TYPE
    ),
)


def attribution(data: xr.Dataset, periods: Groups, horizon: int) -> xr.Dataset:
    """Test each asset in each period. Without a hypothetical P&L, `returns` is taken for it."""
    pair = [data[HYPOTHETICAL if HYPOTHETICAL in data else "returns"], data[RISK_THEORETICAL]]
    return map_groups(partial(_test, horizon), pair, _OUTPUTS, periods, "time")


def _test(horizon: int, hypothetical: Floats, theoretical: Floats) -> Results:
    """The figures of one asset's last 250 days that have both kinds of P&L."""
    days = np.flatnonzero(np.isfinite(hypothetical) & np.isfinite(theoretical))[-YEAR:]
    pair = hypothetical[days], theoretical[days]
    if horizon > 1 or len(days) < YEAR:
        return {
            f"{ATTRIBUTION}_status": Reason.ONE_DAY_ONLY if horizon > 1 else Reason.TOO_FEW_DAYS
        }
    if not all(np.ptp(own) for own in pair):
        return {f"{ATTRIBUTION}_status": Reason.CONSTANT}
    # `scipy.stats` has both, but takes a second to import.
    spearman = float(pd.Series(pair[0]).rank().corr(pd.Series(pair[1]).rank()))
    below = [np.sort(own).searchsorted(np.concatenate(pair), side="right") for own in pair]
    distance = int(np.abs(below[0] - below[1]).max()) / YEAR  # so that 30 days are exactly 0.12
    if spearman < RED_CORRELATION or distance > RED_DISTANCE:
        zone = "red"
    elif spearman > GREEN_CORRELATION and distance < GREEN_DISTANCE:
        zone = "green"
    else:
        zone = "amber"
    figures: tuple[float | str, ...] = spearman, distance, zone, Reason.OK
    return {output.name: figure for output, figure in zip(_OUTPUTS, figures, strict=True)}
