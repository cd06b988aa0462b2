"""The currency that each asset is quoted in, and the one that its amount is written in."""

from dataclasses import dataclass

import numpy as np

from panelvar._errors import InputError, some_of
from panelvar._files.containers.grid import Text
from panelvar._files.holdings import words
from panelvar._files.holdings.roles import Holdings, settle
from panelvar._files.vocabulary import fold


@dataclass
class Money:
    quoted_in: Text
    amounts_in: str = ""
    """"base" or "local", if the file shows which."""
    base: str = ""


def money_of(holdings: Holdings) -> Money:
    columns = holdings.all("currency")
    of_base = [p for p in columns if holdings.headers[p].basis == "base"]
    of_assets = [p for p in columns if p not in of_base]
    money = Money(_codes(holdings, of_assets[0]) if of_assets else np.full(len(holdings), ""))
    values = holdings.all("amount") or holdings.all("notional")
    if not of_assets:
        for place in [*values[1:], *holdings.all("price")]:
            codes = _codes_of_signs(holdings.table.money_signs(place))
            if "" not in codes and not any(money.quoted_in):
                money.quoted_in = codes
    if not values:
        return money
    header = holdings.headers[values[0]]
    money.amounts_in, money.base = header.basis, header.currency
    # Beside a market currency, a plain one is that of the values.
    for place in (of_base if header.basis == "base" else []) + of_assets[1:]:
        stated = set(_codes(holdings, place)) - {""}
        if len(stated) == 1 and header.basis != "local" and not money.base:
            money.amounts_in, money.base = "base", str(stated.pop())
        elif len(stated) > 1 and (holdings.cells(place) != money.quoted_in).any():
            name = holdings.names[place]
            raise InputError(
                f"{holdings.table.source}: {name!r} has several currencies, which are not those "
                f"that the assets are quoted in. Read each apart, or add {settle(name, 'label')}"
            )
    _honour_signs(holdings, values[0], money)
    if money.amounts_in == "local" and not any(money.quoted_in):
        raise InputError(
            f"{holdings.table.source}: {holdings.names[values[0]]!r} is in local currencies, and "
            "no column says which; add one named 'currency'"
        )
    return money


def _honour_signs(holdings: Holdings, place: int, money: Money) -> None:
    signs = holdings.table.money_signs(place)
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
            f"{holdings.names[place]!r} mixes currencies ({some_of(different)}), which cannot be "
            "added up. Give each row's code in a column named 'currency'",
        )


_DOLLARS = {"USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN", ""}


def _codes(holdings: Holdings, place: int) -> Text:
    holdings.used[place] = "currency"
    cells, places = np.unique(holdings.cells(place), return_inverse=True)
    codes = ["GBX" if cell == "GBp" else fold(cell).upper() for cell in cells]
    return np.asarray(np.array(codes, str)[places])


def _codes_of_signs(signs: Text) -> Text:
    """Nothing for $ and ¥, each of which several currencies share."""
    distinct, codes = np.unique(signs, return_inverse=True)
    return np.asarray(np.array([words.code_in(sign) for sign in distinct], str)[codes])
