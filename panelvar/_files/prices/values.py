"""From a field's cells to its numbers. A bad price is refused, and a bad cell of a bar is named."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from panelvar._errors import InputError, some_of, warn
from panelvar._files.cells.numbers import (
    DecimalHints,
    Numbers,
    has_decimal_point,
    is_continental,
    parse_numbers,
)
from panelvar._files.cells.text import Column, in_quotes, matching
from panelvar._files.containers.grid import Types
from panelvar._files.options import Dialect, Fallback, Request, fallback, option, stated
from panelvar._files.prices.header import Head
from panelvar._files.prices.rows import Cells, warn_of_dropped
from panelvar._files.vocabulary import SIGNED_BAR_NAMES, SIGNED_PRICE_NAMES, field_key, key
from panelvar._types import Bools, Floats

_MULTIPLES = {"[kK]": 1e3, "M": 1e6, "B": 1e9}


def plain_types(
    head: Head, columns: Sequence[int], dates: Sequence[int], dialect: Dialect
) -> Types:
    """Return the types to convert to while parsing: none, unless a point can only mark decimals."""
    cells = (row.at(column) for row in head.sample for column in columns)
    is_plain = head.grid.separator == "," and not _is_continental(head)
    is_plain = is_plain or any(map(has_decimal_point, cells))
    decimal = dialect.get("decimal")
    if not is_plain or "," in (stated(decimal), fallback(decimal)):
        return {}
    iso = [c for c in dates if re.fullmatch(r"\d{4}-\d\d-\d\d", head.sample[0].at(c))]
    return dict.fromkeys(columns, pa.float64()) | dict.fromkeys(iso, pa.date32())


def _is_continental(head: Head) -> bool:
    dates = (head.sample[0].at(column) for column in head.date_columns)
    return is_continental(head.grid.separator, dates)


def parse_cells(cells: Cells, head: Head, dialect: Dialect) -> Numbers:
    """Parse the cells, with the decimal sign that they or the first rows of the table show."""
    # Whole numbers and dates say nothing of the decimal sign, but a change of 0,84% does.
    sample = (cell.strip(" %") for row in head.sample for cell in row.cells[:100])
    return parse_numbers(
        cells.written(), DecimalHints(dialect, sample, _is_continental(head)), cells.where
    )


def text_columns(parsed: Numbers) -> Bools:
    """Return which columns hold text and not one number."""
    if parsed.unreadable is None:
        return np.zeros(len(parsed.values), bool)
    return np.asarray(parsed.unreadable.any(axis=1) & np.isnan(parsed.values).all(axis=1))


def checked_values(cells: Cells, parsed: Numbers, request: Request, notes: list[str]) -> Floats:
    """Return the prices, or the returns as fractions. An absolute series stays as it is written."""
    if parsed.unreadable is not None and parsed.unreadable.any():
        if not request.options.get("drop_unreadable"):
            raise _unreadable(cells, parsed.unreadable, parsed.decimal)
        found = np.argwhere(parsed.unreadable.T)
        listed = (f"{cells.where(c, r)}: {cells.in_quotes(c, r)}" for r, c in found)
        warn_of_dropped("cells that are no number", listed, len(found))
    if parsed.formula_errors is not None:
        found = np.argwhere(parsed.formula_errors)
        first = [f"{cells.where(c, r)} ({cells.for_messages[c][r].as_py()})" for c, r in found[:3]]
        warn(f"{len(found):,} spreadsheet errors are treated as missing: {'; '.join(first)}")
    values, relative = parsed.values, ~is_absolute(cells, request)
    if parsed.percent is not None and not request.returns and (parsed.percent & relative).any():
        column, row = np.argwhere(parsed.percent & relative)[0]
        raise InputError(
            f"{cells.where(column, row)}: {cells.in_quotes(column, row)} is a percentage, not a "
            "price. If these are returns, use --returns simple (read_returns in Python); if "
            f"they are yields, {option('absolute')}"
        )
    if request.percent:
        np.divide(values, 100, out=values, where=relative)
    elif parsed.percent is not None:
        np.divide(values, 100, out=values, where=parsed.percent & relative)
    is_scaled = request.percent or parsed.percent is not None
    for label in filter(None, dict.fromkeys(cells.labels)):
        notes.append(f"{request.what} from {label!r}")
        own = np.array([[other == label] for other in cells.labels]) & relative
        is_signed = not request.returns and field_key(label) in SIGNED_PRICE_NAMES
        if is_signed and (own & (values < 0)).any():
            np.abs(values, out=values, where=own)
            notes.append(f"a negative {label} is a bid/ask midpoint, and its size was taken")
        if request.returns and "%" in label and not is_scaled and own.any():
            np.divide(values, 100, out=values, where=own)
            notes.append("in per cent, as the header says")
    return values


def is_absolute(cells: Cells, request: Request) -> Bools:
    """Return which cells are of absolute series, as an array that broadcasts against them."""
    declared = np.array([request.is_absolute(name) for name in cells.names], bool)
    return declared[cells.assets] if declared.any() else np.zeros((1, 1), bool)


def _unreadable(cells: Cells, unreadable: Bools, decimal: str) -> InputError:
    row, column = np.argwhere(unreadable.T)[0]
    others = int(np.count_nonzero(unreadable)) - 1
    return InputError(
        f"{cells.where(column, row)}: {cells.in_quotes(column, row)} is not a number with the "
        f"decimal sign {decimal!r}"
        + (f", nor are {others:,} more cells" if others else "")
        + f". Mend it, declare it with {option('missing')}, change the {option('decimal')}, "
        f"or go on without it: {option('drop_unreadable')}"
    )


def refuse_unknown_fields(source: str, names: list[str], values: Floats) -> None:
    """Refuse a wide table whose columns are named, or move, like one asset's bars."""
    if 4 <= len(names) <= 16 and (bar := _named_as_bar(names) or _moving_as_bar(values)):
        shown = [repr(names[column]) for column in sorted(bar)]
        raise InputError(
            f"{source}: the columns {some_of(shown)} look like one asset's open, high, low and "
            f"close. Name the close with {option('value_column')}, or use "
            f"{option('layout', 'wide')} if each is an asset"
        )


