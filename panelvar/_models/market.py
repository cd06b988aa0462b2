"""The state of the whole universe, as one series over time."""

import warnings
from collections.abc import Iterable

import xarray as xr

from panelvar._errors import DataWarning, InputError
from panelvar._models.protocol import Model
from panelvar._panel.labels import as_panel, show_date
from panelvar._panel.outputs import Output
from panelvar._types import PanelLike

ENOUGH_ASSETS = 30
ACTIVITY = Output("market_activity", "mean size of the day's moves, each over its asset's scale")


def market_beside(
    market: PanelLike | None, returns: xr.DataArray, models: Iterable[Model]
) -> list[xr.DataArray]:
    """The market on the dates of the returns, as a list of one; or of none, if there is none."""
    if market is None:
        return []
    activity = as_panel(market, "market")
    if activity.dims != ("time",):
        raise InputError(
            f"market must be one series over time, not over {activity.dims}; "
            "pass panelvar.market_activity(returns)"
        )
    return [activity]
