"""Where a folder's files lie: the few operations that an archive needs, and their form on a disk.

`s3` has their form for an object store. Names are relative to the archive, with slashes.
"""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias

import filelock

from panelvar._archive.digests import file_digest
from panelvar._archive.hdf5 import Group, opened
from panelvar._archive.manifest import LOCK_FILE, MANIFEST_FILE, PENDING, Manifest, StoredFile
from panelvar._archive.s3 import Bucket
from panelvar._errors import ArchiveError, InputError
from panelvar._io.buckets import checked_address, is_address
from panelvar._io.writing import put_in_place

RETIRED = "retired"


class Storage(Protocol):
    """The operations on a folder's files. A file that is not there raises `FileNotFoundError`."""

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Return the bytes of each entry directly in a folder, by name. A folder has 0."""

    def read(self, name: str) -> bytes: ...

    def checksum(self, name: str) -> tuple[int, str]:
        """Return the size and the SHA-256 of a file as it is now."""

    def open_netcdf(self, file: StoredFile, *, whole: bool) -> AbstractContextManager[Group]:
        """Open a netCDF file. `whole` says that all of it will be read."""

    def writing(self) -> AbstractContextManager[str]:
        """Become a writer. Gives the generation, with which the names of its files are marked."""

    def draft(self) -> AbstractContextManager[Path]:
        """Give a path on this machine at which to write a file for `add`."""

    def add(self, draft: Path, name: str) -> None:
        """Make the file appear, whole or not at all."""

    def commit(self, manifest: Manifest, previous: Manifest | None, generation: str) -> None:
        """Put the manifest in the place of `previous`, and of no other, if its files are there."""

    def clear(self, unused: Iterable[str], replaced: Iterable[str] | None) -> None:
        """Remove files. Those that a commit `replaced` stay readable until the next one.

        `replaced` is None if there was no commit.
        """


Location: TypeAlias = Path | Bucket
"""A single file, or a folder on a disk or on S3."""


def as_path(path: str | os.PathLike[str]) -> Location:
    """Return an archive's location: a bucket, or an absolute path with its links resolved.

    A worker has another working folder, and a link must stay a link when the archive is replaced.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(
            f"an archive is named by its path, not by {type(path).__name__} {path!r:.40}"
        )
    if is_address(path):
        address = checked_address(str(path))
        if str(path).lower().endswith((".nc", ".nc4")):
            raise InputError(f"an archive on S3 is a folder, such as s3://bucket/risk/, not {path}")
        return Bucket(address)
    if isinstance(path, os.PathLike) and os.fspath(path).startswith("s3:/"):
        raise InputError("give an address on S3 as text: a Path drops one of its slashes")
    if scheme := re.match(r"\w{2,}://", os.fspath(path)):
        raise InputError(f"an archive is on a mounted disk or at s3://, not a URL of {scheme[0]}")
    return Path(path).expanduser().resolve()


def storage_at(folder: Location) -> Storage:
    return LocalFolder(folder) if isinstance(folder, Path) else folder


