"""Cells as text: names without their padding, and cells as a message shows them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from panelvar._io.writing import original_text
from panelvar._types import Bools

Column: TypeAlias = Any
"""A chunked Arrow array: text with null for an empty cell, or numbers or dates already typed."""

Text: TypeAlias = NDArray[np.str_]

PADDING = " \t\r\n\x00\xa0\u2007\u202f\u3000\u200b\u200e\u200f\ufeff"
_KEPT_AS_TEXT = re.compile(r'="(.*)"')


def has_content(cells: Sequence[str]) -> bool:
    """Whether a row is neither empty nor a rule such as ---|---."""
    return any(cell.strip(PADDING + "-=_:+`") for cell in cells)


def text_column(cells: Sequence[str]) -> Column:
    return pa.chunked_array([pa.array([cell or None for cell in cells], pa.string())])


def clean_text(cell: str) -> str:
    """Return a name without its padding, or the guards that keep it text in a spreadsheet."""
    cell = cell.strip(PADDING)
    if guarded := _KEPT_AS_TEXT.fullmatch(cell):
        cell = guarded[1]
    return unicodedata.normalize("NFC", original_text(cell))


def distinct(column: Column) -> tuple[Any, Any]:
    """Return a column's different cells in order of appearance, and each row's index into them."""
    if pa.types.is_dictionary(column.type) and len(column):  # its own order may be any
        chunks = column.unify_dictionaries().chunks
        used, codes = distinct(pa.chunked_array([chunk.indices for chunk in chunks]))
        return chunks[0].dictionary.take(used), codes
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    if not encoded.num_chunks:
        return pa.array([], column.type), np.empty(0, np.int32)
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
    return encoded.chunks[-1].dictionary, codes


def labels(column: Column) -> tuple[list[str], Any]:
    """Return a column's different names, with "" for an empty cell, and each row's index."""
    cells, codes = distinct(column)
    index_of: dict[str, int] = {}
    names = [clean_text(show(cell)) for cell in cells.to_pylist()]
    # A column of whole numbers that has passed through floating point.
    if all(re.fullmatch(r"\d+\.0|", name) for name in names):
        names = [name.removesuffix(".0") for name in names]
    merged = [index_of.setdefault(name, len(index_of)) for name in names]
    if len(index_of) < len(names):
        codes = np.array(merged, np.int32)[codes]
    return list(index_of), codes


def in_batches(cells: Column, size: int = 1_000_000) -> Iterable[Column]:
    """Give the cells in a few large arrays.

    A pattern is compiled anew for each chunk, and a wide table has thousands.
    """
    return (cells.slice(start, size).combine_chunks() for start in range(0, len(cells) or 1, size))


def matching(cells: Column, pattern: str) -> Bools:
    """Return which cells of text contain a pattern, written for RE2. An empty cell does not."""
    found = pc.match_substring_regex(cells, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False), bool)


def cells_where(cells: Text, test: Callable[[str], object]) -> Bools:
    """Return which cells pass a test, which is run once for each different cell."""
    codes, different = pd.factorize(cells)
    return np.asarray(np.array([bool(test(cell)) for cell in different], bool)[codes])


def show(cell: object) -> str:
    """Return a typed cell as text, with "" for a missing one."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if cell is None or cell != cell else str(cell)


def in_quotes(cell: object) -> str:
    """Return a cell in quotation marks for a message, cut if it is long."""
    text = show(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")
