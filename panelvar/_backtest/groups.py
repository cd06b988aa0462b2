"""Groups of days, such as years, and of assets, such as sectors, and reductions within them.

The reductions are lazy, bounded in memory, and the same for any chunking. A sum of floats depends
on its order. So what is large (a value per asset and day) is summed as integers, and what is small
(a value per asset) is gathered first.
"""

import math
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
from panelvar._jit import kernel
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outcomes import OUTCOME, outcome_of
from panelvar._panel.outputs import Output
from panelvar._panel.tree import is_parent
from panelvar._types import Bools, Floats, Ints

UNLABELLED = "(none)"


@dataclass(frozen=True)
class Groups:
    """A division of one dimension. With no name there is one group, which adds no dimension."""

    name: str | None
    labels: NDArray[Any]
    codes: Ints
    """The group of each position along the dimension, or −1 if it is in none."""

    @classmethod
    def whole(cls, size: int) -> "Groups":
        return cls(None, np.zeros(1), np.zeros(size, np.int64))

    @classmethod
    def of(cls, name: str, values: NDArray[Any]) -> "Groups":
        """Group positions by their label. Those with no label make a group of their own."""
        lacking = pd.isna(values)
        if values.dtype.kind in "OUT" or lacking.any():
            values = values.astype(str)
            values = np.where(lacking | (values == ""), UNLABELLED, values)
        labels, codes = np.unique(values, return_inverse=True)
        return cls(name, labels, codes)

    @property
    def coords(self) -> dict[str, NDArray[Any]]:
        return {self.name: self.labels} if self.name else {}

    def spread_over(self, counted: Bools) -> "Groups":
        """The same groups along a longer dimension, whose `counted` positions they divide."""
        codes = np.full(len(counted), -1)
        codes[counted] = self.codes
        return replace(self, codes=codes)

    def within(self, part: slice) -> "Groups":
        """The same groups, some perhaps empty, for a part of the positions."""
        return replace(self, codes=self.codes[part])

    def members(self) -> list[tuple[tuple[int, ...], Ints | slice]]:
        """For each group, its index in an output, and its positions."""
        if not self.name:
            return [((), np.flatnonzero(self.codes == 0) if self.codes.any() else slice(None))]
        return [((code,), np.flatnonzero(self.codes == code)) for code in range(len(self.labels))]

    def added_to(self, outputs: tuple[Output, ...]) -> tuple[Output, ...]:
        return tuple(replace(output, dims=(*self.coords, *output.dims)) for output in outputs)

    def missing(self, outputs: tuple[Output, ...], shape: tuple[int, ...]) -> dict[str, Any]:
        """Arrays to fill, for outputs that have one value per group."""
        shape = (*shape, len(self.labels)) if self.name else shape
        return {output.name: output.missing(shape) for output in outputs}


def groups_by(data: xr.Dataset, by: str | None) -> tuple[Groups, Groups]:
    """The groups of assets and of days that `by` names. A hierarchy's parents are in none."""
    is_leaf = ~is_parent(data).to_numpy()
    assets, days = Groups.whole(int(is_leaf.sum())), Groups.whole(data.sizes.get("time", 0))
    if by is not None:
        labels = _coordinate(data, by)
        if labels.dims == ("asset",):
            assets = Groups.of(by, labels.to_numpy()[is_leaf])
        else:
            days = Groups.of(by, labels.to_numpy())
    return assets.spread_over(is_leaf), days


def without_coords(data: xr.Dataset) -> xr.Dataset:
    """Keep only the indexes: xarray would compute other, lazy coordinates to compare them."""
    return data.drop_vars([name for name in data.coords if name not in data.indexes])


def bare_forecasts(checked: xr.Dataset) -> xr.Dataset:
    """Checked forecasts `without_coords`, with what they are judged against as `outcome`."""
    return without_coords(checked).assign({OUTCOME: outcome_of(checked).variable})


def as_integers(values: Floats, bits: int) -> Ints:
    """Round `values` to whole steps of 2^−bits, with 0 for NaN.

    They are clipped so that a sum of 2^19 of them cannot overflow.
    """
    steps = np.empty(values.shape, np.int64)
    _round_to_steps(values.ravel(), 2.0**bits, steps.ravel())
    return steps


@kernel
def _round_to_steps(values: Floats, scale: float, steps: Ints) -> None:
    for index in range(len(values)):
        scaled = 0.0 if np.isnan(values[index]) else values[index] * scale
        steps[index] = np.rint(min(max(scaled, -(2.0**43)), 2.0**43))


def sum_over_assets(array: xr.DataArray, groups: Groups) -> xr.DataArray:
    """Add up integers or booleans within each group of assets.

    `array` has one dimension after `asset`. The groups' dimension, if they have one, takes the
    place of `asset`.
    """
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


def map_groups(
    function: Callable[..., Results],
    inputs: Sequence[xr.DataArray],
    outputs: tuple[Output, ...],
    groups: Groups,
    dim: str,
) -> xr.Dataset:
    """Reduce `dim`, which `groups` divides, with a function that gives one value per output.

    It is called with a 1-D array of each input, for each group and each label of the other
    dimensions.
    """
    block = partial(_each_group, function, outputs, groups)
    whole = [] if dim == "time" else [dim]
    inputs = [array.drop_vars(whole, errors="ignore") for array in inputs]  # spares an alignment
    return map_blocks(block, inputs, groups.added_to(outputs), groups.coords, whole=whole)


def _coordinate(data: xr.Dataset, by: str) -> xr.DataArray:
    """The labels that `by` names: a coordinate over asset or time, or the year."""
    offered: dict[str, xr.DataArray] = {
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
    return offered[by]


def _sum_block(groups: Groups, values: NDArray[Any], block_info: Any = None) -> Ints:
    """One block's partial sums by group, over (…, group, 1, last dimension).

    The block finds its groups by its own location. As a Dask array they would be loaded last on a
    cluster, which would hold every chunk until then.
    """
    first = block_info[0]["array-location"][-2][0] if block_info else 0
    *leading, assets, last = values.shape
    rows = np.require(values, requirements=["C", "W"]).reshape(math.prod(leading), assets, last)
    sums = np.zeros((len(rows), len(groups.labels), last), np.int64)
    _add_by_group(rows, groups.codes[first : first + assets].copy(), sums)
    return sums.reshape(*leading, len(groups.labels), 1, last)


@kernel
def _add_by_group(rows: NDArray[Any], codes: Ints, sums: Ints) -> None:
    for row in range(len(rows)):
        for asset in range(len(codes)):
            if codes[asset] >= 0:
                total = sums[row, codes[asset]]
                for index in range(rows.shape[2]):
                    total[index] += rows[row, asset, index]


def _each_group(
    function: Callable[..., Results],
    outputs: tuple[Output, ...],
    groups: Groups,
    *arrays: NDArray[Any],
) -> Results:
    arrays = tuple(np.broadcast_arrays(*arrays))
    shape = arrays[0].shape[:-1]
    results = groups.missing(outputs, shape)
    for group, members in groups.members():
        for index in np.ndindex(shape):
            # Copies, since the order in which NumPy adds depends on the layout.
            rows = (array[index][members].copy() for array in arrays)
            for name, value in function(*rows).items():
                results[name][index + group] = value
    return results
