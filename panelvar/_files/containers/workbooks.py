"""Excel and OpenDocument workbooks, one grid to a sheet."""

import copy
import datetime
import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import python_calamine

from panelvar._errors import InputError, some_of
from panelvar._files import size_limits
from panelvar._files.cells.text import has_content, show, text_column
from panelvar._files.containers.grid import Body, Grid, Row, Types
from panelvar._files.containers.sources import Source, reporting_damage
from panelvar._files.options import Dialect

_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
ErrorCell = tuple[int, int, str]
"""The row and the column, counted from 0, and the error."""

# From version 0.12 on the library must be asked for merged cells, and refuses those of ODS.
_MERGE_OPTION = ["load_merged_cells"] * hasattr(python_calamine, "MergedCellsNotLoaded")
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
# The start of a sheet, a cell that holds an error, and a formula that gave one.
_XLS_RECORD = re.compile(
    rb"\x09\x08\x10\x00\x00\x06[\x10\x20\x40]\x00|\x05\x02\x08\x00(.{4})..(.)\x01"
    rb"|\x06\x00..(.{4})..\x02\x00(.)\x00{3}\xff\xff",
    re.DOTALL,
)


class SheetGrid(Grid):
    """A grid over one sheet, which is held in memory as text."""

    def __init__(self, source: Source, sheet: str, rows: list[Row]) -> None:
        super().__init__(f"{source.name}, sheet {sheet!r}", source.stem, f"sheet {sheet!r}", rows)
        self.sheet = sheet

    def all_rows(self) -> Iterator[Row]:
        return iter(self._rows)

    def between(self, first_line: int, end: int | None) -> "SheetGrid":
        """Return the rows from `first_line` to before `end` as a grid of their own."""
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
    """Return the sheet that was asked for, or else every visible one."""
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
        grids, has_merges = [], not _is_ods(content)
        for name in names:
            errors = error_cells(content, book.sheet_names, name)
            sheet = book.get_sheet_by_name(name, **dict.fromkeys(_MERGE_OPTION, has_merges))
            merged = sheet.merged_cell_ranges if has_merges else None
            rows = _rows(sheet, merged or (), errors, dialect.get("skip_rows") or 0)
            grids.append(SheetGrid(source, name, rows))
        return grids


def _is_ods(content: Path | io.BytesIO) -> bool:
    if not zipfile.is_zipfile(content):
        return False
    with zipfile.ZipFile(content) as archive:
        return "content.xml" in archive.namelist()


def _named_sheet(source: str, names: list[str], wanted: str) -> str:
    for name in sorted(names, key=lambda name: name != wanted):
        if name.casefold() == wanted.casefold():
            return name
    raise InputError(f"{source} has no sheet {wanted!r}, only {some_of(names, 10)}")


def _rows(
    sheet: Any, merged: Iterable[Any], errors: Iterable[ErrorCell], skipped: int
) -> list[Row]:
    cells = sheet.to_python(skip_empty_area=False)
    for top, left, error in errors:
        if top < len(cells) and left < len(cells[top]) and not cells[top][left]:
            cells[top][left] = error
    # A date or a name merged down over several rows belongs to each of them.
    for (top, left), (bottom, right) in merged:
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
    """Refuse a workbook whose declared extent is past the limit of cells.

    A sheet is loaded as a rectangle, so one stray cell in a far corner can fill the memory.
    """
    if not zipfile.is_zipfile(content):
        return
    with zipfile.ZipFile(content) as archive:
        for member in archive.namelist():
            with archive.open(member) as stream:
                extent = _EXTENT.search(stream.read(4096))
            if not extent:
                continue
            if column_number(extent[1].decode()) * int(extent[2]) > size_limits.MAX_SHEET_CELLS:
                raise InputError(
                    f"{name} has a sheet that reaches to {(extent[1] + extent[2]).decode()}, past "
                    f"the limit of {size_limits.MAX_SHEET_CELLS:,} cells. Save the table as CSV"
                )


# Errors such as #DIV/0!, which the library gives as empty cells


def error_cells(content: Path | io.BytesIO, sheets: list[str], sheet: str) -> list[ErrorCell]:
    """Return the cells of one sheet that hold errors. `sheets` names them all, in their order."""
    if not zipfile.is_zipfile(content):
        whole = content.read_bytes() if isinstance(content, Path) else content.getvalue()
        return list(_of_xls(whole, sheets.index(sheet)))
    with zipfile.ZipFile(content) as archive:
        if "content.xml" in archive.namelist():
            return list(_of_ods(archive.read("content.xml"), sheet))
        if "xl/workbook.xml" in archive.namelist():
            return list(_of_xlsx(_xlsx_sheet(archive, sheet)))
    return []


def column_number(letters: str) -> int:
    """Return the number of a column's letters: 1 for A, and 27 for AA."""
    return int(sum((ord(sign) - 64) * 26**power for power, sign in enumerate(letters[::-1])))


def _xlsx_sheet(archive: zipfile.ZipFile, sheet: str) -> bytes:
    book, links = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    entries = [entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet]
    ids = [value for e in entries for name, value in e.items() if name.endswith("}id")]
    paths = [
        posixpath.join("/xl", link.get("Target", "")) for link in links if link.get("Id") in ids
    ]
    return b"".join(archive.read(name) for name in archive.namelist() if f"/{name}" in paths)


def _of_xlsx(xml: bytes) -> Iterator[ErrorCell]:
    if b't="e"' not in xml:
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_number(letters) - 1 if letters else column + 1
                if cell.get("t") == "e":
                    yield row, column, cell.findtext("{*}v") or "#VALUE!"
            element.clear()


def _of_ods(xml: bytes, sheet: str) -> Iterator[ErrorCell]:
    if b'value-type="error"' not in xml:
        return
    for table in ElementTree.fromstring(xml).iter(f"{_ODS_TABLE}table"):
        if table.get(f"{_ODS_TABLE}name") != sheet:
            continue
        top = 0
        for row in table.iter(f"{_ODS_TABLE}table-row"):
            left, height = 0, int(row.get(f"{_ODS_TABLE}number-rows-repeated", 1))
            for cell in row:
                width = int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
                if any(name.endswith("}value-type") and v == "error" for name, v in cell.items()):
                    text = cell.findtext("{*}p") or ""
                    error = text if text.startswith("#") else "#VALUE!"  # for Err:502 and the like
                    for offset in range(height * width):
                        yield top + offset // width, left + offset % width, error
                left += width
            top += height


def _of_xls(content: bytes, sheet: int) -> Iterator[ErrorCell]:
    current = -1
    for record in _XLS_RECORD.finditer(content):
        if record.lastindex is None:
            current += 1
        elif current == sheet and (error := _XLS_ERRORS.get(record[record.lastindex][0])):
            row, column = struct.unpack("<HH", record[record.lastindex - 1])
            yield row, column, error
