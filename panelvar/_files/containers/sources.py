"""From paths to the files behind them: folders, patterns, archives and compression."""

import bz2
import glob
import io
import lzma
import os
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, Self, TypeAlias

import pyarrow as pa

from panelvar._errors import InputError, some_of, warn
from panelvar._files import size_limits
from panelvar._files.options import PathLike, option
from panelvar._io.buckets import StoreError, checked_address, is_address

Opener: TypeAlias = Callable[[], AbstractContextManager[IO[bytes]]]

_ENDINGS = re.compile(
    r"(\.(csv|tsv|tab|psv|txt|dat|prn|xls[xmb]?|ods|parquet|pq|feather|arrow|nc4?|cdf|zarr"
    r"|gz|bz2|xz|zstd?|lz4|zip|tar|tgz))+$",
    re.IGNORECASE,
)
_NOT_DATA = re.compile(r"[.]|~\$|__MACOSX$|(readme|licen[cs]e)([.]|$)", re.IGNORECASE)
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": lambda stream: pa.CompressedInputStream(stream, "gzip"),
    b"\xfd7zXZ": lzma.open,
    # A parallel compressor starts with a skippable frame, of which there are sixteen kinds.
    **dict.fromkeys(
        [b"\x28\xb5\x2f\xfd", *(bytes([kind]) + b"\x2a\x4d\x18" for kind in range(0x50, 0x60))],
        lambda stream: pa.CompressedInputStream(stream, "zstd"),
    ),
    b"\x04\x22\x4d\x18": lambda stream: pa.CompressedInputStream(stream, "lz4"),
    **{f"BZh{level}".encode(): bz2.open for level in range(1, 10)},
}
_FORMATS = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\x89HDF": "netcdf",
    b"CDF\x01": "netcdf",
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PK\x03\x04": "zip",
    b"PK\x05\x06": "zip",
}
_OTHER_PROGRAMS = {
    "Stata": rb"<stata_dta>|[\x6e-\x73][\x01\x02]\x01\x00",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "SPSS": rb"\$FL[23]@",
    "R": rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "SQLite": rb"SQLite format 3\x00",
    "NumPy": rb"\x93NUMPY",
    "Python's pickle": rb"\x80[\x04\x05]\x95",
}
_DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
    *(RuntimeError, ValueError),  # zipfile's, for a password or a bad name
)
_MAX_NESTING = 3


class NoTable(InputError):
    """A file holds no rows at all. Among several files, it is reported and passed over."""


@dataclass(frozen=True)
class Source:
    """One file's content. The format is told by the first bytes, never by the name."""

    name: str
    stem: str
    opener: Opener
    stored_bytes: int
    path: Path | None = None
    """Set if the content lies on the disk as it is."""
    format: str = "text"
    guessed_encodings: dict[str, str] = field(default_factory=dict)
    """By the name of the file. The sources of one reading share it, and warn of it once."""

    def chunks(self, size: int = 2**20) -> Iterator[bytes]:
        """Give the content piece by piece, within the limits of size."""
        total = 0
        with reporting_damage(self.name), self.opener() as stream:
            while chunk := stream.read(size):
                total += len(chunk)
                size_limits.check_bytes(self.name, total, self.stored_bytes)
                yield chunk

    def seekable(self) -> Path | io.BytesIO:
        """Return the file's path, or else its whole content in memory."""
        return self.path or io.BytesIO(b"".join(self.chunks()))


