"""Find a table among whatever else a file holds: titles, units, headings and small print.

A `Page` is all of a grid's cells, and `table_under` cuts a `Table` from it. A book may have its
header several times, once for each section; events, limits and the like have it once.

Prices are not cut from a page. Their header is any list of tickers, so they are found by their
dates instead, from the first rows alone. And a page holds every cell as text and tests it twice,
which alone takes several times as long as parsing the chosen columns straight to numbers.
`check_widths` serves both.
"""

import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._files import size_limits
from panelvar._files.cells.dates import (
    NO_DATE,
    Dates,
    as_datetimes,
    is_date,
    parse_dates,
    timing_columns,
    timing_of,
)
from panelvar._files.cells.numbers import (
    DecimalHints,
    Numbers,
    are_numbers,
    is_continental,
    is_missing,
    is_number,
    money_signs,
    parse_numbers,
)
from panelvar._files.cells.text import (
    Column,
    Text,
    clean_text,
    in_batches,
    in_quotes,
    labels,
    matching,
    show,
)
from panelvar._files.containers.delimited import DelimitedGrid
from panelvar._files.containers.grid import NO_NAME, Body, Grid, Row
from panelvar._files.containers.sources import NoTable
from panelvar._files.containers.workbooks import SheetGrid
from panelvar._files.options import Dialect, option
from panelvar._files.vocabulary import field_key, key
from panelvar._types import Bools, Floats, Ints

SCHEMA = -1
"""The row number of a header that its format keeps apart from the rows, as Parquet does."""

_FILLED = r"[^\s\pZ`:=_-]"
_REMARK = re.compile(r"^[#*©]|: |:$|\w+,? \w+,? \w+,? \w+")
_SAMPLE_ROWS, _TITLE_ROWS, _LEADING_CELLS = 200, 30, 12


class Page:
    """The cells of a file or a sheet, and which of them are filled, or numbers.

    Attributes:
        columns: The cells, from the first of the rows `top` on, as wide as the widest of those.
        lines: Each row's line in the file.
        widths: Each row's number of fields.
        filled: Over (column, row).
        rows: The rows that are not empty.
    """

    def __init__(self, grid: Grid, dialect: Dialect, top: Sequence[Row]) -> None:
        self.grid, self.dialect = grid, dialect
        width = max(len(row.cells) for row in top)
        self.body = grid.body(top[0].line, width, range(width))
        self.columns, self.lines = list(self.body.columns.values()), np.asarray(self.body.lines)
        self._schema = top[0].cells if grid.has_schema else []
        self.widths = np.full(len(self.lines), width)
        self.widths[list(self.body.ragged)] = list(self.body.ragged.values())
        self.filled = _of_each(self.columns, lambda cells: matching(cells, _FILLED))
        self.rows = np.flatnonzero(self.filled.any(axis=0))

    @cached_property
    def numeric(self) -> Bools:
        """Which cells look like numbers, over (column, row)."""
        return _of_each(self.columns, are_numbers)

    def cells(self, row: int) -> list[str]:
        cells = self._schema if row == SCHEMA else [show(c[row].as_py()) for c in self.columns]
        return ["" if NO_NAME.fullmatch(cell) else cell for cell in map(clean_text, cells)]

    def names(self, row: int) -> list[str]:
        """Return a row's cells as a header, without the empty ones at its end."""
        names = self.cells(row)
        while names and not names[-1] and row != SCHEMA:
            names.pop()
        return names

    def text(self, row: int) -> str:
        return " ".join(filter(None, self.cells(row)))

    def rows_without_numbers(self) -> list[int]:
        """Return the rows that may be headers."""
        if self.grid.has_schema:
            return [SCHEMA]
        rows = self.rows[~self.numeric[:, self.rows].any(axis=0)]
        size_limits.check_strays(self.grid.name, len(rows))
        return [int(row) for row in rows if self.filled[:, row].sum() > 1 or row == self.rows[0]]

    def between(self, above: int, below: int) -> Ints:
        """Return the rows between two others that are not empty."""
        return self.rows[self.rows.searchsorted(above + 1) : self.rows.searchsorted(below)]


