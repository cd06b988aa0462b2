"""What every table format is turned into: a few first rows as text, and columns on request."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

from panelvar._files.cells.text import PADDING, Column
from panelvar._types import Ints

Types: TypeAlias = dict[int, Any]
"""An Arrow type for some of the columns."""

HEAD_ROWS = 300
_NO_NAME = re.compile(r"Unnamed: \d+(_level_\d+)?")  # as pandas saves a column that had none


class Row(NamedTuple):
    """A row's cells as text, and its line in the file."""

    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        """Return a cell without its padding, or "" beyond the row's end."""
        cell = self.cells[column].strip(PADDING) if column < len(self.cells) else ""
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
    """The cells of one file or sheet, whatever its format."""

    name: str
    stem: str
    separator: str | None
    """None if cells have places of their own, so that none can slip into the next column."""
    has_schema: bool
    """Whether the first row is known to be the header, and the only one."""

    @property
    def description(self) -> str: ...

    def row(self, number: int) -> Row | None:
        """Return one of the first rows that are not empty, or None past them."""

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        """Load some columns from a line on. `width` is the usual number of fields.

        The columns in `plain` may come in those types, if every cell converts as it stands.
        """

    def where(self, line: int) -> str:
        """Name the file and a line of it, for a message."""


def first_rows(grid: Grid, count: int = HEAD_ROWS) -> list[Row]:
    rows: list[Row] = []
    while len(rows) < count and (row := grid.row(len(rows))):
        rows.append(row)
    return rows
