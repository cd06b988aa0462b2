"""The chosen columns as numbers, with every cell accounted for."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files.grid import Column, Types, quoted
from panelvar._files.head import Head
from panelvar._files.numbers import Context, Numbers, has_decimal_point, parse_numbers
from panelvar._files.options import Request, option
from panelvar._types import Bools, Floats

Where = Callable[[int, int], str]


def plain_types(head: Head, columns: list[int], dates: list[int], request: Request) -> Types:
    """What to convert during parsing: nothing, unless a point can only mark decimals."""
    cells = (row.at(column) for row in head.sample for column in columns)
    is_plain = head.grid.separator == "," and not _is_continental(head)
    is_plain = is_plain or any(map(has_decimal_point, cells))
    if not is_plain or request.dialect.decimal == ",":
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
    context = Context(request.dialect, cells, _is_continental(head))
    return parse_numbers(columns, context, where)


def text_columns(parsed: Numbers) -> Bools:
    """Which columns hold text and not one number."""
    if parsed.unreadable is None:
        return np.zeros(len(parsed.values), bool)
    return np.asarray(parsed.unreadable.any(axis=1) & np.isnan(parsed.values).all(axis=1))


def checked_values(
    parsed: Numbers, columns: Sequence[Column], request: Request, where: Where
) -> Floats:
    """The values, as fractions if they are returns. An unreadable cell is refused."""
    if parsed.unreadable is not None and parsed.unreadable.any():
        row, column = np.argwhere(parsed.unreadable.T)[0]
        others = int(np.count_nonzero(parsed.unreadable)) - 1
        raise InputError(
            f"{where(column, row)}: {quoted(columns[column][row].as_py())} is not a number with "
            f"the decimal sign {parsed.decimal!r}"
            + f", nor are {others:,} more cells" * (others > 0)
            + f". Mend it, declare it with {option('missing')}, or change the {option('decimal')}"
        )
    if parsed.formula_errors is not None:
        cells = np.argwhere(parsed.formula_errors)
        first = [f"{where(c, r)} ({columns[c][r].as_py()})" for c, r in cells[:3]]
        warnings.warn(
            f"{len(cells):,} spreadsheet errors are treated as missing: {'; '.join(first)}",
            DataWarning,
            stacklevel=2,
        )
    if parsed.percent is not None and not request.returns:
        column, row = np.argwhere(parsed.percent)[0]
        raise InputError(
            f"{where(column, row)}: {quoted(columns[column][row].as_py())} is a percentage, not a "
            "price. If these are returns, use --returns simple (read_returns in Python)"
        )
    if request.percent:
        return parsed.values / 100
    if parsed.percent is not None:
        return np.where(parsed.percent, parsed.values / 100, parsed.values)
    return parsed.values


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
