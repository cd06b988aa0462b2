"""Single precision for the daily forecasts of a compact archive. All else stays exact."""

import numpy as np
import xarray as xr

from panelvar._errors import InputError

_VAR, _ES = "value_at_risk", "expected_shortfall"


def is_daily_forecast(variable: xr.Variable) -> bool:
    return variable.dtype == np.float64 and {"model", "time"} <= set(variable.dims)


def in_single_precision(block: xr.Dataset) -> xr.Dataset:
    """The values that a compact archive gives back, still as float64. Twice is the same as once."""
    exact = {name: block.variables[name] for name in block.data_vars}
    single = {}
    for name, variable in exact.items():
        if is_daily_forecast(variable):
            with np.errstate(over="ignore"):
                single[name] = variable.astype(np.float32)
            if (np.isinf(single[name].data) & np.isfinite(variable.data)).any():
                raise InputError(f"{name} is too large for single precision; save it uncompacted")
    if (
        _VAR in single
        and "returns" in exact
        and set(exact["returns"].dims) <= set(exact[_VAR].dims)
    ):
        _keep_hits(single[_VAR], exact[_VAR], -exact["returns"])
        if _ES in single and exact[_ES].dims == exact[_VAR].dims:
            ordered = exact[_ES].data >= exact[_VAR].data
            np.maximum(single[_ES].data, single[_VAR].data, out=single[_ES].data, where=ordered)
    return block.assign({name: variable.astype(np.float64) for name, variable in single.items()})


def _keep_hits(rounded: xr.Variable, exact: xr.Variable, loss: xr.Variable) -> None:
    """Round the other way where the nearest number would make a hit, or unmake one.

    That is no rarity: a historical VaR is an earlier loss, and prices move in ticks.
    """
    losses = (xr.zeros_like(exact) + loss).transpose(*exact.dims).data
    hit = losses > exact.data
    wrong = hit != (losses > rounded.data)
    away = np.where(hit[wrong], -np.inf, np.inf).astype(np.float32)
    rounded.data[wrong] = np.nextafter(rounded.data[wrong], away)
