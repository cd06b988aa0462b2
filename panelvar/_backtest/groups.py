"""Groups of days, such as years, and groups of assets, such as sectors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._panel.outputs import Output
from panelvar._types import Ints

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
