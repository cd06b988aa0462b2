"""Find the series that each row of a book is exposed to, and the row's coefficients on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.holdings import VOLATILITY_SERIES, Holdings, as_text, storable
from panelvar._presentation.units import UNIT
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.instruments import BASIS_POINTS
from panelvar._series.kinds import is_absolute
from panelvar._series.yields import names_a_volatility
from panelvar._types import Bools, Floats, Ints

SECTOR, CURRENCY = "sector", "currency"
_WAYS = ("asset", "cash", "currency", "converted")
_NEVER = np.iinfo(np.int64).max


class Facts:
    """What is known of each asset, such as its sector: what the book says, or else the returns.

    Attributes:
        panel: The returns.
        others: As in `MarketData`.
        assets: The assets of the returns, in their order, and then the book's others.
        of_book: The index among them of each of the book's assets.
        priced: Whether each is among the returns.
        absolute: Whether its changes are differences.
    """

    def __init__(
        self, holdings: Holdings, panel: xr.DataArray, others: xr.DataArray | None = None
    ) -> None:
        self.holdings, self.panel, self.others = holdings, panel, others
        of_panel = panel["asset"].to_numpy()
        self.assets = np.append(of_panel, holdings.assets[~np.isin(holdings.assets, of_panel)])
        self.of_book = self.index_of(holdings.assets)
        self.priced = np.arange(len(self.assets)) < len(of_panel)
        self.absolute = np.zeros(len(self.assets), np.bool_)
        self.absolute[self.priced] = is_absolute(panel).to_numpy()

    @cached_property
    def is_volatility(self) -> Bools:
        """Whether each has the name of a volatility, or is a `volatility_series` from the start."""
        found = np.array([names_a_volatility(str(name)) for name in self.assets.tolist()])
        if VOLATILITY_SERIES in self.holdings.table:
            is_first = self._dates == self._dates.min(initial=_NEVER)
            found |= np.isin(self.assets, self.holdings.text(VOLATILITY_SERIES)[is_first])
        return found

    @cached_property
    def _dates(self) -> Ints:
        """The index of each row's date among the book's dates."""
        if self.holdings.dates is None:
            return np.zeros(len(self.holdings), np.int64)
        return self.holdings.codes("start")

    @cached_property
    def first_held(self) -> Ints:
        """The index among the book's dates on which each of the `assets` is first held."""
        first = np.full(len(self.assets), _NEVER)
        np.minimum.at(first, self.of_book[self.holdings.codes("asset")], self._dates)
        return first

    def index_of(self, names: NDArray[np.str_]) -> Ints:
        """Return the index of each name among the `assets`, or −1."""
        return pd.Index(self.assets).get_indexer(pd.Index(names))

    def text(self, name: str) -> NDArray[np.str_]:
        """Return a fact of each of the `assets` as it was last stated, or "" if it never was."""
        asset, last = self.holdings.codes("asset"), np.zeros(len(self.holdings.assets), np.int64)
        np.maximum.at(last, asset, np.where(self.holdings.text(name) == "", 0, self._dates))
        by_book = self.by_book(name, self._dates == last[asset], strict=False)
        return np.where(by_book == "", self.by_returns(name), by_book)

    def first_text(self, name: str, held_by: int = _NEVER) -> NDArray[np.str_]:
        """Return a fact as each asset's first rows give it, so that no later row moves the past.

        The book counts only for the assets that it has `held_by` its date of this index.
        """
        first = self.first_held[self.of_book[self.holdings.codes("asset")]]
        by_book = self.by_book(name, (self._dates == first) & (first <= held_by), strict=False)
        return np.where(by_book == "", self.by_returns(name), by_book)

    def by_book(self, name: str, rows: Bools, *, strict: bool = True) -> NDArray[np.str_]:
        """Return what some rows say of each asset. If they disagree, that is "" or an error."""
        stated = self.holdings.text_by_asset(name, rows, strict=strict)
        text = np.full(len(self.assets), "", stated.dtype)
        text[self.of_book] = stated
        return text

    def by_returns(self, name: str) -> NDArray[np.str_]:
        """Return what a coordinate of the returns says of each asset."""
        if name not in self.panel.coords or not set(self.panel[name].dims) <= {"asset"}:
            return np.full(len(self.assets), "")
        stated = as_text(self.panel[name].to_numpy())
        text = np.full(len(self.assets), "", stated.dtype)
        text[self.priced] = stated
        return text

    def descriptions(self) -> dict[str, xr.Variable]:
        """Return all that describes the book's assets, for a hierarchy and for the result's labels.

        Each keeps its type, and stays lazy if it is.
        """
        holdings, found = self.holdings, {}
        for name, coord in self.panel.coords.items():
            if name != "asset" and coord.dims == ("asset",):
                fill = "" if coord.dtype.kind in "OUST" else np.nan
                own = coord.reset_coords(drop=True).reindex(asset=holdings.assets, fill_value=fill)
                found[str(name)] = own.data
        for name in holdings.asset_facts.columns.difference([CALENDAR], sort=False):
            found[name] = storable(holdings.asset_facts[name].to_numpy())
        for name in (SECTOR, CURRENCY):
            if name in holdings.table and (holdings.text(name) != "").any():
                found[name] = self.text(name)[self.of_book]
        return {name: xr.Variable("asset", values) for name, values in found.items()}


