"""A book whose cells are all amounts: dates down and assets across, or assets down.

Its rows and cells are found by the reader of wide and transposed prices.
"""

from typing import cast

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files import size_limits
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.numbers import is_number, money_signs
from panelvar._files.cells.text import Text, cells_where, clean_text, has_content, in_quotes, show
from panelvar._files.containers.grid import Grid, first_rows
from panelvar._files.finder import Table
from panelvar._files.holdings import words
from panelvar._files.holdings.identity import ONLY_PORTFOLIO, doubtful_total
from panelvar._files.holdings.sections import Notes, is_named
from panelvar._files.options import HoldingsOptions, ReadOptions, Request, dialect_in
from panelvar._files.prices.header import Head, find_head
from panelvar._files.prices.layout import TableLayout, ValueColumn, are_fields, is_text
from panelvar._files.prices.reader import GridReader
from panelvar._files.prices.rows import Cells, Rows, is_undated_total
from panelvar._files.prices.values import parse_cells
from panelvar._files.totals import find_totals, is_named_as_total
from panelvar._files.vocabulary import is_like_ticker
from panelvar._types import Bools, Floats


def wide_head(grid: Grid, options: HoldingsOptions) -> Head | None:
    """Return the head of a table that has dates across or down, or that the user says is wide."""
    is_asked = options.get("layout") in ("wide", "transposed")
    by_asset = _head_above_numbers(grid)
    if by_asset and all(map(is_date, _header(by_asset)[1:])):
        return by_asset
    try:
        head = find_head(grid, _request(options))
    except InputError:
        return by_asset if is_asked else None
    if not head.date_columns or not head.above:
        return by_asset if is_asked else None
    del head.date_columns[1:]
    return head if is_asked or _has_only_amounts(head, options) else None


def _has_only_amounts(head: Head, options: HoldingsOptions) -> bool:
    """Whether each column beside the dates has numbers, under a name that is no field's."""
    names = _header(head)
    columns = [column for column in range(len(names)) if column not in head.date_columns]
    if head.date_columns[0] not in (0, len(names) - 1):
        return False
    if any(words.read_header(name).word in ("amount", "value") for name in names):
        return False
    assets = [names[column] for column in columns]
    if are_fields(assets, _request(options)) and not all(map(is_like_ticker, assets)):
        return False
    return not any(is_text(head, column) for column in columns)


def has_tickers_across(table: Table) -> bool:
    """Whether a table is wide, though tickers such as VAL and SYM made it look like holdings."""
    headers = table.names[1:]
    if not all(map(is_like_ticker, headers)) or words.are_all_known(headers):
        return False
    dates = table.text(0).tolist()
    is_numeric = all(table.is_numeric(column) for column in range(1, len(table.names)))
    return is_numeric and len(set(dates)) == len(dates) and is_date(dates[0])


def _request(options: HoldingsOptions) -> Request:
    return Request(cast(ReadOptions, dialect_in(options) | {"layout": "wide"}))


def _header(head: Head) -> list[str]:
    row = head.above[-1]
    names = [clean_text(row.at(column)) for column in range(len(row.cells))]
    while names and not names[-1] and not head.cells(len(names) - 1):
        names.pop()
    return names


def _head_above_numbers(grid: Grid) -> Head | None:
    """Take for the header the row above the first amounts, or else the first row of numbers."""
    rows = first_rows(grid)
    full = [n for n, row in enumerate(rows) if any(map(row.at, range(1, len(row.cells))))]
    numbered = [n for n in full if any(is_number(cell.strip()) for cell in rows[n].cells[1:])]
    if grid.has_schema:
        header = 0
    elif numbered:
        header = max((n for n in full if n < numbered[0]), default=numbered[0])
    else:
        return None
    if header + 1 == len(rows) or len(rows[header].cells) < 2:
        return None
    return Head(grid, rows[: header + 1], rows[header + 1 :], [], len(rows[header].cells))


def wide_rows(head: Head, options: HoldingsOptions, notes: Notes, has_totals: bool) -> pd.DataFrame:
    """Return a row of the book for each cell of the table, in the order of its lines."""
    cells = _cells(head, options)
    size_limits.check_book_rows(head.grid.name, len(cells.columns) * len(cells.written[0]))
    amounts = _amounts(cells, head, options, notes)
    kept = ~_skipped(cells, head, options)
    if has_totals:
        kept[kept] = ~_totals(cells, amounts, kept, options, notes)
    is_held = np.broadcast_to(kept[cells.assets], amounts.shape)
    for row, column in np.argwhere((is_held & ~np.isfinite(amounts)).T)[:1]:
        raise InputError(
            f"{cells.rows.where(row)}: the amount is missing under "
            f"{_header(head)[cells.columns[column]]}; write 0 for what is not held"
        )

    def of_each_cell(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.broadcast_to(values, amounts.shape).T[is_held.T])

    assets = of_each_cell(np.array(cells.names)[cells.assets])
    rows = pd.DataFrame({"amount": of_each_cell(amounts), "asset": assets})
    rows["portfolio"] = ONLY_PORTFOLIO
    if cells.days is None:
        rows["portfolio"] = of_each_cell(np.array(_header(head))[cells.columns, None])
    else:
        rows["date"] = of_each_cell(cells.days).astype("M8[D]").astype("M8[ns]")
    faulty = rows.drop(columns="amount").duplicated() | (rows[["asset", "portfolio"]] == "").any(
        axis=1
    )
    if faulty.any():
        where = cells.rows.where(of_each_cell(np.arange(amounts.shape[1]))[faulty.argmax()])
        raise InputError(f"{where}: a date, an asset or a portfolio is repeated or missing")
    cash = cells_where(assets, lambda asset: asset != "CASH" and words.CASH_NAME.search(asset))
    rows = rows.assign(kind=np.where(cash, "cash", "amount"), currency="")
    rows.loc[cash, "currency"] = [words.code_in(asset) for asset in assets[cash]]
    return rows.set_axis(np.arange(1, len(rows) + 1))