def _of_each(columns: list[Column], test: Callable[[Column], Bools]) -> Bools:
    """Test the cells of text, over (column, row). A typed cell passes if it is there at all."""
    passed = np.array([column.is_valid().to_numpy() for column in columns])
    textual = [number for number, column in enumerate(columns) if column.type == pa.string()]
    # A pattern is compiled anew for each array, so the columns are tested as one.
    chunks = [chunk for number in textual for chunk in columns[number].chunks]
    cells = pa.chunked_array(in_batches(pa.chunked_array(chunks, pa.string())))
    passed[textual] = test(cells).reshape(len(textual), passed.shape[1])
    return passed


class Table:
    """The rows under one header. Cells stay as written until a column is asked for.

    Attributes:
        source: The file or sheet, for messages.
        names: The header's cells.
        units: The cells of a row of units below the header, if there is one.
        rows: The table's rows on its `page`.
        headings: For each row, the nearest line of prose above it, or "".
        small_print: The prose above the header and below the last row.
    """

    def __init__(self, page: Page, names: list[str], rows: Ints) -> None:
        self.page, self.source, self.names, self.rows = page, page.grid.name, names, rows
        self.units: list[str] = []
        self.headings: Text = np.full(len(rows), "")
        self.small_print = ""
        self._columns = [column.take(rows) for column in page.columns]

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def lines(self) -> Ints:
        return self.page.lines[self.rows]

    def where(self, row: int) -> str:
        """Return the file and line of a row, for a message."""
        return self.page.grid.where(int(self.page.lines[self.rows[row]]))

    def refuse(self, rows: Bools, problem: str) -> None:
        """Refuse the first of some rows, if there are any, by its line."""
        if rows.any():
            raise InputError(f"{self.where(int(rows.argmax()))}: {problem}")

    def keep(self, rows: Bools) -> None:
        self.rows, self.headings = self.rows[rows], self.headings[rows]
        self._columns = [column.filter(rows) for column in self._columns]

    def find(self, *aliases: str) -> int | None:
        """Return the column of the first alias that there is, whatever its case and punctuation."""
        for simplify in (key, field_key):
            keys = [simplify(name) for name in self.names]
            for alias in filter(None, map(key, aliases)):
                found = [column for column, name in enumerate(keys) if name == alias]
                # `Return %` is another column than `Return`.
                found = [column for column in found if "%" not in self.names[column]] or found
                if len(found) > 1:
                    twice = self.names[found[0]]
                    raise InputError(f"{self.source} has more than one column like {twice!r}")
                if found:
                    return found[0]
        return None

    def require(self, what: str, *aliases: str) -> int:
        """As `find`, but refuse a table that has no column for `what`."""
        column = self.find(*aliases)
        if column is None:
            raise InputError(
                f"{self.source} has no column for {what}: name one {aliases[0]!r}. Its columns are "
                + some_of([in_quotes(name) for name in self.names], 12)
            )
        return column

    def text(self, column: int) -> Text:
        """Return the cells as names, with "" for an empty one."""
        names, codes = labels(self._columns[column])
        return np.asarray(np.array(names, np.str_)[codes])

    def numbers(self, column: int) -> Floats:
        """Return the cells as numbers, with NaN for a missing one. 5% is 0.05."""
        return np.asarray(self.parse([column]).values[0])

    def parse(self, columns: list[int]) -> Numbers:
        """Read some columns as `numbers` does, all with one decimal sign."""
        page = self.page
        first = page.cells(int(self.rows[0])) if len(self) else []
        hints = DecimalHints(
            page.dialect, self._sample(), is_continental(page.grid.separator, first)
        )
        parsed = parse_numbers(
            [self._columns[c] for c in columns], hints, lambda _, r: self.where(r)
        )
        for faults in (parsed.unreadable, parsed.formula_errors):
            if faults is not None:
                column, row = np.argwhere(faults)[0]
                raise self._unreadable(columns[column], int(row), "a number")
        if parsed.percent is not None:
            parsed.values[parsed.percent] /= 100
        return parsed

    def days(self, column: int) -> Floats:
        """Return the cells as days since 1970, with NaN for an empty one."""
        days = self._parse_dates(column, None, None).days
        return np.where(days == NO_DATE, np.nan, days)

    def moments(self, column: int, clocks: int | None = None) -> Dates:
        """Return the table's main column of dates, joined to any times and zones beside it.

        `clocks` is the column of times of day, if its header may not tell.
        """
        others = {other: name for other, name in enumerate(self.names) if other != column}
        named, zones = timing_columns(others, lambda other: labels(self._columns[other])[0])
        return self._parse_dates(column, named if clocks is None else clocks, zones)

    def dates(self, column: int) -> NDArray[np.datetime64]:
        """Return the dates of `moments`, and refuse a row that has none."""
        days = self.moments(column).days
        self.refuse(days == NO_DATE, "the date is missing")
        return as_datetimes(days)

    def _parse_dates(self, column: int, clocks: int | None, zones: int | None) -> Dates:
        timing = timing_of(self._columns, self.names.__getitem__, column, clocks, zones)
        dates = parse_dates(self._columns[column], self.page.dialect, self.where, timing)
        if (undated := dates.days == NO_DATE).any():
            cells, markers = self.text(column), self.page.dialect.get("missing", ())
            for row in np.flatnonzero(undated):
                if not is_missing(cells[row]) and cells[row] not in markers:
                    raise self._unreadable(column, int(row), "a date")
        return dates

    def money_signs(self, column: int) -> Text:
        """Return what stands beside each number: $, EUR or nothing."""
        signs = money_signs(self._columns[column])
        return np.where(self.page.numeric[column, self.rows], signs, "")

    def has_percent(self, column: int) -> bool:
        return self.parse([column]).percent is not None

    def is_typed(self, column: int) -> bool:
        """Whether a column came as numbers or dates, and not as text."""
        return bool(self._columns[column].type != pa.string())

    def has_numbers(self, column: int) -> bool:
        return bool(self.page.numeric[column, self.rows].any())

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        numbers = self.page.numeric[column, self.rows].sum()
        return bool(2 * numbers > self.page.filled[column, self.rows].sum())

    def check_widths(self, may_be_short: Bools | None = None) -> None:
        """Refuse a row whose cells may have slipped into other columns, or been cut off."""
        page, named = self.page, len(self.names)
        is_data = np.zeros(len(page.lines), bool)
        is_data[self.rows] = True
        overfull = np.flatnonzero(page.filled[named:].any(axis=0)).tolist()
        slipped = {row: int(page.widths[row]) for row in overfull}
        excused = () if may_be_short is None else set(self.rows[may_be_short].tolist())
        check_widths(page.grid, page.body, is_data, named, slipped, excused)

    def _sample(self) -> Iterator[str]:
        for row in self.rows[:_SAMPLE_ROWS].tolist():
            for cell in self.page.cells(row):
                yield re.sub(r"^[$€£¥(+ -]+|[$€£¥)% ]+$", "", cell)

    def _unreadable(self, column: int, row: int, what: str) -> InputError:
        cell = in_quotes(self._columns[column][row].as_py())
        return InputError(f"{self.where(row)}: {cell} under {self.names[column]!r} is not {what}")


