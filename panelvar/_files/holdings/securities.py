"""What each row holds, by its cells of text: cash, a share, a bond, a future or an option."""

import re
from dataclasses import dataclass

import numpy as np

from panelvar._files.cells.text import Text, cells_where
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import HoldingsTable
from panelvar._files.vocabulary import CURRENCIES, key
from panelvar._series.instruments import CALL, MOST_PER_CENT_OF_PAR, PUT
from panelvar._types import Bools, Floats

_FILLER = re.compile(r"0*|none|nan?|null|(1899|1900|9999)\d{4}|\d{2,4}(1899|1900|9999)")


@dataclass(frozen=True)
class Securities:
    """What a file says of each row's security. Any row may be none of these.

    Attributes:
        types: What the file calls its type, or "".
        cash: Whether it is money.
        option: Whether it is marked as an option. A delta alone is no such mark.
        put_call: `CALL` or `PUT` if it is an option and says which, or else "".
        future: Whether its type is a future, a swap or the like.
        contract: Whether it is one of those two, expires, or is counted in contracts.
        lots: Whether it is counted in lots.
    """

    types: Text
    cash: Bools
    option: Bools
    put_call: Text
    future: Bools
    contract: Bools
    lots: Bools

    def typed(self, pattern: re.Pattern[str]) -> Bools:
        """Return which rows have a type that matches."""
        return cells_where(self.types, pattern.search)


def securities_of(holdings: HoldingsTable, assets: Text, size: dict[str, Floats]) -> Securities:
    """Read all the columns that can show what a row holds. `size` has its numbers by role."""
    types = _types(holdings)
    cash = _is_cash(holdings, assets, types, size)
    expires = _is_filled(holdings.text("expiry"))
    is_future = cells_where(types, words.FUTURE.search)
    option = _is_option(holdings, assets, types, expires, is_future)
    future = is_future & ~option
    is_plain = cash | cells_where(types, words.SECURITY.search)
    is_plain |= cells_where(types, words.BOND.search)
    is_named = any_name(holdings, words.FUTURE_NAME)
    is_no_bond = size["price"] > MOST_PER_CENT_OF_PAR
    matures = is_no_bond & any_label(holdings, words.MATURITY)
    contract = option | future | ((expires | matures | is_named) & ~is_plain)
    counted_in = holdings.word("quantity")
    if counted_in in words.CONTRACTS:
        # Beside rows that expire or have a strike, one with neither is the underlying itself.
        has_terms = expires.any() or option.any()
        contract |= ~is_plain & (not has_terms)
    lots = ~cash & (counted_in in words.LOT_COUNTS)
    put_call = _puts_and_calls(holdings, types, option)
    return Securities(types, cash, option, put_call, future, contract & ~cash, lots)


def any_name(holdings: HoldingsTable, pattern: re.Pattern[str]) -> Bools:
    """Return which rows have a symbol or a description that matches."""
    found = np.zeros(len(holdings), bool)
    for column in holdings.columns_of("asset"):
        found |= cells_where(holdings.cells(column), pattern.search)
    return found


def any_label(
    holdings: HoldingsTable, header: re.Pattern[str], cell: re.Pattern[str] | None = None
) -> Bools:
    """Return which rows have a `cell`, or any but a filler, under a `header` that has no role."""
    found = np.zeros(len(holdings), bool)
    for column in holdings.columns_of("label"):
        if header.search(holdings.names[column]):
            cells = holdings.cells(column)
            found |= _is_filled(cells) if cell is None else cells_where(cells, cell.search)
    return found


def _is_filled(cells: Text) -> Bools:
    return cells_where(cells, lambda cell: not _FILLER.fullmatch(key(cell)))


