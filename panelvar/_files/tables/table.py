"""Read the one table of a file, or a DataFrame, whose columns are known by their names."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from panelvar._errors import InputError, some_of
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.numbers import is_number
from panelvar._files.containers.columnar import FRAME_DIALECT, frame_grid
from panelvar._files.containers.grid import Grid, Row
from panelvar._files.containers.opening import open_grids
from panelvar._files.containers.sources import NoTable, Sources
from panelvar._files.finder import SCHEMA, Page, Table, is_remark, single_table
from panelvar._files.options import Dialect, PathLike, option
from panelvar._files.totals import is_total_word
from panelvar._files.vocabulary import ASSET_NAMES, DATE_NAMES, field_key, is_like_ticker, key

_HEADER_ROWS = 50


def read_table(
    source: PathLike | pd.DataFrame,
    dialect: Dialect | None = None,
    *,
    what: str = "the table",
    expect: Iterable[str] = (),
    has_totals: bool = True,
) -> Table:
    """Read a table without its title and its footer. A DataFrame keeps every row.

    Args:
        source: A file, or a DataFrame, whose index counts as a column if it has a name.
        dialect: How the file is written, and the market's zone.
        what: What to call a DataFrame in a message.
        expect: Names of columns, to tell the header from a title.
        has_totals: If False, a last row that is named as a total is a row like any other.
    """
    words = frozenset([*map(key, expect), *DATE_NAMES, *ASSET_NAMES])
    dialect = dialect or {}
    if isinstance(source, pd.DataFrame):
        return _table_in(frame_grid(source, what), dialect | FRAME_DIALECT, words, has_totals)
    tables: list[Table] = []
    with Sources(source) as files:
        for file in files:
            grids = open_grids(file, dialect)
            tables += [_table_in(grid, dialect, words, has_totals) for grid in grids if grid.row(0)]
    likely = [table for table in tables if words & set(map(field_key, table.names))] or tables
    if not likely:
        raise NoTable(f"{source} is empty")
    if len(likely) > 1:
        raise InputError(
            f"{source} holds several tables: {some_of([table.source for table in likely])}. "
            f"Name one file, or its sheet with {option('sheet')}"
        )
    return likely[0]


def _table_in(grid: Grid, dialect: Dialect, words: frozenset[str], has_totals: bool) -> Table:
    top = grid.first_rows()
    is_known = grid.has_schema or dialect.get("skip_rows") is not None
    header_row = top[0] if is_known else _likeliest_header(top, words)
    if not any(map(header_row.at, range(len(header_row.cells)))):
        raise NoTable(f"{grid.name} has no header")
    page = Page(grid, dialect, [header_row])
    header = SCHEMA if grid.has_schema else 0
    table = single_table(page, header, lambda row: _is_footer(page, row, has_totals))
    table.check_widths()
    return table


def _likeliest_header(rows: list[Row], words: frozenset[str]) -> Row:
    """Return the one of the first rows with the most known names, and then the most cells."""
    counts = [sum(bool(cell.strip()) for cell in row.cells) for row in rows]
    usual = np.median(counts[-20:])

    def merit(index: int) -> tuple[Any, ...]:
        cells = [cell.strip() for cell in rows[index].cells]
        known = sum(field_key(cell) in words for cell in cells)
        is_full = counts[index] >= usual
        return is_full and known > 0, min(known, 2), is_full, not any(map(is_date, cells)), -index

    return rows[max(range(min(len(rows), _HEADER_ROWS)), key=merit)]


def _is_footer(page: Page, row: int, has_totals: bool) -> bool:
    """Whether a row at the end of a page, whose row 0 is its header, is a remark or a total."""
    names, cells = page.names(0), page.cells(row)
    is_short = page.filled[:, row].sum() == 1 or page.widths[row] < len(names)
    if is_short and len(names) > 1 and is_remark(next(filter(None, cells), "")):
        return True
    above = page.between(0, row)
    return has_totals and len(above) > 0 and _is_total(names, page.cells(int(above[-1])), cells)


def _is_total(names: list[str], above: list[str], cells: list[str]) -> bool:
    """Whether a row is a total that lacks the date, or another cell, of the row above it.

    One that lacks nothing may stay, since no asset has its name.
    """
    word = next((column for column, cell in enumerate(cells) if is_total_word(cell)), None)
    if word is None or _is_dated(names, cells):
        return False
    stands_for_date = is_date(above[word]) or is_number(above[word])
    lacks_cell = any(other and not cell for other, cell in zip(above, cells, strict=True))
    if any(cells[:word]) and not _is_dated(names, above):
        return False  # a ticker comes first, and this is the company's name
    return stands_for_date or (lacks_cell and not is_like_ticker(cells[word]))


def _is_dated(names: list[str], cells: list[str]) -> bool:
    """Whether a row has a date. A spreadsheet's serial number is known as one by its header."""
    return any(map(is_date, cells)) or any(
        is_number(cell) and field_key(name) in DATE_NAMES
        for name, cell in zip(names, cells, strict=False)
    )
