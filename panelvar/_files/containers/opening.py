"""Open a source as grids, whatever its format."""

from collections.abc import Sequence

from panelvar._errors import InputError
from panelvar._files.containers.columnar import open_columnar
from panelvar._files.containers.delimited import DelimitedGrid
from panelvar._files.containers.grid import Grid
from panelvar._files.containers.sources import Source
from panelvar._files.containers.workbooks import sheet_grids
from panelvar._files.options import Dialect


def open_grids(source: Source, dialect: Dialect) -> Sequence[Grid]:
    """Return a source's one grid, or one for each sheet of a workbook."""
    if source.format == "workbook":
        return [resplit(sheet, dialect) for sheet in sheet_grids(source, dialect)]
    if source.format in ("parquet", "arrow"):
        return [open_columnar(source)]
    if source.format == "text":
        return [resplit(DelimitedGrid(source, dialect), dialect)]
    raise InputError(f"{source.name} holds arrays; a table is needed: CSV, Excel or Parquet")


def resplit(grid: Grid, dialect: Dialect) -> Grid:
    """Undo what a spreadsheet of another country does to a CSV file: each line in one cell."""
    rows = grid.first_rows(3)
    if len(rows) < 2 or any(any(row.cells[1:]) for row in rows) or dialect.get("separator"):
        return grid
    rows = grid.first_rows(30)
    if any(any(row.cells[1:]) for row in rows) or not any(s in rows[-1].cells[0] for s in ",;\t"):
        return grid
    body = grid.body(rows[0].line, len(rows[0].cells), [0])
    if body.ragged:
        return grid
    lines = [""] * int(body.lines[-1])
    for line, cell in zip(body.lines, body.columns[0].to_pylist(), strict=True):
        lines[line - 1] = str(cell or "")
    return DelimitedGrid.of_lines(grid, "\n".join(lines).encode(), {})
