"""Whose one-day VaR changed most since the day before. The command and the report both ask here."""

import numpy as np
import xarray as xr

from panelvar._forecast.explaining import explain
from panelvar._forecast.settings import Settings
from panelvar._forecast.units import loss_units
from panelvar._types import Ints


def largest_changes(risk: xr.Dataset, count: int) -> Ints:
    """The positions of assets that traded on the last date, in a result of one model and level.

    Series in a unit of their own have no rank. They follow in the panel's order.
    """
    # The result's own figures choose the assets, so that only these few are computed again.
    if Settings.of(risk).horizon.days == 1:
        change = risk["next_value_at_risk"] - risk["value_at_risk"].isel(time=-1, drop=True)
    else:
        change = explain(risk)["value_at_risk_change"].where(risk["as_of"] == risk["time"][-1])
    size = np.nan_to_num(np.abs(change.to_numpy().ravel()))
    order = np.argsort(np.where([u.is_own for u in loss_units(risk)], 0, -size), kind="stable")
    return np.asarray(order[size[order] > 0][:count])
