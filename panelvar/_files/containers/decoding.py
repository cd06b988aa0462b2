"""From a file's bytes to blocks of whole lines in UTF-8. chardet tells the encoding."""

import codecs
import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.containers.sources import Source
from panelvar._files.options import Fallback, fallback, option, stated

BLOCK_BYTES = 2 * 2**20

_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# What spreadsheets save in. Left to choose among all that it knows, chardet errs more often.
_CODE_PAGES = (
    *(f"cp{number}" for number in (874, 932, 949, *range(1250, 1258))),
    *("gb18030", "big5hkscs", "mac_roman"),
)
# No byte of a letter is a digit, a space or a sign such as a comma, in any of those.
_SIGNS_AS_SPACES = bytes.maketrans(bytes(range(0x40)), b" " * 0x40)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


@contextmanager
def naming_encodings() -> Iterator[dict[str, str]]:
    """Give a dict for each `Decoder` to enter its guess in, and at the end warn once of them all.

    The warning comes with a refusal too, since a wrong guess may be its cause.
    """
    guesses: dict[str, str] = {}
    try:
        yield guesses
    finally:
        for encoding in dict.fromkeys(guesses.values()):
            files = [name for name, guess in guesses.items() if guess == encoding]
            warn(
                f"{some_of(files, 3)}: the text is not Unicode, and was read as {encoding}. If it "
                f"looks wrong, save it as UTF-8, or override the guess with {option('encoding')}"
            )


class Decoder:
    """Iterates over a source's blocks, in which every line ends in a line feed.

    Attributes:
        encoding: None for as long as the text is plain ASCII, unless the user named it.
    """

    def __init__(
        self, source: Source, encoding: str | Fallback | None, guesses: dict[str, str]
    ) -> None:
        self.source, self.encoding = source, stated(encoding)
        self._assumed, self._guesses = fallback(encoding), guesses

    def __iter__(self) -> Iterator[bytes]:
        chunks = self.source.chunks(BLOCK_BYTES)
        first = next(chunks, b"")
        if first.startswith(codecs.BOM_UTF8):
            self.encoding = "utf-8"
        elif b"\0" in first[:4096] and (found := detected_encoding(first)) in _WIDE:
            self.encoding = found  # known at once, since its lines cannot be cut before decoding
        chunks = itertools.chain([first], chunks)
        is_wide = self.encoding in _WIDE
        if is_wide:
            chunks = self._narrowed(chunks)
        for number, block in enumerate(self._whole_lines(chunks)):
            if number == 0:
                block = block.removeprefix(codecs.BOM_UTF8)
                self._refuse_binary(block[:4096])
            yield block if is_wide or block.isascii() else self._as_utf8(block)

    def _narrowed(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        try:
            for text in codecs.iterdecode(chunks, str(self.encoding)):
                yield text.encode()
        except UnicodeError as error:
            raise self._not_in_encoding(error) from None

    def _whole_lines(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        """Regroup chunks into blocks that end with a whole record."""
        rest = b""
        for chunk in chunks:
            block = rest + chunk
            # A return at the very end may have its line feed in the next chunk.
            end = block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1
            longest = size_limits.MAX_LINE_BYTES
            if len(block) > longest and not re.search(rb"[\r\n]", block[: longest + 1]):
                self._refuse_binary(block[:4096])
                raise InputError(
                    f"{self.source.name} has a line longer than the limit of "
                    f"{size_limits.MAX_LINE_BYTES:,} bytes. If it is a table, write it in the long "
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
            self.encoding = self._encoding_of(block)
        try:
            return block.decode(self.encoding).encode()
        except UnicodeError as error:
            raise self._not_in_encoding(error) from None

    def _encoding_of(self, block: bytes) -> str:
        found = detected_encoding(foreign_words(block))
        if found == "utf-8":
            return found
        if self._assumed and not self._assumed.startswith("utf"):
            return self._assumed
        self._guesses[self.source.name] = found
        return found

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


def detected_encoding(sample: bytes) -> str:
    """Return the name of the codec that chardet finds likeliest."""
    import chardet  # which takes longer than reading most files, and plain ASCII never needs it

    candidates = ("utf-8", *_WIDE, *_CODE_PAGES)
    found = chardet.detect(sample, include_encodings=candidates, compat_names=False)["encoding"]
    return codecs.lookup(found or "utf-8").name  # None means binary, which is refused later


def foreign_words(block: bytes) -> bytes:
    """Return each word that is not plain ASCII once. Among a table's digits they would be lost."""
    words = dict.fromkeys(block.translate(_SIGNS_AS_SPACES).split())
    return b" ".join(word for word in words if not word.isascii()) + b"\n"
