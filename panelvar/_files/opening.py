"""Open a source as grids, whatever its format."""

from collections.abc import Sequence

from panelvar._errors import InputError
from panelvar._files.columnar import ColumnarGrid
from panelvar._files.delimited import DelimitedGrid
from panelvar._files.grid import Grid
from panelvar._files.options import Dialect
from panelvar._files.sources import Source
from panelvar._files.workbooks import sheet_grids


def open_grids(source: Source, dialect: Dialect) -> Sequence[Grid]:
    """One grid, or one for each sheet of a workbook."""
    if source.format == "workbook":
        return sheet_grids(source, dialect)
    if source.format in ("parquet", "arrow"):
        return [ColumnarGrid(source)]
    if source.format == "text":
        return [DelimitedGrid(source, dialect)]
    raise InputError(f"{source.name} holds arrays; a table is needed: CSV, Excel or Parquet")
