"""A book whose cells are all amounts: dates down and assets across, or assets down."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files import size_limits
from panelvar._files.cells.dates import as_datetimes, is_date, parse_dates
from panelvar._files.cells.numbers import is_number
from panelvar._files.cells.text import Text, cells_where, clean_text, text_column
from panelvar._files.finder import SCHEMA, Page, Table, are_units, is_remark, single_table
from panelvar._files.holdings import words
from panelvar._files.holdings.identity import ONLY_PORTFOLIO
from panelvar._files.holdings.roles import is_among
from panelvar._files.holdings.sections import Notes, is_named
from panelvar._files.holdings.total_rows import doubtful_total
from panelvar._files.options import HoldingsOptions, Request, book_option
from panelvar._files.prices.header import find_head
from panelvar._files.prices.layout import are_fields
from panelvar._files.totals import find_totals, is_named_as_total, is_undated_total
from panelvar._files.vocabulary import is_like_ticker
from panelvar._types import Bools, Floats

_WIDE = Request({"layout": "wide"})


class WideTable(NamedTuple):
    """A table of amounts, with one column of labels.

    Attributes:
        table: Its rows, without any total that stands in place of a date.
        label_column: The column of dates or of assets.
        has_dates_down: If not, the assets run down, and dates or portfolios across.
    """

    table: Table
    label_column: int
    has_dates_down: bool

    @property
    def amount_columns(self) -> list[int]:
        return [column for column in range(len(self.table.names)) if column != self.label_column]


def find_wide(page: Page, options: HoldingsOptions) -> WideTable | None:
    """Return a page's table if it has dates across or down, or if the user says that it is wide."""
    is_asked = options.get("layout") in ("wide", "transposed")
    by_asset = _with_assets_down(page)
    if by_asset and _has_dates_across(by_asset):
        return by_asset
    by_date = _with_dates_down(page)
    if is_asked:
        return by_date or by_asset
    return by_date if by_date and _has_only_amounts(by_date) else None


def has_tickers_across(table: Table) -> bool:
    """Whether a table is wide, though tickers such as VAL and SYM made it look like holdings."""
    others = [column for column in range(len(table.names)) if not table.is_numeric(column)]
    if others not in ([], [0], [len(table.names) - 1]):
        return False
    column = others[0] if others else 0  # 20240131 is a number too
    dates = table.text(column).tolist()
    if len(set(dates)) < len(dates) or not is_date(dates[0]):
        return False
    headers = [name for name in np.delete(table.names, column) if not is_named_as_total(name)]
    has_unknown = any(words.read_header(name).role == "label" for name in headers)
    return not table.names[column] or (has_unknown and all(map(is_like_ticker, headers)))


def _with_dates_down(page: Page) -> WideTable | None:
    try:
        head = find_head(page.grid, _WIDE)
    except InputError:
        return None
    headers = [row for row in head.above if not are_units([cell.strip() for cell in row.cells])]
    if not headers:
        return None
    header = SCHEMA if page.grid.has_schema else int(page.lines.searchsorted(headers[-1].line))
    column = head.date_columns[0]
    table = _cut(page, header, column, has_dates_down=True)
    # Unlike the page, the head has mended a header that is one cell short, as R writes it.
    table.names = [clean_text(headers[-1].at(c)) for c in range(len(page.columns))]
    while len(table.names) > column + 1 and not table.names[-1]:
        table.names.pop()
    table.keep(~cells_where(table.text(column), is_undated_total))
    return WideTable(table, column, has_dates_down=True) if len(table) else None


def _with_assets_down(page: Page) -> WideTable | None:
    """Take for the header the row above the first amounts, or else the first row of numbers."""
    header = SCHEMA
    if not page.grid.has_schema:
        numbered = page.rows[page.numeric[1:, page.rows].any(axis=0)]
        if not len(numbered):
            return None
        header = int(numbered[0])
        above = [row for row in page.between(-1, header).tolist() if page.filled[1:, row].any()]
        above = [row for row in above if not are_units(page.cells(row))]
        if above and not all(map(is_date, page.names(header)[1:])):
            header = above[-1]
    # Parquet keeps a DataFrame's index last.
    has_numbers = [cells[header + 1 :].any() for cells in page.numeric[: len(page.names(header))]]
    if len(has_numbers) < 2:
        return None
    column = len(has_numbers) - 1 if has_numbers[0] and not has_numbers[-1] else 0
    table = _cut(page, header, column, has_dates_down=False)
    return WideTable(table, column, has_dates_down=False) if len(table) else None


def _cut(page: Page, header: int, label_column: int, *, has_dates_down: bool) -> Table:
    """Cut the table under a header from its page, without the small print at its end."""

    def is_small_print(row: int) -> bool:
        cells = page.cells(row)
        label = cells.pop(label_column)
        if is_date(label) or any(map(is_number, cells)):
            return False
        return has_dates_down or not any(cells) or is_remark(label) or any(map(is_date, cells))

    return single_table(page, header, is_small_print)


def _has_dates_across(wide: WideTable) -> bool:
    table, columns = wide.table, wide.amount_columns
    return all(is_date(table.names[c]) for c in columns) and not is_date(table.text(columns[0])[0])


def _has_only_amounts(wide: WideTable) -> bool:
    """Whether each column beside the dates has numbers, under a name that is no field's."""
    table = wide.table
    if wide.label_column not in (0, len(table.names) - 1):
        return False
    if any(words.read_header(name).word in ("amount", "value") for name in table.names):
        return False
    assets = [table.names[column] for column in wide.amount_columns]
    if are_fields(assets, _WIDE) and not all(map(is_like_ticker, assets)):
        return False
    return all(table.has_numbers(c) or not any(table.text(c)) for c in wide.amount_columns)


