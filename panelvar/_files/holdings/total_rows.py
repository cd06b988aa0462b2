"""Find the rows of a book that repeat others: totals, by the rule in `totals`, and tax lots."""

import re

import numpy as np

from panelvar._errors import InputError
from panelvar._files.cells.dates import is_date
from panelvar._files.cells.text import Text, cells_where
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import HoldingsTable, skip_option
from panelvar._files.totals import find_totals, is_named_as_total, is_total_word
from panelvar._files.vocabulary import key
from panelvar._types import Bools, Floats

# Stricter than `is_date`, since 20240315 and DEC24 may name assets.
_DATE = r"\d{1,4}[-/. ](\d\d?|[a-z]{3})[-/. ]\d{2,4}|[a-z]{3} \d\d?, \d{4}"
_LOT = re.compile(
    rf"(?i)((lot|bought|purchased?|acquired|opened)\W+)?({_DATE})([ t]\d\d?:\d\d.*)?|"
    r"(tax )?lot\W+\d+"
)
_MAY_BE_LOT = re.compile(r"(?i)^(various|(long|short)\W?term)$|\blot\W+\d+$")
_LOT_HEADER = re.compile(r"(?i)(tax)?[\W_]*lot[\W_]*(id|no|number)?\W*")


def drop_totals(holdings: HoldingsTable) -> None:
    """Take the totals out of the table, and refuse a row that may as well be a position."""
    table = holdings.table
    texts = {c: holdings.cells(c) for c in range(len(holdings.names)) if not table.is_numeric(c)}
    identifiers = [holdings.cells(column) for column in holdings.columns_of("asset")]
    identifiers = identifiers or list(texts.values())[:1] or [np.full(len(table), "")]
    assets = identifiers[0]
    has_word, has_phrase = np.zeros((2, len(table)), bool)
    for cells in texts.values():
        has_word |= _says_total(cells, assets)
        has_phrase |= cells_where(cells, is_named_as_total)
    unnamed, has_quantity = assets == "", _has(holdings, "quantity")
    named = cells_where(assets, is_named_as_total) | has_phrase & unnamed | has_word & ~has_quantity
    # A name beside a quantity makes a position, unless it is a phrase such as Total Equities, and
    # the quantity adds up as the amount does.
    is_counted = has_quantity & ~has_word & (np.array(identifiers) != "").any(axis=0)
    is_position = _has_own_price(holdings, has_word) | is_counted & ~(
        named & _has(holdings, "amount")
    )
    is_position |= np.isin(assets, holdings.options.get("not_totals", ()))
    named, unnamed = named & ~is_position, unnamed & ~is_position
    candidates = named | unnamed
    if not candidates.any():
        return
    sizes = _sizes(holdings, next(c for role in words.SIZES for c in holdings.columns_of(role)))
    quantities = np.full(len(table), np.nan)
    if (named & is_counted).any():
        quantities = _sizes(holdings, holdings.columns_of("quantity")[0])
        quantities[candidates & ~is_counted] = np.nan
    filled = table.page.filled[:, table.rows]
    usual = filled[:, ~candidates].all(axis=1) & ~candidates.all()
    lacking = ~filled[usual].all(axis=0) & (has_word | unnamed | np.isnan(sizes)) & ~is_counted
    owners = [*holdings.columns_of("portfolio"), *holdings.columns_of("group")]
    totals = find_totals(
        assets,
        named,
        np.column_stack([sizes, quantities]),
        lacking=lacking,
        groups=[table.headings, *map(holdings.cells, owners)],
        unlabelled=unnamed,
    )
    if totals.doubtful.any():
        row = int(totals.doubtful.argmax())
        label = next(column for column, cells in texts.items() if is_named_as_total(cells[row]))
        cell = str(texts[label][row])
        raise doubtful_total(table.where(row), str(assets[row]), holdings.names[label], cell)
    for row in np.flatnonzero(totals.unproven & ~np.isnan(sizes))[:3].tolist():
        holdings.notes.warnings.append(
            f"{table.where(row)} is left out as a total, but {sizes[row]:,.2f} is not the sum "
            "of the rows above it: some may be lacking"
        )
    if totals.found.any():
        lines = ", ".join(map(str, table.lines[totals.found][:10]))
        holdings.notes.remarks.append(f"left out as totals: line {lines}")
        table.keep(~totals.found)


