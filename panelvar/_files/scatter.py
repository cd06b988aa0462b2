"""The one step from labelled values to their cells, in which a repeat may not contradict."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._files.size_limits import BATCH_CELLS, batches
from panelvar._types import Ints

_ALL = slice(None)

LEFT_OUT = -(2**56)
"""An offset that makes any sum of offsets negative."""


class Labels(NamedTuple):
    """What one axis adds to the flat indexes of some values: `offsets[codes - origin]`.

    Attributes:
        codes: Integers that broadcast against the values.
        offsets: One for each code, or `LEFT_OUT`. Its two ends also stand for the codes beyond.
        origin: The code of the first of the `offsets`.
    """

    codes: NDArray[Any]
    offsets: Ints
    origin: int = 0

    def of_window(self, first: slice, second: slice) -> Ints:
        """Return the offsets for a window of the values, still in a shape that broadcasts."""
        height, width = self.codes.shape
        codes = self.codes[first if height > 1 else _ALL, second if width > 1 else _ALL]
        return np.asarray(self.offsets.take(codes - self.origin, mode="clip"))


class Part(NamedTuple):
    """Some values over (column, row) of a table, with NaN for none, and their labels by axis."""

    values: NDArray[Any]
    labels: tuple[Labels, ...]

    def cells(self, first: slice = _ALL, second: slice = _ALL) -> Ints:
        """Return the flat index of each value in a window, which is negative if it is left out."""
        cells, *others = (labels.of_window(first, second) for labels in self.labels)
        return np.broadcast_to(sum(others, cells), self.values[first, second].shape)


class Entry(NamedTuple):
    """One value of one `Part`: the part's number, and the value's row."""

    part: int
    row: int
    value: float


def scatter(size: int, parts: Sequence[Part]) -> tuple[NDArray[Any], Ints]:
    """Return a flat array of the values, and the indexes of the cells that got two that differ."""
    flat, count = np.full(size, np.nan, np.result_type(*{p.values.dtype for p in parts}, "f4")), 0
    for cells, values in _batches(parts):
        flat[cells] = values
        count += len(values)
    clashes = [np.empty(0, np.int64)]
    if np.count_nonzero(flat == flat) < count:  # some cell was written twice
        clashes += [cells[flat[cells] != values] for cells, values in _batches(parts)]
    return flat, np.concatenate(clashes)


def contradiction(parts: Sequence[Part], cell: int) -> tuple[Entry, Entry]:
    """Return the first value that was given for a clashing cell, and the first that differs."""
    entries = (
        Entry(number, row, float(part.values[column, row]))
        for number, part in enumerate(parts)
        for column, row in np.argwhere((part.cells() == cell) & ~np.isnan(part.values)).tolist()
    )
    first = next(entries)
    return first, next(entry for entry in entries if entry.value != first.value)


def _batches(parts: Sequence[Part]) -> Iterator[tuple[Ints, NDArray[Any]]]:
    """Give flat indexes into the result, and their values, without those that are left out."""
    for part in parts:
        height, width = part.values.shape
        step = max(1, BATCH_CELLS // max(width, 1))
        for window in itertools.product(batches(height, step), batches(width)):
            cells, values = part.cells(*window), part.values[window]
            kept = ~np.isnan(values) & (cells >= 0)
            yield (cells.ravel(), values.ravel()) if kept.all() else (cells[kept], values[kept])