def basis_points_in(units: NDArray[np.str_]) -> Floats:
    """Return the basis points in each unit, or NaN if it is none of a yield or a spread."""
    return np.array([BASIS_POINTS.get(unit.strip().lower(), np.nan) for unit in units.tolist()])


@dataclass(frozen=True)
class HeldSeries:
    """The series that a book is exposed to, sorted by name: the order in which they are summed.

    An asset has one series for each way in which it is held: converted or not, or as cash.

    Attributes:
        names: Each one's label along `position`.
        assets: Its name in the book and in the returns.
        currencies: The currency that it is quoted in, or "" if no currency is known at all.
        calendars: Its announcements, as text.
        basis_points: Those in its unit, if it is a yield or a spread, or else NaN.
        priced: Whether the returns have it.
        absolute: Whether its changes are differences.
        is_absolute_price: Whether it is absolute, and by all that is now known no yield or spread.
        is_volatility: Whether it is a volatility, and so in no mean of the assets.
        cash: Whether it is money.
        converted: Whether its moves are taken in the base currency, as a foreign stock's are.
        riskless: Whether it is cash in the base currency.
    """

    names: NDArray[np.str_]
    assets: NDArray[np.str_]
    currencies: NDArray[np.str_]
    calendars: NDArray[np.str_]
    basis_points: Floats
    priced: Bools
    absolute: Bools
    is_absolute_price: Bools
    is_volatility: Bools
    cash: Bools
    converted: Bools
    riskless: Bools

    @property
    def is_asset(self) -> Bools:
        """Whether each is an asset with log returns, such as a stock, and no yield or cash."""
        return ~self.absolute & ~self.cash


class Sensitivities(NamedTuple):
    """Each row's coefficients on its series, before prices and exchange rates are applied.

    Attributes:
        options: The units of the series on which it holds options that are not linear.
        per_level: Whether `linear` is yet to be multiplied by the series' level.
        local: Whether both are yet to be multiplied by the exchange rate.
        value: What the row is worth besides its options, as a multiple of its exposure.
        volatility: The series that its options' volatility follows, or −1.
        currency: The series of the foreign currency that its options are valued in, or −1.
    """

    series: Ints
    linear: Floats
    options: Floats
    per_level: Bools
    local: Bools
    value: Floats
    volatility: Ints
    currency: Ints

    def where(self, kept: Ints | Bools) -> "Sensitivities":
        return Sensitivities._make(values[kept] for values in self)

    def all_series(self, rows: Ints | Bools) -> Ints:
        """Return the series that some rows depend on, of which some may come twice."""
        found = np.concatenate([self.series[rows], self.volatility[rows], self.currency[rows]])
        return found[found >= 0]


