"""Each row's kind of position, and its size with sign and unit applied."""

import re

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files.cells.text import Text, cells_where
from panelvar._files.holdings import words
from panelvar._files.holdings.money import Money
from panelvar._files.holdings.roles import HoldingsTable, role_option, skip_option
from panelvar._files.options import book_option
from panelvar._files.vocabulary import CURRENCIES, key
from panelvar._series.instruments import NUMBER_COLUMNS, POSITION_KINDS
from panelvar._types import Bools, Floats

NUMBERS = (*NUMBER_COLUMNS, "price")
_UNITS = {
    **dict.fromkeys(["%", "percent", "per cent", "pct"], "percent"),
    **dict.fromkeys(["bp", "bps", "basis points"], "bp"),
    **dict.fromkeys(["decimal", "fraction"], "decimal"),
}
_IS_SHORT = {
    **dict.fromkeys(["true", "yes", "y", "1"], "short"),
    **dict.fromkeys(["false", "no", "n", "0", ""], "long"),
}
_NO_RIGHT = ("", "0", "none", "na", "nan", "null")
_ROUNDING, _DISAGREEMENT = 0.02, 0.25


def assign_size_roles(holdings: HoldingsTable) -> None:
    """Settle the headers that mean shares in one file and money in the next."""
    table = holdings.table
    values = holdings.columns_of("amount")
    if len(values) > 1 and not holdings.columns_of("quantity") and holdings.columns_of("price"):
        for column in values:
            if holdings.headers[column].word == "amount" and not holdings.is_chosen(column):
                product = table.numbers(column) * _lenient(holdings, "price")
                others = [table.numbers(other) for other in values if other != column]
                if any(np.isclose(product, o, rtol=_ROUNDING).mean() > 0.4 for o in others):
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


def sizes_of(holdings: HoldingsTable, assets: Text, money: Money) -> pd.DataFrame:
    """Return each row's asset, kind and currency, and the columns of `NUMBERS`."""
    size = {role: holdings.numbers(role) for role in NUMBER_COLUMNS if role != "amount"}
    size["amount"], size["notional"] = _values(holdings, "amount"), _values(holdings, "notional")
    size["price"] = _lenient(holdings, "price")
    _net_short_columns(holdings, size)
    holdings.refuse(size["multiplier"] < 0, "the multiplier is negative")
    size["multiplier"][size["multiplier"] == 0] = np.nan
    types = _types(holdings)
    cash = _is_cash(holdings, assets, types, size)
    _apply_sides(holdings, size, cash)
    option = _is_option(holdings, assets, types, size)
    future = _value_futures(holdings, size, types, option, cash)
    rated = np.nan_to_num(size["dv01"]) != 0
    rated |= ~np.isnan(size["dv01"]) & np.isnan(size["amount"]) & np.isnan(size["quantity"])
    priced = ~(cash | future | rated)
    _match_signs(holdings, size, priced, option)
    _check_values(holdings, size, money, priced, option)
    with_delta = option & ~np.isnan(size["delta"])
    assets = _underlyings(holdings, assets, size, option, with_delta)
    counted = np.isnan(size["amount"]) | future & ~np.isnan(size["multiplier"] * size["quantity"])
    marked = {"dv01": rated, "option": with_delta, "cash": cash, "quantity": counted}
    kind = _kinds(size, marked)
    lacking = np.isin(kind, ["option", "quantity"]) & np.isnan(size["quantity"])
    holdings.refuse(lacking & with_delta, f"{holdings.name('delta')!r} needs a quantity")
    has_only_quantities = holdings.columns_of("quantity") and not holdings.columns_of("amount")
    holdings.refuse(lacking, f"the {'quantity' if has_only_quantities else 'amount'} is missing")
    rows = pd.DataFrame({"asset": assets, "kind": kind, "currency": money.quoted_in})
    for row in np.flatnonzero(cash):
        rows.loc[row, "currency"] = words.code_in(assets[row]) or money.quoted_in[row]
    if rated.any() and holdings.columns_of("unit"):
        units = np.char.lower(holdings.text("unit"))
        unknown = rated & ~np.isin(units, ["", *_UNITS])
        holdings.refuse(unknown, "the unit of a DV01's series must be percent, bp or decimal")
        rows["unit"] = [_UNITS.get(unit, "") for unit in units]
    return rows.assign(**{name: size[name] for name in NUMBERS})


def _kinds(size: dict[str, Floats], marked: dict[str, Bools]) -> Text:
    """Return each row's kind of position: the first that marks it, or else "amount".

    A kind with no rule of its own here comes first, for the rows that fill all that it needs.
    """
    by_columns = {
        name: ~np.isnan([size[column] for column in kind.needs]).any(axis=0)
        for name, kind in POSITION_KINDS.items()
        if name not in (*marked, "amount")
    }
    rows = by_columns | marked
    return np.select(list(rows.values()), list(rows), "amount")


