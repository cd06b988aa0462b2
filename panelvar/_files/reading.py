"""Read prices or returns from files."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._files.options import PathLike


def read_prices(paths: PathLike | list[PathLike]) -> xr.DataArray:
    """Read a wide table of prices, or one asset's."""
    path = Path(paths[0] if isinstance(paths, list) else paths)
    if path.suffix in (".nc", ".zarr"):
        stored = next(iter(xr.open_dataset(path).data_vars.values()))
        return stored.transpose("asset", "time").chunk(asset=50, time=-1)
    table = pd.read_csv(path, index_col=0, parse_dates=True, float_precision="round_trip")
    table = table.loc[:, ~table.columns.str.startswith("Unnamed")].sort_index()
    if "Adj Close" in table:
        table = table[["Adj Close"]].set_axis([path.stem], axis=1)
    coords = {"asset": table.columns.to_numpy(str), "time": table.index.to_numpy("M8[ns]")}
    values = np.ascontiguousarray(table.to_numpy(np.float64).T)
    return xr.DataArray(values, coords, ("asset", "time"), name="prices")