def wide_rows(
    wide: WideTable, options: HoldingsOptions, notes: Notes, has_totals: bool
) -> pd.DataFrame:
    """Return a row of the book for each cell of the table, in the order of its lines."""
    table, columns = wide.table, wide.amount_columns
    table.check_widths()
    beyond = table.page.numeric[len(table.names) :, table.rows]
    table.refuse(np.asarray(beyond.any(axis=0)), "an amount has no name above it")
    size_limits.check_book_rows(table.source, len(table) * len(columns))
    amounts, across = _amounts(wide, options, notes), np.array(table.names)[columns]
    labels = _labels(wide, across)
    assets = labels["asset"].ravel()
    is_kept = ~_skipped(wide, assets, options)
    if has_totals:
        by_asset = amounts.T if wide.has_dates_down else amounts
        is_kept[is_kept] = ~_totals(table, assets[is_kept], by_asset[is_kept], options, notes)
    is_held = np.broadcast_to(is_kept.reshape(labels["asset"].shape), amounts.shape)
    is_lacking = is_held & ~np.isfinite(amounts)
    if is_lacking.any():
        row, column = np.argwhere(is_lacking)[0]
        raise InputError(
            f"{table.where(row)}: the amount is missing under {across[column]}; write 0 for what "
            "is not held"
        )
    of_cells = {name: np.broadcast_to(own, amounts.shape)[is_held] for name, own in labels.items()}
    rows = pd.DataFrame(of_cells)
    is_faulty = rows.duplicated() | (rows["asset"] == "") | (rows["portfolio"] == "")
    if is_faulty.any():
        where = table.where(np.nonzero(is_held)[0][is_faulty.argmax()])
        raise InputError(f"{where}: a date, an asset or a portfolio is repeated or missing")
    assets = of_cells["asset"]
    cash = cells_where(assets, lambda asset: asset != "CASH" and words.CASH_NAME.search(asset))
    rows = rows.assign(amount=amounts[is_held], kind=np.where(cash, "cash", "amount"), currency="")
    rows.loc[cash, "currency"] = [words.code_in(asset) for asset in assets[cash]]
    return rows.set_axis(np.arange(1, len(rows) + 1))


def _labels(wide: WideTable, across: Text) -> dict[str, np.ndarray]:
    """Return the cells' assets, portfolios and any dates, to broadcast over (row, column)."""
    table, portfolio = wide.table, np.array(ONLY_PORTFOLIO)
    if wide.has_dates_down:
        dates = table.dates(wide.label_column)
        return {"asset": across, "portfolio": portfolio, "date": dates[:, None]}
    assets = table.text(wide.label_column)[:, None]
    if not all(map(is_date, across)):
        return {"asset": assets, "portfolio": across}
    dates = parse_dates(
        text_column(across.tolist()), table.page.dialect, lambda _: table.source
    ).days
    return {"asset": assets, "portfolio": portfolio, "date": as_datetimes(dates)}


def _amounts(wide: WideTable, options: HoldingsOptions, notes: Notes) -> Floats:
    """Return the money in each cell, over (row, column)."""
    table, columns, scale = wide.table, wide.amount_columns, options.get("scale")
    parsed = table.parse(columns)
    if (parsed.percent is not None or "%" in "".join(table.units)) and scale is None:
        raise InputError(f"{table.source}: the amounts are in per cent; give amounts of money")
    units = [table.units[column] for column in columns] if table.units else [""]
    signs = {sign for column in columns for sign in np.unique(table.money_signs(column))}
    if len(signs - {""}) > 1 or len(set(units)) > 1:
        raise InputError(
            f"{table.source} mixes currencies or units; give it a row for each position"
        )
    amounts = parsed.values.T
    if scale is not None:
        return amounts * scale
    if np.allclose(amounts.sum(axis=1), 1, atol=1e-3):
        notes.warnings.append(
            f"{table.source}: each row adds up to 1, as weights do. State the book's value with "
            + book_option("scale")
        )
    scale = max(words.scale_in(units[0])[0], words.scale_in_prose(table.small_print))
    if scale != 1:
        notes.remarks.append(f"the amounts are in units of {scale:,.0f}")
    return amounts * scale


def _skipped(wide: WideTable, assets: Text, options: HoldingsOptions) -> Bools:
    """Return which assets `skip_where` names. Their header is "asset", if they have no other."""
    table, column = wide.table, wide.label_column
    skipped = np.zeros(len(assets), bool)
    for header, names in (options.get("skip_where") or {}).items():
        is_theirs = not wide.has_dates_down and is_named(header, table.names[column], column)
        if header != "asset" and not is_theirs:
            raise InputError(
                f"{table.source} is wide, so only assets can be left out, under the header "
                f"'asset'; got {header!r}"
            )
        skipped |= is_among(assets, names)
    if skipped.all():
        raise InputError(f"{table.source}: every row is skipped")
    return skipped


def _totals(
    table: Table, assets: Text, amounts: Floats, options: HoldingsOptions, notes: Notes
) -> Bools:
    """Return which assets are totals of the others, and refuse a doubtful one."""
    named = cells_where(assets, is_named_as_total) & ~np.isin(assets, options.get("not_totals", ()))
    if not named.any():
        return named
    totals = find_totals(assets, named, amounts)
    if totals.doubtful.any():
        asset = str(assets[totals.doubtful.argmax()])
        raise doubtful_total(table.source, asset, "asset", asset)
    notes.remarks += [f"left out as a total: {asset}" for asset in assets[totals.found]]
    return totals.found