def checked_paths(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """Return one path or several as a list, and refuse anything else."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    if isinstance(given, Iterable) and not hasattr(given, "read") and not hasattr(given, "shape"):
        given = list(given)
    if not isinstance(given, list) or not all(isinstance(p, str | os.PathLike) for p in given):
        raise InputError(f"expected a path or a list of paths; got {type(paths).__name__}")
    if not given:
        raise InputError("no file was named")
    return given


class Sources:
    """Iterates over the files behind some paths. An archive is open until the next is asked for.

    Use it in a `with` block, whose end warns of the encodings that were guessed. The warning comes
    with a refusal too, since a wrong guess may be its cause.

    Attributes:
        passed_over: A note for each file in a folder or an archive that was not taken for a table.
    """

    def __init__(self, paths: PathLike | Iterable[PathLike]) -> None:
        self.paths = checked_paths(paths)
        self.passed_over: list[str] = []
        self._encodings: dict[str, str] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for encoding in dict.fromkeys(self._encodings.values()):
            files = [name for name, guess in self._encodings.items() if guess == encoding]
            warn(
                f"{some_of(files, 3)}: the text is not Unicode, and was read as {encoding}. If it "
                f"looks wrong, save it as UTF-8, or override the guess with {option('encoding')}"
            )

    def __iter__(self) -> Iterator[Source]:
        self.passed_over = []
        for match in [match for path in self.paths for match in _matches(os.fspath(path))]:
            if isinstance(match, Path):
                yield from self._of_path(match)
            else:
                yield Source(match, _stem(tuple(match.split("/"))), io.BytesIO, 0, None, "zarr")

    def _of_path(self, path: Path) -> Iterator[Source]:
        """Give the sources in a file, a pipe, a Zarr store or a folder."""
        stem = _stem(path.parts[-2:])
        if str(path) == "-":
            yield from self._unpacked(_in_memory("stdin", sys.stdin.buffer))
        elif path.is_file():
            source = Source(str(path), stem, lambda: path.open("rb"), path.stat().st_size, path)
            yield from self._unpacked(source)
        elif not path.is_dir():
            with reporting_damage(str(path)), path.open("rb") as pipe:
                yield from self._unpacked(_in_memory(str(path), pipe))
        elif any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
            yield Source(str(path), stem, io.BytesIO, 0, path, "zarr")
        else:
            for entry in sorted(path.iterdir()):
                if entry.is_dir() and entry.resolve() in (path.resolve(), *path.resolve().parents):
                    continue  # a link back up
                if self._is_data(PurePosixPath(entry.name), str(entry), folder=entry.is_dir()):
                    yield from self._of_path(entry)

    def _unpacked(self, source: Source, depth: int = 0) -> Iterator[Source]:
        """Give what a compressed file or an archive holds, or else the file with its format."""
        if depth > _MAX_NESTING:
            raise InputError(
                f"{source.name} is packed more than {_MAX_NESTING} times; unpack it first"
            )
        with reporting_damage(source.name), source.opener() as stream:
            start = stream.read(512)
        for magic, decompress in _DECOMPRESSORS.items():
            if start.startswith(magic):
                opener = partial(_decompressed, source, decompress)
                yield from self._unpacked(replace(source, opener=opener, path=None), depth + 1)
                return
        for program, magic in _OTHER_PROGRAMS.items():
            if re.match(magic, start):
                raise InputError(
                    f"{source.name} is in the binary format of {program}, which is not read. Save "
                    "the table as CSV or Parquet"
                )
        format = next((name for magic, name in _FORMATS.items() if start.startswith(magic)), "text")
        if format == "zip":
            yield from self._of_zip(source, depth)
        elif start[257:262] == b"ustar":
            yield from self._of_tar(source, depth)
        else:
            yield replace(source, format=format, guessed_encodings=self._encodings)

    def _of_zip(self, source: Source, depth: int) -> Iterator[Source]:
        with reporting_damage(source.name), zipfile.ZipFile(source.seekable()) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            size_limits.check_bytes(
                source.name, sum(m.file_size for m in members), source.stored_bytes
            )
            names = {member.filename for member in members}
            if names & {"[Content_Types].xml", "content.xml"}:
                yield replace(source, format="workbook")
                return
            if names & {"zarr.json", ".zgroup"}:
                raise InputError(f"{source.name} is a zipped Zarr store; unpack it first")
            for member in sorted(members, key=lambda member: member.filename):
                path, name = PurePosixPath(member.filename), f"{source.name}/{member.filename}"
                if len(members) == 1 or self._is_data(path, name):
                    opener = partial(archive.open, member)
                    inner = Source(name, _stem(path.parts), opener, source.stored_bytes)
                    yield from self._unpacked(inner, depth + 1)

    def _of_tar(self, source: Source, depth: int) -> Iterator[Source]:
        content = io.BytesIO(b"".join(source.chunks()))
        with reporting_damage(source.name), tarfile.open(fileobj=content, mode="r:") as archive:
            for member in sorted(archive, key=lambda member: member.name):
                path, name = PurePosixPath(member.name), f"{source.name}/{member.name}"
                if member.isfile() and self._is_data(path, name):
                    opener: Any = partial(archive.extractfile, member)
                    inner = Source(name, _stem(path.parts), opener, source.stored_bytes)
                    yield from self._unpacked(inner, depth + 1)

    def _is_data(self, member: PurePosixPath, name: str, *, folder: bool = False) -> bool:
        if any(_NOT_DATA.match(part) for part in member.parts[:-1]):
            return False
        is_table = bool(_ENDINGS.search(member.name))
        # Some indices are named like .SPX, so a leading point alone does not hide a table.
        is_index = is_table and re.match(r"\.[A-Z]", member.name)
        if _NOT_DATA.match(member.name) and not is_index:
            return False
        if not (folder or is_table):
            self.passed_over.append(f"passed over {name}, which is not named as a table is")
        return folder or is_table


def _matches(text: str) -> list[Path] | list[str]:
    if is_address(text):
        return [checked_address(text)]
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path's raises for an unknown user)
    if text == "-" or (text and os.path.exists(path)):  # noqa: PTH110 (or for a long name)
        return [path]
    if "://" in text:
        raise InputError(f"{text} is an address; download the file, and name the copy")
    # The Windows shell leaves patterns to the program.
    if text and (found := sorted(glob.glob(str(path)))):  # noqa: PTH207
        return [Path(match) for match in found]
    raise InputError(f"there is no file or folder {text!r}")


def _stem(parts: tuple[str, ...]) -> str:
    if len(parts) > 1 and (partition := re.fullmatch(r"\w+=(.+)", parts[-2])):
        return partition[1]
    name = parts[-1] if parts else ""
    return (_ENDINGS.sub("", name) or name).encode(errors="replace").decode()


def _in_memory(name: str, pipe: IO[bytes]) -> Source:
    content = b"".join(Source(name, name, lambda: pipe, size_limits.MAX_BYTES).chunks())
    return Source(name, Path(name).name, partial(io.BytesIO, content), len(content))


@dataclass
class _Expansion:
    """A decompressed stream that refuses to grow too far beyond the packed bytes read so far."""

    name: str
    packed: IO[bytes]
    content: IO[bytes]
    total: int = 0

    def read(self, size: int) -> bytes:
        chunk = self.content.read(size)
        self.total += len(chunk)
        size_limits.check_bytes(self.name, self.total, self.packed.tell())
        return chunk


@contextmanager
def _decompressed(source: Source, decompress: Callable[[IO[bytes]], Any]) -> Iterator[Any]:
    # Packed twice, the inner layer is unpacked whole, since a decompressor wants a real file.
    opened = source.opener() if source.path else io.BytesIO(b"".join(source.chunks()))
    with opened as packed, decompress(packed) as content:
        yield _Expansion(source.name, packed, content)


@contextmanager
def reporting_damage(
    name: str, errors: tuple[type[BaseException], ...] = _DAMAGE, format: str = ""
) -> Iterator[None]:
    """Turn the `errors` with which a library fails on a file into a refusal that names it."""
    try:
        yield
    except (InputError, StoreError, KeyboardInterrupt, SystemExit):
        raise
    except PermissionError:
        raise InputError(f"cannot read {name}: permission is denied") from None
    except errors as error:
        as_format = f" as {format}" if format else ""
        raise InputError(
            f"{name} cannot be read{as_format}; it may be damaged, cut short or locked: {error}"
        ) from None