class _BookReader(GridReader):
    """The reader of wide prices, but one that passes over no row of amounts except a total."""

    def pass_over_undated(self, rows: Rows, columns: list[int]) -> None:
        last = np.flatnonzero(rows.is_data).max(initial=-1)
        for count, row in enumerate(np.flatnonzero(~rows.is_data).tolist()):
            size_limits.check_strays(self.grid.name, count)
            label, *cells = (show(rows.body.columns[c][row].as_py()).strip() for c in columns)
            is_small_print = row > last and not any(map(is_number, cells))
            if has_content([label, *cells]) and not (
                is_small_print or is_undated_total([label], "")
            ):
                where = self.grid.where(rows.body.lines[row])
                raise InputError(f"{where}: {in_quotes(label)} is not a date")


def _cells(head: Head, options: HoldingsOptions) -> Cells:
    reader, names = _BookReader(head, _request(options)), _header(head)
    columns = [column for column in range(len(names)) if column not in head.date_columns]
    if head.date_columns:
        layout = TableLayout([ValueColumn(c, names[c]) for c in columns], head.above[-1])
        ((rows, value_columns),) = reader.dated_rows(layout)
        return reader.cells_of(rows, value_columns)
    if all(map(is_date, names[1:])):
        return reader.cells_by_asset(0, columns[1:], reader.dates_across()[columns[1:]])
    # Parquet keeps a DataFrame's index last.
    of_assets = columns[-1] if is_text(head, columns[-1]) and not is_text(head, 0) else 0
    return reader.cells_by_asset(of_assets, [c for c in columns if c != of_assets], None)


def _amounts(cells: Cells, head: Head, options: HoldingsOptions, notes: Notes) -> Floats:
    """Return the money in each cell, over (column, row)."""
    source, scale = head.grid.name, options.get("scale")
    parsed = parse_cells(cells, head, options)
    for faults in (parsed.unreadable, parsed.formula_errors):
        for column, row in [] if faults is None else np.argwhere(faults)[:1]:
            cell = cells.in_quotes(column, row)
            raise InputError(f"{cells.where(column, row)}: {cell} is not a number")
    if parsed.percent is not None and scale is None:
        raise InputError(f"{source}: the amounts are in per cent; give amounts of money")
    amounts = parsed.values
    if parsed.percent is not None:
        amounts = np.where(parsed.percent, amounts / 100, amounts)
    signs = np.array([money_signs(column) for column in cells.written])
    if len(set(signs[np.isfinite(amounts)]) - {""}) > 1:
        raise InputError(f"{source} mixes currencies; give it a row for each position")
    if scale is not None:
        return amounts * scale
    if np.allclose(amounts.sum(axis=0), 1, atol=1e-3):
        notes.warnings.append(
            f"{source}: each row adds up to 1, as weights do. State the book's value with "
            "--positions-scale (scale= in Python)"
        )
    scale = words.scale_in_prose("\n".join(" ".join(row.cells) for row in head.above[:-1]))
    if scale != 1:
        notes.remarks.append(f"the amounts are in units of {scale:,.0f}")
    return amounts * scale


def _skipped(cells: Cells, head: Head, options: HoldingsOptions) -> Bools:
    """Return which assets `skip_where` names. Their header is "asset", if they have no other."""
    column = cells.rows.asset_column
    unwanted = set()
    for header, names in (options.get("skip_where") or {}).items():
        is_theirs = column is not None and is_named(header, _header(head)[column], column)
        if header != "asset" and not is_theirs:
            raise InputError(
                f"{head.grid.name} is wide, so only assets can be left out, under the header "
                f"'asset'; got {header!r}"
            )
        unwanted |= {name.casefold() for name in names}
    skipped = np.array([name.casefold() in unwanted for name in cells.names])
    if skipped.all():
        raise InputError(f"{head.grid.name}: every row is skipped")
    return skipped


def _totals(
    cells: Cells, amounts: Floats, kept: Bools, options: HoldingsOptions, notes: Notes
) -> Bools:
    """Return which of the `kept` assets are totals of the others, and refuse a doubtful one."""
    assets: Text = np.array(cells.names)[kept]
    by_asset = amounts if cells.rows.asset_column is None else amounts.T
    named = cells_where(assets, is_named_as_total) & ~np.isin(assets, options.get("not_totals", ()))
    totals = find_totals(assets, named, sizes=by_asset[kept])
    for asset in assets[totals.doubtful][:1].tolist():
        raise doubtful_total(cells.rows.grid.name, asset, "asset", asset)
    notes.remarks += [f"left out as a total: {asset}" for asset in assets[totals.found]]
    return totals.found
