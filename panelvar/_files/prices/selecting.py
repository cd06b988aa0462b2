"""Read a part of a file: one of its tables, or the rows with a certain cell."""

from collections.abc import Iterable

import numpy as np

from panelvar._errors import some_of
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.numbers import is_number
from panelvar._files.containers.delimited import DelimitedGrid
from panelvar._files.containers.grid import Body, Grid, Row, labels
from panelvar._files.containers.sources import NoTable
from panelvar._files.containers.workbooks import SheetGrid
from panelvar._files.options import ReadOptions, option
from panelvar._files.prices.header import Head
from panelvar._files.vocabulary import fold
from panelvar._types import Bools

_LEADING_CELLS = 12


def numbered_table(grid: Grid, number: int) -> Grid:
    """One of the tables that stand one below another, counted from 1."""
    starts = [1]
    if isinstance(grid, DelimitedGrid | SheetGrid):
        starts = _table_starts(grid.all_rows())
        if number <= len(starts):
            return grid.between(starts[number - 1], starts[number] if starts[number:] else None)
    if number > len(starts):
        raise NoTable(f"{grid.name} has no table {number}, only {len(starts)}")
    return grid


def _table_starts(rows: Iterable[Row]) -> list[int]:
    """A table ends with its last dated row, if a header and more data follow."""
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


def wanted_cells(head: Head, options: ReadOptions) -> dict[int, tuple[str, ...]]:
    """For each column that `keep_where` names, the cells that a row may have there."""
    wanted = options.get("keep_where") or {}
    return {head.named_column(name, "rows to keep"): cells for name, cells in wanted.items()}


def kept_rows(head: Head, body: Body, options: ReadOptions, among: Bools) -> Bools:
    kept = among.copy()
    for column, cells in wanted_cells(head, options).items():
        names, codes = labels(body.columns[column])
        there = [repr(names[code]) for code in np.unique(codes[kept])]
        kept &= np.isin(list(map(fold, names)), list(map(fold, cells)))[codes]
        if not kept.any():
            raise NoTable(
                f"{head.grid.name} has no row with {' or '.join(map(repr, cells))}, which "
                f"{option('keep_where')} asks for; that column has {some_of(there, 12)}"
            )
    return kept
