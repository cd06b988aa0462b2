"""Excel and OpenDocument workbooks, one grid to a sheet."""

import copy
import datetime
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import python_calamine

from panelvar._errors import InputError, some_of
from panelvar._files import limits
from panelvar._files.containers.error_cells import ErrorCell, column_number, error_cells
from panelvar._files.containers.grid import (
    HEAD_ROWS,
    Body,
    Row,
    Types,
    has_content,
    show,
    text_column,
)
from panelvar._files.containers.sources import Source, reporting_damage
from panelvar._files.options import Dialect

_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


class SheetGrid:
    separator: str | None = None
    has_schema = False

    def __init__(self, source: Source, sheet: str, rows: list[Row]) -> None:
        self.name, self.stem, self.sheet = f"{source.name}, sheet {sheet!r}", source.stem, sheet
        self.description = f"sheet {sheet!r}"
        self._rows = rows

    def where(self, line: int) -> str:
        return f"{self.name}, row {line}"

    def row(self, number: int) -> Row | None:
        return self._rows[number] if number < min(len(self._rows), HEAD_ROWS) else None

    def all_rows(self) -> Iterator[Row]:
        return iter(self._rows)

    def between(self, first_line: int, end: int | None) -> "SheetGrid":
        """The rows before `end` as a grid of their own."""
        part = copy.copy(self)
        part._rows = [r for r in self._rows if first_line <= r.line and (not end or r.line < end)]
        return part

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        rows = [row for row in self._rows if row.line >= first_line]
        arrays = {c: text_column([row.at(c) for row in rows]) for c in columns}
        return Body(np.array([row.line for row in rows], np.int64), arrays)


def sheet_grids(source: Source, dialect: Dialect) -> list[SheetGrid]:
    """The sheet that was asked for, or else every visible one."""
    content = source.seekable()
    # A panic in the Rust reader is no Exception.
    with reporting_damage(source.name, (BaseException,), "a workbook"):
        _refuse_vast_sheets(source.name, content)
        with content.open("rb") if isinstance(content, Path) else copy.copy(content) as stream:
            stream.seek(0)
            book = python_calamine.CalamineWorkbook.from_filelike(stream)
        wanted = dialect.get("sheet")
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == python_calamine.SheetTypeEnum.WorkSheet
            and (wanted is not None or sheet.visible == sheet.visible.Visible)
        ]
        if wanted is not None:
            names = [_named_sheet(source.name, names, wanted)]
        grids = []
        for name in names:
            errors = error_cells(content, book.sheet_names, name)
            rows = _rows(book.get_sheet_by_name(name), errors, dialect.get("skip_rows") or 0)
            grids.append(SheetGrid(source, name, rows))
        return grids


def _named_sheet(source: str, names: list[str], wanted: str) -> str:
    for name in sorted(names, key=lambda name: name != wanted):
        if name.casefold() == wanted.casefold():
            return name
    raise InputError(f"{source} has no sheet {wanted!r}, only {some_of(names, 10)}")


def _rows(sheet: Any, errors: Iterable[ErrorCell], skipped: int) -> list[Row]:
    cells = sheet.to_python(skip_empty_area=False)
    for top, left, error in errors:
        if top < len(cells) and left < len(cells[top]) and not cells[top][left]:
            cells[top][left] = error
    # A date or a name merged down over several rows belongs to each of them.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right and top < len(cells) and left < len(cells[top]):
            for below in cells[top + 1 : bottom + 1]:
                below[left] = cells[top][left]
    rows = (Row(line, [_text(cell) for cell in row]) for line, row in enumerate(cells, 1))
    return [row for row in rows if row.line > skipped and has_content(row.cells)]


def _text(cell: object) -> str:
    if isinstance(cell, float) and not cell.is_integer():
        # With an exponent a number means the same whatever decimal sign the text cells use.
        digits = repr(cell)
        return digits if "e" in digits or "n" in digits else digits + "e0"
    return cell.isoformat() if isinstance(cell, datetime.date) else show(cell)


def _refuse_vast_sheets(name: str, content: Path | io.BytesIO) -> None:
    """A sheet is loaded as a rectangle, so one stray cell in a far corner can fill the memory."""
    if not zipfile.is_zipfile(content):
        return
    with zipfile.ZipFile(content) as archive:
        for member in archive.namelist():
            with archive.open(member) as stream:
                extent = _EXTENT.search(stream.read(4096))
            if not extent:
                continue
            if column_number(extent[1].decode()) * int(extent[2]) > limits.MAX_SHEET_CELLS:
                raise InputError(
                    f"{name} has a sheet that reaches to {(extent[1] + extent[2]).decode()}, past "
                    f"the limit of {limits.MAX_SHEET_CELLS:,} cells. Save the table as CSV"
                )
