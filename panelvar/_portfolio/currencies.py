"""Bring a book of several currencies into one."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import DataWarning, InputError, some_of
from panelvar._forecast.settings import BookSettings
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import Results, Series, map_blocks, map_series
from panelvar._panel.changes import RETURNS
from panelvar._panel.inputs import chunked_alike
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.outputs import Output
from panelvar._portfolio.holdings import Holdings
from panelvar._types import Bools, Floats, Ints, PanelLike

Quote: TypeAlias = Literal["base_per_unit", "units_per_base"]
AmountsIn: TypeAlias = Literal["base", "local"]

_LOG_RATES = [
    Output(name, "log of a unit's value in the base") for name in ("at", "before", "last")
]


@dataclass(frozen=True)
class Exchange:
    base: str | None
    rates: xr.DataArray | None
    quote: str | None

    @classmethod
    def of(cls, settings: BookSettings, rates: PanelLike | None) -> "Exchange":
        if isinstance(rates, xr.DataArray) and "currency" in rates.dims:
            rates = rates.rename(currency="asset")
        panel = None if rates is None else as_panel(rates, "exchange_rates").reset_coords(drop=True)
        return cls(settings.base_currency, panel, settings.rates_quote)

    @property
    def quoted(self) -> list[str]:
        if self.rates is None or "asset" not in self.rates.dims:
            return []
        return [str(name) for name in self.rates["asset"].to_numpy()]

    def names_money(self, holdings: Holdings) -> Bools:
        """Return which of the book's assets have the name of a currency, or are called cash."""
        known = {*self.quoted, self.base, self._unlisted_pivot}
        known.update(np.unique(holdings.text("currency")).tolist())
        known.update(holdings.text_by_asset("currency").tolist())
        names = holdings.assets.tolist()
        return np.array([name in known or name.upper() == "CASH" for name in names])

    def base_of(
        self, assets: NDArray[np.str_], currencies: NDArray[np.str_], of_cash: NDArray[np.str_]
    ) -> str | None:
        """Check that the book can be brought into one currency, and give that."""
        found = sorted({*currencies.tolist(), *of_cash.tolist()} - {""})
        nameless = list(assets[currencies == ""])
        if not (currencies != "").any() and self.rates is not None and len(assets):
            raise InputError(
                "exchange rates were given, but no asset has a currency; add a coordinate "
                "`currency` to the returns or the positions"
            )
        if not found:
            return self.base
        base = self.base or found[0]
        if nameless and (found != [base] or (currencies != "").any()):
            raise InputError(f"the currency of {some_of(nameless)} is not given")
        if found != [base] and (self.base is None or self.rates is None):
            raise InputError(
                f"the book holds assets in {some_of(found)}; give exchange_rates and base_currency "
                "(--exchange-rates, --base-currency), so that the rates enter the scenarios"
            )
        return base

    def convert(
        self, returns: xr.DataArray, currencies: NDArray[np.str_], converted: Bools, max_gap: int
    ) -> tuple[xr.DataArray, xr.DataArray | None]:
        """The returns, those `converted` in the base currency; and each one's rate on every eve.

        `currencies` has "" for the series that need no rate.
        """
        foreign = sorted(set(currencies.tolist()) - {"", self.base})
        if self.rates is None or not foreign:
            return returns, None
        rates = self._log_rates(self.rates, returns["time"].to_numpy(), foreign, max_gap)
        rates = rates.reindex(asset=sorted({"", *currencies.tolist()}), fill_value=0.0)
        moving = rates.sel(asset=np.where(converted, currencies, ""))
        bare = {name: moving[name].drop_vars(["asset", "time"]) for name in ("at", "before")}
        returns, inputs = chunked_alike(returns, bare)
        in_base = map_series(partial(_in_base, max_gap), returns, [RETURNS], inputs=inputs)
        # The last rate is known at each close, and bears on the next date.
        at_close = math.e ** rates["last"].sel(asset=currencies).drop_vars(["asset", "time"])
        on_eve = xr.concat([at_close[:, :1] * np.nan, at_close], "time").rename(time="eve")
        return in_base["returns"], on_eve

    @property
    def _unlisted_pivot(self) -> str | None:
        """Rates that hold the base are quoted against another currency, which they seldom list."""
        lacking = {"EUR", "USD"} - set(self.quoted)
        return lacking.pop() if self.base in self.quoted and len(lacking) == 1 else None

    def _log_rates(
        self, rates: xr.DataArray, time: NDArray[Any], foreign: list[str], max_gap: int
    ) -> xr.Dataset:
        if self.quote is None:
            raise InputError(
                'say how the exchange rates are quoted: rates_quote="base_per_unit" if each is the '
                f'price of one unit in {self.base}, or "units_per_base" if it is how many units '
                f"one {self.base} buys (--rates-quote)"
            )
        one_of("rates_quote", self.quote, ("base_per_unit", "units_per_base"))
        known, pivot = self.quoted, self._unlisted_pivot
        crossed = self.base in known and bool((abs(rates.sel(asset=self.base) - 1) > 0).any())
        if crossed and pivot in foreign:
            message = f"the exchange rates hold {self.base} and lack {pivot}"
            warnings.warn(f"{message}, so they are taken as quoted against {pivot}", DataWarning, 6)
            known = [*known, pivot]
            rates = rates.reindex(asset=known, fill_value=1.0)
        if lacking := [currency for currency in foreign if currency not in known]:
            raise InputError(
                f"exchange_rates has no series named {some_of(lacking)}; each needs the name of "
                f"its currency, and there are: {some_of(known) or 'none'}. If they are quoted "
                "against that currency, give it a column of ones"
            )
        sign = 1 if self.quote == "base_per_unit" else -1
        rate_days = day_numbers(rates["time"].to_numpy())
        align = partial(_on_dates, rate_days, day_numbers(time), sign, max_gap)
        wanted = [*foreign, self.base] if crossed else foreign
        logs = map_blocks(align, [rates.sel(asset=wanted)], _LOG_RATES, {"time": time})
        return logs.sel(asset=foreign) - logs.sel(asset=self.base, drop=True) if crossed else logs


