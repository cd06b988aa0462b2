"""Parquet and Arrow files, whose columns come named and typed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from panelvar._errors import InputError
from panelvar._files import limits
from panelvar._files.containers.grid import Body, Column, Row, Types, show
from panelvar._files.containers.sources import Source

_SAMPLE_ROWS = 30


class ColumnarGrid:
    separator: str | None = None
    has_schema = True

    def __init__(self, source: Source) -> None:
        self.name, self.stem, self.description = source.name, source.stem, source.format.title()
        content = source.seekable()
        with self._reporting_damage():
            if source.format == "parquet":
                self._file = pyarrow.parquet.ParquetFile(content)
                self._table = None
                self._length, self._names = (
                    self._file.metadata.num_rows,
                    self._file.schema_arrow.names,
                )
                first = next(self._file.iter_batches(_SAMPLE_ROWS), None)
            else:
                self._table = pyarrow.feather.read_table(content)
                self._length, self._names = len(self._table), self._table.column_names
                first = self._table.slice(0, _SAMPLE_ROWS)
            cells = (
                [[show(c) for c in column.to_pylist()] for column in first.columns] if first else []
            )
        header = ["" if name.startswith("__index_level_") else name for name in self._names]
        self._rows = [Row(0, header)]
        self._rows += [Row(line, list(row)) for line, row in enumerate(zip(*cells, strict=True), 1)]

    def where(self, line: int) -> str:
        return f"{self.name}, row {line}"

    def row(self, number: int) -> Row | None:
        return self._rows[number] if number < len(self._rows) else None

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        limits.check_cells(self.name, len(columns), self._length)
        names = [self._names[column] for column in columns]
        with self._reporting_damage():
            table = self._file.read(names) if self._table is None else self._table
            arrays = {c: _plain(table[name]) for c, name in zip(columns, names, strict=True)}
        return Body(np.arange(1, len(table) + 1), arrays)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError, OverflowError) as error:
            raise InputError(
                f"{self.name} cannot be read as {self.description}; it may be damaged or cut "
                f"short: {error}"
            ) from None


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