def drop_lots(holdings: HoldingsTable) -> None:
    """Take out the tax lots that stand under or over their position, and add up to it.

    Such a lot has its date or its number in place of an asset, or in a cell that its position
    leaves empty.
    """
    table = holdings.table
    if not holdings.columns_of("asset"):
        return
    names = holdings.cells(holdings.columns_of("asset")[0])
    is_named_lot = cells_where(names, _LOT.fullmatch)
    assets = np.where(is_named_lot | cells_where(names, _may_name_a_lot), "", names)
    is_marked = assets != names
    for column in [*holdings.columns_of("label"), *holdings.columns_of("kind")]:
        cells, name = holdings.cells(column), holdings.names[column]
        if _LOT_HEADER.fullmatch(name):
            is_marked |= cells_where(cells, lambda cell: re.search(r"[1-9]", cell))
        elif not table.is_numeric(column):
            is_marked |= cells_where(cells, is_date if words.LOTS.search(name) else _says_lot)
    if not is_marked.any():
        return
    role = next(role for role in ("quantity", *words.SIZES) if holdings.columns_of(role))
    sizes = np.nan_to_num(_sizes(holdings, holdings.columns_of(role)[0]))
    is_lot = _add_up_to_row_above(assets, sizes, is_marked)
    is_lot |= _add_up_to_row_above(assets[::-1], sizes[::-1], is_marked[::-1])[::-1]
    holdings.refuse(
        is_named_lot & ~is_lot,
        "this row is named as lots are, but the lots do not add up to the position above them; "
        "export the positions without their lots",
    )
    if is_lot.any():
        holdings.notes.remarks.append(f"left out as lots of another row: {is_lot.sum():,} rows")
        table.keep(~is_lot)


def _may_name_a_lot(cell: str) -> bool:
    return bool(_MAY_BE_LOT.search(cell)) or (
        cell[-4:].isdigit() and len(cell) > 7 and is_date(cell)
    )


def _says_lot(cell: str) -> bool:
    return key(cell) in ("lot", "taxlot")


def _add_up_to_row_above(assets: Text, sizes: Floats, is_marked: Bools) -> Bools:
    """Return which marked rows add up to the last unmarked one, and name no other asset."""
    head = np.maximum.accumulate(np.where(is_marked, 0, np.arange(len(assets))))
    is_lot = is_marked & ~is_marked[head] & ((assets == "") | (assets == assets[head]))
    of_lots = np.bincount(head[is_lot], sizes[is_lot], len(assets))
    return np.asarray(is_lot & np.isclose(of_lots, sizes, rtol=1e-3)[head])


def doubtful_total(where: str, asset: str, header: str, cell: str) -> InputError:
    """Make the refusal of a row that `cell`, under `header`, names as a total."""
    keeping = f"--positions-not-totals '{asset}' (not_totals=[{asset!r}] in Python)"
    return InputError(
        f"{where}: {cell!r} may be a total or a position. Leave it out with "
        + skip_option(header, [cell])
        + (f", or keep it with {keeping}" if asset else ", or name its asset")
    )


def _says_total(cells: Text, assets: Text) -> Bools:
    """Return which cells are a word for a total, unless it is the owner of a run of assets."""
    is_word = cells_where(cells, is_total_word)
    is_owner = is_word & (assets != "") & (assets != cells)
    repeats = is_owner[1:] & is_owner[:-1] & (cells[1:] == cells[:-1])
    is_word[1:] &= ~repeats
    is_word[:-1] &= ~repeats
    return is_word


def _sizes(holdings: HoldingsTable, column: int) -> Floats:
    """Return a column's sizes, signed by the side if there is one, since a total is net."""
    table = holdings.table
    sizes = np.where(table.page.numeric[column, table.rows], table.numbers(column), np.nan)
    for side in holdings.columns_of("side")[:1]:
        short = cells_where(holdings.cells(side), lambda cell: key(cell) in words.SHORT)
        return np.where(short, -np.abs(sizes), sizes)
    return sizes


def _has_own_price(holdings: HoldingsTable, has_word: Bools) -> Bools:
    """Return which rows have a price that is not the sum of the other rows' prices.

    A spreadsheet's total may add up every column, the prices too.
    """
    priced = _has(holdings, "price")
    if not (priced & has_word).any():
        return priced
    prices = holdings.table.numbers(holdings.columns_of("price")[0])
    return priced & ~(has_word & np.isclose(prices, np.nansum(prices[~has_word]), rtol=1e-3))


def _has(holdings: HoldingsTable, role: str) -> Bools:
    """Return which rows have a number in some column of a role."""
    table = holdings.table
    return np.asarray(table.page.numeric[holdings.columns_of(role)][:, table.rows].any(axis=0))
