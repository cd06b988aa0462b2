"""What one of a row's quantity stands for: a share, a contract, a lot, or money of par.

A row's value, where it has one, must be its quantity times its price in those units, and so can
show what they are.
"""

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files.cells.text import Text, cells_where
from panelvar._files.holdings import words
from panelvar._files.holdings.money import Money
from panelvar._files.holdings.roles import HoldingsTable, role_option
from panelvar._files.holdings.securities import Securities, any_label, any_name
from panelvar._files.options import book_option
from panelvar._files.vocabulary import is_like_ticker
from panelvar._series.instruments import AGREES_WITHIN, LEAST_PER_CENT_OF_PAR, MOST_PER_CENT_OF_PAR
from panelvar._series.subunits import HUNDREDTH, in_whole_units, is_subunit, may_be_in_subunits
from panelvar._types import Bools, Floats

ROUNDING = 0.02
_USUAL_MULTIPLIERS = np.outer(10.0 ** np.arange(7), [1, 1.25, 2, 2.5, 5]).ravel()
_USUAL_MULTIPLIERS = _USUAL_MULTIPLIERS[_USUAL_MULTIPLIERS % 1 == 0]
_EXACTLY = 1e-3
_ROUND_PAR = 1000


def priced(size: dict[str, Floats]) -> Floats:
    """Return each row's quantity times its price and any multiplier, without a sign."""
    return np.abs(size["quantity"] * size["price"] * np.nan_to_num(size["multiplier"], nan=1))


def near(a: Floats, b: Floats | float, within: float = ROUNDING) -> Bools:
    return np.asarray(np.abs(a - b) <= within * np.abs(b))


def fill_multipliers(
    holdings: HoldingsTable,
    assets: Text,
    underlyings: Text,
    size: dict[str, Floats],
    held: Securities,
    money: Money,
    option: Bools,
) -> Bools:
    """Give contracts and lots the multiplier that the user states or their value implies.

    Return which of them still lack one.
    """
    multiplier, chosen = size["multiplier"], holdings.options.get("multiplier") or {}
    lacking = (held.contract | held.lots) & np.isnan(multiplier)
    if isinstance(chosen, int | float):
        multiplier[lacking] = chosen
    else:
        for asset, of_asset in chosen.items():
            multiplier[lacking & ((assets == asset) | (underlyings == asset))] = of_asset
    implied = _implied_multipliers(size, money, option)
    is_implied = (lacking | option) & np.isnan(multiplier) & ~np.isnan(implied)
    multiplier[is_implied & (implied > 1)] = implied[is_implied & (implied > 1)]
    # Lots of shares are owned, and bear the moves of their currency, which a contract does not.
    are_shares = held.lots & ~held.contract & ~option & (held.typed(words.SECURITY) | is_implied)
    lacking &= np.isnan(multiplier) & ~is_implied
    size["quantity"][are_shares] *= np.nan_to_num(multiplier[are_shares], nan=1)
    multiplier[are_shares] = np.nan
    return np.asarray(lacking)


def _implied_multipliers(size: dict[str, Floats], money: Money, option: Bools) -> Floats:
    """Return the usual multiplier by which each value exceeds quantity times price, or NaN."""
    product = priced(size)
    ratio = np.abs(size["amount"]) / np.where(product > 0, product, np.nan)
    bounds = np.sqrt(_USUAL_MULTIPLIERS[1:] * _USUAL_MULTIPLIERS[:-1])
    nearest = _USUAL_MULTIPLIERS[bounds.searchsorted(ratio)]
    # A future's value may be its gain, which comes near some multiplier by chance.
    is_shown = np.where(option, near(ratio, nearest), near(ratio, nearest, _EXACTLY))
    # An exchange rate, or a price in pence, would pass for a part of the multiplier.
    currencies = {*money.quoted_in, money.base} - {""}
    is_converted = len(currencies) > 1 and money.amounts_in != "local"
    is_shown &= (nearest == 1) | (nearest == 100) | (not is_converted)
    is_shown &= ~may_be_in_subunits(money.quoted_in)
    is_usual_option = option & near(ratio, 100, AGREES_WITHIN) & ~is_shown
    return np.select([is_shown, is_usual_option], [nearest, 100.0], np.nan)


def price_scales(
    holdings: HoldingsTable,
    assets: Text,
    size: dict[str, Floats],
    held: Securities,
    money: Money,
    counted: Bools,
) -> Floats:
    """Return the money that 1 of each price stands for: a hundredth in pence or per cent of par.

    The `counted` rows are sized by their quantity.
    """
    is_single = np.nan_to_num(size["multiplier"], nan=1) == 1
    header, currency = holdings.name("price"), money.quoted_in
    in_hundredths = is_single & ~is_subunit(currency) & bool(words.IN_HUNDREDTHS.search(header))
    if "cents" not in header.lower():  # a header in pence is not for the dollar stocks under it
        in_hundredths &= may_be_in_subunits(currency) | (currency == "")
    says_so = any_label(holdings, words.PRICE_BASIS, words.IN_HUNDREDTHS)
    in_hundredths |= is_single & ~is_subunit(currency) & says_so
    may_be_bond = is_single & ~held.contract & ~held.cash & ~held.typed(words.SECURITY)
    is_par = may_be_bond & _counts_par(holdings, assets, size, held, may_be_bond & counted)
    # The cell 98% has been read as 0.98.
    size["price"][is_par & counted & (size["price"] < LEAST_PER_CENT_OF_PAR)] *= 100
    return np.where(in_hundredths | is_par, HUNDREDTH, 1.0)


