"""Short names for the array types that recur."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Mask: TypeAlias = np.uint32
"""The type of `quality`, which has a bit for each mark."""
Masks: TypeAlias = NDArray[Mask]
PanelLike: TypeAlias = xr.DataArray | pd.DataFrame | pd.Series
DataLike: TypeAlias = PanelLike | xr.Dataset
"""A panel, or the Dataset of `read_panel`."""