def _lenient(holdings: HoldingsTable, role: str) -> Floats:
    """Return a role's numbers, or NaN if they are unreadable and would only check the amounts."""
    try:
        return holdings.numbers(role)
    except InputError as error:
        if not holdings.columns_of("amount"):
            raise
        holdings.notes.remarks.append(f"the values are not checked against the {role}: {error}")
        return np.full(len(holdings), np.nan)


def _values(holdings: HoldingsTable, role: str) -> Floats:
    """Return a role's money, in the unit that an option, the header or the small print states."""
    values, column, table = holdings.numbers(role), holdings.best(role), holdings.table
    if column is None:
        return values
    if stated_scale := holdings.options.get("scale"):
        return table.numbers(column) * stated_scale
    name, scale = holdings.names[column], holdings.headers[column].scale
    if table.has_percent(column) or "%" in name:
        raise InputError(
            f"{table.source}: the amounts are in per cent under {name!r}; give amounts of money, "
            f"or the money that 1 stands for with {book_option('scale')}"
        )
    if scale == 1:
        scale = words.scale_in_prose(table.small_print)
        values = values * scale
    if scale != 1:
        holdings.notes.remarks.append(f"{name!r} is in units of {scale:,.0f}")
    elif any(header.word in ("sshprnamt", "sharesorprincipal") for header in holdings.headers):
        shares = holdings.numbers("quantity")
        if np.mean(np.abs(values) < shares) > 0.8 and not holdings.headers[column].currency:
            raise InputError(
                f"{table.source}: {name!r} is below 1 a share, as in filings made in thousands. "
                f"State its unit with {book_option('scale', '1000', '1')}"
            )
    return values


def _net_short_columns(holdings: HoldingsTable, size: dict[str, Floats]) -> None:
    """Take a column of short amounts or quantities off the long one, in `size`."""
    for role in ("amount", "quantity"):
        long, short = holdings.best(role), holdings.best(f"short_{role}")
        if short is None:
            continue
        is_long = long is None or holdings.headers[long].word in words.LONG_SIZES
        if is_long or holdings.is_chosen(short):
            read = _values if role == "amount" else HoldingsTable.numbers
            sold = np.abs(read(holdings, f"short_{role}"))
            size[role] = np.where(np.isnan(sold), size[role], np.nan_to_num(size[role]) - sold)
        elif not (size[role] < 0).any() and np.nan_to_num(holdings.table.numbers(short)).any():
            name = holdings.names[short]
            raise InputError(
                f"{holdings.table.source}: {holdings.name(role)!r} may or may not be net of "
                f"{name!r}; say which with {role_option(name, 'label', f'short_{role}')}"
            )


def _types(holdings: HoldingsTable) -> Text:
    """Return what the file calls each row's type of security.

    "Cash" beside "Margin" is a kind of account, and no type.
    """
    types = np.full(len(holdings), "")
    classes = (words.SECURITY, words.BOND, words.FUTURE, words.OPTION)
    for column in holdings.columns_of("kind"):
        cells = np.char.replace(holdings.cells(column), "_", " ")
        if any(cells_where(cells, pattern.search).any() for pattern in classes):
            holdings.used[column] = "kind"
            types = np.char.add(np.char.add(types, cells), " ")
    headings = holdings.table.headings
    return np.where((types == "") & cells_where(headings, words.HEADING.search), headings, types)


def _is_cash(holdings: HoldingsTable, assets: Text, types: Text, size: dict[str, Floats]) -> Bools:
    """Return which rows are cash, by their type or name, and by being worth their quantity."""
    at_par = np.isclose(size["amount"], size["quantity"], rtol=1e-3)
    uncounted = np.nan_to_num(size["quantity"]) == 0
    typed = cells_where(types, lambda t: words.CASH_TYPE.search(t) and not words.FUTURE.search(t))
    # CASH is a ticker too.
    named = cells_where(assets, words.CASH_NAME.search) & ((assets != "CASH") | at_par)
    for column in holdings.columns_of("asset")[1:]:
        named |= cells_where(holdings.cells(column), words.CASH_NAME.search)
        named |= cells_where(holdings.cells(column), words.MONEY_FUND.search)
    is_money = at_par | uncounted | np.isin(assets, CURRENCIES)
    return np.asarray((typed | named) & is_money & ~np.isnan(size["amount"]))