def _types(holdings: HoldingsTable) -> Text:
    """Return what the file calls each row's type of security.

    "Cash" beside "Margin" is a kind of account, and no type.
    """
    types = np.full(len(holdings), "")
    classes = (words.SECURITY, words.BOND, words.FUTURE, words.OPTION, words.SWAP)
    for column in holdings.columns_of("kind"):
        cells = np.char.replace(holdings.cells(column), "_", " ")
        if any(cells_where(cells, pattern.search).any() for pattern in classes):
            holdings.used[column] = "kind"
            types = np.char.add(np.char.add(types, cells), " ")
    headings = holdings.table.headings
    return np.where((types == "") & cells_where(headings, words.HEADING.search), headings, types)


def _is_cash(holdings: HoldingsTable, assets: Text, types: Text, size: dict[str, Floats]) -> Bools:
    """Return which rows are cash, by their type or name, and by being worth their quantity."""
    has_amount, has_price = ~np.isnan(size["amount"]), ~np.isnan(size["price"])
    at_par = np.isclose(size["amount"], size["quantity"], rtol=1e-3)
    at_par |= ~has_amount & (size["price"] == 1)
    typed = cells_where(types, lambda t: words.CASH_TYPE.search(t) and not words.FUTURE.search(t))
    # CASH is a ticker too.
    is_ticker = (assets == "CASH") & ~at_par & ~typed
    describing = [c for role in ("kind", "sector", "label") for c in holdings.columns_of(role)]
    for column in describing if is_ticker.any() else ():
        is_ticker &= ~cells_where(holdings.cells(column), words.CASH_TYPE.search)
    named = cells_where(assets, words.CASH_NAME.search) & ~is_ticker
    for column in holdings.columns_of("asset")[1:]:
        named |= cells_where(holdings.cells(column), words.CASH_NAME.search)
    is_fund = any_name(holdings, words.MONEY_FUND)
    is_code = np.isin(assets, CURRENCIES)
    is_money = at_par | (np.nan_to_num(size["quantity"]) == 0) | is_code
    # Without a price, the quantity of a fund that holds cash may count shares of any worth.
    is_balance = (at_par | (~has_price & (named | is_code))) & ~np.isnan(size["quantity"])
    return np.asarray((typed | named | is_fund) & np.where(has_amount, is_money, is_balance))


def _is_option(
    holdings: HoldingsTable, assets: Text, types: Text, expires: Bools, is_future: Bools
) -> Bools:
    marked = _is_filled(holdings.text("put_call")) | (holdings.numbers("strike") > 0)
    marked |= cells_where(types, words.OPTION.search) | cells_where(assets, words.CONTRACT.search)
    # Some files list an option under its stock's symbol, and tell them apart in another column.
    descriptions = [holdings.cells(column) for column in holdings.columns_of("asset")[1:]]
    hints = [cells_where(cells, _names_an_option) for cells in descriptions]
    has_delta = ~np.isin(np.nan_to_num(holdings.numbers("delta")), [0, 1])
    for cells in descriptions:
        marked |= cells_where(cells, words.OCC_SYMBOL.search)
    for hinted in hints:
        marked |= hinted & has_delta & ~is_future
    for hinted in [*hints, expires]:
        marked |= hinted & np.isin(assets, assets[~hinted]) & ~is_future
    return np.asarray(marked)


def _names_an_option(cell: str) -> bool:
    return bool(words.CONTRACT.search(cell) or words.OPTION.search(cell))


def _puts_and_calls(holdings: HoldingsTable, types: Text, option: Bools) -> Text:
    """Return `CALL`, `PUT` or "": by a column of its own, or else by the type, symbol or name."""
    found = np.full(len(holdings), "", "U4")
    if not option.any():
        return found
    for cells in reversed([types, *map(holdings.cells, holdings.columns_of("asset"))]):
        put, call = (cells_where(cells, p.search) for p in (words.PUT_NAME, words.CALL_NAME))
        found[put & ~call], found[call & ~put] = PUT, CALL
    stated = holdings.text("put_call")
    found[cells_where(stated, lambda cell: key(cell) in words.PUTS)] = PUT
    found[cells_where(stated, lambda cell: key(cell) in words.CALLS)] = CALL
    return np.where(option, found, "")
