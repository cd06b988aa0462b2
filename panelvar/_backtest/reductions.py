"""Reductions across assets that are lazy, bounded in memory, and the same for any chunking.

A sum of floats depends on its order. So what is large (a value per asset and day) is summed as
integers, and what is small (a value per asset) is gathered first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._backtest.groups import Groups
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output
from panelvar._types import Floats, Ints


def as_integers(values: Floats, bits: int) -> Ints:
    """Count `values` in steps of 2^−bits, with 0 for missing. The sum of 2^19 cannot overflow."""
    steps = (values * 2.0**bits).clip(-(2.0**43), 2.0**43)
    steps[np.isnan(steps)] = 0.0
    return np.asarray(np.rint(steps, out=steps), np.int64)


def sum_over_assets(array: xr.DataArray, groups: Groups) -> xr.DataArray:
    """Add up integers or booleans within each group of assets, which becomes the last but one
    dimension. `array` has one dimension after `asset`."""
    last = array.dims[-1]
    array = array.transpose(..., "asset", last)
    values, count = array.data, len(groups.labels)
    if array.chunks is None:
        sums = _sum_block(groups, values)[..., 0, :]
    else:
        *leading, along_assets, along_last = values.chunks
        partial_sums = da.map_blocks(
            partial(_sum_block, groups),
            values,
            chunks=(*leading, (count,), (1,) * len(along_assets), along_last),
            new_axis=len(leading),
            meta=np.empty((0,) * (values.ndim + 1), np.int64),
        )
        sums = partial_sums.sum(axis=-2)
    kept = {name: coord for name, coord in array.coords.items() if "asset" not in coord.dims}
    dims = (*array.dims[:-2], groups.name or "asset", last)
    result = xr.DataArray(sums, dims=dims, coords=kept | groups.coords)
    return result if groups.name else result.squeeze("asset")


def gather_assets(
    function: Callable[..., Results],
    inputs: Sequence[xr.DataArray],
    outputs: tuple[Output, ...],
    groups: Groups,
) -> xr.Dataset:
    """Call `function` with one value per asset of each input, for each group and all else."""
    # The bridge hands over the dimension named time whole, so the assets take that name.
    inputs = [
        array.drop_vars([n for n, c in array.coords.items() if "asset" in c.dims]).rename(
            asset="time"
        )
        for array in inputs
    ]
    return map_groups(function, inputs, outputs, groups)


def map_groups(
    function: Callable[..., Results],
    inputs: Sequence[xr.DataArray],
    outputs: tuple[Output, ...],
    groups: Groups,
) -> xr.Dataset:
    """Call `function` on each group's stretch of each series; it gives one value per output."""
    block = partial(_each_group, function, outputs, groups)
    return map_blocks(block, inputs, groups.added_to(outputs), groups.coords)


def _sum_block(groups: Groups, values: NDArray[Any], block_info: Any = None) -> Ints:
    """The groups are no Dask array: a cluster would load that last, and hold every chunk for it."""
    first = block_info[0]["array-location"][-2][0] if block_info else 0
    sums = np.zeros((*values.shape[:-2], len(groups.labels), 1, values.shape[-1]), np.int64)
    for asset, code in enumerate(groups.codes[first : first + values.shape[-2]]):
        sums[..., code, 0, :] += values[..., asset, :]
    return sums


def _each_group(
    function: Callable[..., Results],
    outputs: tuple[Output, ...],
    groups: Groups,
    *arrays: NDArray[Any],
) -> Results:
    arrays = tuple(np.broadcast_arrays(*arrays))
    shape = arrays[0].shape[:-1]
    results = groups.missing(outputs, shape)
    for place, members in groups.members():
        for index in np.ndindex(shape):
            # Copies, since the order in which NumPy adds depends on the layout.
            rows = (array[index][members].copy() for array in arrays)
            for name, value in function(*rows).items():
                results[name][index + place] = value
    return results
