"""Gather a book's lazy arrays in one Dask task, whose result all its other tasks share.

Given the arrays themselves, Dask would copy every one of them for each task.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._files.packed import Packed
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output
from panelvar._types import Floats

INPUT_ROW = "panel_row"
_NEVER_SPLIT = ("position", "part", "proxy", "eve", "row", INPUT_ROW)
_OBJECT = Output("object", "a Python object", (), np.object_)


@dataclass(frozen=True)
class _PackedRows:
    """Stands for a panel that is only read by row, and keeps no day on which that is unlisted."""

    rows: NDArray[np.object_]
    ndim = 2

    def __getitem__(self, row: int) -> Floats:
        dense: Floats = self.rows[row].dense()[0]
        return dense


def gathered(arrays: Mapping[str, xr.DataArray]) -> xr.DataArray:
    """Return a lazy array of one object: a dict with the values of the `arrays`."""
    compact = [
        map_blocks(_packed_rows, [x], [_OBJECT])[_OBJECT.name]
        if INPUT_ROW in x.dims and x.chunks is not None
        else x
        for x in arrays.values()
    ]
    as_dict = partial(_as_dict, tuple(arrays))
    return map_blocks(as_dict, compact, [_OBJECT], whole=_NEVER_SPLIT)[_OBJECT.name]


def _packed_rows(values: Floats) -> Results:
    rows = (Packed.of(np.ascontiguousarray(row[None], np.float64)) for row in values)
    return {_OBJECT.name: np.fromiter(rows, np.object_)}


def _as_dict(names: tuple[str, ...], *arrays: NDArray[Any]) -> Results:
    values = (_PackedRows(x) if x.dtype == object else np.ascontiguousarray(x) for x in arrays)
    return {_OBJECT.name: np.array(dict(zip(names, values, strict=True)))}
