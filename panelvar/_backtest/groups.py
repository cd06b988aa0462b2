"""Groups of days, such as years, and groups of assets, such as sectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output
from panelvar._types import Floats, Ints

UNLABELLED = "(none)"


@dataclass(frozen=True)
class Groups:
    """A division of one dimension. With no name there is one group, which adds no dimension."""

    name: str | None
    labels: NDArray[Any]
    codes: Ints
    """Each position's group."""

    @classmethod
    def whole(cls, size: int) -> "Groups":
        return cls(None, np.zeros(1), np.zeros(size, np.int64))

    @classmethod
    def of(cls, name: str, values: NDArray[Any]) -> "Groups":
        """Positions with no label make a group of their own, and are never dropped."""
        lacking = pd.isna(values)
        if values.dtype.kind in "OUT" or lacking.any():
            values = values.astype(str)
            values = np.where(lacking | (values == ""), UNLABELLED, values)
        labels, codes = np.unique(values, return_inverse=True)
        return cls(name, labels, codes)

    @property
    def coords(self) -> dict[str, NDArray[Any]]:
        return {self.name: self.labels} if self.name else {}

    def within(self, part: slice) -> "Groups":
        """The same groups, some perhaps empty, for a part of the positions."""
        return replace(self, codes=self.codes[part])

    def members(self) -> list[tuple[tuple[int, ...], Ints | slice]]:
        """For each group, its index in an output, and its positions."""
        if not self.name:
            return [((), slice(None))]
        return [((code,), np.flatnonzero(self.codes == code)) for code in range(len(self.labels))]

    def added_to(self, outputs: tuple[Output, ...]) -> tuple[Output, ...]:
        return tuple(replace(output, dims=(*self.coords, *output.dims)) for output in outputs)

    def missing(self, outputs: tuple[Output, ...], shape: tuple[int, ...]) -> dict[str, Any]:
        """Arrays to fill, for outputs that have one value per group."""
        shape = (*shape, len(self.labels)) if self.name else shape
        return {output.name: output.missing(shape) for output in outputs}


def split(data: xr.Dataset, by: str | None) -> tuple[xr.Dataset, Groups, Groups]:
    """The bare data, and the groups of assets and of days that `by` names.

    Coordinates that are no index are taken off: xarray would compute lazy ones to compare them.
    """
    bare = data.drop_vars([name for name in data.coords if name not in data.indexes])
    assets, days = Groups.whole(data.sizes["asset"]), Groups.whole(data.sizes.get("time", 0))
    if by is None:
        return bare, assets, days
    offered = {
        str(name): coord
        for name, coord in data.coords.items()
        if coord.dims in (("asset",), ("time",)) and name not in data.dims
    }
    if "time" in data.dims and data["time"].dtype.kind == "M":
        offered.setdefault("year", data["time"].dt.year)
    if not isinstance(by, str) or by not in offered:
        raise InputError(
            f"cannot group by {by!r}: it must be year, for dated forecasts, or a coordinate over "
            f"asset or time. Here there is {', '.join(offered) or 'none'}"
        )
    groups = Groups.of(by, offered[by].to_numpy())
    return (bare, groups, days) if offered[by].dims == ("asset",) else (bare, assets, groups)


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
