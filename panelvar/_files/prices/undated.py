"""Say why a table has no dates that can be read."""

import re
from collections.abc import Sequence

from panelvar._files.containers.grid import Grid, Row, quoted
from panelvar._files.vocabulary import FIELD_NAMES, field_key, month_number

_YEAR, _MONTH = r"(1[89]|20)\d\d", "(0?[1-9]|1[012])"
_PERIODS = {
    "monthly": rf"{_YEAR}(0[1-9]|1[012])|{_YEAR}[-/.:mM]{_MONTH}|{_MONTH}[-/.]{_YEAR}"
    rf"|[^\W\d]{{3,9}}[-. /]+({_YEAR}|\d\d)|{_YEAR}[- ][^\W\d]{{3,9}}",
    "quarterly": rf"{_YEAR}[- :]?[Qq][1-4]|[Qq][1-4][- /]?{_YEAR}",
    "yearly": _YEAR,
}
_RUN_TOGETHER = re.compile(
    rf"\d{{20}}|{_YEAR}[01]\d[0-3]\d\d*[A-Z]{{2}}|\w{{4}}{_YEAR}[01]\d[0-3]\d"
)


def why_undated(grid: Grid, rows: Sequence[Row], date_column: int | None) -> str | None:
    """The rest of a sentence that starts with the file's name, if the cause can be told."""
    if any(sum(month_number(cell.strip()) is not None for cell in r.cells) >= 3 for r in rows[:20]):
        return "has the months across the top, but a date must be in one column, with a row a day"
    cells = [row.at(date_column or 0) for row in rows]
    for period, pattern in _PERIODS.items():
        found = [cell for cell in cells if re.fullmatch(pattern, cell)]
        is_likely = date_column is not None or period != "yearly"
        if is_likely and len(found) >= max(2, len(cells) / 2):
            return not_daily(period, found[0])
    if date_column is not None:
        return None
    joined = [r for r in rows if grid.separator == " " or len(r.cells) == 1]
    if sum(any(map(_RUN_TOGETHER.search, row.cells)) for row in joined) > len(rows) / 2:
        return (
            "seems to have fields of fixed width, with no sign between them. Only its publisher's "
            "layout says where each ends: convert it to CSV, as pandas.read_fwf can"
        )
    if re.search(r"\d{4}", grid.stem) and any(
        field_key(cell) in FIELD_NAMES for row in rows[:20] for cell in row.cells
    ):
        return (
            f"has no column of dates. A date in the file's name ({grid.stem!r}) is not read: add "
            "it to each row"
        )
    return None


def not_daily(period: str, cell: str) -> str:
    return (
        f"seems to hold {period} data: {quoted(cell)} is not a date with a day, month and year. "
        "Daily data are needed"
    )
