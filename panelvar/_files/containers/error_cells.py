"""Where a workbook has errors such as #DIV/0!, which its reader gives as empty cells."""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

ErrorCell = tuple[int, int, str]
"""The row and the column, counted from 0, and the error."""

_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
# The start of a sheet, a cell that holds an error, and a formula that gave one.
_XLS_RECORD = re.compile(
    rb"\x09\x08\x10\x00\x00\x06[\x10\x20\x40]\x00|\x05\x02\x08\x00(.{4})..(.)\x01"
    rb"|\x06\x00..(.{4})..\x02\x00(.)\x00{3}\xff\xff",
    re.DOTALL,
)


def error_cells(content: Path | io.BytesIO, sheets: list[str], sheet: str) -> list[ErrorCell]:
    """Those of one sheet. `sheets` names them all, in the workbook's order."""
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
    """1 for A, and 27 for AA."""
    return int(sum((ord(sign) - 64) * 26**place for place, sign in enumerate(letters[::-1])))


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
                    for place in range(height * width):
                        yield top + place // width, left + place % width, error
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
