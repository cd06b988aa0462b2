"""What every table format is turned into: a few first rows as text, and columns on request."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from panelvar._files.cells.text import PADDING, Column

Types: TypeAlias = dict[int, Any]
"""An Arrow type for some of the columns."""

ENCODED_TEXT = pa.dictionary(pa.int32(), pa.string())
"""The type for a column that repeats a few names."""

HEAD_ROWS = 300
NO_NAME = re.compile(r"Unnamed: \d+(_level_\d+)?")  # as pandas saves a column that had none


class Row(NamedTuple):
    """A row's cells as text, and its line in the file."""

    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        """Return a cell without its padding, or "" beyond the row's end."""
        cell = self.cells[column].strip(PADDING) if column < len(self.cells) else ""
        return "" if cell.startswith("U") and NO_NAME.fullmatch(cell) else cell


@dataclass
class Body:
    """The chosen columns, from the first row of data on."""

    lines: Any
    """Each row's line: an array, or a `RangeIndex`, which takes no room."""
    columns: Mapping[int, Column]
    """A long Parquet file's are read each time that they are asked for."""
    ragged: dict[int, int] = field(default_factory=dict)
    """The number of fields in each row that has not the usual number."""
    overfull: list[int] = field(default_factory=list)
    """Those of the ragged rows that hold something in a further field."""


class Grid(ABC):
    """The cells of one file or sheet, whatever its format.

    Attributes:
        name: The file and any sheet, for messages.
        stem: The file's name without its endings, which may be that of its one asset.
        separator: None if cells have places of their own, so that none can slip into the next.
        has_schema: Whether the first row is known to be the header, and the only one.
    """

    separator: str | None = None
    has_schema = False

    def __init__(self, name: str, stem: str, description: str, rows: list[Row]) -> None:
        self.name, self.stem, self._description, self._rows = name, stem, description, rows

    @property
    def description(self) -> str:
        """The format, for the notes on how the file was read."""
        return self._description

    def where(self, line: int) -> str:
        return f"{self.name}, row {line}"

    def row(self, number: int) -> Row | None:
        """Return one of the first rows that are not empty, or None past them."""
        return self._rows[number] if number < min(len(self._rows), HEAD_ROWS) else None

    def first_rows(self, count: int = HEAD_ROWS) -> list[Row]:
        rows: list[Row] = []
        while len(rows) < count and (row := self.row(len(rows))):
            rows.append(row)
        return rows

    @abstractmethod
    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        """Load some columns from a line on. `width` is the usual number of fields.

        The columns in `plain` may come in those types, if every cell converts as it stands.
        """
