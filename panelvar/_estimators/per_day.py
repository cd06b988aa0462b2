"""An option that is one number, or differs by asset or by date."""

import pandas as pd
import xarray as xr

from panelvar._errors import InputError
from panelvar._panel.arguments import number_between


def per_day(name: str, option: float | xr.DataArray, panel: xr.DataArray) -> xr.DataArray:
    """A positive number, or an array with the panel's labels, as an array over its dates."""
    if isinstance(option, pd.Series | pd.DataFrame):
        raise InputError(
            f"{name} must be a number or a DataArray; convert a pandas Series with "
            'xarray.DataArray(series, dims="asset"), or dims="time"'
        )
    if not isinstance(option, xr.DataArray):
        option = xr.DataArray(number_between(name, option, 0))
    if strange := sorted(map(str, set(option.dims) - set(panel.dims))):
        raise InputError(f"{name} has dimensions that the data lack: {', '.join(strange)}")
    try:
        option = option.sel({dim: panel.get_index(dim) for dim in option.indexes})
        option, _ = xr.align(option, panel, join="exact", copy=False)
    except (KeyError, ValueError):
        raise InputError(f"{name} must have a value for every date and asset of the data") from None
    dates = panel["time"].reset_coords(drop=True)
    return option.reset_coords(drop=True).astype(float).broadcast_like(dates)
