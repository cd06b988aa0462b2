"""Parquet files, Arrow files and DataFrames, whose columns come named and typed."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from panelvar._files import size_limits
from panelvar._files.cells.text import Column, show
from panelvar._files.containers.grid import ENCODED_TEXT, Body, Grid, Row, Types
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
        """`content` is a table, or else the path or the bytes of a Parquet file."""
        self._content = content
        if isinstance(content, pa.Table):
            self._length, self._names = len(content), content.column_names
            first = content.slice(0, _SAMPLE_ROWS)
        else:
            file = pyarrow.parquet.ParquetFile(content)
            self._length, self._names = file.metadata.num_rows, file.schema_arrow.names
            self._metadata, first = file.metadata, next(file.iter_batches(_SAMPLE_ROWS), None)
        cells = [[show(c) for c in column.to_pylist()] for column in first.columns] if first else []
        header = ["" if name.startswith("__index_level_") else name for name in self._names]
        rows = [Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True), 1)]
        super().__init__(name, stem, description, [Row(0, header), *rows])

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        size_limits.check_cells(self.name, len(columns), self._length)
        encoded = [column for column, kind in (plain or {}).items() if kind == ENCODED_TEXT]
        lines, read = pd.RangeIndex(1, self._length + 1), partial(self._read, encoded)
        if self._length > size_limits.MAX_ROWS_AT_ONCE and not isinstance(self._content, pa.Table):
            return Body(lines, _OnRequest(columns, read))
        return Body(lines, dict(zip(columns, read(columns), strict=True)))

    def _read(self, encoded: list[int], columns: Sequence[int]) -> list[Column]:
        """Load some columns. Text stays as a dictionary in those that are `encoded`."""
        with reporting_damage(self.name, _DAMAGE, self.description):
            if isinstance(self._content, pa.Table):
                cells = self._content.select(list(columns)).columns
            else:
                names = [self._names[column] for column in columns]
                table = pyarrow.parquet.ParquetFile(
                    self._content,
                    metadata=self._metadata,
                    pre_buffer=False,
                    read_dictionary=[self._names[column] for column in encoded],
                ).read(names)
                cells = [table[name] for name in names]
            return [_plain(one, n in encoded) for n, one in zip(columns, cells, strict=True)]


class _OnRequest(Mapping[int, Column]):
    """Columns that are read when they are asked for, and not kept."""

    def __init__(self, columns: Sequence[int], read: Callable[[list[int]], list[Column]]) -> None:
        self._columns, self._read = columns, read

    def __getitem__(self, column: int) -> Column:
        return self._read([column])[0]

    def __contains__(self, column: object) -> bool:
        return column in self._columns

    def __iter__(self) -> Iterator[int]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def open_columnar(source: Source) -> ColumnarGrid:
    file, description = source.seekable(), source.format.title()
    with reporting_damage(source.name, _DAMAGE, description):
        content = file if source.format == "parquet" else pyarrow.feather.read_table(file)
        return ColumnarGrid(source.name, source.stem, description, content)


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


def _plain(column: Column, may_be_encoded: bool = False) -> Column:
    """Keep numbers and time stamps, and make text of the rest."""
    column.validate(full=True)
    kind = column.type
    if pa.types.is_dictionary(kind):
        if may_be_encoded and kind.value_type in (pa.string(), pa.large_string()):
            return column
        return _plain(column.cast(kind.value_type))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return column
    if pa.types.is_date(kind):
        return column.cast(pa.date32())
    return column.cast(pa.string())
