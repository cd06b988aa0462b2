"""Each row's kind of position, and its size with sign and unit applied."""

import re

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files.cells.text import Text, cells_where
from panelvar._files.holdings import words
from panelvar._files.holdings.identity import has_dates_of_lots
from panelvar._files.holdings.money import Money
from panelvar._files.holdings.option_terms import (
    bring_prices_to_one_unit,
    terms_of,
    without_doubtful_prices,
)
from panelvar._files.holdings.roles import HoldingsTable, role_option, skip_option
from panelvar._files.holdings.securities import Securities, securities_of
from panelvar._files.holdings.sensitivities import (
    bring_greeks_to_one_unit,
    has_own_delta,
    signed_dv01,
)
from panelvar._files.holdings.thousands import values_in_money
from panelvar._files.holdings.units import (
    ROUNDING,
    check_values,
    fill_multipliers,
    near,
    price_scales,
    priced,
)
from panelvar._files.options import book_option
from panelvar._files.vocabulary import is_like_ticker, key
from panelvar._series.instruments import (
    AGREES_WITHIN,
    LEAST_PER_CENT_OF_PAR,
    POSITION_KINDS,
    SIZE_COLUMNS,
)
from panelvar._series.subunits import may_be_in_subunits
from panelvar._types import Bools, Floats

NUMBERS = (*SIZE_COLUMNS, "price")
_NEAR_THE_MONEY = 0.47  # in delta. Beyond it, a strike may be any distance from the price.
_UNITS = {
    **dict.fromkeys(["%", "percent", "per cent", "pct"], "percent"),
    **dict.fromkeys(["bp", "bps", "basis points"], "bp"),
    **dict.fromkeys(["decimal", "fraction"], "decimal"),
}
_IS_SHORT = {
    **dict.fromkeys(["true", "yes", "y", "1"], "short"),
    **dict.fromkeys(["false", "no", "n", "0", ""], "long"),
}


def assign_size_roles(holdings: HoldingsTable) -> None:
    """Settle the headers that mean shares in one file and money in the next."""
    table = holdings.table
    values = holdings.columns_of("amount")
    if len(values) > 1 and not holdings.columns_of("quantity") and holdings.columns_of("price"):
        for column in values:
            if holdings.headers[column].word == "amount" and not holdings.is_chosen(column):
                product = table.numbers(column) * holdings.numbers_for_a_check("price")
                others = [table.numbers(other) for other in values if other != column]
                if any(np.isclose(product, o, rtol=ROUNDING).mean() > 0.4 for o in others):
                    holdings.set_role(column, "quantity")
    if any(holdings.columns_of(role) for role in ("amount", "notional", "dv01")):
        return
    for column in holdings.columns_of("quantity"):
        header, name = holdings.headers[column], holdings.names[column]
        if header.word not in words.VAGUE_SIZES or holdings.is_chosen(column):
            continue
        if header.basis or any(table.money_signs(column)):
            holdings.set_role(column, "amount")
        elif column == holdings.best("quantity") and not (
            holdings.columns_of("price") or holdings.columns_of("multiplier")
        ):
            raise InputError(
                f"{table.source}: {name!r} may count shares or money; say which with "
                + role_option(name, "quantity", "amount")
            )


