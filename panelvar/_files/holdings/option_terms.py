"""The terms by which an option is revalued in full, from its columns or from its symbol."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelvar._errors import InputError
from panelvar._files.cells.dates import NO_DATE, as_datetimes, parse_dates
from panelvar._files.cells.text import Text, cells_where, text_column
from panelvar._files.holdings import words
from panelvar._files.holdings.identity import has_dates_of_lots
from panelvar._files.holdings.money import Money
from panelvar._files.holdings.roles import HoldingsTable, role_option
from panelvar._files.holdings.securities import Securities
from panelvar._files.holdings.units import near
from panelvar._files.vocabulary import key
from panelvar._series.instruments import AGREES_WITHIN, CALL, PUT
from panelvar._series.subunits import may_be_in_subunits
from panelvar._types import Bools, Floats

TEXT_TERMS = ("exercise", "volatility_series")
TERMS = ("strike", "expiry", *words.FRACTIONS, *TEXT_TERMS)

_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z\d./]{0,5}?)", r"\$?(?P<strike>\d+(?:\.\d+)?)"
_SIDE, _DAY = r"(?P<side>[CP])(?:ALL|UT)?", r"(?P<day>\d\d/\d\d/\d{2,4}|\d\d[A-Z]{3}\d\d)"
_SYMBOLS = [
    re.compile(rf"(?:O:|[-.])?{_ROOT} *(?P<day>\d{{6}}){_SIDE}{_STRIKE}"),  # the OCC's
    re.compile(rf"{_ROOT} {_DAY} {_STRIKE} {_SIDE}"),
    re.compile(rf"{_ROOT} US {_DAY} {_SIDE}{_STRIKE}(?: EQUITY| INDEX)?"),
]
_WEEKLY_ROOTS = {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX"}
_RATES = ("rate", "dividend_yield")
_LAST_TRADE_TO_EXPIRY = np.timedelta64(4, "D")  # a file may give either day
_EXERCISES = {
    **dict.fromkeys(["european", "euro", "eur", "eu", "e"], "european"),
    **dict.fromkeys(["american", "amer", "am", "a"], "american"),
    "": "",
}
# Bare numbers are fractions up to the first of these, and per cents from the second on.
_VOLATILITY_BOUNDS, _RATE_BOUNDS = (3.0, 10.0), (0.2, 1.0)


class ListedOptions(NamedTuple):
    """What a file says of its options.

    Attributes:
        terms: The `TERMS` and the `price` of those that can be revalued, indexed by their rows.
        roots: For every row, the underlying that an option's symbol names, or "".
        is_standard: For every row, whether its symbol is the OCC's for a contract of 100 units.
    """

    terms: pd.DataFrame
    roots: Text
    is_standard: Bools


def terms_of(
    holdings: HoldingsTable,
    assets: Text,
    size: dict[str, Floats],
    held: Securities,
    with_delta: Bools,
) -> ListedOptions:
    """Read the options. Unclear terms are passed over where every option has a delta to go by."""
    terms = pd.DataFrame({"price": []}, np.empty(0, np.int64))
    if not held.option.any():
        return ListedOptions(terms, np.full(len(assets), ""), held.option)
    symbols, used = _symbols(holdings, assets, held.option), dict(holdings.used)
    try:
        terms = _terms(holdings, size, held, symbols, with_delta)
    except InputError as error:
        if (held.option & ~with_delta).any():
            raise
        holdings.notes.remarks.append(f"the options go by their deltas, since {error}")
        holdings.used = used
    return ListedOptions(terms, symbols["root"].to_numpy(str), symbols["is_standard"].to_numpy())


def _symbols(holdings: HoldingsTable, assets: Text, option: Bools) -> pd.DataFrame:
    """Return the `root`, `put_call`, `strike` and `expiry` that each option's symbol spells."""
    parts = pd.DataFrame("", np.flatnonzero(option), ["root", "day", "side", "strike"])
    for cells in (assets, *map(holdings.cells, holdings.columns_of("asset")[1:])):
        for pattern in _SYMBOLS:
            rows = parts.index[parts["root"] == ""]
            found = (
                pd.Series(cells[rows], rows, str)
                .str.normalize("NFKC")
                .str.upper()
                .str.extract(f"^{pattern.pattern}$")
            )
            parts.update(found)
    parts = parts.reindex(range(len(assets)), fill_value="")
    expiry = pd.to_datetime(parts["day"], format="%y%m%d", errors="coerce")
    is_occ = expiry.notna()
    for spelling in ("%m/%d/%y", "%m/%d/%Y", "%d%b%y"):
        expiry = expiry.fillna(pd.to_datetime(parts["day"], format=spelling, errors="coerce"))
    in_thousandths = parts["strike"].str.fullmatch(r"\d{8}")
    return pd.DataFrame(
        {
            "root": parts["root"].replace(_WEEKLY_ROOTS),
            "put_call": parts["side"].replace({"C": CALL, "P": PUT}),
            "strike": pd.to_numeric(parts["strike"]) / np.where(in_thousandths, 1000, 1),
            "expiry": expiry,
            "is_standard": is_occ & parts["root"].str.isalpha(),  # an adjusted one ends in 1
        }
    )


