"""Write files that appear whole or not at all, and tables as CSV in which text stays text."""

import os
import re
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from panelvar._errors import ArchiveError, InputError

# A spreadsheet runs a cell that starts with one of these signs. Apostrophes that are already there
# get one more, so that taking one off always gives the name back.
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a draft to write, which takes the place of `path` if the block ends well."""
    if (device := Path(path).expanduser()).exists() and not (device.is_file() or device.is_dir()):
        yield device  # a pipe or a terminal cannot be replaced
        return
    target = file_to_write(path)
    # The draft ends as the target does, since the ending chooses the compression.
    draft = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        yield draft
        put_in_place(draft, target)
    except ArchiveError:  # from reading what was to be written
        raise
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def file_to_write(path: str | os.PathLike[str]) -> Path:
    """Refuse a folder, and a file in a folder that does not exist."""
    target = Path(path).expanduser().resolve()
    if target.is_dir() or str(path).endswith(("/", os.sep)):
        raise InputError(f"{path} is a folder; name a file to write to")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    return target


def put_in_place(finished: Path, target: Path) -> None:
    """Rename, so that even a power cut leaves the old file or the whole new one."""
    with finished.open("rb+") as file:
        os.fsync(file.fileno())
    with suppress(OSError):
        finished.chmod(target.stat().st_mode)
    finished.replace(target)
    with suppress(OSError):  # not every system can flush a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def original_text(cell: str) -> str:
    """Take off the apostrophe that `write_csv` puts before text that looks like a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str] | None = None) -> None:
    """Write the columns, without the index, to a file or else to stdout.

    Numbers keep every digit, and a missing value is an empty cell. A failed write leaves an
    earlier file whole.
    """
    safe = table.rename(columns=_guarded)
    for number, dtype in enumerate(table.dtypes):
        if dtype.kind not in "fiubM":
            safe.isetitem(number, table.iloc[:, number].astype(object).map(_guarded).to_numpy())
    if path is None or str(path) == "-":
        # A pipe gets a file's bytes, whatever the system's encoding and line ends are.
        sys.stdout.flush()
        stream = sys.stdout if sys.stdout.isatty() else getattr(sys.stdout, "buffer", sys.stdout)
        safe.to_csv(stream, index=False, lineterminator="\n")
    else:
        with replacing(path) as draft:
            safe.to_csv(draft, index=False, lineterminator="\n")


def _guarded(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