def sizes_of(holdings: HoldingsTable, keys: pd.DataFrame, money: Money) -> pd.DataFrame:
    """Return each row's asset, kind and currency, and the columns of `NUMBERS`.

    `keys` has its asset, portfolio and any date. The result also has `unit`, `put_call`,
    `underlying_price`, `price_scale` and an option's terms, if any row has them.
    """
    assets, size = keys["asset"].to_numpy(str), _numbers(holdings, keys)
    held = securities_of(holdings, assets, size)
    rated = np.nan_to_num(size["dv01"]) != 0
    rated |= ~np.isnan(size["dv01"]) & np.isnan(size["amount"]) & np.isnan(size["quantity"])
    side = _apply_sides(holdings, size, held, rated)
    size["dv01"] = signed_dv01(holdings, size, held, side)
    with_delta = has_own_delta(holdings, size, held)
    option = held.option | with_delta
    listed = terms_of(holdings, assets, size, held, with_delta)
    terms, revalued = listed.terms, np.isin(np.arange(len(assets)), listed.terms.index)
    size["price"][revalued] = terms.pop("price")
    is_valued = with_delta | revalued
    underlyings = _underlyings(holdings, assets, listed.roots, option, is_valued)
    lacks_multiplier = fill_multipliers(holdings, assets, underlyings, size, held, money, option)
    is_standard = lacks_multiplier & listed.is_standard & is_valued
    size["multiplier"][is_standard], lacks_multiplier[is_standard] = 100, False
    # A value of just quantity times price may be of units, or of contracts at a contract's price.
    lacks_multiplier |= revalued & ~with_delta & np.isnan(size["multiplier"])
    bring_prices_to_one_unit(holdings, size, money, revalued, with_delta)
    future = _value_futures(holdings, size, held, option | rated)
    counted = np.isnan(size["amount"]) | future & ~np.isnan(size["multiplier"] * size["quantity"])
    marked = {"dv01": rated, "option": is_valued, "cash": held.cash, "quantity": counted}
    kind = _kinds(size, marked)

    size["price_scale"] = price_scales(holdings, assets, size, held, money, kind == "quantity")
    is_owned = ~(held.cash | future | rated)
    _match_signs(holdings, size, is_owned, option)
    check_values(holdings, size, money, is_owned, lacks_multiplier)
    is_option = (kind == "option") & with_delta & ~np.isnan(size["quantity"])
    bring_greeks_to_one_unit(holdings, size, held, is_option)
    _refuse_unsized(holdings, size, kind, lacks_multiplier)

    rows = pd.DataFrame({"asset": underlyings, "kind": kind, "currency": money.quoted_in})
    for row in np.flatnonzero(held.cash):
        rows.loc[row, "currency"] = words.code_in(assets[row]) or money.quoted_in[row]
    if rated.any() and holdings.columns_of("unit"):
        units = np.char.lower(holdings.text("unit"))
        unknown = rated & ~np.isin(units, ["", *_UNITS])
        holdings.refuse(unknown, "the unit of a DV01's series must be percent, bp or decimal")
        rows["unit"] = [_UNITS.get(unit, "") for unit in units]
    if option.any():
        rows["put_call"] = held.put_call
        spot = holdings.numbers_for_a_check("underlying_price")
        is_near_the_money = np.abs(np.abs(size["delta"]) - 0.5) < _NEAR_THE_MONEY
        spot = np.where(is_near_the_money & ~(spot > 0), holdings.numbers("strike"), spot)
        if (spot > 0).any():
            rows["underlying_price"] = spot
    if len(terms := without_doubtful_prices(holdings, size, terms)):
        rows = rows.join(terms)
    # Beside the date of a purchase, a bare price is what was paid, and says little of the series.
    if holdings.word("price") == "price" and has_dates_of_lots(holdings):
        is_paid = np.isnan(size["amount"]) & ~may_be_in_subunits(money.quoted_in)
        size["price_scale"][is_paid & (size["price_scale"] == 1)] = np.nan
    if (size["price_scale"] != 1).any():
        rows["price_scale"] = size["price_scale"]
    return rows.assign(**{name: size[name] for name in NUMBERS})


def _numbers(holdings: HoldingsTable, keys: pd.DataFrame) -> dict[str, Floats]:
    """Return the numbers of each role that can size a row, as they are written but in money."""
    size = {role: holdings.numbers(role) for role in SIZE_COLUMNS if role != "amount"}
    for role in ("amount", "notional"):
        size[role] = values_in_money(holdings, role, keys)
    size["price"] = holdings.numbers_for_a_check("price")
    _net_short_columns(holdings, size, keys)
    holdings.refuse(size["multiplier"] < 0, "the multiplier is negative")
    size["multiplier"][size["multiplier"] == 0] = np.nan
    return size


def _refuse_unsized(
    holdings: HoldingsTable, size: dict[str, Floats], kind: Text, lacks_multiplier: Bools
) -> None:
    """Refuse a row that is sized by its quantity, and lacks that or its multiplier."""
    is_counted = np.isin(kind, ["option", "quantity"])
    lacking = is_counted & np.isnan(size["quantity"])
    holdings.refuse(lacking & (kind == "option"), f"{holdings.name('delta')!r} needs a quantity")
    has_only_quantities = holdings.columns_of("quantity") and not holdings.columns_of("amount")
    holdings.refuse(lacking, f"the {'quantity' if has_only_quantities else 'amount'} is missing")
    holdings.refuse(
        is_counted & lacks_multiplier,
        "a future, an option or a lot needs its 'multiplier' (1 will do), or a future its "
        f"'notional'. Add that column, or {book_option('multiplier', '100', 'ASSET=50')}",
    )


