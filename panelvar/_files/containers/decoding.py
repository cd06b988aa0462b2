"""From a file's bytes to blocks of whole lines in UTF-8."""

import codecs
import itertools
import re
import warnings
from collections.abc import Iterator

from panelvar._errors import DataWarning, InputError
from panelvar._files import limits
from panelvar._files.containers.sources import Source
from panelvar._files.options import option
from panelvar._files.vocabulary import KNOWN_NAMES, field_key, month_number

BLOCK_BYTES = 2 * 2**20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = ("cp1252", "cp1250", "cp1254", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253")
# With no known word to go by: the first of these in which every word is of the usual letters.
_SCRIPTS = {
    "cp1251": r"[А-ЯЁ]+|[А-ЯЁ]?[а-яё]+|[А-ЯЁ][а-яё]+[А-ЯЁ][а-яё]*",
    "euc_kr": r"[가-힣]+",
    "gb2312": r"[一-鿿]+",
    "cp932": r"[ぁ-ヿ一-鿿Ａ-ｚ]+",
    "cp950": r"[一-鿿]+",
}
# Western text has its accents one or two at a time, and no signs within a word.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[a-z][ŸŽŠˆ]|[A-Za-zà-ÿ][ŸŽŠˆ‡†¹³¿¥£][a-z]|ƒ")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


class Decoder:
    """Iterates over a source's blocks, in which every line ends in a line feed."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source = source
        self.encoding = encoding and codecs.lookup(encoding).name

    def __iter__(self) -> Iterator[bytes]:
        chunks = self.source.chunks(BLOCK_BYTES)
        first = next(chunks, b"")
        self.encoding = self.encoding or _marked_encoding(first)
        chunks = itertools.chain([first], chunks)
        wide = (self.encoding or "").startswith(("utf-16", "utf-32"))
        if wide:
            chunks = self._narrowed(chunks)
        for number, block in enumerate(self._whole_lines(chunks)):
            if number == 0:
                block = block.removeprefix(codecs.BOM_UTF8)
                self._refuse_binary(block[:4096])
            yield block if wide or block.isascii() else self._as_utf8(block)

    def _narrowed(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(chunks, str(self.encoding)):
                yield text.encode()
        except UnicodeError as error:
            raise self._not_in_encoding(error) from None

    def _whole_lines(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        rest = b""
        for chunk in chunks:
            block = rest + chunk
            # A return at the very end may have its line feed in the next chunk.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            longest = limits.MAX_LINE_BYTES
            if len(block) > longest and not re.search(rb"[\r\n]", block[: longest + 1]):
                self._refuse_binary(block[:4096])
                raise InputError(
                    f"{self.source.name} has a line longer than the limit of "
                    f"{limits.MAX_LINE_BYTES:,} bytes. If it is a table, write it in the long "
                    "layout: date, asset, price"
                )
            if len(chunk) < BLOCK_BYTES // 8:  # most likely the last
                rest = block
                continue
            end = _outside_quotes(block, end)
            rest = block[end:]
            if end:
                yield _with_line_feeds(block[:end])
        if rest := rest.rstrip(b"\x1a"):
            rest = _with_line_feeds(rest)
            yield rest if rest.endswith(b"\n") else rest + b"\n"

    def _as_utf8(self, block: bytes) -> bytes:
        if self.encoding is None:
            self.encoding = _guessed_encoding(block, self.source.name)
        try:
            return block.decode(self.encoding).encode()
        except UnicodeError as error:
            raise self._not_in_encoding(error) from None

    def _not_in_encoding(self, error: UnicodeError) -> InputError:
        return InputError(
            f"{self.source.name} is damaged, or not written in {self.encoding} "
            f"({getattr(error, 'reason', error)}); name its encoding with {option('encoding')}"
        )

    def _refuse_binary(self, start: bytes) -> None:
        if start.startswith(b"%PDF") or len(_CONTROL.findall(start)) > max(4, len(start) // 25):
            raise InputError(
                f"{self.source.name} is binary, and in no format that can be read: CSV, Excel, "
                "Parquet, netCDF or Zarr"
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


def _marked_encoding(first: bytes) -> str | None:
    if first.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _MARKS.items():
        if first.startswith(mark):
            return encoding
    even, odd = first[0:400:2], first[1:400:2]
    for zeros, signs, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and signs.count(0) < 0.1 * len(signs):
            return encoding
    return None


def _guessed_encoding(block: bytes, name: str) -> str:
    if _decoded(block, "utf-8"):
        return "utf-8"
    lines = (line for line in block.split(b"\n") if not line.isascii())
    sample = b"\n".join(itertools.islice(lines, 200))
    texts = {encoding: _decoded(sample, encoding) for encoding in _LEGACY}
    best = max(texts, key=lambda encoding: _known_words(texts[encoding]))
    if _known_words(texts[best]):
        return best
    western = texts["cp1252"]
    if western and not _NOT_WESTERN.search(western):
        return "cp1252"
    guess = next(filter(lambda encoding: _fits_script(sample, encoding), _SCRIPTS), None)
    if guess is None and not re.search(rb"[\x80-\xff]{3}", sample):
        guess = "cp1250" if re.search(rb"[\xa3\xa5\xb3\xb9\xbf]", sample) else "mac_roman"
    if guess is None:
        raise InputError(
            f"{name} is damaged, or in an encoding that cannot be told from its content; "
            f"name it with {option('encoding')}"
        )
    warnings.warn(
        f"{name} is not UTF-8, and was read as {guess}; if names look wrong, use "
        f"{option('encoding')}",
        DataWarning,
        stacklevel=2,
    )
    return guess


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return ""


def _known_words(text: str) -> int:
    cells = {cell for cell in re.split(r"[,;\t|\n]", text[:20_000]) if not cell.isascii()}
    words = {field_key(cell) for cell in cells if re.search(r"[^\W\x00-\x7f]", cell)}
    known = sum(word in KNOWN_NAMES and (len(word) > 3 or not word.isascii()) for word in words)
    return known + sum(month_number(word.strip("0123456789")) is not None for word in words)


def _fits_script(sample: bytes, encoding: str) -> bool:
    words = re.findall(r"[^\x00-\x7f]+", _decoded(sample, encoding))
    is_script = re.search(rb"[\x80-\xff]{3}|\x83[\x40-\x7e]\x83", sample)
    return bool(words and is_script) and all(re.fullmatch(_SCRIPTS[encoding], w) for w in words)
