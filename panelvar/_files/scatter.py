"""The one step from labelled values to a dense array, in which a repeat may not contradict."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._types import Floats, Ints

_ALL = slice(None)

BATCH_CELLS = 32_768
"""Temporaries as long as a whole table cost more than the work itself."""


class Labels(NamedTuple):
    """Where some values belong along one axis: at the indexes `lookup[codes - origin]`.

    Attributes:
        codes: Integers that broadcast against the values.
        lookup: The index for each code, or -1 to leave its values out. Its two ends also stand for
            the codes beyond them.
        origin: The code of the first entry of `lookup`.
    """

    codes: NDArray[Any]
    lookup: Ints
    origin: int = 0

    def indexes(self, first: slice = _ALL, second: slice = _ALL) -> Ints:
        """Return the indexes for a window of the values, still in a shape that broadcasts."""
        height, width = self.codes.shape
        codes = self.codes[first if height > 1 else _ALL, second if width > 1 else _ALL]
        return np.asarray(self.lookup.take(codes - self.origin, mode="clip"))


class Part(NamedTuple):
    """Some values over (column, row) of a table, with NaN for none, and their labels by axis."""

    values: Floats
    labels: tuple[Labels, ...]


class Entry(NamedTuple):
    """One value of one `Part`: the part's number, and the value's row."""

    part: int
    row: int
    value: float


def scatter(shape: Sequence[int], parts: Sequence[Part]) -> tuple[Floats, Ints]:
    """Return the dense array, and the flat indexes of the cells that got two different values."""
    dense, count = np.full(math.prod(shape), np.nan), 0
    for cells, values in _batches(shape, parts):
        dense[cells] = values
        count += len(values)
    clashes = [np.empty(0, np.int64)]
    if np.count_nonzero(dense == dense) < count:  # some cell was written twice
        clashes += [cells[dense[cells] != values] for cells, values in _batches(shape, parts)]
    return dense.reshape(shape), np.concatenate(clashes)


def contradiction(shape: Sequence[int], parts: Sequence[Part], cell: int) -> tuple[Entry, Entry]:
    """Return the first value that was given for a clashing cell, and the first that differs."""
    entries = _entries_at(parts, np.unravel_index(cell, shape))
    first = next(entries)
    return first, next(entry for entry in entries if entry.value != first.value)


def _entries_at(parts: Sequence[Part], position: Sequence[Any]) -> Iterator[Entry]:
    for number, part in enumerate(parts):
        is_there = ~np.isnan(part.values)
        for labels, wanted in zip(part.labels, position, strict=True):
            is_there &= labels.indexes() == wanted
        for column, row in np.argwhere(is_there).tolist():
            yield Entry(number, row, float(part.values[column, row]))


def _batches(shape: Sequence[int], parts: Sequence[Part]) -> Iterator[tuple[Ints, Floats]]:
    """Give flat indexes into the result, and their values, without those that are left out."""
    for part in parts:
        height, width = part.values.shape
        step = max(1, BATCH_CELLS // max(width, 1))
        for top, left in itertools.product(range(0, height, step), range(0, width, BATCH_CELLS)):
            window = slice(top, top + step), slice(left, left + BATCH_CELLS)
            values = part.values[window]
            cells, kept = np.zeros((1, 1), np.int64), ~np.isnan(values)
            for size, labels in zip(shape, part.labels, strict=True):
                indexes = labels.indexes(*window)
                cells = cells * size + indexes
                kept &= indexes >= 0
            cells = np.broadcast_to(cells, values.shape)
            yield (cells.ravel(), values.ravel()) if kept.all() else (cells[kept], values[kept])
