"""The one step from labelled values to a dense array, in which a repeat may not contradict."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._types import Floats, Ints

# Temporaries as long as a whole table cost more than the work itself.
_BATCH_CELLS = 32_768


class Part(NamedTuple):
    """Some values, and where each belongs.

    Attributes:
        values: Over (column, row) of a table, with NaN for no value.
        indexes: For each axis of the result, integers that broadcast against the values. A value
            with a negative index is left out.
    """

    values: Floats
    indexes: tuple[NDArray[Any], ...]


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
    for number, (values, indexes) in enumerate(parts):
        is_there = ~np.isnan(values)
        for index, wanted in zip(indexes, position, strict=True):
            is_there &= index == wanted
        for column, row in np.argwhere(is_there).tolist():
            yield Entry(number, row, float(values[column, row]))


def _batches(shape: Sequence[int], parts: Sequence[Part]) -> Iterator[tuple[Ints, Floats]]:
    """Give flat indexes into the result, and their values, without those that are left out."""
    for part in parts:
        height, width = part.values.shape
        step = max(1, _BATCH_CELLS // max(width, 1))
        is_clipped = any(index.min(initial=0) < 0 for index in part.indexes)
        for top in range(0, height, step):
            for left in range(0, width, _BATCH_CELLS):
                window = slice(top, top + step), slice(left, left + _BATCH_CELLS)
                values = part.values[window]
                cells, kept = np.zeros((1, 1), np.int64), values == values
                for size, index in zip(shape, part.indexes, strict=True):
                    inside = _within(index, window)
                    cells = cells * size + inside
                    if is_clipped:
                        kept &= inside >= 0
                cells = np.broadcast_to(cells, values.shape)
                yield (cells.ravel(), values.ravel()) if kept.all() else (cells[kept], values[kept])


def _within(index: NDArray[Any], window: tuple[slice, slice]) -> NDArray[Any]:
    """Cut an index to a window of the values, but for the axes along which it is broadcast."""
    rows, columns = window
    return index[
        rows if len(index) > 1 else slice(None), columns if index.shape[1] > 1 else slice(None)
    ]
