"""Tell rows of data from footers, remarks and damage."""

import itertools
import re
import warnings
from typing import Any

import numpy as np

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files import limits
from panelvar._files.dates import NO_DATE
from panelvar._files.grid import Body, quoted, show
from panelvar._files.head import Head
from panelvar._files.numbers import is_missing, is_number
from panelvar._files.options import option
from panelvar._files.vocabulary import TOTAL_NAMES, key
from panelvar._types import Bools

# Spreadsheets leave out the separators at the ends of rows, but for many rows at a time.
_TRIMMED_RUN = 5


def check_widths(head: Head, body: Body, is_data: Bools, named: int) -> None:
    """Refuse a row of data whose cells may have slipped, or been cut off."""
    odd = [(row, count) for row, count in body.ragged.items() if is_data[row] and count < named]
    has_whole_rows = len(odd) < np.count_nonzero(is_data)
    last = len(is_data) - 1 - int(is_data[::-1].argmax())
    runs = itertools.groupby(enumerate(odd), lambda item: (item[1][0] - item[0], item[1][1]))
    for (_, count), members in runs:
        rows = [row for _, (row, _) in members]
        if count < 0:
            raise too_many_fields(head, body, rows[0], -count, named)
        is_bare_date = count == 1 and rows[-1] != last
        if has_whole_rows and (is_bare_date or len(rows) >= _TRIMMED_RUN):
            continue
        ending = "; the file ends inside it, so a download or copy was probably interrupted"
        raise InputError(
            f"{head.grid.where(body.lines[rows[0]])} is cut short: it has {count} "
            f"field{'s' * (count != 1)} of {named}{ending if rows[0] == last else ''}"
        )


def too_many_fields(head: Head, body: Body, row: int, count: int, named: int) -> InputError:
    return InputError(
        f"{head.grid.where(body.lines[row])} has {count} fields, and the header names {named}. "
        "A name may be missing, or a number or name with the separator in it may need quotes"
    )


def screen_undated(
    head: Head, body: Body, days: Any, date_column: int, columns: list[int], notes: list[str]
) -> None:
    """Pass over the rows without a date that are no data, and refuse the others."""
    undated = np.flatnonzero(days == NO_DATE)
    dated = days != NO_DATE
    end = len(days) - int(dated[::-1].argmax()) if dated.any() else 0
    columns = [date_column, *columns]
    taken = [body.columns[column].take(undated) for column in columns]
    filled = np.flatnonzero(np.any([cells.is_valid().to_numpy() for cells in taken], axis=0))
    headers = {tuple(key(row.at(column)) for column in columns) for row in head.above}
    footers: list[str] = []
    doubtful: list[str] = []
    for count, place in enumerate(filled):
        limits.check_strays(head.grid.name, count)
        label, *cells = (show(column[place].as_py()).strip() for column in taken)
        row = int(undated[place])
        cells = [cell for cell in cells if not is_missing(cell)]
        if not cells and not key(label):
            continue
        if tuple(key(show(column[place].as_py())) for column in taken) in headers:
            # Files were joined or pages printed, unless a new title makes it another's table.
            if doubtful:
                raise _second_table(head, int(body.lines[row]))
            continue
        verdict = _verdict(label, cells, is_footer=row >= end, is_ragged=row in body.ragged)
        if verdict == "data":
            problem = f"{quoted(label)} is not a date" if label else "a row has values but no date"
            raise InputError(f"{head.grid.where(body.lines[row])}: {problem}")
        if verdict == "header":
            raise _second_table(head, int(body.lines[row]))
        found = f"line {body.lines[row]} ({quoted(label or cells[0])})"
        (footers if verdict == "footer" else doubtful).append(found)
    if footers:
        notes.append(f"passed over the footer: {some_of(footers, 3)}")
    if doubtful:
        message = f"{head.grid.name}: passed over rows that have no date: {some_of(doubtful)}"
        warnings.warn(message, DataWarning, stacklevel=2)


def _second_table(head: Head, line: int) -> InputError:
    return InputError(
        f"{head.grid.where(line)} has no date, and looks like the header of a second table. Give "
        f"each table its own file, or choose the last with {option('skip_rows')}"
    )


def _verdict(label: str, cells: list[str], *, is_footer: bool, is_ragged: bool) -> str:
    has_number = any(map(is_number, cells))
    if any(key(word) in TOTAL_NAMES for cell in (label, *cells[:3]) for word in cell.split()[:2]):
        return "footer" if is_footer else "doubtful"
    digit_groups = len(re.findall(r"\d+", label))
    if re.fullmatch(r"\d[\W\d]*", label) and (has_number or digit_groups > 1 or is_ragged):
        return "data"
    if has_number and (digit_groups > 1 or not is_footer or (is_ragged and not label)):
        return "data"
    if is_footer:
        return "doubtful" if has_number and (is_missing(label) or label[0] == "#") else "footer"
    return "header" if cells and not label.startswith("#") else "doubtful"
