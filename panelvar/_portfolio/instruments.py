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
from panelvar._forecast.units import UNIT
from panelvar._portfolio.currencies import Exchange
from panelvar._portfolio.positions import AMOUNT, CASH, DV01, OPTION, QUANTITY, Holdings, as_text
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, Floats, Ints

BASIS_POINTS = {
    **dict.fromkeys(["%", "percent", "per cent", "percentage points", "pct", "pp"], 100.0),
    **dict.fromkeys(["bp", "bps", "basis point", "basis points"], 1.0),
    **dict.fromkeys(["decimal", "fraction"], 10_000.0),
}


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
    assets, of_row = holdings.labels["asset"], holdings.places["asset"]
    place = panel.get_index("asset").get_indexer(assets)  # type: ignore[arg-type]
    absolute = (place >= 0) & is_absolute(panel).to_numpy()[place]
    is_money = exchange.currencies_named(assets, holdings) & (place < 0)
    cash = holdings.is_kind(CASH) | (is_money[of_row] & holdings.is_kind(AMOUNT, QUANTITY))
    currencies = _currencies(holdings, panel, place, ~cash)
    of_cash = assets[of_row[cash]]
    stated = holdings.column("currency")[cash] if "currency" in holdings.columns else ""
    is_code = is_money[of_row[cash]] & (np.strings.upper(of_cash) != "CASH")
    of_cash = np.where(is_code, of_cash, stated)
    base = exchange.base_of(assets[place >= 0], currencies[place >= 0], of_cash)
    currencies = np.where(currencies == "", base or "", currencies)
    of_cash = np.where(of_cash == "", base or "", of_cash)

    by_amount = holdings.is_kind(AMOUNT, CASH)
    if (unsized := by_amount & absolute[of_row] & ~cash).any():
        raise InputError(
            f"{holdings.names_of(unsized)} has absolute changes, so an amount of money does not "
            "say what a position in it gains; give its quantity or its dv01"
        )
    # The holder of a contract is paid its change in price, and has no notional in that currency.
    contract = holdings.is_kind(OPTION, DV01) | (holdings.number("multiplier", 1) > 1)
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
    linear, curved = _coefficients(holdings, panel, place[of_row])
    per_level = ~by_amount & ~cash & ~absolute[of_row]
    in_own_money = holdings.is_kind(QUANTITY, OPTION) | (exchange.amounts_in == "local")
    local = in_own_money & (money != (base or ""))[series]
    return held, Sensitivities(series, linear, curved, per_level, local), base


def _coefficients(holdings: Holdings, panel: xr.DataArray, place: Ints) -> tuple[Floats, Floats]:
    """For a move of the level by one of its units; for an amount, by 100%."""
    linear, curved = holdings.number("amount"), np.zeros(len(holdings))
    if (counted := holdings.is_kind(QUANTITY, OPTION)).any():
        units, option = holdings.number("quantity"), holdings.is_kind(OPTION)
        units = units * holdings.number("multiplier", 1)
        linear = np.where(counted, units * np.where(option, holdings.number("delta"), 1), linear)
        curved = np.where(option, units * holdings.number("gamma", 0) / 2, 0)
    if (rates := holdings.is_kind(DV01)).any():
        per_unit = _basis_points(holdings, panel, place, rates)
        linear = np.where(rates, -holdings.number("dv01") * per_unit, linear)
    return linear, curved


def _basis_points(holdings: Holdings, panel: xr.DataArray, place: Ints, rows: Bools) -> Floats:
    """In one unit of each row's series."""
    stated = [of_panel(panel, UNIT, place)]
    stated += [holdings.column(UNIT)] if UNIT in holdings.columns else []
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


def per_asset(
    holdings: Holdings, name: str, rows: Bools | None = None, *, strict: bool = True
) -> NDArray[np.str_]:
    """What these rows say of each of the book's assets, or "". If `strict`, they must agree."""
    assets, known = holdings.labels["asset"], holdings.columns.get(name)
    if known is None:
        return np.full(len(assets), "")
    if known.dims == ("asset",):
        return as_text(known.to_numpy())
    text = holdings.column(name)
    said = (text != "") if rows is None else (text != "") & rows
    found, of_row = np.full(len(assets), "", text.dtype), holdings.places["asset"]
    found[of_row[said]] = text[said]
    differ = said & (found[of_row] != text)
    if strict and differ.any():
        raise InputError(f"the book gives {holdings.names_of(differ)} more than one {name}")
    found[of_row[differ]] = ""
    return found


def _currencies(
    holdings: Holdings, panel: xr.DataArray, place: Ints, rows: Bools
) -> NDArray[np.str_]:
    """Of each of the book's assets, or ""."""
    of_book, of_returns = per_asset(holdings, "currency", rows), of_panel(panel, "currency", place)
    of_book, of_returns = (
        np.where(np.isin(c, ["nan", "None"]), "", c) for c in (of_book, of_returns)
    )
    if (differ := (of_book != of_returns) & (of_book != "") & (of_returns != "")).any():
        names = some_of(list(holdings.labels["asset"][differ]))
        raise InputError(f"the returns and the positions give {names} different currencies")
    return np.where(of_book == "", of_returns, of_book)


def of_panel(panel: xr.DataArray, name: str, place: Ints) -> NDArray[np.str_]:
    if name not in panel.coords or not set(panel[name].dims) <= {"asset"}:
        return np.full(len(place), "")
    text = np.broadcast_to(as_text(panel[name].to_numpy()), panel.sizes["asset"])
    return np.where(place >= 0, text[place], "")
