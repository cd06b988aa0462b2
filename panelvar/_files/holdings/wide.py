"""A book whose cells are all amounts: dates down and assets across, or assets down."""

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files import limits
from panelvar._files.cells.dates import is_date, parse_dates
from panelvar._files.containers.grid import text_column
from panelvar._files.holdings import words
from panelvar._files.holdings.identity import ONLY_PORTFOLIO
from panelvar._files.holdings.sections import Notes, Page, Section, each
from panelvar._files.options import HoldingsOptions
from panelvar._files.vocabulary import key


def wide_section(page: Page, choices: HoldingsOptions) -> Section | None:
    """The table, if its first column or its header holds dates, or the user says it is wide."""
    numbered = page.rows[page.numeric[1:, page.rows].any(axis=0)]
    if page.grid.has_schema:
        header = -1
    else:
        full = page.rows[page.filled[1:, page.rows].sum(axis=0) > 0]
        above = full[full < numbered[0]] if len(numbered) else full[:0]
        if not len(above) and not len(numbered):
            return None
        header = int(above[-1] if len(above) else numbered[0])
    names, rows = page.names(header), numbered[numbered > header]
    if len(names) < 2 or not len(rows):
        return None
    is_dated = any(map(is_date, page.cells(int(rows[0]))[:: len(names) - 1]))
    has_fields = any(words.read_header(name).word in ("amount", "value") for name in names)
    is_wide = is_dated and not has_fields and page.numeric[1 : len(names) - 1, rows[0]].all()
    if is_wide or all(map(is_date, names[1:])) or choices.get("layout") in ("wide", "transposed"):
        return Section(page, header, names, page.between(header, int(rows[-1]) + 1))
    return None


def wide_rows(table: Section, choices: HoldingsOptions, notes: Notes) -> pd.DataFrame:
    table.check_widths(np.zeros(len(table), bool))
    # Parquet keeps a DataFrame's index last.
    last = len(table.names) - 1
    index = last if is_date(table.text(last)[0]) and not is_date(table.text(0)[0]) else 0
    places = [place for place in range(last + 1) if place != index]
    limits.check_book_rows(table.source, len(table) * len(places))
    across, down = np.array(table.names)[places], table.text(index)
    if any(table.has_percent(place) for place in places) and choices.get("scale") is None:
        raise InputError(f"{table.source}: the amounts are in per cent; give amounts of money")
    if len({sign for place in places for sign in table.money_signs(place)} - {""}) > 1:
        raise InputError(f"{table.source} mixes currencies; give it a row for each position")
    amounts = np.array([table.numbers(place) for place in places]).T
    for row, column in np.argwhere(~np.isfinite(amounts))[:1]:
        raise InputError(
            f"{table.where(int(row))}: the amount is missing under {across[column]!s}; "
            "write 0 for what is not held"
        )
    if choices.get("scale") is None and np.allclose(amounts.sum(axis=1), 1, atol=1e-3):
        notes.warnings.append(
            f"{table.source}: each row adds up to 1, as weights do. State the book's value with "
            "--positions-scale (scale= in Python)"
        )
    each_down, each_across = (
        np.repeat(np.arange(len(down)), len(across)),
        np.tile(across, len(down)),
    )
    rows = pd.DataFrame({"amount": amounts.ravel() * (choices.get("scale") or 1.0)})
    rows["asset"], rows["portfolio"] = down[each_down], ONLY_PORTFOLIO
    if is_date(down[0]):
        rows["asset"], rows["date"] = each_across, table.dates(index)[each_down]
    elif all(map(is_date, across)):
        days = parse_dates(text_column(list(across)), table.page.dialect, lambda _: table.source)
        rows["date"] = np.tile(days.days.astype("M8[D]").astype("M8[ns]"), len(down))
    else:
        rows["portfolio"] = each_across
    owners = [name for name in ("portfolio", "date") if name in rows]
    if (faulty := rows.duplicated(["asset", *owners]) | rows.isna().any(axis=1)).any():
        where = table.where(int(each_down[faulty.argmax()]))
        raise InputError(f"{where}: a date or an asset is repeated or missing")
    named = each(rows["asset"].to_numpy(str), lambda asset: key(asset) in words.BARE_TOTALS)
    sums = rows["amount"].mask(named, 0).groupby([rows[name] for name in owners]).transform("sum")
    if named.any() and np.allclose(sums[named], rows["amount"][named], rtol=1e-3):
        notes.remarks.append(f"left out as a total: {rows['asset'][named].iloc[0]}")
        rows = rows[~named]
    cash = each(rows["asset"].to_numpy(str), lambda a: a != "CASH" and words.CASH_NAME.search(a))
    rows = rows.assign(kind=np.where(cash, "cash", "amount"), currency="")
    rows.loc[cash, "currency"] = [words.code_in(asset) for asset in rows["asset"][cash]]
    return rows.set_axis(np.arange(1, len(rows) + 1))