def _terms(
    holdings: HoldingsTable,
    size: dict[str, Floats],
    held: Securities,
    symbols: pd.DataFrame,
    with_delta: Bools,
) -> pd.DataFrame:
    strike, of_symbol = holdings.numbers("strike"), symbols["strike"].to_numpy()
    differs = (strike > 0) & (of_symbol > 0) & ~near(strike, of_symbol, 1e-4)
    differs |= (symbols["put_call"] != "") & (symbols["put_call"] != held.put_call)
    holdings.refuse(differs, "the option's symbol has another strike or side than its columns")
    strike = np.where(strike > 0, strike, of_symbol)
    rows = (strike > 0) & (held.put_call != "") & ~np.isnan(size["quantity"])

    volatility = _fractions(holdings, "implied_volatility", rows)
    holdings.refuse(volatility < 0, "the implied volatility is negative")
    volatility[volatility == 0] = np.nan  # brokers write 0 where they have none
    price = _prices(holdings, size, rows, with_delta)
    rows &= (volatility > 0) | (price > 0) | ((price == 0) & ~with_delta)
    expiry = _expiries(holdings, rows & symbols["expiry"].isna().to_numpy())
    expiry = symbols["expiry"].astype(expiry.dtype).fillna(expiry)
    stated = pd.to_datetime(holdings.text("expiry"), format="%Y-%m-%d", errors="coerce")
    holdings.refuse(
        rows & (np.abs(stated - pd.DatetimeIndex(expiry)) > _LAST_TRADE_TO_EXPIRY),
        "the option's symbol has another expiry than its columns",
    )
    rows &= expiry.notna().to_numpy()

    terms = {"strike": strike, "expiry": expiry, "implied_volatility": volatility, "price": price}
    terms |= {role: _fractions(holdings, role, rows) for role in _RATES}
    if rows.any():
        styles = holdings.text("exercise")
        holdings.refuse(
            rows & ~cells_where(styles, lambda cell: key(cell) in _EXERCISES),
            f"{holdings.name('exercise')!r} must say European or American; if it is something "
            f"else, add {role_option(holdings.name('exercise'), 'label')}",
        )
        terms["exercise"] = [_EXERCISES.get(key(cell), "") for cell in styles]
        terms["volatility_series"] = holdings.text("volatility_series")
    return pd.DataFrame(terms).take(np.flatnonzero(rows))


def _prices(
    holdings: HoldingsTable, size: dict[str, Floats], rows: Bools, with_delta: Bools
) -> Floats:
    """Return the options' own prices of today, as they are written but without a sign."""
    price = size["price"].copy()
    if holdings.word("price") == "price" and has_dates_of_lots(holdings):
        price[np.isnan(size["amount"])] = np.nan  # it is what was paid
    if holdings.word("option_price") in words.VAGUE_PRICES:
        rows = rows & np.isnan(size["price"]) & ~with_delta & (not has_dates_of_lots(holdings))
    if rows.any() and holdings.columns_of("option_price"):
        price = np.where(rows, holdings.numbers("option_price"), price)
    return np.abs(price)


def _expiries(holdings: HoldingsTable, rows: Bools) -> pd.Series:
    """Return the expiry of some rows, or NaT. A month alone is refused."""
    labels = holdings.columns_of("label")
    maturities = (column for column in labels if words.MATURITY.search(holdings.names[column]))
    column = next(iter(holdings.columns_of("expiry") or maturities), None)
    days, table = np.full(len(rows), np.nan), holdings.table
    if column is not None and rows.any():
        holdings.used[column], cells = "expiry", np.where(rows, holdings.cells(column), "")
        found = parse_dates(text_column(cells.tolist()), table.page.dialect, table.where).days
        holdings.refuse(
            (found == NO_DATE) & (cells != ""),
            f"{holdings.names[column]!r} must give the day of an option's expiry, as in 2025-03-21",
        )
        days = np.where(found == NO_DATE, np.nan, found)
    return pd.Series(as_datetimes(days))