def _on_dates(rate_days: Ints, days: Ints, sign: int, max_gap: int, rates: Floats) -> Results:
    """The rate at each date's close and at the close before, if recent; and the last, if any."""
    results: dict[str, Any] = {o.name: np.full((len(rates), len(days)), np.nan) for o in _LOG_RATES}
    for row, values in enumerate(rates):
        known = np.isfinite(values) & (values > 0)
        logs = np.append(sign * np.log(values[known]), np.nan)
        dated = np.append(rate_days[known], 0)
        for name, wanted in (("before", days - 1), ("at", days)):
            latest = np.searchsorted(dated[:-1], wanted, side="right") - 1
            results[name][row] = np.where(days - dated[latest] <= max_gap, logs[latest], np.nan)
        results["last"][row] = logs[latest]
    return results


def _in_base(max_gap: int, series: Series) -> Results:
    """A return runs from the asset's last price, and so does the rate's."""
    at, before = series.inputs["at"], series.inputs["before"]
    follows = np.append(False, np.diff(series.days) <= max_gap)
    return {"returns": series.values + (at - np.where(follows, np.roll(at, 1), before))}


def unclear_amounts(rows: Holdings, base: str | None) -> Bools:
    """Return which rows state money beside a foreign currency, with no word on which it is in."""
    if rows.amounts_in is not None or base is None:
        return np.zeros(len(rows), np.bool_)
    states_money = rows.is_kind(lambda kind: not kind.is_counted)
    return states_money & ~np.isin(rows.text("currency"), ["", base])


def refuse_unclear_amounts(rows: Holdings, base: str | None, what: str) -> None:
    """Refuse to guess whether an amount beside JPY is yen. `what` names the rows in the message."""
    if (unclear := unclear_amounts(rows, base)).any():
        raise InputError(
            f"in {what}, a foreign currency stands beside the amount of {rows.names_of(unclear)}: "
            'pass amounts_in="local" (--amounts-in local) if each amount is in the currency beside '
            f'it, or amounts_in="base" (--amounts-in base) if all are in {base}'
        )


def check_later_amounts(archived: Holdings, new: Holdings, rules: BookSettings) -> None:
    """Refuse a night's unclear amounts, unless the run has settled which currency they are in."""
    base = rules.base_currency
    is_settled = archived.amounts_in is not None or rules.amounts_in == "local"
    # Release 0.2.0 did not record the word "base", but took its own book's amounts so.
    if is_settled or unclear_amounts(archived, base).any():
        return
    if (unclear := unclear_amounts(new, base)).any():
        raise InputError(
            f"in the new positions, a foreign currency stands beside the amount of "
            f'{new.names_of(unclear)}. If all are in {base}, head their column "Amount ({base})"; '
            'if each is in the currency beside it, make a new run with amounts_in="local"'
        )
