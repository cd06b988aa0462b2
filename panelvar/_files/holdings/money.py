"""The currency that each row's asset is quoted in, and the one that its amount is written in."""

from dataclasses import dataclass

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._files.cells.text import Text
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import HoldingsTable, role_option
from panelvar._files.vocabulary import fold
from panelvar._series.subunits import SUBUNIT_SPELLINGS

_DOLLARS = {"USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN", ""}


@dataclass
class Money:
    """The currency that each row's asset is quoted in, and the one that the amounts are in."""

    quoted_in: Text
    amounts_in: str = ""
    """"base" or "local", if the file shows which."""
    base: str = ""


def money_of(holdings: HoldingsTable) -> Money:
    """Work out the currencies from the columns, the headers and the signs beside the numbers."""
    columns = holdings.columns_of("currency")
    of_base = [c for c in columns if holdings.headers[c].basis == "base"]
    of_assets = [c for c in columns if c not in of_base]
    money = Money(_codes(holdings, of_assets[0]) if of_assets else np.full(len(holdings), ""))
    values = holdings.columns_of("amount") or holdings.columns_of("notional")
    if not of_assets:
        for column in [*values[1:], *holdings.columns_of("price")]:
            codes = _codes_of_signs(holdings.table.money_signs(column))
            if "" not in codes and not any(money.quoted_in):
                money.quoted_in = codes
    if not values:
        return money
    header = holdings.headers[values[0]]
    money.amounts_in, money.base = header.basis, header.currency
    # Beside a market currency, a plain one is that of the values.
    for column in (of_base if header.basis == "base" else []) + of_assets[1:]:
        stated = set(_codes(holdings, column)) - {""}
        if len(stated) == 1 and header.basis != "local" and not money.base:
            money.amounts_in, money.base = "base", str(stated.pop())
        elif len(stated) > 1 and (holdings.cells(column) != money.quoted_in).any():
            name = holdings.names[column]
            raise InputError(
                f"{holdings.table.source}: {name!r} has several currencies, which are not those "
                f"that the assets are quoted in. Read each apart, or add "
                f"{role_option(name, 'label')}"
            )
    _honour_signs(holdings, values[0], money)
    if money.amounts_in == "local" and not any(money.quoted_in):
        raise InputError(
            f"{holdings.table.source}: {holdings.names[values[0]]!r} is in local currencies, and "
            "no column says which; add one named 'currency'"
        )
    return money


def _honour_signs(holdings: HoldingsTable, column: int, money: Money) -> None:
    """Update `money` by the currency signs in the column of values, or refuse a mix of them."""
    signs = holdings.table.money_signs(column)
    codes = _codes_of_signs(signs)
    different = sorted(set(np.where(codes == "", signs, codes)) - {""})
    if len(different) == 1 and not money.amounts_in and len(set(money.quoted_in) - {""}) > 1:
        if "" not in signs and (any(codes) or not set(money.quoted_in) <= _DOLLARS):
            money.amounts_in, money.base = "base", str(codes[0])
    elif len(different) > 1:
        money.quoted_in = np.where(money.quoted_in == "", codes, money.quoted_in)
        money.amounts_in, money.base = "local", ""
        holdings.refuse(
            (money.quoted_in == "") | (codes != "") & (codes != money.quoted_in),
            f"{holdings.names[column]!r} mixes currencies ({some_of(different)}), which cannot be "
            "added up. Give each row's code in a column named 'currency'",
        )


def _codes(holdings: HoldingsTable, column: int) -> Text:
    holdings.used[column] = "currency"
    cells, columns = np.unique(holdings.cells(column), return_inverse=True)
    codes = [SUBUNIT_SPELLINGS.get(cell) or fold(cell).upper() for cell in cells]
    return np.asarray(np.array(codes, str)[columns])


def _codes_of_signs(signs: Text) -> Text:
    """Return each sign's currency code, or "" for $ and ¥, which several currencies share."""
    distinct, codes = np.unique(signs, return_inverse=True)
    return np.asarray(np.array([words.code_in(sign) for sign in distinct], str)[codes])