def _named_as_bar(names: list[str]) -> list[int]:
    """Return the columns of a close, high and low with one affix, such as BidClose and BidLow."""
    keys = [key(name) for name in names]
    for close in (name for name in keys if "close" in name):
        alike = {close.replace("close", field) for field in ("open", "high", "low", "close")}
        if len(bar := [column for column, name in enumerate(keys) if name in alike]) >= 3:
            return bar
    return []


def _moving_as_bar(values: Floats) -> list[int]:
    """Return the rows of a high, a low, and two or more series that stay between them."""
    complete = np.isfinite(values).mean(axis=1) > 0.9
    bars = values[:, np.isfinite(values[complete]).all(axis=0)][:, :2000]
    if bars.shape[1] < 15:
        return []
    above = (bars[:, None] >= bars[None]).mean(axis=2)
    for high, low in np.argwhere(above > 0.99):
        inside = np.flatnonzero((above[high] > 0.99) & (above[:, low] > 0.99))
        inside = inside[(above[inside, high] < 0.9) & (above[low, inside] < 0.9)]
        # Within a day's range the open and the close take turns, and the range itself moves on.
        take_turns = (np.abs(above[np.ix_(inside, inside)] - 0.5) < 0.35).any()
        if take_turns and bars[low].max() > bars[high].min():
            return [high, low, *inside]
    return []


def bar_hints(head: Head, prices: Numbers, given: Dialect) -> DecimalHints:
    """Give the other fields of a bar the decimal sign of the prices, if those show one."""
    dialect = Dialect(missing=given.get("missing", ()))
    first = prices.values[:, :1000]
    if (first > np.floor(first)).any():
        dialect["decimal"] = "," if prices.decimal == "," else "."
    else:
        dialect["decimal"] = given.get("decimal") or Fallback(prices.decimal)
    return DecimalHints(dialect, (), _is_continental(head))


def bar_values(cells: Cells, hints: DecimalHints, request: Request, *, is_volume: bool) -> Floats:
    """Return the numbers of one column of a bar, with NaN and a warning for any that is bad."""
    (written,), (label,) = cells.written(), cells.labels
    try:
        parsed = parse_numbers([written], hints, cells.where, keeps_single=True)
        if is_volume and parsed.unreadable is not None and written.type == pa.string():
            digits, multiples = _without_multiples(written)
            parsed = parse_numbers([digits], hints, cells.where)
            parsed.values = np.round(parsed.values * multiples, 6)
    except InputError as error:
        warn(f"{label!r} is left out: {error}")
        return np.full((1, len(written)), np.nan)
    values = parsed.values
    bad = np.isinf(values)
    if is_volume:
        bad |= values < 0
    for faults in (parsed.unreadable, parsed.formula_errors):
        if faults is not None:
            bad |= faults
    if bad.any():
        rows = np.flatnonzero(bad).tolist()
        first = "; ".join(f"{cells.where(0, n)}: {in_quotes(written[n].as_py())}" for n in rows[:3])
        warn(f"{label!r} is missing where it cannot be used, in {len(rows):,} rows: {first}")
        values[bad] = np.nan
    if field_key(label) in SIGNED_BAR_NAMES:
        np.abs(values, out=values, where=~is_absolute(cells, request))
    return values


def _without_multiples(cells: Column) -> tuple[Column, Floats]:
    """Split volumes such as 511.70K into their digits and their multiples."""
    multiples = np.ones(len(cells))
    for letter, multiple in _MULTIPLES.items():
        multiples[matching(cells, rf"\d ?{letter}$")] = multiple
    return pc.replace_substring_regex(cells, rf"(\d) ?({'|'.join(_MULTIPLES)})$", r"\1"), multiples