def _apply_sides(holdings: HoldingsTable, size: dict[str, Floats], cash: Bools) -> None:
    """Make the sizes of short rows negative, and refuse a side that contradicts a sign."""
    short = cells_where(holdings.table.headings, words.SHORT_HEADING.search)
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
    holdings.refuse(short & long, f"{name!r} says long, and another column or the heading short")
    for role in (role for role in size if role in words.SIZES):
        negative = size[role] < 0
        is_signed = (short & negative).any()
        # A derivative's value may have either sign.
        free = np.isfinite(size["quantity"] * (size["multiplier"] if role == "amount" else np.nan))
        holdings.refuse(
            (long & negative | short & is_signed & (size[role] > 0)) & ~free & ~cash,
            f"{name!r} contradicts the sign of {holdings.name(role)!r}; if that sign is right, "
            f"add {role_option(name, 'label')}",
        )
        size[role] = np.where(short, -np.abs(size[role]), size[role])


def _is_option(
    holdings: HoldingsTable, assets: Text, types: Text, size: dict[str, Floats]
) -> Bools:
    """Return which rows are options, by any column that can show it."""
    rights = holdings.text("put_call")
    put = cells_where(rights, lambda cell: key(cell) in words.PUTS) | cells_where(types, _is_put)
    call = cells_where(rights, lambda cell: key(cell) in words.CALLS)
    delta, name = size["delta"], holdings.name("delta")
    holdings.refuse(
        put & (delta > 0) | call & (delta < 0) | (put | call) & (np.abs(delta) > 1),
        f"{name!r} must be that of one unit held long: 0 to 1 for a call, 0 to -1 for a put",
    )
    marked = cells_where(rights, lambda cell: key(cell) not in _NO_RIGHT)
    marked |= cells_where(types, words.OPTION.search) | (holdings.numbers("strike") > 0)
    marked |= cells_where(assets, words.CONTRACT.search)
    # Some files list an option under its stock's symbol, and tell them apart in another column.
    descriptions = map(holdings.cells, holdings.columns_of("asset")[1:])
    hints = [cells_where(cells, _names_an_option) for cells in descriptions]
    is_future = cells_where(types, words.FUTURE.search)
    for hinted in [*hints, holdings.text("expiry") != ""]:
        marked |= hinted & np.isin(assets, assets[~hinted]) & ~is_future
    has_gamma = np.nan_to_num(size["gamma"]) != 0
    holdings.refuse(has_gamma & np.isnan(delta), "the delta is missing beside a gamma")
    is_filler = (delta == 1) | (delta == 0) & cells_where(types, words.SECURITY.search)
    return np.asarray(marked | has_gamma | ~np.isnan(delta) & ~is_filler)


def _names_an_option(cell: str) -> bool:
    return bool(words.CONTRACT.search(cell) or words.OPTION.search(cell))


def _is_put(cell: str) -> bool:
    return "put" in cell.casefold().split()


def _value_futures(
    holdings: HoldingsTable, size: dict[str, Floats], types: Text, option: Bools, cash: Bools
) -> Bools:
    """Put each future's exposure in place of its amount, and return which rows are futures.

    A future's market value is its unsettled gain. Its exposure is its notional.
    """
    typed = cells_where(types, words.FUTURE.search) & ~option
    amount, notional = size["amount"], size["notional"]
    if not holdings.columns_of("amount") and not holdings.columns_of("short_amount"):
        amount = notional
    product = _priced(size)
    is_worthless = (amount == 0) & ((product > 1) | (np.abs(notional) > 0))
    future = (typed | is_worthless | np.isnan(amount) & ~np.isnan(notional)) & ~cash
    counted = ~np.isnan(size["quantity"] * size["multiplier"])
    # A value that is the only size, or that is quantity times price, is the exposure already.
    is_exposure = (amount != 0) & (np.isnan(size["quantity"]) | _near(np.abs(amount), product))
    is_plain = np.isnan(amount) & ~typed
    holdings.refuse(
        future & np.isnan(notional) & ~counted & ~is_exposure & ~is_plain,
        f"a future or the like is not measured by {holdings.name('amount')!r}; give it a "
        "'multiplier' (1 will do) beside its quantity, or a 'notional'",
    )
    exposure = np.where(np.isnan(notional) & is_exposure, amount, notional)
    exposure = np.where(size["quantity"] < 0, -np.abs(exposure), exposure)
    differs = np.abs(notional - amount) > _DISAGREEMENT * np.abs(notional)
    differs &= ~future & ~cash & ~cells_where(types, words.BOND.search)
    if differs.any():
        where = holdings.table.where(int(differs.argmax()))
        name = holdings.name("notional")
        holdings.notes.warnings.append(
            f"{where}: {holdings.name('amount')!r} is used, and {name!r} "
            f"differs from it; if that is the exposure, add {role_option(name, 'amount')}"
        )
    size["amount"] = np.where(future, exposure, amount)
    return np.asarray(future)


def _priced(size: dict[str, Floats]) -> Floats:
    """Return each row's quantity times its price and any multiplier, without a sign."""
    return np.abs(size["quantity"] * size["price"] * np.nan_to_num(size["multiplier"], nan=1))