def _kinds(size: dict[str, Floats], marked: dict[str, Bools]) -> Text:
    """Return each row's kind of position: the first that marks it, or else "amount".

    A kind with no rule of its own here comes first, for the rows that fill all that it needs.
    """
    by_columns = {
        name: ~np.isnan([size[column] for column in kind.needs]).any(axis=0)
        for name, kind in POSITION_KINDS.items()
        if name not in (*marked, "amount") and not kind.is_cash
    }
    rows = by_columns | marked
    return np.select(list(rows.values()), list(rows), "amount")


def _net_short_columns(
    holdings: HoldingsTable, size: dict[str, Floats], keys: pd.DataFrame
) -> None:
    """Take a column of short amounts or quantities off the long one, in `size`."""
    for role in ("amount", "quantity"):
        long, short = holdings.best(role), holdings.best(f"short_{role}")
        if short is None:
            continue
        is_long = long is None or holdings.headers[long].word in words.LONG_SIZES
        if is_long or holdings.is_chosen(short):
            if role == "amount":
                sold = np.abs(values_in_money(holdings, "short_amount", keys))
            else:
                sold = np.abs(holdings.numbers("short_quantity"))
            size[role] = np.where(np.isnan(sold), size[role], np.nan_to_num(size[role]) - sold)
        elif not (size[role] < 0).any() and np.nan_to_num(holdings.table.numbers(short)).any():
            name = holdings.names[short]
            raise InputError(
                f"{holdings.table.source}: {holdings.name(role)!r} may or may not be net of "
                f"{name!r}; say which with {role_option(name, 'label', f'short_{role}')}"
            )


def _apply_sides(
    holdings: HoldingsTable, size: dict[str, Floats], held: Securities, rated: Bools
) -> Floats:
    """Make the sizes of short rows negative, and refuse a side that contradicts a sign.

    Return 1 for each row that is marked long, −1 for one marked short, and 0 for the others. The
    DV01s, which the `rated` rows have, are left as they are.
    """
    cash, implied_long = held.cash, np.zeros(len(holdings), bool)
    short = cells_where(holdings.table.headings, words.SHORT_HEADING.search)
    short |= held.typed(words.SHORT_TYPE)
    long = np.zeros(len(holdings), bool)
    name = holdings.name("side")
    for column in holdings.columns_of("side"):
        holdings.used[column], name = "side", holdings.names[column]
        cells = holdings.table.text(column)
        if holdings.headers[column].word in words.SHORT_FLAGS:
            cells = np.array([_IS_SHORT.get(cell.lower(), cell) for cell in cells])
        sold = cells_where(cells, lambda c: key(c) in words.SHORT or re.fullmatch(r"-1(\.0+)?", c))
        bought = cells_where(cells, lambda c: key(c) in words.LONG or c in ("+", "1.0")) & ~sold
        if bought.any():
            sold |= cells == "-"
        # A column that marks only the shorts leaves the longs empty.
        unmarked = (holdings.cells(column) == "") & ~(sold.any() and bought.any())
        if (unknown := ~(sold | bought | unmarked | cash)).any():
            holdings.refuse(
                unknown,
                f"{str(cells[unknown][0])!r} under {name!r} is neither long nor short; mend it, or "
                f"if the sizes have their signs, add {role_option(name, 'label')}",
            )
        short, long = short | sold, long | bought
        implied_long |= unmarked & sold.any()
    holdings.refuse(short & long, f"{name!r} says long, and another column or the heading short")
    for role in ("amount", "quantity", "notional"):
        negative = size[role] < 0
        is_signed = (short & negative).any()
        # A derivative's value may have either sign.
        free = np.isfinite(size["quantity"] * (size["multiplier"] if role == "amount" else np.nan))
        free |= rated & ~held.typed(words.BOND)
        holdings.refuse(
            (long & negative | short & is_signed & (size[role] > 0)) & ~free & ~cash,
            f"{name!r} contradicts the sign of {holdings.name(role)!r}; if that sign is right, "
            f"add {role_option(name, 'label')}",
        )
        size[role] = np.where(short, -np.abs(size[role]), size[role])
    return np.where(short, -1.0, long | implied_long)


