"""One writer at a time, and one message when the disk refuses."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from panelvar._errors import ArchiveError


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
    """Its holder removes the file at the end, so make sure that the one locked is still there."""
    while True:
        with path.open("ab") as seen:
            lock = filelock.FileLock(path, timeout=0, thread_local=False)
            lock.acquire()
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(seen.fileno()), path.stat()):
                    return lock
        lock.release()
