"""Parquet files, Arrow files and DataFrames, whose columns come named and typed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from panelvar._files import size_limits
from panelvar._files.cells.text import Column, show
from panelvar._files.containers.grid import Body, Grid, Row, Types
from panelvar._files.containers.sources import Source, reporting_damage
from panelvar._files.options import Dialect

FRAME_DIALECT: Dialect = {"decimal": "."}
"""How the cells of `frame_grid` are written."""

_SAMPLE_ROWS = 30
_DAMAGE = (pa.ArrowException, OSError, ValueError, KeyError, OverflowError)


class ColumnarGrid(Grid):
    """A grid over an Arrow table, or over a Parquet file, which is read by column on request."""

    has_schema = True

    def __init__(self, name: str, stem: str, description: str, content: Any) -> None:
        self._content = content
        if isinstance(content, pa.Table):
            self._length, self._names = len(content), content.column_names
            first = content.slice(0, _SAMPLE_ROWS)
        else:
            self._length, self._names = content.metadata.num_rows, content.schema_arrow.names
            first = next(content.iter_batches(_SAMPLE_ROWS), None)
        cells = [[show(c) for c in column.to_pylist()] for column in first.columns] if first else []
        header = ["" if name.startswith("__index_level_") else name for name in self._names]
        rows = [Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True), 1)]
        super().__init__(name, stem, description, [Row(0, header), *rows])

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        size_limits.check_cells(self.name, len(columns), self._length)
        with reporting_damage(self.name, _DAMAGE, self.description):
            if isinstance(self._content, pa.Table):
                cells = self._content.select(list(columns)).columns
            else:
                names = [self._names[column] for column in columns]
                table = self._content.read(names)
                cells = [table[name] for name in names]
            arrays = dict(zip(columns, map(_plain, cells), strict=True))
        return Body(np.arange(1, self._length + 1), arrays)


def open_columnar(source: Source) -> ColumnarGrid:
    file, description = source.seekable(), source.format.title()
    read = pyarrow.parquet.ParquetFile if source.format == "parquet" else pyarrow.feather.read_table
    with reporting_damage(source.name, _DAMAGE, description):
        return ColumnarGrid(source.name, source.stem, description, read(file))


def frame_grid(frame: pd.DataFrame, name: str) -> ColumnarGrid:
    """Make a grid of a DataFrame. An index counts as a column if it has a name."""
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    columns = [_arrow_cells(cells) for _, cells in frame.items()]
    table = pa.table(columns, names=[str(header) for header in frame.columns])
    return ColumnarGrid(name, name, "DataFrame", table)


def _arrow_cells(cells: pd.Series) -> Any:
    """Keep whole numbers and doubles, and make text of the rest, which may be anything."""
    if cells.dtype.kind in "iu" or cells.dtype == np.float64:
        return pa.array(cells, from_pandas=True)
    text = cells.astype(str).to_numpy(object)
    return pa.array(text, pa.string(), mask=cells.isna().to_numpy() | (text == ""))


def _plain(column: Column) -> Column:
    """Keep numbers and time stamps, and make text of the rest."""
    column.validate(full=True)
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(column.cast(kind.value_type))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return column
    if pa.types.is_date(kind):
        return column.cast(pa.date32())
    return column.cast(pa.string())
