"""Cut a stream of text into blocks of whole records, which can be parsed each on its own."""

import codecs
import re
from collections.abc import Iterator

from panelvar._errors import InputError
from panelvar._files.size_limits import MAX_LINE_BYTES

BLOCK_BYTES = 2 * 2**20

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def whole_records(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """Regroup a file's chunks into blocks in which every record ends in a line feed."""
    rest = b""
    for number, chunk in enumerate(chunks):
        if number == 0:
            chunk = chunk.removeprefix(codecs.BOM_UTF8)
            _refuse_binary(name, chunk[:4096])
        block = rest + chunk
        if len(block) > MAX_LINE_BYTES and not re.search(rb"[\r\n]", block[: MAX_LINE_BYTES + 1]):
            raise InputError(
                f"{name} has a line longer than the limit of {MAX_LINE_BYTES:,} bytes. If it is a "
                "table, write it in the long layout: date, asset, price"
            )
        if len(chunk) < BLOCK_BYTES // 8:  # most likely the last
            rest = block
            continue
        # A return at the very end may have its line feed in the next chunk.
        end = _outside_quotes(block, block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1)
        rest = block[end:]
        if end:
            yield _with_line_feeds(block[:end])
    if rest := rest.rstrip(b"\x1a"):  # the mark with which DOS ends a file
        rest = _with_line_feeds(rest)
        yield rest if rest.endswith(b"\n") else rest + b"\n"


def _refuse_binary(name: str, start: bytes) -> None:
    if start.startswith(b"%PDF") or len(_CONTROL.findall(start)) > max(4, len(start) // 25):
        raise InputError(
            f"{name} is binary, and in no format that can be read: CSV, Excel, Parquet, netCDF or "
            "Zarr"
        )


def _with_line_feeds(block: bytes) -> bytes:
    return re.sub(rb"\r(?!\n)", b"\n", block) if b"\r" in block else block


def _outside_quotes(block: bytes, end: int) -> int:
    """Move a cut back to the start of a record, if it falls within a cell of several lines."""
    if b'"' not in block or block.count(b'"', 0, end) % 2 == 0:
        return end
    stop = end
    for _ in range(100):
        start = block.rfind(b"\n", 0, max(stop - 1, 0)) + 1
        if block.count(b'"', start, stop) % 2:
            return start
        stop = start
    return end
