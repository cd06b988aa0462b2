"""Text with separators. Arrow parses the regular blocks, and the csv module the others."""

import csv
import io
import itertools
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from panelvar._errors import InputError
from panelvar._files import size_limits
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.numbers import COMMON_MARKERS, is_number
from panelvar._files.cells.text import Column, has_content, text_column
from panelvar._files.containers.blocks import BLOCK_BYTES
from panelvar._files.containers.decoding import Decoder
from panelvar._files.containers.grid import HEAD_ROWS, Body, Grid, Row, Types
from panelvar._files.containers.printed import column_edges, cut
from panelvar._files.containers.sources import NoTable, Source
from panelvar._files.options import Dialect

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_HINT = re.compile(rb'"?sep=(.)"?[,;\t]*\r?\n', re.IGNORECASE)
_MARKUP = re.compile(rb"\s*<(!doctype|html|head|body|\?xml|table|div|meta|h1|!--)", re.IGNORECASE)
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]])')
_ENOUGH_LINES, _HEAD_BYTES = re.compile(rb"(?:.*\n){12}"), 8 * size_limits.MAX_LINE_BYTES
_END = "\x03"
Result = TypeVar("Result")

_THREADS = min(os.cpu_count() or 1, 8)


class DelimitedGrid(Grid):
    """A grid over separated text, which is read block by block."""

    def __init__(self, source: Source, dialect: Dialect) -> None:
        super().__init__(source.name, source.stem, "", [])
        self._decoder = Decoder(source, dialect.get("encoding"))
        self._blocks = iter(self._decoder)
        self._first = next(self._blocks, b"")
        self._head_blocks, self._was_read = 1, False
        # The first rows of a very wide table fill several blocks.
        while len(self._first) < _HEAD_BYTES and not _ENOUGH_LINES.match(self._first):
            if not (block := next(self._blocks, b"")):
                break
            self._first, self._head_blocks = self._first + block, self._head_blocks + 1
        _refuse_other_text(self.name, self._first)
        hint = _HINT.match(self._first)
        self._skipped = skipped = dialect.get("skip_rows") or (1 if hint else 0)
        lines = itertools.islice(io.BytesIO(self._first), skipped, None)
        self.separator = (
            dialect.get("separator")
            or (hint and hint[1].decode())
            or _separator(self._first, skipped)
        )
        self._edges: list[int] = []
        if self.separator == " ":
            head = itertools.islice(io.BytesIO(self._first), skipped, skipped + HEAD_ROWS)
            self._edges = column_edges([line.decode().rstrip() for line in head])
        records = self._records((line.decode() for line in lines), skipped + 1)
        self._unread_rows = (row for row in records if has_content(row.cells))

    @classmethod
    def of_lines(cls, original: Grid, content: bytes, dialect: Dialect) -> "DelimitedGrid":
        """Make a grid of text in UTF-8 that was taken from another, whose name it keeps."""
        source = Source(original.name, original.stem, lambda: io.BytesIO(content), len(content))
        grid = cls(source, dialect | {"encoding": "utf-8"})
        grid._description = original.description
        return grid

    @property
    def description(self) -> str:
        signs = _SEPARATORS.get(str(self.separator), repr(self.separator))
        return self._description or f"{self._decoder.encoding or 'utf-8'} text separated by {signs}"

    def where(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def row(self, number: int) -> Row | None:
        wanted = min(number + 1, HEAD_ROWS) - len(self._rows)
        if wanted > 0:
            self._rows += itertools.islice(self._unread_rows, wanted)
        return super().row(number)

    def all_rows(self) -> Iterator[Row]:
        lines = (line.decode() for line in itertools.islice(self._lines(), self._skipped, None))
        return (row for row in self._records(lines, self._skipped + 1) if has_content(row.cells))

    def between(self, first_line: int, end: int | None) -> "DelimitedGrid":
        """Return the lines from `first_line` to before `end` as a grid, with their old numbers."""
        skipped = max(first_line - 1, self._skipped)
        lines = itertools.islice(self._lines(), skipped, end and end - 1)
        content = b"\n" * skipped + b"".join(lines)
        return self.of_lines(self, content, {"separator": self.separator, "skip_rows": skipped})

    def _lines(self) -> Iterator[bytes]:
        return (line for block in self._decoder for line in io.BytesIO(block))

    def body(
        self, first_line: int, width: int, columns: Sequence[int], plain: Types | None = None
    ) -> Body:
        parts, line, rows = [], first_line, 0
        ragged: dict[int, int] = {}
        overfull: list[int] = []
        # Each block has a cost for each column, so a wide table takes larger ones.
        least = min(BLOCK_BYTES * width // 300, _HEAD_BYTES)
        parse = partial(self._regular, width=width, columns=columns, plain=plain or {})
        for block, part in _in_threads(parse, _merged(self._blocks_from(first_line), least)):
            if plain and not part:
                return self.body(first_line, width, columns)
            if part:
                part.lines += line
                line += len(part.lines)
            else:
                part = self._irregular(block, line, width, columns)
                line += block.count(b"\n")
            ragged |= {rows + row: count for row, count in part.ragged.items()}
            overfull += [rows + row for row in part.overfull]
            parts.append(part)
            rows += len(part.lines)
            size_limits.check_cells(self.name, len(columns), rows)
        if len(parts) == 1:
            return parts[0]
        joined = {
            column: pa.chunked_array([c for part in parts for c in part.columns[column].chunks])
            for column in columns
        }
        return Body(np.concatenate([part.lines for part in parts]), joined, ragged, overfull)

    def _blocks_from(self, first_line: int) -> Iterator[bytes]:
        start = 0
        for _ in range(first_line - 1):
            start = self._first.index(b"\n", start) + 1
        yield self._first[start:]
        was_read, self._was_read = self._was_read, True
        if was_read:
            self._blocks = itertools.islice(self._decoder, self._head_blocks, None)
        yield from self._blocks

    def _regular(
        self, block: bytes, width: int, columns: Sequence[int], plain: Types
    ) -> Body | None:
        """Parse a block with Arrow.

        Returns None unless each line is one record of the usual width, and the `plain` types hold.
        """
        has_quotes = b'"' in block
        if self.separator == " " or max(columns) >= width or block[:99].isspace():
            return None
        if has_quotes and (block.count(b'"') % 2 or f'{self.separator} "'.encode() in block):
            return None
        types = {str(c): plain.get(c, pa.string()) for c in columns}
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=[str(column) for column in range(width)],
                    use_threads=False,
                    block_size=max(2**20, min(8192 * width, len(block) + 1)),
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=has_quotes,
                    ignore_empty_lines=False,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    include_columns=list(types),
                    null_values=["", *COMMON_MARKERS] if plain else [""],
                    strings_can_be_null=not plain,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if has_quotes and len(table) != block.count(b"\n"):
            return None
        arrays = {
            column: _empty_as_null(cells) if plain and column not in plain else cells
            for column, cells in zip(columns, table.columns, strict=True)
        }
        return Body(np.arange(len(table)), arrays)

    def _irregular(self, block: bytes, line: int, width: int, columns: Sequence[int]) -> Body:
        """Parse a block with the csv module, which can take rows of any width."""
        text = io.StringIO(block.decode() if block.strip() else "", newline="\n")
        lines: list[int] = []
        kept: list[list[str]] = []
        ragged, overfull, strays = {}, [], 0
        padded = max(width, max(columns) + 1)
        for number, cells in self._records(text, line):
            if len(cells) != width:
                if not has_content(cells):
                    continue
                strays += len(cells) == 1 and not cells[0][:1].isdigit()
                size_limits.check_strays(self.name, strays)
                ragged[len(lines)] = len(cells)
                if has_content(cells[padded:]):
                    overfull.append(len(lines))
            cells += [""] * (padded - len(cells))
            lines.append(number)
            kept.append([cells[column] for column in columns])
        by_column = zip(*kept, strict=True) if kept else [()] * len(columns)
        arrays = dict(zip(columns, map(text_column, by_column), strict=True))
        return Body(np.array(lines, np.int64), arrays, ragged, overfull)

    def _spaced(self, line: str) -> str:
        """Return a line as the csv module needs it, if spaces part its cells."""
        cells = cut(line, self._edges)
        if cells is None or '"' in line:
            return line.strip().replace("\t", " ") + "\n"
        return " ".join(f'"{cell}"' for cell in cells) + "\n"

    def _records(self, lines: Iterator[str], first_line: int) -> Iterator[Row]:
        """Split lines into cells, and refuse a quotation mark that is left open."""
        separator = str(self.separator)
        if separator == " ":
            lines = map(self._spaced, lines)
        # An open quote would take in the last line too, and so gives itself away.
        reader = csv.reader(
            itertools.chain(lines, [_END]), delimiter=separator, skipinitialspace=True
        )
        line = first_line
        try:
            for cells in reader:
                after = first_line + reader.line_num
                if after > line + 1 and any(_holds_records(c, separator, cells) for c in cells):
                    raise InputError(f"{self.where(line)}: a quotation mark is never closed")
                if len(cells) > size_limits.MAX_COLUMNS:
                    raise InputError(
                        f"{self.where(line)} has more than the limit of "
                        f"{size_limits.MAX_COLUMNS:,} fields. Write the table in the long layout: "
                        "date, asset, price"
                    )
                if cells and cells != [_END]:
                    yield Row(line, cells)
                line = after
        except csv.Error:
            raise InputError(
                f"{self.where(line)}: a cell runs on past the limit of {csv.field_size_limit():,} "
                "signs; a quotation mark may be left open"
            ) from None


def _empty_as_null(cells: Column) -> Column:
    lengths = pc.binary_length(cells)
    return cells if pc.min(lengths).as_py() else pc.if_else(pc.equal(lengths, 0), None, cells)


def _holds_records(cell: str, separator: str, cells: list[str]) -> bool:
    if "\n" not in cell:
        return False
    following = cell.partition("\n")[2]
    return cell.endswith(_END) or (
        following.count(separator) >= max(1, len(cells) - 2)
        and any(is_date(part.strip()) for part in re.split(f"[\n{re.escape(separator)}]", cell))
    )


def _refuse_other_text(name: str, block: bytes) -> None:
    """Refuse what a failed download leaves: nothing, HTML, JSON or a pointer."""
    if not block or block.isspace():
        raise NoTable(f"{name} is empty")
    if _MARKUP.match(block):
        title = re.search(rb"<title>([^<]{1,80})<", block[:5000], re.IGNORECASE)
        titled = f" ({title[1].decode()!r})" if title else ""
        raise NoTable(
            f"{name} is an HTML or XML page{titled}, not a table: the download probably failed. "
            "If a spreadsheet can open it, save it from there as CSV"
        )
    if _JSON.match(block):
        raise NoTable(
            f"{name} is JSON, not a table: the download may have failed, or been asked for in "
            f"another format than CSV. It starts {block[:80].decode(errors='ignore')!r}"
        )
    if block.startswith(b"version https://git-lfs"):
        raise NoTable(f"{name} is a Git LFS pointer, not a table: fetch it with git lfs pull")


def _separator(block: bytes, skipped: int) -> str:
    """Return the sign that splits lines into the most dates and numbers, or else most evenly."""
    lines = list(itertools.islice(io.BytesIO(block), skipped, skipped + HEAD_ROWS))
    lines = lines[:: max(1, len(lines) // 20)]
    starts = (line[:240].decode(errors="ignore").strip("\r\n ") for line in lines)
    sample = [line for line in starts if line.strip(",;\t|")]
    present = [sign for sign in _SEPARATORS if any(sign in line for line in sample)]
    if len(present) > 1 and sum(" " in line for line in sample) <= len(sample) / 3:
        present = [sign for sign in present if sign != " "]
    if len(present) < 2:
        return present[0] if present else ","
    scores = {sign: _score(sample, sign) for sign in present}
    spaces = scores.pop(" ", None)
    best = max(scores, key=scores.__getitem__)
    # Names and dates hold spaces too, so spaces must do far better than any other sign.
    if spaces and (spaces[0] > 2 * scores[best][0] + 0.5 and _has_dates(sample)):
        return " "
    return best


def _split(line: str, sign: str) -> list[str]:
    return next(csv.reader([line], delimiter=sign, skipinitialspace=True))


def _has_dates(sample: list[str]) -> bool:
    return any(is_date(cell) for line in sample for cell in _split(line, " "))


def _score(sample: list[str], sign: str) -> tuple[float, int]:
    rows = [cells for line in sample if len(cells := _split(line, sign)) > 1]
    clean = 0.0
    for cells in rows:
        filled = [text for cell in cells[:8] if (text := cell.strip())]
        clean += sum(is_number(cell) or is_date(cell) for cell in filled) / max(len(filled), 1)
    # A sign that leaves another in most rows has probably cut the numbers in two.
    stronger = list(_SEPARATORS)[: list(_SEPARATORS).index(sign)]
    left = sum(any(s in cell.strip() for cell in cells for s in stronger) for cells in rows)
    return (clean / 2 if left > len(rows) / 2 else clean), len(rows)


def _merged(blocks: Iterator[bytes], least: int) -> Iterator[bytes]:
    """Join blocks until each but the last has `least` bytes."""
    waiting: list[bytes] = []
    for block in blocks:
        waiting.append(block)
        if sum(map(len, waiting)) >= least:
            yield b"".join(waiting)
            waiting = []
    if waiting:
        yield b"".join(waiting)


def _in_threads(
    function: Callable[[bytes], Result], blocks: Iterator[bytes]
) -> Iterator[tuple[bytes, Result]]:
    """Give each block with its result, in order. Only a block for each thread is read ahead."""
    first = list(itertools.islice(blocks, 2))
    if len(first) < 2:
        yield from ((block, function(block)) for block in first)
        return
    pending: deque[tuple[bytes, Future[Result]]] = deque()
    with ThreadPoolExecutor(_THREADS) as pool:
        for block in itertools.chain(first, blocks):
            pending.append((block, pool.submit(function, block)))
            if len(pending) > _THREADS:
                done, future = pending.popleft()
                yield done, future.result()
        for done, future in pending:
            yield done, future.result()
