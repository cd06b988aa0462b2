"""A panel in memory without the days before each asset's listing and after its end.

Half of a whole market's cells are such days. A large table is therefore kept packed, and shown as a
Dask array whose chunks are made dense one at a time, when they are wanted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from panelvar._files.size_limits import CELLS_PER_CHUNK, batches
from panelvar._types import Floats, Ints

_NAME = "packed-"
_NO_VALUE = np.array(np.nan).view(np.uint64)


@dataclass(frozen=True)
class Packed:
    """Values over (asset, time), of which each asset keeps one span of dates.

    Attributes:
        values: The spans, end to end, perhaps in the single precision of `narrowed`.
        firsts: The index of each span's first date.
        lengths: The number of dates in each span.
        dates: The length of the time axis.
    """

    values: NDArray[Any]
    firsts: Ints
    lengths: Ints
    dates: int

    @classmethod
    def whole(cls, dense: Floats) -> "Packed":
        """Keep every date, and copy nothing."""
        assets, dates = dense.shape
        return cls(dense.ravel(), np.zeros(assets, np.int64), np.full(assets, dates), dates)

    @classmethod
    def of(cls, dense: Floats) -> "Packed":
        """Leave out the NaN at both ends of each row. One that carries a mark is kept."""
        known = dense.view(np.uint64) != _NO_VALUE
        firsts, dates = known.argmax(axis=1), dense.shape[1]
        ends = np.where(known.any(axis=1), dates - known[:, ::-1].argmax(axis=1), 0)
        spans = [row[first:end] for row, first, end in zip(dense, firsts, ends, strict=True)]
        return cls(narrowed(np.concatenate(spans)), firsts, ends - firsts, dates)

    @property
    def is_whole(self) -> bool:
        return len(self.values) == len(self.firsts) * self.dates

    @property
    def is_empty(self) -> bool:
        return all(np.isnan(self.values[batch]).all() for batch in batches(len(self.values)))

    def __getitem__(self, assets: slice) -> "Packed":
        start, lengths = self.lengths[: assets.start].sum(), self.lengths[assets]
        values = self.values[start : start + lengths.sum()]
        return Packed(values, self.firsts[assets], lengths, self.dates)

    def spans(self) -> Iterator[NDArray[Any]]:
        ends = np.cumsum(self.lengths)
        return map(self.values.__getitem__, map(slice, ends - self.lengths, ends))

    def dense(self) -> Floats:
        if self.is_whole:
            return self.values.reshape(-1, self.dates).astype(np.float64, copy=False)
        dense = np.full((len(self.firsts), self.dates), np.nan)
        for row, first, span in zip(dense, self.firsts.tolist(), self.spans(), strict=True):
            row[first : first + len(span)] = span
        return dense

    def lazy(self) -> Any:
        """Return the values as a Dask array, in chunks of the usual size."""
        step = max(1, CELLS_PER_CHUNK // self.dates)
        return as_dask([self[first : first + step] for first in range(0, len(self.firsts), step)])


def narrowed(values: NDArray[Any]) -> NDArray[Any]:
    """Return the values in single precision if that loses no bit, as with most vendors' Parquet."""
    if values.dtype == np.float32:
        return values
    single = np.empty(values.shape, np.float32)
    given, target = values.reshape(-1), single.reshape(-1)
    for batch in batches(len(given)):
        with np.errstate(all="ignore"):
            target[batch] = given[batch]
        if target[batch].astype(values.dtype).tobytes() != given[batch].tobytes():
            return values
    return single


def as_dask(chunks: Sequence[Packed]) -> Any:
    """Join some chunks of assets as a Dask array. Its name is their digest, so a run can resume."""
    name = _NAME + tokenize([vars(chunk) for chunk in chunks])
    graph = {(name, number, 0): (Packed.dense, chunk) for number, chunk in enumerate(chunks)}
    sizes = tuple(len(chunk.firsts) for chunk in chunks), (chunks[0].dates,)
    return da.Array(graph, name, sizes, meta=np.empty((0, 0)))


def is_packed(panel: xr.DataArray) -> bool:
    """Whether a panel is lazy only to save room, with nothing to compute."""
    if panel.chunks is None or not (name := panel.data.name).startswith(_NAME):
        return False
    return isinstance(panel.data.dask[name, 0, 0], tuple)  # `persist` leaves futures of that name


def is_in_memory(panel: xr.DataArray) -> bool:
    """Whether a panel is dense, packed, or made from a packed one: a look at it reads no file."""
    return panel.chunks is None or any(name.startswith(_NAME) for name in panel.data.dask.layers)