def _counts_par(
    holdings: HoldingsTable, assets: Text, size: dict[str, Floats], held: Securities, rows: Bools
) -> Bools:
    """Return which quantities are par values, and refuse one of the `rows` that may be."""
    column, word = holdings.best("quantity"), holdings.word("quantity")
    if word == "par" or column is None or holdings.is_chosen(column) or word in words.SHARES:
        return np.full(len(holdings), word == "par")
    quantity, price = np.abs(size["quantity"]), size["price"]
    has_ticker = cells_where(assets, _is_plain_ticker)
    is_bond = held.typed(words.BOND) & ~(held.typed(words.BOND_CLASS) & has_ticker)
    is_bond |= any_name(holdings, words.BOND_NAME)
    is_par = is_bond & ((word in words.PAR_OR_SHARES) | (price < LEAST_PER_CENT_OF_PAR))
    is_par |= any_label(holdings, words.PRICE_BASIS, words.PER_CENT_OF_PAR) | (word in words.PAR)
    if (of_prices := holdings.best("price")) is not None:
        is_par |= np.char.endswith(holdings.cells(of_prices), "%")
    # A few of something with a ticker are shares of a fund of bonds.
    is_doubtful = is_bond & ~(has_ticker & (quantity < _ROUND_PAR))
    is_doubtful |= any_label(holdings, words.BOND_TERMS)
    is_doubtful |= (quantity % _ROUND_PAR == 0) & (word in words.PAR_OR_SHARES)
    is_doubtful &= ~((price < LEAST_PER_CENT_OF_PAR) | (price > MOST_PER_CENT_OF_PAR))
    name = holdings.names[column]
    holdings.refuse(
        rows & is_doubtful & ~is_par,
        f"{name!r} may be a bond's par value, whose price is in per cent, or may count units; "
        f"say which with {role_option(name, 'par', 'quantity')}",
    )
    return np.asarray(is_par)


def _is_plain_ticker(asset: str) -> bool:
    return asset.isalpha() and is_like_ticker(asset)


def check_values(
    holdings: HoldingsTable, size: dict[str, Floats], money: Money, rows: Bools, is_contract: Bools
) -> None:
    """Hold the amount of some rows against quantity times price, in any unit that explains it.

    That may correct their `price_scale` in `size`, and show what `money` is in.
    """
    amount, price, product = size["amount"], size["price"], priced(size)
    names = [holdings.name(role) for role in ("amount", "quantity", "price")]
    rows = rows & (product > 0) & ~np.isnan(amount)
    if not rows.any():
        return
    ratio = np.abs(amount) / np.where(rows, product, np.nan)
    expected = _expected_ratios(holdings, money, ratio, size["price_scale"], rows)
    column = holdings.best("amount")
    step = 0.5 * (1.0 if column is None else holdings.headers[column].scale)
    slack = step / np.where(rows, product, 1) + 0.005 / np.where(rows, np.abs(price), 1) * ratio
    error = np.nanmin([np.nan_to_num((np.abs(ratio - e) - slack) / e, nan=9) for e in expected], 0)
    row = int(np.where(rows, error, -np.inf).argmax())
    unit = book_option("multiplier" if is_contract[row] else "scale")
    message = (
        f"{holdings.table.where(row)}: {names[0]!r} is {amount[row]:,.2f}, but {names[1]!r} times "
        f"{names[2]!r} is {product[row]:,.2f}. If the value is right, add "
        f"{role_option(names[2], 'label')}; if it has another unit, {unit}"
    )
    if error[row] > AGREES_WITHIN:
        raise InputError(message)
    if error[row] > 2.5 * ROUNDING:
        holdings.notes.warnings.append(message)

    is_home = np.isin(in_whole_units(money.quoted_in), ["", money.base])
    in_own_currency = is_home | (money.amounts_in != "base")
    for scale in (1.0, HUNDREDTH):
        size["price_scale"][in_own_currency & near(ratio, scale, AGREES_WITHIN)] = scale
    # Beside GBX, a value that is a hundredth of the product is in pounds.
    in_pence = is_subunit(money.quoted_in)
    if (in_pence & in_own_currency & near(ratio, HUNDREDTH, AGREES_WITHIN)).any():
        money.quoted_in = in_whole_units(money.quoted_in)
        size["price_scale"][in_pence] = HUNDREDTH


def _expected_ratios(
    holdings: HoldingsTable, money: Money, ratio: Floats, price_scale: Floats, rows: Bools
) -> list[Floats]:
    """Return each `ratio` of amount to quantity times price that a unit or a currency explains."""
    units = (1.0, HUNDREDTH)
    expected = [np.full(len(ratio), unit) for unit in units]
    rates = holdings.numbers_for_a_check("exchange_rate")
    rates[rates <= 0] = np.nan
    expected += [unit * rate for unit in units for rate in (rates, 1 / rates)]
    if len(set(money.quoted_in[rows]) - {""}) > 1 and not money.amounts_in:
        is_local = (near(ratio, 1) | near(ratio, HUNDREDTH))[rows].all()
        money.amounts_in = "local" if is_local else "base"
    if money.amounts_in == "base":
        rate = ratio / np.where(is_subunit(money.quoted_in), HUNDREDTH, price_scale)
        currencies = in_whole_units(money.quoted_in)
        usual = pd.Series(rate).groupby(currencies).transform("median").to_numpy()
        # The home currency's rows must agree as they stand, so one currency is the base.
        is_converted = bool(money.base) or near(rate, 1).any() or near(ratio, 1).any()
        is_foreign = ~np.isin(currencies, ["", money.base])
        expected += [np.where(is_foreign & is_converted, usual * unit, 1) for unit in units]
    return expected
