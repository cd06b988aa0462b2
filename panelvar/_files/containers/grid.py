"""What every table format is turned into: a few first rows as text, and columns on request."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from panelvar._io.writing import original_text
from panelvar._types import Ints

Column: TypeAlias = Any
"""A chunked Arrow array: text with null for an empty cell, or numbers or dates already typed."""

Text: TypeAlias = NDArray[np.str_]

Types: TypeAlias = dict[int, Any]
"""An Arrow type for some of the columns."""

HEAD_ROWS = 300
_PADDING = " \t\r\n\x00\xa0\u2007\u202f\u3000\u200b\u200e\u200f\ufeff"
_NO_NAME = re.compile(r"Unnamed: \d+(_level_\d+)?")  # as pandas saves a column that had none
_KEPT_AS_TEXT = re.compile(r'="(.*)"')


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        cell = self.cells[column].strip(_PADDING) if column < len(self.cells) else ""
        return "" if cell.startswith("U") and _NO_NAME.fullmatch(cell) else cell


@dataclass
class Body:
    """The chosen columns, from the first row of data on."""

    lines: Ints
    columns: dict[int, Column]
    ragged: dict[int, int] = field(default_factory=dict)
    """The number of fields in each row that has not the usual number."""
    overfull: list[int] = field(default_factory=list)
    """Those of the ragged rows that hold something in a further field."""


class Grid(Protocol):
    name: str
    stem: str
    separator: str | None
    """None if cells have places of their own, so that none can slip into the next column."""
    has_schema: bool
    """Whether the first row is known to be the header, and the only one."""

    @property
    def description(self) -> str: ...

    def row(self, number: int) -> Row | None:
        """One of the first rows that are not empty, or None past them."""

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        """The `plain` columns may come in these types, if every cell converts as it stands."""

    def where(self, line: int) -> str: ...


def first_rows(grid: Grid, count: int = HEAD_ROWS) -> list[Row]:
    rows: list[Row] = []
    while len(rows) < count and (row := grid.row(len(rows))):
        rows.append(row)
    return rows


def has_content(cells: Sequence[str]) -> bool:
    """False for an empty row, and for a rule such as ---|---."""
    return any(cell.strip(_PADDING + "-=_:+`") for cell in cells)


def text_column(cells: Sequence[str]) -> Column:
    return pa.chunked_array([pa.array([cell or None for cell in cells], pa.string())])


def clean_text(cell: str) -> str:
    """A name without padding, or the guards that keep it text in a spreadsheet."""
    cell = cell.strip(_PADDING)
    if guarded := _KEPT_AS_TEXT.fullmatch(cell):
        cell = guarded[1]
    return unicodedata.normalize("NFC", original_text(cell))


def distinct(column: Column) -> tuple[Any, Any]:
    """A column's different cells in order of appearance, and for each row which it is."""
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    if not encoded.num_chunks:
        return pa.array([], column.type), np.empty(0, np.int32)
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks])
    return encoded.chunks[-1].dictionary, codes


def labels(column: Column) -> tuple[list[str], Any]:
    """A column's different names, and for each row which it is. An empty cell is named ""."""
    cells, codes = distinct(column)
    places: dict[str, int] = {}
    names = [clean_text(show(cell)) for cell in cells.to_pylist()]
    # A column of whole numbers that has passed through floating point.
    if all(re.fullmatch(r"\d+\.0|", name) for name in names):
        names = [name.removesuffix(".0") for name in names]
    merged = [places.setdefault(name, len(places)) for name in names]
    return list(places), codes if len(places) == len(names) else np.array(merged, np.int32)[codes]


def show(cell: object) -> str:
    """A typed cell as text."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return "" if cell is None or cell != cell else str(cell)


def quoted(cell: object) -> str:
    """A cell as a message gives it."""
    text = show(cell)
    return repr(text if len(text) <= 40 else text[:40] + "…")