def series_of(
    holdings: Holdings, facts: Facts, exchange: Exchange, amounts_in: str
) -> tuple[HeldSeries, Sensitivities, str | None, Facts]:
    """Return the book's series, each row's sensitivity, and the base currency if any is known.

    The volatility series and the currencies of options are among the series. The `Facts` that are
    returned count them among the book's assets.
    """
    asset = holdings.codes("asset")
    priced, absolute = facts.priced[facts.of_book], facts.absolute[facts.of_book]
    names_money = exchange.names_money(holdings) & ~priced
    cash = names_money[asset] & holdings.is_kind(lambda kind: kind.may_be_cash)
    cash |= holdings.is_kind(lambda kind: kind.is_cash)

    labels = currency_labels(facts, ~cash)
    is_code = names_money & (np.strings.upper(holdings.assets) != "CASH")
    of_cash = np.where(
        is_code[asset[cash]], holdings.assets[asset[cash]], holdings.text(CURRENCY)[cash]
    )
    named = exchange.currencies_of(np.concatenate([*labels, of_cash]))
    by_book, by_returns, of_cash = np.split(named, np.array([1, 2]) * len(holdings.assets))
    if (differ := (by_book != by_returns) & (by_book != "") & (by_returns != "")).any():
        names = some_of(list(holdings.assets[differ]))
        raise InputError(f"the returns and the positions give {names} different currencies")
    quoted_in = np.where(by_book == "", by_returns, by_book)
    base = exchange.base_of(holdings.assets[priced], quoted_in[priced], of_cash)
    stated = np.append(quoted_in, of_cash)
    currencies, codes = np.unique(np.where(stated == "", base or "", stated), return_inverse=True)
    currency = codes[asset]
    currency[cash] = codes[len(quoted_in) :]
    foreign = (currencies != (base or ""))[currency]

    is_amount = holdings.is_kind(lambda kind: kind.is_amount)
    if (unsized := is_amount & absolute[asset] & ~cash).any():
        raise InputError(
            f"{holdings.names_of(unsized)} has absolute changes, so an amount of money does not "
            "say what a position in it gains; give its quantity or its dv01"
        )
    linear, options, value, contract = _coefficients(holdings, facts)
    converted = foreign & (cash | ~(absolute[asset] | contract))

    # An asset whose amounts are all 0 has no row, and keeps its label in the result.
    idle = np.flatnonzero(np.bincount(asset, minlength=len(holdings.assets)) == 0)
    is_full = holdings.is_revalued & (options != 0)
    (following, of_volatility), in_currency = (
        _following(holdings, facts, is_full),
        is_full & foreign,
    )
    of_currency = currencies[currency[in_currency]]
    # A volatility series has no currency, unless the book holds it too.
    held_too = pd.Index(holdings.assets).get_indexer(pd.Index(of_volatility))
    if (base or "") not in currencies:
        currencies = np.append(currencies, base or "")
    its_currency = np.where(held_too < 0, np.argmax(currencies == (base or "")), codes[held_too])

    whole = holdings.with_assets(np.append(of_volatility, of_currency))
    facts, place = (
        facts if whole is holdings else Facts(whole, facts.panel, facts.others),
        whole.assets.searchsorted,
    )
    held, (own, _, *of_drivers) = _distinct_series(
        facts,
        currencies,
        (place(holdings.assets)[asset], cash, currency, converted),
        (place(holdings.assets)[idle], False, codes[idle], False),
        (place(of_volatility), False, its_currency, False),
        (place(of_currency), True, currency[in_currency], True),
    )
    drivers = np.full((2, len(holdings)), -1)
    drivers[0, following], drivers[1, in_currency] = of_drivers
    per_level = ~is_amount & ~cash & ~absolute[asset]
    in_own_currency = holdings.is_kind(lambda kind: kind.is_counted) | (amounts_in == "local")
    local = in_own_currency & foreign
    return held, Sensitivities(own, linear, options, per_level, local, value, *drivers), base, facts


def _distinct_series(
    facts: Facts, currencies: NDArray[np.str_], *groups: tuple[Ints, Any, Ints, Any]
) -> tuple[HeldSeries, list[Ints]]:
    """Return the series, and for each group of `_WAYS` of holding an asset, the series of each."""
    columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    ways = pd.DataFrame(dict(zip(_WAYS, map(np.concatenate, columns), strict=True)))
    series = np.asarray(ways.groupby(list(_WAYS)).ngroup(), np.int64)
    examples = np.empty(series.max() + 1, np.int64)
    examples[series] = np.arange(len(series))
    ends = np.cumsum([len(group[0]) for group in groups])
    return _held_series(ways.iloc[examples], facts, currencies), np.split(series, ends[:-1])


