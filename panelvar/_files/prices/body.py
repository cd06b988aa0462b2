"""Account for every cell and row below the header: a number, a footer, a remark or damage."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files import limits
from panelvar._files.cells.dates import NO_DATE
from panelvar._files.cells.numbers import (
    Context,
    Numbers,
    has_decimal_point,
    is_missing,
    is_number,
    parse_numbers,
)
from panelvar._files.containers.grid import Body, Column, Types, quoted, show
from panelvar._files.options import Dialect, Fallback, Request, fallback, option, stated
from panelvar._files.prices.header import Head
from panelvar._files.vocabulary import TOTAL_NAMES, key
from panelvar._types import Bools, Floats

Where = Callable[[int, int], str]
# Spreadsheets leave out the separators at the ends of rows, but for many rows at a time.
_TRIMMED_RUN = 5
_MOST_LISTED = 1000


def plain_types(head: Head, columns: list[int], dates: list[int], request: Request) -> Types:
    """What to convert during parsing: nothing, unless a point can only mark decimals."""
    cells = (row.at(column) for row in head.sample for column in columns)
    is_plain = head.grid.separator == "," and not _is_continental(head)
    is_plain = is_plain or any(map(has_decimal_point, cells))
    decimal = request.options.get("decimal")
    if not is_plain or "," in (stated(decimal), fallback(decimal)):
        return {}
    iso = [c for c in dates if re.fullmatch(r"\d{4}-\d\d-\d\d", head.sample[0].at(c))]
    return dict.fromkeys(columns, pa.float64()) | dict.fromkeys(iso, pa.date32())


def _is_continental(head: Head) -> bool:
    dotted = any(head.sample[0].at(column).count(".") > 1 for column in head.date_columns)
    return dotted or head.grid.separator == ";"


def parse_values(head: Head, columns: Sequence[Column], request: Request, where: Where) -> Numbers:
    """`where(column, row)` names a cell in a message."""
    # Whole numbers and dates say nothing of the decimal sign, but a change of 0,84% does.
    cells = (cell.strip(" %") for row in head.sample for cell in row.cells[:100])
    context = Context(request.options, cells, _is_continental(head))
    return parse_numbers(columns, context, where)


def field_context(head: Head, prices: Numbers, request: Request) -> Context:
    """The other fields have the decimal sign of the prices, if those show one."""
    dialect = Dialect(missing=request.options.get("missing", ()))
    first = prices.values[:, :1000]
    if (first > np.floor(first)).any():
        dialect["decimal"] = "," if prices.decimal == "," else "."
    else:
        dialect["decimal"] = request.options.get("decimal") or Fallback(prices.decimal)
    return Context(dialect, (), _is_continental(head))


def text_columns(parsed: Numbers) -> Bools:
    """Which columns hold text and not one number."""
    if parsed.unreadable is None:
        return np.zeros(len(parsed.values), bool)
    return np.asarray(parsed.unreadable.any(axis=1) & np.isnan(parsed.values).all(axis=1))


def checked_values(
    parsed: Numbers, columns: Sequence[Column], request: Request, where: Where, absolute: Bools
) -> Floats:
    """The values, as fractions if they are returns. An unreadable cell is refused or listed.

    `absolute` broadcasts against the values, and marks those that stay in the unit of the file.
    """
    if (
        parsed.unreadable is not None
        and parsed.unreadable.any()
        and request.options.get("drop_unreadable")
    ):
        cells = np.argwhere(parsed.unreadable.T)
        listed = (f"{where(c, r)}: {quoted(columns[c][r].as_py())}" for r, c in cells)
        _warn_of_dropped("cells that are no number", listed, len(cells))
    elif parsed.unreadable is not None and parsed.unreadable.any():
        row, column = np.argwhere(parsed.unreadable.T)[0]
        others = int(np.count_nonzero(parsed.unreadable)) - 1
        raise InputError(
            f"{where(column, row)}: {quoted(columns[column][row].as_py())} is not a number with "
            f"the decimal sign {parsed.decimal!r}"
            + (f", nor are {others:,} more cells" if others else "")
            + f". Mend it, declare it with {option('missing')}, change the {option('decimal')}, "
            f"or go on without it: {option('drop_unreadable')}"
        )
    if parsed.formula_errors is not None:
        cells = np.argwhere(parsed.formula_errors)
        first = [f"{where(c, r)} ({columns[c][r].as_py()})" for c, r in cells[:3]]
        warnings.warn(
            f"{len(cells):,} spreadsheet errors are treated as missing: {'; '.join(first)}",
            DataWarning,
            stacklevel=2,
        )
    if parsed.percent is not None and not request.returns and (parsed.percent & ~absolute).any():
        column, row = np.argwhere(parsed.percent & ~absolute)[0]
        raise InputError(
            f"{where(column, row)}: {quoted(columns[column][row].as_py())} is a percentage, not a "
            "price. If these are returns, use --returns simple (read_returns in Python); if "
            f"they are yields, {option('absolute')}"
        )
    if request.percent:
        return np.where(absolute, parsed.values, parsed.values / 100)
    if parsed.percent is not None:
        return np.where(parsed.percent & ~absolute, parsed.values / 100, parsed.values)
    return parsed.values


def _warn_of_dropped(what: str, listed: Iterable[str], count: int) -> None:
    more = f"; and {count - _MOST_LISTED:,} more" if count > _MOST_LISTED else ""
    shown = "; ".join(itertools.islice(listed, _MOST_LISTED))
    warnings.warn(f"dropped {what} ({count:,}): {shown}{more}", DataWarning, stacklevel=3)


def refuse_unknown_fields(source: str, names: list[str], values: Floats) -> None:
    """Open, high, low and close under names that we do not know must not pass for assets."""
    if not 4 <= len(names) <= 16:
        return
    complete = np.isfinite(values).mean(axis=1) > 0.9
    bars = values[:, np.isfinite(values[complete]).all(axis=0)][:, :2000]
    if bars.shape[1] < 15:
        return
    above = (bars[:, None] >= bars[None]).mean(axis=2)
    for high, low in np.argwhere(above > 0.99):
        inside = np.flatnonzero((above[high] > 0.99) & (above[:, low] > 0.99))
        inside = inside[(above[inside, high] < 0.9) & (above[low, inside] < 0.9)]
        # Within a day's range the open and the close take turns, and the range itself moves on.
        take_turns = (np.abs(above[np.ix_(inside, inside)] - 0.5) < 0.35).any()
        if take_turns and bars[low].max() > bars[high].min():
            shown = [repr(names[column]) for column in sorted([high, low, *inside])]
            raise InputError(
                f"{source}: the columns {some_of(shown)} look like one asset's open, high, low and "
                f"close. Name the close with {option('value_column')}, or use "
                f"{option('layout', 'wide')} if each is an asset"
            )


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
            f"field{'' if count == 1 else 's'} of {named}{ending if rows[0] == last else ''}"
        )


def too_many_fields(head: Head, body: Body, row: int, count: int, named: int) -> InputError:
    return InputError(
        f"{head.grid.where(body.lines[row])} has {count} fields, and the header names {named}. "
        "A name may be missing, or a number or name with the separator in it may need quotes"
    )


def screen_undated(
    head: Head,
    body: Body,
    days: Any,
    date_column: int,
    columns: list[int],
    request: Request,
    notes: list[str],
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
    dropped: list[str] = []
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
        kind = _row_kind(label, cells, is_footer=row >= end, is_ragged=row in body.ragged)
        if kind == "data":
            problem = f"{quoted(label)} is not a date" if label else "a row has values but no date"
            dropped.append(f"{head.grid.where(body.lines[row])}: {problem}")
            if request.options.get("drop_unreadable"):
                continue
            raise InputError(f"{dropped[0]}. Mend it, or use {option('drop_unreadable')}")
        if kind == "header":
            raise _second_table(head, int(body.lines[row]))
        found = f"line {body.lines[row]} ({quoted(label or cells[0])})"
        (footers if kind == "footer" else doubtful).append(found)
    if dropped:
        _warn_of_dropped("rows without a date", dropped, len(dropped))
    if footers:
        notes.append(f"passed over the footer: {some_of(footers, 3)}")
    if doubtful:
        message = f"{head.grid.name}: passed over rows that have no date: {some_of(doubtful)}"
        warnings.warn(message, DataWarning, stacklevel=2)


def _second_table(head: Head, line: int) -> InputError:
    return InputError(
        f"{head.grid.where(line)} has no date, and looks like the header of a second table. "
        f"Choose one with {option('table_number', '1', '2')}"
    )


def _row_kind(label: str, cells: list[str], *, is_footer: bool, is_ragged: bool) -> str:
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