def _fractions(holdings: HoldingsTable, role: str, rows: Bools) -> Floats:
    """Return a volatility, a rate or a yield of some rows as a fraction, and NaN for the others.

    The numbers of a column that have no per cent sign are all fractions, or all per cents.
    """
    written, is_bare = _written(holdings, role, rows)
    values = np.where(rows, written, np.nan)
    if not is_bare.any() or (column := holdings.best(role)) is None:
        return values
    name = holdings.names[column]
    bare, is_volatility = np.abs(values[is_bare]), role == "implied_volatility"
    usual, impossible = _VOLATILITY_BOUNDS if is_volatility else _RATE_BOUNDS
    if holdings.headers[column].scale != 1:
        # A spreadsheet's 25% comes as 0.25, whatever its header says.
        is_doubtful = bare.max() < (1 if is_volatility else usual)
    elif bare.max() >= impossible:
        is_doubtful = is_volatility and bare.min() <= usual
    else:
        # Beside a rate of 4.5, a yield of 0.03 may be in per cent as well.
        others = [_written(holdings, other, rows) for other in _RATES if role in _RATES]
        is_mixed = any((np.abs(cells[kept]) >= impossible).any() for cells, kept in others)
        is_doubtful = np.median(bare) > usual or (is_mixed and name != role)
        if not is_doubtful:
            return values
    if holdings.word(role) == "rate" and holdings.columns_of("currency"):
        holdings.refuse(
            rows & (written == 1).any() & is_bare,
            f"{name!r} may be an interest or an exchange rate; write an interest rate with a per "
            f"cent sign, or add {role_option(name, 'exchange_rate')}",
        )
    holdings.refuse(
        is_bare & is_doubtful,
        f"{name!r} may be a fraction or in per cent; write its cells with a per cent sign, "
        f"or as fractions under the header '{role}'",
    )
    holdings.notes.remarks.append(f"{name!r} is in per cent")
    return np.where(is_bare, values / 100, values)


def _written(holdings: HoldingsTable, role: str, rows: Bools) -> tuple[Floats, Bools]:
    """Return a role's numbers, and which of the `rows` have one without a per cent sign."""
    column = holdings.use(role) if rows.any() else None
    if column is None:
        return np.full(len(rows), np.nan), np.zeros(len(rows), bool)
    parsed = holdings.table.parse([column])
    holdings.refuse(rows & np.isinf(parsed.values[0]), f"{holdings.names[column]!r} is infinite")
    is_bare = rows & (np.abs(parsed.values[0]) > 0)
    return parsed.values[0], is_bare if parsed.percent is None else is_bare & ~parsed.percent[0]


def bring_prices_to_one_unit(
    holdings: HoldingsTable,
    size: dict[str, Floats],
    money: Money,
    revalued: Bools,
    with_delta: Bools,
) -> None:
    """Divide the prices of options by their multiplier, where they are those of a contract.

    The header may say so, or the value, by being just the quantity times the price.
    """
    multiplier, product = size["multiplier"], np.abs(size["quantity"] * size["price"])
    is_shown = near(np.abs(size["amount"]), product, AGREES_WITHIN) & (product > 0)
    is_shown &= ~((multiplier == 100) & may_be_in_subunits(money.quoted_in))
    is_stated = any("percontract" in key(holdings.name(role)) for role in ("price", "option_price"))
    rows = (revalued & is_stated) | ((revalued | with_delta) & is_shown)
    if (rows := rows & (multiplier > 1)).any():
        size["price"][rows] /= multiplier[rows]
        holdings.notes.remarks.append("an option's price is that of a whole contract")


def without_doubtful_prices(
    holdings: HoldingsTable, size: dict[str, Floats], terms: pd.DataFrame
) -> pd.DataFrame:
    """Leave to its delta each option whose price may be a contract's or the underlying's.

    Short of a huge volatility, one unit is worth under half of its strike times its delta.
    """
    if terms.empty:
        return terms
    own = {role: values[terms.index] for role, values in size.items()}
    is_confirmed = ~np.isnan(own["amount"]) & (own["multiplier"] > 1)
    is_doubtful = own["price"] > np.abs(own["delta"]) * terms["strike"] / 2
    is_doubtful &= ~is_confirmed & terms["implied_volatility"].isna()
    if is_doubtful.any():
        holdings.notes.remarks.append(
            f"{holdings.table.where(is_doubtful.idxmax())}: the price seems too high for one unit "
            "of the option, which goes by its delta"
        )
    return terms.drop(terms.index[is_doubtful])
