"""The one way in which a table is written as CSV."""

import os
import re
import sys

import pandas as pd

from panelvar._files.replacing import replacing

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
    else:
        with replacing(path) as draft:
            safe.to_csv(draft, index=False, lineterminator="\n")


def _guarded(cell: object) -> object:
    return as_text(cell) if isinstance(cell, str) else cell