def table_under(
    page: Page, sections: Mapping[int, int], is_prose: Callable[[Ints], Bools], has_data: Bools
) -> Table:
    """Cut a table from a page.

    Args:
        page: The page. If it has a schema, each of its rows is a row of the table.
        sections: The row of each repetition of the header, and the row before which its part ends.
        is_prose: Says which of a section's rows are prose. Prose above a row with data is a
            heading, and any other is small print.
        has_data: For each of the page's rows, whether it surely holds data.
    """
    first = next(iter(sections))
    if page.grid.has_schema:
        return Table(page, page.names(first), page.rows)
    small_print = [page.text(int(row)) for row in page.between(-1, first)[-_TITLE_ROWS:]]
    kept, headings, units = [], [], []
    for header, end in sections.items():
        rows = page.between(header, end)
        if len(rows) and are_units(page.cells(int(rows[0]))):
            units, rows = page.cells(int(rows[0])), rows[1:]
        heading = np.full(len(rows), title_above(page, header), object)
        prose, last_data = is_prose(rows), rows[has_data[rows]].max(initial=-1)
        for index in np.flatnonzero(prose):
            text = page.text(int(rows[index]))
            if rows[index] < last_data:
                heading[index:] = text[:80]
            else:
                small_print.append(text)
        kept.append(rows[~prose])
        headings.append(heading[~prose])
    table = Table(page, page.names(first), np.concatenate(kept))
    table.units, table.small_print = units, "\n".join(small_print)
    table.headings = np.concatenate(headings).astype(str)
    return table


