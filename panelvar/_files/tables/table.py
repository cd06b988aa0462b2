"""A table with named columns, in any format and dialect: a book, events, metadata."""

import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files.cells.dates import NO_DATE, is_date, parse_dates
from panelvar._files.cells.numbers import Context, Numbers, is_missing, is_number, parse_numbers
from panelvar._files.containers.columnar import ColumnarGrid
from panelvar._files.containers.decoding import naming_encodings
from panelvar._files.containers.delimited import DelimitedGrid
from panelvar._files.containers.grid import (
    Column,
    Grid,
    Row,
    clean_text,
    first_rows,
    labels,
    quoted,
)
from panelvar._files.containers.sources import NoTable, Source, find_sources
from panelvar._files.containers.workbooks import sheet_grids
from panelvar._files.options import Dialect, PathLike, option
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES, TOTAL_NAMES, field_key, key
from panelvar._types import Bools, Floats, Ints


class Columns:
    """Cells stay as they were written until a column is asked for as text, numbers or dates."""

    def __init__(
        self, grid: Grid, dialect: Dialect, names: list[str], lines: Ints, columns: list[Column]
    ) -> None:
        self.source, self.names = grid.name, names
        self._grid, self._dialect = grid, dialect
        self._lines, self._columns = lines, columns
        self._sample: list[str] = []

    def __len__(self) -> int:
        return len(self._lines)

    def where(self, row: int) -> str:
        """The file and line of a row, for a message."""
        return self._grid.where(int(self._lines[row]))

    def find(self, *aliases: str) -> int | None:
        """The column of the first alias that there is, whatever its case and punctuation."""
        for simplify in (key, field_key):
            keys = [simplify(name) for name in self.names]
            for alias in filter(None, map(key, aliases)):
                if keys.count(alias) > 1:
                    twice = self.names[keys.index(alias)]
                    raise InputError(f"{self.source} has more than one column like {twice!r}")
                if alias in keys:
                    return keys.index(alias)
        return None

    def require(self, what: str, *aliases: str) -> int:
        column = self.find(*aliases)
        if column is None:
            raise InputError(
                f"{self.source} has no column for {what}: name one {aliases[0]!r}. Its columns are "
                + some_of([quoted(name) for name in self.names], 12)
            )
        return column

    def text(self, column: int) -> NDArray[np.str_]:
        """The cells as names, with "" for an empty one."""
        names, codes = labels(self._columns[column])
        return np.asarray(np.array(names, np.str_)[codes])

    def numbers(self, column: int) -> Floats:
        """The cells as numbers, with NaN for a missing one. 5% is 0.05."""
        parsed = self._parsed(column)
        for marks in (parsed.unreadable, parsed.formula_errors):
            if marks is not None:
                raise self._unreadable(column, int(marks[0].argmax()), "a number")
        values: Floats = parsed.values[0]
        return (
            values if parsed.percent is None else np.where(parsed.percent[0], values / 100, values)
        )

    def has_percent(self, column: int) -> bool:
        return self._parsed(column).percent is not None

    def dates(self, column: int) -> NDArray[np.datetime64]:
        """The cells as dates, with NaT for an empty one."""
        days = parse_dates(self._columns[column], self._dialect, self.where).days
        undated = days == NO_DATE
        if undated.any():
            cells = self.text(column)
            for row in np.flatnonzero(undated):
                if not is_missing(cells[row]) and cells[row] not in self._dialect.get(
                    "missing", ()
                ):
                    raise self._unreadable(column, int(row), "a date")
        dates: NDArray[np.datetime64] = np.where(undated, 0, days).astype("M8[D]").astype("M8[ns]")
        dates[undated] = np.datetime64("NaT")
        return dates

    def _parsed(self, column: int) -> Numbers:
        context = Context(self._dialect, self._sample, self._grid.separator == ";")
        return parse_numbers([self._columns[column]], context, lambda _, row: self.where(row))

    def _unreadable(self, column: int, row: int, what: str) -> InputError:
        cell = quoted(self._columns[column][row].as_py())
        return InputError(f"{self.where(row)}: {cell} under {self.names[column]!r} is not {what}")


