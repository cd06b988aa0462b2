"""From a file's bytes to UTF-8. chardet tells the encoding, unless the user has."""

import codecs
import itertools
from collections.abc import Iterator

from panelvar._errors import InputError
from panelvar._files.containers.blocks import BLOCK_BYTES, whole_records
from panelvar._files.containers.sources import Source
from panelvar._files.options import Fallback, fallback, option, stated

_WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# What spreadsheets save in. Left to choose among all that it knows, chardet errs more often, and
# with the Baltic cp1257 among them it misreads Western names such as Moët.
_CODE_PAGES = (
    *(f"cp{number}" for number in (874, 932, 949, *range(1250, 1257))),
    *("gb18030", "big5hkscs", "mac_roman"),
)
# No byte of a letter is a digit, a space or a sign such as a comma, in any of those.
_SIGNS_AS_SPACES = bytes.maketrans(bytes(range(0x40)), b" " * 0x40)
# chardet takes no prior, and from "Nestlé €" alone it guesses Greek. A few words of French tip such
# close calls to the commonest code page, and are outweighed by a few words of any other language.
_WESTERN_PRIOR = b"\n les titres de la bourse de paris "


def detected_encoding(sample: bytes) -> str:
    """Return the name of the codec that chardet finds likeliest."""
    import chardet  # which takes longer than reading most files, and plain ASCII never needs it

    candidates = ("utf-8", *_WIDE, *_CODE_PAGES)
    found = chardet.detect(sample, include_encodings=candidates, compat_names=False)["encoding"]
    return codecs.lookup(found or "utf-8").name  # None means binary, which is refused elsewhere


def sample_of(block: bytes) -> bytes:
    """Return each word that is not plain ASCII once. Among a table's digits they would be lost."""
    words = dict.fromkeys(block.translate(_SIGNS_AS_SPACES).split())
    return b" ".join(word for word in words if not word.isascii()) + _WESTERN_PRIOR


class Decoder:
    """Iterates over a source as blocks of whole records in UTF-8.

    Attributes:
        encoding: None for as long as the text is plain ASCII, unless the user named it.
    """

    def __init__(self, source: Source, encoding: str | Fallback | None) -> None:
        self.source, self.encoding, self._assumed = source, stated(encoding), fallback(encoding)

    def __iter__(self) -> Iterator[bytes]:
        name, chunks = self.source.name, self.source.chunks(BLOCK_BYTES)
        first = next(chunks, b"")
        chunks = itertools.chain([first], chunks)
        if first.startswith(codecs.BOM_UTF8):
            self.encoding = "utf-8"
        elif b"\0" in first[:4096] and (found := detected_encoding(first)) in _WIDE:
            self.encoding = found
        try:
            if self.encoding in _WIDE:  # whose lines cannot be found before they are decoded
                texts = codecs.iterdecode(chunks, self.encoding)
                yield from whole_records(name, (text.encode() for text in texts))
            else:
                yield from map(self._as_utf8, whole_records(name, chunks))
        except UnicodeError as error:
            raise InputError(
                f"{name} is damaged, or not written in {self.encoding} "
                f"({getattr(error, 'reason', error)}); name its encoding with {option('encoding')}"
            ) from None

    def _as_utf8(self, block: bytes) -> bytes:
        if block.isascii():
            return block
        if self.encoding is None:
            self.encoding = self._encoding_of(block)
        return block.decode(self.encoding).encode()

    def _encoding_of(self, block: bytes) -> str:
        found = detected_encoding(sample_of(block))
        if found == "utf-8":
            return found
        if self._assumed and not self._assumed.startswith("utf"):
            return self._assumed
        self.source.guessed_encodings[self.source.name] = found
        return found
