"""Columns that hold no values: the names of assets or fields, and row numbers."""

import itertools
import re
from collections import Counter

from panelvar._errors import InputError, some_of
from panelvar._files import vocabulary as words
from panelvar._files.fields import (
    is_like_ticker,
)
from panelvar._files.grid import Row
from panelvar._files.head import Head
from panelvar._files.numbers import is_missing, is_number
from panelvar._files.options import Request, option
from panelvar._files.vocabulary import field_key, key


def find_asset_column(
    head: Head, header: Row, columns: list[int], request: Request, *, has_fields: bool = False
) -> int | None:
    shape = request.shape
    if shape.asset_column is not None:
        return head.named_column(shape.asset_column, "assets")
    if shape.layout == "wide":
        return None
    ranks = {
        c: r for c in columns if (r := words.ASSET_RANKS.get(field_key(header.at(c)))) is not None
    }
    skipped = find_field_column(head, header, list(ranks))
    for column in sorted(ranks, key=ranks.__getitem__):
        if column != skipped and _holds_names(
            head, header.at(column), column, has_fields or bool(shape.layout), len(columns)
        ):
            return column
    text = [c for c in columns if (shape.layout or not header.cells) and is_text(head, c)]
    text = [column for column in text if might_name_assets(head, header, column)]
    if shape.layout == "long" and len(text) != 1:
        names = some_of([repr(header.at(column)) for column in columns], 12)
        raise InputError(
            f"{head.grid.name}: which of {names} names the assets? "
            f"Say with {option('asset_column')}"
        )
    return text[0] if len(text) == 1 else None


def _holds_names(head: Head, name: str, column: int, expected: bool, columns: int) -> bool:
    """ID can be a row number, and RIC a ticker with prices under it."""
    cells = head.cells(column)
    if not cells:
        return False
    if any(not is_number(cell) and not is_missing(cell) for cell in cells):
        return True
    if all(map(is_missing, cells)):
        return expected or (columns == 2 and not is_like_ticker(name))
    dates_repeat = max(Counter(head.cells(head.date_columns[0])).values(), default=0) > 1
    if expected:
        return dates_repeat or len(cells) < 2 or len(set(cells)) < len(cells)
    return all(map(str.isdecimal, cells)) and (dates_repeat or len(set(cells)) == 1 < len(cells))


def find_field_column(head: Head, header: Row, columns: list[int]) -> int | None:
    for column in columns:
        names = set(map(field_key, head.cells(column)))
        is_named = field_key(header.at(column)) in words.FIELD_COLUMN_NAMES
        if is_named and any(len(name) > 2 for name in names & words.FIELD_NAMES):
            return column
    return None


def might_name_assets(head: Head, header: Row, column: int) -> bool:
    name, cells = field_key(header.at(column)), head.cells(column)
    if name in words.CALENDAR_NAMES or (name in words.FIELD_NAMES and name != "currency"):
        return False
    return bool(cells) and not any(re.fullmatch(r".*\d[.,:]\d+(e0)?", cell) for cell in cells)


def is_text(head: Head, column: int) -> bool:
    cells = head.cells(column)
    return any(not is_missing(cell) for cell in cells) and not any(map(is_number, cells))


def is_bookkeeping(head: Head, name: str, column: int) -> bool:
    """A row number, or a part of the date."""
    if key(name) and key(name) not in words.CALENDAR_NAMES + words.COUNTER_NAMES:
        return False
    cells = [cell for cell in head.cells(column) if not is_missing(cell)]
    if key(name) in words.CALENDAR_NAMES:
        return bool(cells) and all(cell.isdecimal() or not is_number(cell) for cell in cells)
    if is_like_ticker(name) and cells[:1] not in (["0"], ["1"]):
        return False
    is_index = not key(name) and bool(head.above) and all(map(str.isdecimal, cells))
    return _is_counter(cells) or (
        is_index and column in (0, head.width - 1) and (column == 0 or head.grid.has_schema)
    )


def _is_counter(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(cell.isdecimal() and len(cell) < 12 for cell in cells[:8]):
        return False
    return {int(b) - int(a) for a, b in itertools.pairwise(cells[:8])} in ({1}, {-1})
