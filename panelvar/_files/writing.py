"""The one way in which a table is written as CSV."""

import os
import re
import sys
import uuid
from pathlib import Path

import pandas as pd

from panelvar._errors import InputError

# A spreadsheet runs a cell that starts with one of these signs. Apostrophes that are already there
# get one more, so that taking one off always gives the name back.
_FORMULA = re.compile(r"'*(\s*[=+\-@＝＋－＠]|[\t\r\n])")


def as_text(name: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def original_text(cell: str) -> str:
    """Undo `as_text`."""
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
        safe.to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{path} is a folder; name a file to write the table to")
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        safe.to_csv(target, index=False, lineterminator="\n")
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {target.parent}")
    # The draft ends as the target does, since the ending chooses the compression.
    draft = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        safe.to_csv(draft, index=False, lineterminator="\n")
        draft.replace(target)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)


def _guarded(cell: object) -> object:
    return as_text(cell) if isinstance(cell, str) else cell