def single_table(page: Page, header: int, is_footer: Callable[[int], bool]) -> Table:
    """Cut the one table under a header, down to the last row that is no part of a footer."""
    end = len(page.lines)
    for row in reversed(page.between(header, end).tolist()):
        if not is_footer(row):
            break
        end = row
    has_data = np.arange(len(page.lines)) < end
    return table_under(page, {header: len(page.lines)}, lambda rows: rows >= end, has_data)


def title_above(page: Page, header: int) -> str:
    """Return the cell that stands alone just above a header, or ""."""
    above = page.between(-1, header)[-1:]
    is_title = len(above) and page.filled[:, above].sum() == 1
    return page.text(int(above[0])) if is_title else ""


def is_remark(cell: str) -> bool:
    """Whether a cell is marked as a note, labels something, or is a sentence."""
    return _REMARK.search(cell) is not None and not is_date(cell)


def are_units(cells: list[str]) -> bool:
    """Whether a row has nothing but cells such as (USD), $000 and %."""

    def is_unit(cell: str) -> bool:
        is_bracketed = re.fullmatch(r"[(\[].*[)\]]|", cell) and not is_number(cell)
        return bool(is_bracketed or re.fullmatch(r"\(?[$€£']?000s?\)?|%", cell))

    return all(map(is_unit, cells))


def numbered_table(grid: Grid, number: int) -> Grid:
    """Return one of the dated tables that stand one below another, counted from 1."""
    starts = [1]
    if isinstance(grid, DelimitedGrid | SheetGrid):
        starts = _table_starts(grid.all_rows())
        if number <= len(starts):
            return grid.between(starts[number - 1], starts[number] if starts[number:] else None)
    if number > len(starts):
        raise NoTable(f"{grid.name} has no table {number}, only {len(starts)}")
    return grid


def _table_starts(rows: Iterable[Row]) -> list[int]:
    """Return the first line of each table.

    A table ends with its last dated row, if a header and more data follow.
    """
    starts, end, has_data, has_header = [1], 0, False, False
    for row in rows:
        cells = [row.at(column) for column in range(_LEADING_CELLS)]
        if not (cells[0].isdecimal() or any(map(is_date, cells))):
            has_header |= has_data and any(cells[1:])
        elif any(is_number(cell) and not is_date(cell) for cell in cells):
            starts += [end + 1] if has_header else []
            end, has_data, has_header = row.line, True, False
        elif not has_header:
            end = row.line
    return starts


def check_widths(
    grid: Grid,
    body: Body,
    is_data: Bools,
    named: int,
    slipped: Mapping[int, int],
    may_be_short: Container[int],
) -> None:
    """Refuse a line of data that has more or fewer fields than the header names.

    Args:
        grid: Nothing is refused unless its cells are told apart by a separator.
        body: Its rows, which the other arguments count.
        is_data: The rows to check.
        named: The number of columns, up to the last that has a name.
        slipped: Rows with a value beyond those columns, and the number of fields of each.
        may_be_short: The rows that may lack fields.
    """
    if not grid.separator:
        return
    too_long = {row: body.ragged[row] for row in body.overfull} | dict(slipped)
    too_short = {
        row: count
        for row, count in body.ragged.items()
        if count < named and row not in may_be_short
    }
    row = min((row for row in (*too_long, *too_short) if is_data[row]), default=None)
    if row is None:
        return
    where = grid.where(int(body.lines[row]))
    if row in too_long:
        raise InputError(
            f"{where} has {too_long[row]} fields, and the header names {named}. A name may be "
            "missing, or a number or name with the separator in it may need quotes"
        )
    fields = "1 field" if too_short[row] == 1 else f"{too_short[row]} fields"
    cause = f"mend the line, or name the {option('separator')}"
    if not is_data[row + 1 :].any():
        cause = "the file ends inside it, so a download or copy was probably interrupted"
    raise InputError(f"{where} is cut short: it has {fields} of {named}; {cause}")