def _following(holdings: Holdings, facts: Facts, is_full: Bools) -> tuple[Ints, NDArray[np.str_]]:
    """Return the rows whose volatility follows a series, and the name of each one's series."""
    if not is_full.any():
        return np.empty(0, np.int64), np.empty(0, str)
    names = holdings.text(VOLATILITY_SERIES)
    rows = np.flatnonzero(is_full & (names != ""))
    if unknown := np.setdiff1d(names[rows], facts.assets[facts.priced]).tolist():
        raise InputError(
            f"the volatility_series {some_of(unknown)} is not among the returns; add its levels to "
            "the prices, or leave the cell empty to hold the volatility"
        )
    return rows, names[rows]


def _held_series(ways: pd.DataFrame, facts: Facts, currencies: NDArray[np.str_]) -> HeldSeries:
    """Describe the series, given a row for each way in which an asset is held."""
    asset = facts.of_book[ways["asset"].to_numpy()]
    cash, converted = ways["cash"].to_numpy(), ways["converted"].to_numpy()
    money, names = currencies[ways["currency"].to_numpy()], facts.assets[asset].tolist()
    is_share = converted & ~cash
    for twin in np.flatnonzero(np.bincount(asset)[asset] > 1):
        if cash[twin]:
            names[twin] = f"{names[twin]} cash {money[twin]}".strip()
        elif not converted[twin] and is_share[asset == asset[twin]].any():
            names[twin] += " contracts"
    absolute, basis_points = facts.absolute[asset] & ~cash, np.full(len(asset), np.nan)
    is_price = absolute.copy()
    if absolute.any():
        is_price &= np.isnan(basis_points_in(facts.text(UNIT)[asset]))
        basis_points[absolute] = basis_points_in(facts.first_text(UNIT)[asset[absolute]])
    return HeldSeries(
        names=np.array(names, str),
        assets=facts.assets[asset],
        currencies=money,
        calendars=facts.by_returns(CALENDAR)[asset],
        basis_points=basis_points,
        priced=facts.priced[asset] & ~cash,
        absolute=absolute,
        is_absolute_price=is_price,
        is_volatility=facts.is_volatility[asset],
        cash=cash,
        converted=converted,
        riskless=cash & ~converted,
    )


def currency_labels(facts: Facts, rows: Bools) -> list[NDArray[np.str_]]:
    """Return the currency of each of the book's assets, or "": by these rows, and the returns."""
    return [
        np.where(np.isin(codes, ["nan", "None"]), "", codes)[facts.of_book]
        for codes in (facts.by_book(CURRENCY, rows), facts.by_returns(CURRENCY))
    ]


def _coefficients(holdings: Holdings, facts: Facts) -> tuple[Floats, Floats, Floats, Bools]:
    """Return each row's `linear`, `options` and `value`, and whether it is a contract."""
    linear, options, value = np.zeros((3, len(holdings)))
    contract = np.zeros(len(holdings), np.bool_)
    for kind, rows in holdings.rows_by_kind.items():
        defaults = {**dict.fromkeys((*kind.needs, *kind.terms), np.nan), **kind.defaults}
        columns = {name: holdings.number(name, value)[rows] for name, value in defaults.items()}
        linear[rows], options[rows] = kind.linear(columns), kind.options(columns)
        value[rows], contract[rows] = kind.value(columns), kind.is_contract(columns)
        if kind.is_per_basis_point:
            linear[rows] *= _basis_points(holdings, facts, rows)[rows]
    return linear, options, value, contract


def _basis_points(holdings: Holdings, facts: Facts, rows: Bools) -> Floats:
    """Return the basis points in one unit of each row's series. The chosen `rows` need them."""
    asset = facts.of_book[holdings.codes("asset")]
    by_book = basis_points_in(facts.by_book(UNIT, rows))[asset]
    by_returns = basis_points_in(facts.by_returns(UNIT))[asset]
    least, most = np.fmin(by_book, by_returns), np.fmax(by_book, by_returns)
    if (unknown := rows & facts.priced[asset] & np.isnan(least)).any():
        raise InputError(
            f"a dv01 needs the unit of its series, and that of {holdings.names_of(unknown)} is not "
            "given; add a column `unit` to the book or the metadata: percent, bp or decimal"
        )
    if (differ := rows & (least < most)).any():
        raise InputError(
            f"the returns and the positions give {holdings.names_of(differ)} different units"
        )
    return np.where(np.isnan(least), 1.0, least)