class Table(Columns):
    """The one table of a grid, without its title and its footer."""

    def __init__(
        self, grid: Grid, dialect: Dialect, words: frozenset[str], totals: bool = True
    ) -> None:
        super().__init__(grid, dialect, [], np.empty(0, np.int64), [])
        self._may_have_totals = totals
        rows = first_rows(grid)
        if not rows:
            raise NoTable(f"{self.source} is empty")
        place = (
            0 if grid.has_schema or dialect.get("skip_rows") is not None else _header(rows, words)
        )
        header, below = rows[place], rows[place + 1 :]
        self.names = [clean_text(cell) for cell in header.cells]
        while self.names and not self.names[-1]:
            self.names.pop()
        if not self.names:
            raise NoTable(f"{self.source} has no header")
        self._sample = [row.at(column) for row in below[:50] for column in range(len(self.names))]
        self._columns = [pa.chunked_array([], pa.string())] * len(self.names)
        if below:
            self._read(below[0].line, header)

    def _read(self, first_line: int, header: Row) -> None:
        width, named = len(header.cells), len(self.names)
        body = self._grid.body(first_line, width, range(width))
        self._lines, self._columns = body.lines, list(body.columns.values())
        filled = np.array([self._filled(column) for column in range(width)])
        keep = np.asarray(filled.any(axis=0))
        for row in np.flatnonzero(keep)[::-1]:
            if not self._is_footer(int(row), filled[:, row], body.ragged.get(int(row), width)):
                break
            keep[row] = False
        for row in np.flatnonzero(keep)[:1]:
            keep[row] = not _is_units(self._cells(int(row)))
        if self._grid.separator:
            slipped = dict.fromkeys(np.flatnonzero(filled[named:].any(axis=0)).tolist(), -width)
            for place, count in (body.ragged | slipped).items():
                if keep[place] and count < named:
                    raise InputError(
                        f"{self.where(place)} has {abs(count)} fields, and the header {named}; "
                        f"mend the line, or name the {option('separator')}"
                    )
        self._lines = body.lines[keep]
        self._columns = [column.filter(keep) for column in self._columns[:named]]

    def _filled(self, column: int) -> Bools:
        cells = self._columns[column]
        if cells.type != pa.string():
            return np.asarray(cells.is_valid().to_numpy())
        blank = pc.match_substring_regex(cells, r"^[\s`]*$|^\s*:?---+:?\s*$")
        return np.asarray(~blank.fill_null(True).to_numpy())

    def _cells(self, row: int) -> list[str]:
        return [str(column[row].as_py() or "").strip() for column in self._columns]

    def _is_footer(self, row: int, filled: Bools, fields: int) -> bool:
        cells = [cell for cell in self._cells(row) if cell]
        if not cells or self._grid.has_schema:
            return False
        # TOTAL has been a company's name, so a totals row must also lack what other rows have.
        if any(key(cell) in TOTAL_NAMES for cell in cells) and not self._is_dated(row):
            return self._may_have_totals and self._is_total(row)
        is_remark = re.search(r"^[#*©]|: |:$|\w+ \w+ \w+ \w+", cells[0]) and not is_date(cells[0])
        is_short = filled.sum() == 1 or 0 < fields < len(self.names)
        return bool(is_remark and is_short and len(self.names) > 1)

    def _is_dated(self, row: int) -> bool:
        """A spreadsheet's serial number is known as a date only by its header."""
        cells = self._cells(row)
        return any(map(is_date, cells)) or any(
            is_number(cell) and field_key(name) in DATE_NAMES
            for name, cell in zip(self.names, cells, strict=False)
        )

    def _is_total(self, row: int) -> bool:
        """Whether a row named as a total lacks a cell of the row above, or does hold a sum."""
        if row == 0:
            return False
        if any(a and not b for a, b in zip(self._cells(row - 1), self._cells(row), strict=True)):
            return True
        for column in range(len(self.names)):
            if is_number(self._cells(row)[column]):
                values = np.nan_to_num(self._parsed(column).values[0])
                if np.isclose(values[:row].sum(), values[row], rtol=1e-3, atol=1e-9):
                    return True
        return False


