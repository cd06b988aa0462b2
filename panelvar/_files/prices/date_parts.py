"""A date in three columns, shown to the reader as one."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from panelvar._files.cells.dates import is_date
from panelvar._files.containers.grid import Body, Grid, Row, Types, first_rows
from panelvar._files.vocabulary import DATE_PART_NAMES, key

_HEADER_ROWS = 30
_PADDING = r"^\s+|(\.0)?\s*$"


class DatePartsGrid:
    """A grid whose column of years holds the whole date, year first."""

    def __init__(self, grid: Grid, header_line: int, parts: list[int]) -> None:
        self.name, self.stem, self.separator = grid.name, grid.stem, grid.separator
        self.has_schema = grid.has_schema
        self._grid, self._header_line, self._parts = grid, header_line, parts

    @property
    def description(self) -> str:
        return f"{self._grid.description}; dates from three columns"

    def where(self, line: int) -> str:
        return self._grid.where(line)

    def row(self, number: int) -> Row | None:
        row = self._grid.row(number)
        if row is None or row.line < self._header_line or len(row.cells) <= max(self._parts):
            return row
        cells = list(row.cells)
        if row.line == self._header_line:
            for column, name in zip(self._parts, ("date", "month", "day"), strict=True):
                cells[column] = name
        else:
            for column in self._parts:
                cells[column] = re.sub(_PADDING, "", row.at(column))
            cells[self._parts[0]] = " ".join(cells[column] for column in self._parts).strip()
        return Row(row.line, cells)

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        plain = {c: kind for c, kind in (plain or {}).items() if c not in self._parts}
        body = self._grid.body(first_line, width, sorted({*columns, *self._parts}), plain)
        texts = (body.columns[column].cast(pa.string()).fill_null("") for column in self._parts)
        parts = (pc.replace_substring_regex(text, _PADDING, "") for text in texts)
        dates = pc.utf8_trim(pc.binary_join_element_wise(*parts, " "), " ")
        body.columns[self._parts[0]] = pc.if_else(pc.equal(dates, ""), None, dates)
        return body


def with_joined_dates(grid: Grid) -> DatePartsGrid | None:
    """None unless a header names the year, month and day, and the rows have no whole date."""
    for number, row in enumerate(first_rows(grid, _HEADER_ROWS)):
        keys = [key(cell) for cell in row.cells[:50]]
        parts = [c for names in DATE_PART_NAMES for c, name in enumerate(keys) if name in names]
        kinds = sum(not set(names).isdisjoint(keys) for names in DATE_PART_NAMES)
        if len(parts) == kinds == 3 and (below := grid.row(number + 1)):
            has_date = any(is_date(cell.strip()) for cell in below.cells)
            return None if has_date else DatePartsGrid(grid, row.line, parts)
    return None
