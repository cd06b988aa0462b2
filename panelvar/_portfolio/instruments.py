"""What each kind of row gains when its series moves.

A series' *move* is its simple return, or its difference if it is absolute. Every row gains
`linear` × move + `curved` × move², and each kind only says what those two are.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.holdings import Holdings, as_text
from panelvar._presentation.units import UNIT
from panelvar._series.instruments import BASIS_POINTS, CASH
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, Floats, Ints


@dataclass(frozen=True)
class HeldSeries:
    """The series that a book is exposed to, sorted by name: the order in which they are summed."""

    names: NDArray[np.str_]
    assets: NDArray[np.str_]
    """What each is called in the returns; for cash, its currency."""
    currencies: NDArray[np.str_]
    priced: Bools
    absolute: Bools
    cash: Bools
    converted: Bools
    """Whether its moves are taken in the base currency, as those of a foreign share are."""
    riskless: Bools
    """Cash in the base currency."""


class Sensitivities(NamedTuple):
    """For each row."""

    series: Ints
    linear: Floats
    curved: Floats
    per_level: Bools
    """Whether `linear` is yet to be multiplied by the series' level, and `curved` by its square."""
    local: Bools
    """Whether both are yet to be multiplied by the exchange rate."""


def instruments_of(
    holdings: Holdings, panel: xr.DataArray, exchange: Exchange
) -> tuple[HeldSeries, Sensitivities, str | None]:
    """Also the base currency, if any currency is known."""
    assets, of_row = holdings.assets, holdings.codes("asset")
    place = panel.get_index("asset").get_indexer(assets)  # type: ignore[arg-type]
    absolute = (place >= 0) & is_absolute(panel).to_numpy()[place]
    is_money = exchange.currencies_named(assets, holdings) & (place < 0)
    cash = is_money[of_row] & holdings.is_kind(lambda kind: kind.may_be_cash)
    cash |= holdings.is_kind(lambda kind: kind is CASH)
    currencies = _currencies(holdings, panel, place, ~cash)
    of_cash = assets[of_row[cash]]
    stated = holdings.text("currency")[cash]
    is_code = is_money[of_row[cash]] & (np.strings.upper(of_cash) != "CASH")
    of_cash = np.where(is_code, of_cash, stated)
    base = exchange.base_of(assets[place >= 0], currencies[place >= 0], of_cash)
    currencies = np.where(currencies == "", base or "", currencies)
    of_cash = np.where(of_cash == "", base or "", of_cash)

    by_amount = holdings.is_kind(lambda kind: kind.is_amount)
    if (unsized := by_amount & absolute[of_row] & ~cash).any():
        raise InputError(
            f"{holdings.names_of(unsized)} has absolute changes, so an amount of money does not "
            "say what a position in it gains; give its quantity or its dv01"
        )
    linear, curved, contract = _coefficients(holdings, panel, place[of_row])
    foreign = (currencies != (base or ""))[of_row]
    converted = foreign & ~absolute[of_row] & ~contract

    # One series for each asset and way of converting it, and for each name and currency of cash.
    moneys, of_money = np.unique(of_cash, return_inverse=True)
    ways = 2 + len(moneys)
    keys = of_row * ways + converted
    keys[cash] = of_row[cash] * ways + 2 + of_money
    idle = np.setdiff1d(np.arange(len(assets)), of_row) * ways
    keys, series = np.unique(np.append(keys, idle), return_inverse=True)
    asset, way = np.divmod(keys, ways)
    is_cash = way >= 2
    money = np.where(is_cash, np.append(moneys, "")[np.maximum(way - 2, 0)], currencies[asset])
    riskless = is_cash & (money == (base or ""))
    twins = (np.bincount(asset)[asset] > 1) & (way != 1)
    suffix = np.where(is_cash, np.strings.add(" cash ", money), " contracts")
    twins &= is_cash | np.isin(asset, asset[way == 1])
    held = HeldSeries(
        names=np.where(
            twins, np.strings.strip(np.strings.add(assets[asset], suffix)), assets[asset]
        )
        if twins.any()
        else assets[asset],
        assets=assets[asset],
        currencies=money,
        priced=(place >= 0)[asset] & ~is_cash,
        absolute=absolute[asset] & ~is_cash,
        cash=is_cash,
        converted=(way == 1) | (is_cash & ~riskless),
        riskless=riskless,
    )
    series = series[: len(holdings)]
    per_level = ~by_amount & ~cash & ~absolute[of_row]
    in_own_money = holdings.is_kind(lambda kind: kind.is_counted) | (exchange.amounts_in == "local")
    local = in_own_money & (money != (base or ""))[series]
    return held, Sensitivities(series, linear, curved, per_level, local), base


def _coefficients(
    holdings: Holdings, panel: xr.DataArray, place: Ints
) -> tuple[Floats, Floats, Bools]:
    """Return each row's linear and quadratic coefficient, and whether it is a contract."""
    linear, quadratic = np.zeros((2, len(holdings)))
    contract = np.zeros(len(holdings), np.bool_)
    for kind, rows in holdings.rows_by_kind.items():
        defaults = {**dict.fromkeys(kind.needs, np.nan), **kind.defaults}
        columns = {name: holdings.number(name, value)[rows] for name, value in defaults.items()}
        linear[rows], quadratic[rows] = kind.linear(columns), kind.quadratic(columns)
        contract[rows] = kind.is_contract(columns)
        if kind.is_per_basis_point:
            per_unit = _basis_points(holdings, panel, place, rows)[rows]
            linear[rows] *= per_unit
            quadratic[rows] *= per_unit**2
    return linear, quadratic, contract


def _basis_points(holdings: Holdings, panel: xr.DataArray, place: Ints, rows: Bools) -> Floats:
    """In one unit of each row's series."""
    stated = [of_panel(panel, UNIT, place), holdings.text(UNIT)]
    sizes = np.array(
        [[BASIS_POINTS.get(unit.strip().lower(), np.nan) for unit in units] for units in stated]
    )
    smallest, largest = np.fmin.reduce(sizes), np.fmax.reduce(sizes)
    if (unknown := rows & (place >= 0) & np.isnan(smallest)).any():
        raise InputError(
            f"a dv01 needs the unit of its series, and that of {holdings.names_of(unknown)} is not "
            "given; add a column `unit` to the book or the metadata: percent, bp or decimal"
        )
    if (differ := rows & (smallest < largest)).any():
        raise InputError(
            f"the returns and the positions give {holdings.names_of(differ)} different units"
        )
    return np.where(np.isnan(smallest), 1.0, smallest)


def _currencies(
    holdings: Holdings, panel: xr.DataArray, place: Ints, rows: Bools
) -> NDArray[np.str_]:
    """Of each of the book's assets, or ""."""
    of_book = holdings.text_by_asset("currency", rows, strict=True)
    of_returns = of_panel(panel, "currency", place)
    of_book, of_returns = (
        np.where(np.isin(c, ["nan", "None"]), "", c) for c in (of_book, of_returns)
    )
    if (differ := (of_book != of_returns) & (of_book != "") & (of_returns != "")).any():
        names = some_of(list(holdings.assets[differ]))
        raise InputError(f"the returns and the positions give {names} different currencies")
    return np.where(of_book == "", of_returns, of_book)


def of_panel(panel: xr.DataArray, name: str, place: Ints) -> NDArray[np.str_]:
    if name not in panel.coords or not set(panel[name].dims) <= {"asset"}:
        return np.full(len(place), "")
    text = np.broadcast_to(as_text(panel[name].to_numpy()), panel.sizes["asset"])
    return np.where(place >= 0, text[place], "")