@dataclass(frozen=True)
class LocalFolder:
    """A folder on a disk, as a `Storage`. A lock keeps out other writers, and a rename commits."""

    path: Path

    def sizes(self, folder: str = "") -> dict[str, int]:
        sizes = {}
        for entry in (self.path / folder).glob("*"):
            with suppress(FileNotFoundError):  # a writer has just moved it
                size = entry.stat().st_size if entry.is_file() else 0
                sizes[entry.relative_to(self.path).as_posix()] = size
        return sizes

    def read(self, name: str) -> bytes:
        with suppress(FileNotFoundError):
            return (self.path / name).read_bytes()
        return self._retired(name).read_bytes()

    def checksum(self, name: str) -> tuple[int, str]:
        return (self.path / name).stat().st_size, file_digest(self.path / name)

    @contextmanager
    def open_netcdf(self, file: StoredFile, *, whole: bool) -> Iterator[Group]:
        path = self.path / file.file
        with ExitStack() as stack:
            try:
                group = stack.enter_context(opened(path, path))
            except FileNotFoundError:
                group = stack.enter_context(opened(path, self._retired(file.file)))
            yield group

    @contextmanager
    def writing(self) -> Iterator[str]:
        self.path.mkdir(exist_ok=True)
        with sole_writer(self.path, self.path / LOCK_FILE):
            (self.path / PENDING).mkdir(exist_ok=True)
            for leftover in (self.path / PENDING).glob("*.tmp"):
                leftover.unlink(missing_ok=True)
            try:
                yield ""
            finally:
                with suppress(OSError):
                    (self.path / PENDING).rmdir()  # only if there is nothing to resume

    @contextmanager
    def draft(self) -> Iterator[Path]:
        if not (self.path / PENDING).is_dir():
            raise ArchiveError(
                f"a worker cannot see {self.path}; an archive must be on an object store, or on a "
                "file system that the client and all workers have under the same path"
            )
        yield self.path / PENDING / f"{uuid.uuid4().hex}.tmp"

    def add(self, draft: Path, name: str) -> None:
        (self.path / name).parent.mkdir(exist_ok=True)
        put_in_place(draft, self.path / name)

    def commit(self, manifest: Manifest, previous: Manifest | None, generation: str) -> None:
        for file in manifest.files:
            if not (self.path / file.file).exists():
                raise ArchiveError(f"{self.path / file.file} is missing, so nothing was committed")
        with self.draft() as draft:
            draft.write_text(manifest.to_json(), encoding="utf-8")
            self.add(draft, MANIFEST_FILE)

    def clear(self, unused: Iterable[str], replaced: Iterable[str] | None) -> None:
        if replaced is not None:
            for path in (self.path / RETIRED).glob(f"*-{'[0-9a-f]' * 16}.*"):
                path.unlink()
            for name in replaced:
                (self.path / RETIRED).mkdir(exist_ok=True)
                (self.path / name).replace(self._retired(name))
        for name in unused:
            (self.path / name).unlink()
        shutil.rmtree(self.path / PENDING)

    def _retired(self, name: str) -> Path:
        return self.path / RETIRED / name.replace("/", "-")


def file_damage(folder: Location, file: StoredFile) -> str:
    """Say what is wrong with a file of a folder. The answer is empty if nothing is."""
    try:
        size, digest = storage_at(folder).checksum(file.file)
    except ArchiveError:  # the store is at fault, not the file
        raise
    except FileNotFoundError:
        return "is missing"
    except OSError as error:
        return f"cannot be read: {error.strerror}"
    if size < file.bytes:
        return f"is cut short: it has {size:,} of {file.bytes:,} bytes"
    return "" if digest == file.sha256 else "has been altered: its checksum does not match"


# One writer at a time, and one message when the disk refuses


@contextmanager
def sole_writer(archive: Path, lock_file: Path) -> Iterator[None]:
    """Hold the system's lock on `lock_file`. It ends with the process, however that ends."""
    try:
        lock = _acquire(lock_file)
    except filelock.Timeout:
        raise ArchiveError(
            f"{archive} is being written by another process; try again when that has ended"
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()
        lock.release()


@contextmanager
def explaining_failure(archive: object) -> Iterator[None]:
    """Name the archive, and not the temporary file, when the system refuses a write."""
    try:
        yield
    except ArchiveError:
        raise
    except OSError as error:
        reason = error.strerror or str(error)
        if error.filename and Path(str(archive)).name not in str(error.filename):
            reason += f": {error.filename}"
        raise ArchiveError(
            f"cannot write {archive}: {reason}. What was archived there before is unchanged"
        ) from error


def _acquire(path: Path) -> filelock.BaseFileLock:
    """Lock the file at `path`, without waiting.

    A holder removes the file when it is done, so this tries again if the file that it locked is
    gone.
    """
    while True:
        with path.open("ab") as seen:
            lock = filelock.FileLock(path, timeout=0, thread_local=False)
            lock.acquire()
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(seen.fileno()), path.stat()):
                    return lock
        lock.release()