def _near(a: Floats, b: Floats | float, within: float = _ROUNDING) -> Bools:
    return np.asarray(np.abs(a - b) <= within * np.abs(b))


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


def _check_values(
    holdings: HoldingsTable, size: dict[str, Floats], money: Money, rows: Bools, option: Bools
) -> None:
    """Hold the amount of some rows against quantity times price, in any unit that explains it.

    That may show an option's multiplier, which goes into `size`, or the kind of `money`.
    """
    amount, price, product = size["amount"], size["price"], _priced(size)
    names = [holdings.name(role) for role in ("amount", "quantity", "price")]
    rows = rows & (product > 0) & ~np.isnan(amount)
    if not rows.any():
        return
    ratio = np.abs(amount) / np.where(rows, product, np.nan)
    per_contract = option & np.isnan(size["multiplier"]) & _near(ratio, 100, _DISAGREEMENT)
    size["multiplier"][per_contract] = 100
    ratio[per_contract] /= 100
    expected = _expected_ratios(holdings, money, ratio, rows)
    column = holdings.best("amount")
    step = 0.5 * (1.0 if column is None else holdings.headers[column].scale)
    slack = step / np.where(rows, product, 1) + 0.005 / np.where(rows, np.abs(price), 1) * ratio
    error = np.nanmin([np.nan_to_num((np.abs(ratio - e) - slack) / e, nan=9) for e in expected], 0)
    row = int(np.where(rows, error, -np.inf).argmax())
    message = (
        f"{holdings.table.where(row)}: {names[0]!r} is {amount[row]:,.2f}, but {names[1]!r} times "
        f"{names[2]!r} is {product[row]:,.2f}. If the value is right, add "
        f"{role_option(names[2], 'label')}; if it has another unit, {book_option('scale')}"
    )
    if error[row] > _DISAGREEMENT:
        raise InputError(message)
    if error[row] > 2.5 * _ROUNDING:
        holdings.notes.warnings.append(message)


def _expected_ratios(
    holdings: HoldingsTable, money: Money, ratio: Floats, rows: Bools
) -> list[Floats]:
    """Return each `ratio` of amount to quantity times price that a unit or a currency explains."""
    # Bonds are priced in per cent of par, and London's shares in pence.
    expected = [np.full(len(ratio), unit) for unit in (1.0, 0.01)]
    rates = _lenient(holdings, "exchange_rate")
    rates[rates <= 0] = np.nan
    expected += [unit * rate for unit in (1.0, 0.01) for rate in (rates, 1 / rates)]
    if len(set(money.quoted_in[rows]) - {""}) > 1 and not money.amounts_in:
        is_local = (_near(ratio, 1) | _near(ratio, 0.01))[rows].all()
        money.amounts_in = "local" if is_local else "base"
    if money.amounts_in == "base":
        usual = pd.Series(ratio).groupby(money.quoted_in).transform("median").to_numpy()
        # The home currency's rows must agree as they stand, so one currency is the base.
        is_converted = bool(money.base) or _near(ratio, 1).any()
        is_foreign = ~np.isin(money.quoted_in, ["", money.base])
        expected.append(np.where(is_foreign & is_converted, usual, 1))
    return expected


def _underlyings(
    holdings: HoldingsTable, assets: Text, size: dict[str, Floats], option: Bools, with_delta: Bools
) -> Text:
    """Return the assets, with its underlying for each option that has a delta.

    An option without one is refused, unless it has a symbol of its own.
    """
    underlying = holdings.text("underlying") if option.any() else np.full(len(assets), "")
    has_symbol = cells_where(assets, words.CONTRACT.search)
    is_own = has_symbol | (underlying != "") & (underlying != assets)
    if (lost := option & ~with_delta & ~is_own).any():
        roles = ("put_call", "kind", "strike", "expiry")
        markers = [column for role in roles for column in holdings.columns_of(role)]
        markers += holdings.columns_of("asset")[1:]
        column = next((c for c in markers if any(holdings.cells(c)[lost])), None)
        name = holdings.name("asset") if column is None else holdings.names[column]
        cells = assets if column is None else holdings.cells(column)
        holdings.refuse(
            lost,
            f"{name!r} marks an option on {assets[lost][0]}, which does not move as its underlying "
            "does. Give it a 'quantity' and a 'delta', or leave the options out with "
            + skip_option(name, sorted(map(str, set(cells[lost]) - {""}))),
        )
    listed = option & has_symbol
    holdings.refuse(
        listed & with_delta & (underlying == ""), "an option with a delta needs its 'underlying'"
    )
    holdings.refuse(
        listed & np.isnan(size["multiplier"]) & (with_delta | np.isnan(size["amount"])),
        "a number of option contracts needs a 'multiplier'",
    )
    return np.where(with_delta & (underlying != ""), underlying, assets)