def _value_futures(
    holdings: HoldingsTable, size: dict[str, Floats], held: Securities, others: Bools
) -> Bools:
    """Put each future's exposure in place of its amount, and return which rows are futures.

    A future's market value is its unsettled gain. Its exposure is its notional, or else is NaN and
    follows from its quantity. The `others` are sized by their sensitivities.
    """
    amount, notional = size["amount"], size["notional"]
    if not holdings.columns_of("amount") and not holdings.columns_of("short_amount"):
        # A bond's notional is its par value.
        is_par = held.typed(words.BOND) & ~held.contract & (size["price"] > LEAST_PER_CENT_OF_PAR)
        is_par &= holdings.word("notional") in ("notional", "notionalamount")
        amount = np.where(is_par, notional * size["price"] / 100, notional)
    product = priced(size)
    # A value that is the only size, or that is quantity times price, is the exposure already.
    is_exposure = (amount != 0) & (np.isnan(size["quantity"]) | near(np.abs(amount), product))
    is_share = held.typed(words.SECURITY) & ~(size["multiplier"] > 1)
    is_worthless = (amount == 0) & ((product > 1) & ~is_share | (np.abs(notional) > 0))
    future = (held.future | held.contract & ~is_exposure & (amount != notional)) & ~others
    holdings.refuse(
        is_worthless
        & ~(future | others | held.cash)
        & np.isnan(size["multiplier"])
        & np.isnan(notional),
        f"{holdings.name('amount')!r} is 0, though the quantity times the price is not. Mend it, "
        "or if this is a future, give it a 'multiplier' or a 'notional'",
    )
    future |= (is_worthless & ~others | np.isnan(amount) & ~np.isnan(notional)) & ~held.cash
    exposure = np.where(np.isnan(notional) & is_exposure, amount, notional)
    exposure = np.where(size["quantity"] < 0, -np.abs(exposure), exposure)
    differs = np.abs(notional - amount) > AGREES_WITHIN * np.abs(notional)
    differs &= ~(future | held.future | held.cash | held.typed(words.BOND))
    if differs.any():
        where = holdings.table.where(int(differs.argmax()))
        name = holdings.name("notional")
        holdings.notes.warnings.append(
            f"{where}: {holdings.name('amount')!r} is used, and {name!r} "
            f"differs from it; if that is the exposure, add {role_option(name, 'amount')}"
        )
    size["amount"] = np.where(future, exposure, amount)
    return np.asarray(future)


def _match_signs(
    holdings: HoldingsTable, size: dict[str, Floats], rows: Bools, option: Bools
) -> None:
    """Give the amount and the quantity of some rows one sign, if only one of them has signs."""
    amount, quantity, price = size["amount"], size["quantity"], size["price"]
    names = [holdings.name(role) for role in ("amount", "quantity")]
    opposed = rows & ~option & (amount * quantity * np.where(price < 0, -1, 1) < 0)
    if opposed.any():
        unsigned = [role for role in ("amount", "quantity") if not (size[role][rows] < 0).any()]
        holdings.refuse(opposed & (not unsigned), f"{names[0]!r} and {names[1]!r} differ in sign")
        size[unsigned[0]][opposed] *= -1
        holdings.notes.remarks.append(f"the {unsigned[0]} has no sign, and takes the other's")
    size["amount"][option & (quantity < 0) & (amount > 0)] *= -1


def _underlyings(
    holdings: HoldingsTable, assets: Text, roots: Text, option: Bools, is_valued: Bools
) -> Text:
    """Return the assets, with its underlying for each option that `is_valued` by terms or a delta.

    Any other option is refused, unless it has a symbol of its own.
    """
    if not option.any():
        return assets
    underlying = holdings.text("underlying")
    has_symbol = cells_where(assets, words.CONTRACT.search)
    is_own = has_symbol | (underlying != "") & (underlying != assets)
    if (lost := option & ~is_valued & ~is_own).any():
        roles = ("put_call", "kind", "strike", "expiry")
        markers = [column for role in roles for column in holdings.columns_of(role)]
        markers += holdings.columns_of("asset")[1:]
        column = next((c for c in markers if any(holdings.cells(c)[lost])), None)
        name = holdings.name("asset") if column is None else holdings.names[column]
        cells = assets if column is None else holdings.cells(column)
        holdings.refuse(
            lost,
            f"{name!r} marks an option on {assets[lost][0]}, which does not move as its underlying "
            "does. Give it a 'quantity', and either a 'delta' or all of 'put_call', 'strike', "
            "'expiry' and an 'implied_volatility' or a 'price', or leave the options out with "
            + skip_option(name, sorted(map(str, set(cells[lost]) - {""}))),
        )
    by_root = (underlying == "") & (has_symbol | ~cells_where(assets, is_like_ticker))
    underlying = np.where(by_root, roots, underlying)
    holdings.refuse(
        is_valued & has_symbol & (underlying == ""), "the option needs its 'underlying'"
    )
    return np.where(is_valued & (underlying != ""), underlying, assets)