def read_table(
    path: PathLike,
    dialect: Dialect | None = None,
    *,
    expect: Iterable[str] = (),
    totals: bool = True,
) -> Table:
    """Read one table. `expect` gives names of columns, to tell the header from a title.

    Without `totals`, a last row that is named as a total is a row like any other.
    """
    dialect = dialect or Dialect()
    words = frozenset([*map(key, expect), *DATE_NAMES, *ASSET_NAMES])
    tables: list[Table] = []
    with naming_encodings() as guesses:
        for source in find_sources(path, []):
            grids = open_grids(source, dialect, guesses)
            tables += [Table(grid, dialect, words, totals) for grid in grids if grid.row(0)]
    likely = [table for table in tables if words & set(map(field_key, table.names))] or tables
    if not likely:
        raise NoTable(f"{path} is empty")
    if len(likely) > 1:
        raise InputError(
            f"{path} holds several tables: {some_of([table.source for table in likely])}. "
            f"Name one file, or its sheet with {option('sheet')}"
        )
    return likely[0]


def table_of(frame: pd.DataFrame, name: str, *, totals: bool = True) -> Table:
    """A DataFrame, read by the same rules as a file. A named index counts as a column."""
    content = frame.to_csv(index=any(frame.index.names)).encode()
    dialect = Dialect(separator=",", decimal=".", encoding="utf-8", skip_rows=0)
    source = Source(name, name, lambda: io.BytesIO(content), len(content))
    return Table(open_grids(source, dialect, {})[0], dialect, frozenset(), totals)


def _header(rows: list[Row], words: frozenset[str]) -> int:
    """Among the rows above the data, the one with the most known names and then the most cells."""
    counts = [sum(bool(cell.strip()) for cell in row.cells) for row in rows]
    usual = np.median(counts[-20:])

    def merit(place: int) -> tuple[Any, ...]:
        cells = [cell.strip() for cell in rows[place].cells]
        known = sum(field_key(cell) in words for cell in cells)
        is_full = counts[place] >= usual
        return is_full and known > 0, min(known, 2), is_full, not any(map(is_date, cells)), -place

    return max(range(min(len(rows), 50)), key=merit)


def _is_units(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[(\[].*[)\]]|", cell) and not is_number(cell) for cell in cells)


def open_grids(source: Source, dialect: Dialect, guesses: dict[str, str]) -> Sequence[Grid]:
    """One grid, or one for each sheet of a workbook."""
    if source.format == "workbook":
        return [resplit(sheet, dialect) for sheet in sheet_grids(source, dialect)]
    if source.format in ("parquet", "arrow"):
        return [ColumnarGrid(source)]
    if source.format == "text":
        return [resplit(DelimitedGrid(source, dialect, guesses), dialect)]
    raise InputError(f"{source.name} holds arrays; a table is needed: CSV, Excel or Parquet")


def resplit(grid: Grid, dialect: Dialect) -> Grid:
    """Undo what a spreadsheet of another country does to a CSV file: each line in one cell."""
    rows = first_rows(grid, 3)
    if len(rows) < 2 or any(any(row.cells[1:]) for row in rows) or dialect.get("separator"):
        return grid
    rows = first_rows(grid, 30)
    if any(any(row.cells[1:]) for row in rows) or not any(s in rows[-1].cells[0] for s in ",;\t"):
        return grid
    body = grid.body(rows[0].line, len(rows[0].cells), [0])
    if body.ragged:
        return grid
    lines = [""] * int(body.lines[-1])
    for line, cell in zip(body.lines, body.columns[0].to_pylist(), strict=True):
        lines[line - 1] = str(cell or "")
    return DelimitedGrid.of_lines(grid, "\n".join(lines).encode(), {})
