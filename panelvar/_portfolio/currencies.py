"""Bring a book of several currencies into one."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import Results, Series, map_blocks, map_series
from panelvar._panel.changes import RETURNS
from panelvar._panel.inputs import chunked_alike
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.outputs import Output
from panelvar._types import Floats, Ints, PanelLike

Quote: TypeAlias = Literal["base_per_unit", "units_per_base"]
AmountsIn: TypeAlias = Literal["base", "local"]

_LOG_RATES = [
    Output(name, "log of a unit's value in the base") for name in ("at", "before", "last")
]


@dataclass(frozen=True)
class Exchange:
    base: str | None
    rates: PanelLike | None
    quote: Quote | None
    amounts_in: AmountsIn

    def convert(
        self, returns: xr.DataArray, currencies: NDArray[np.str_] | None, max_gap: int
    ) -> tuple[xr.DataArray, xr.DataArray | None, str]:
        """The returns in the base currency; the worth of a unit of amount, if not 1; the unit."""
        one_of("amounts_in", self.amounts_in, ("base", "local"))
        if currencies is None:
            if self.rates is not None:
                raise InputError(
                    "exchange rates were given, but no asset has a currency; add a coordinate "
                    "`currency` to the returns or the positions"
                )
            return returns, None, self.base or "money"
        nameless = returns["asset"].to_numpy()[np.isin(currencies, ["", "nan", "None"])]
        if len(nameless):
            raise InputError(f"the currency of {some_of(list(nameless))} is not given")
        found = sorted(set(currencies.tolist()))
        base = self.base or found[0]
        if found == [base]:
            return returns, None, base
        if self.base is None or self.rates is None:
            raise InputError(
                f"the book holds assets in {some_of(found)}; give exchange_rates and base_currency "
                "(--exchange-rates, --base-currency), so that the rates enter the scenarios"
            )
        rates = self._log_rates(self.rates, returns, [c for c in found if c != base], max_gap)
        rates = rates.reindex(asset=found, fill_value=0.0).sel(asset=currencies)
        bare = {name: rates[name].drop_vars(["asset", "time"]) for name in ("at", "before")}
        returns, inputs = chunked_alike(returns, bare)
        converted = map_series(partial(_in_base, max_gap), returns, [RETURNS], inputs=inputs)
        worth = math.e ** rates["last"] if self.amounts_in == "local" else None
        return converted["returns"], worth, base

    def _log_rates(
        self, rates: PanelLike, returns: xr.DataArray, foreign: list[str], max_gap: int
    ) -> xr.Dataset:
        if self.quote is None:
            raise InputError(
                'say how the exchange rates are quoted: rates_quote="base_per_unit" if each is the '
                f'price of one unit in {self.base}, or "units_per_base" if it is how many units '
                f"one {self.base} buys (--rates-quote)"
            )
        one_of("rates_quote", self.quote, ("base_per_unit", "units_per_base"))
        if isinstance(rates, xr.DataArray) and "currency" in rates.dims:
            rates = rates.rename(currency="asset")
        panel = as_panel(rates, "exchange_rates").reset_coords(drop=True)
        known = panel["asset"].to_numpy().tolist() if "asset" in panel.dims else []
        lacking = [currency for currency in foreign if currency not in known]
        if lacking:
            raise InputError(
                f"exchange_rates has no series named {some_of(lacking)}; each needs the name of "
                f"its currency, and there are: {some_of(known) or 'none'}"
            )
        time = returns["time"].to_numpy()
        sign = 1 if self.quote == "base_per_unit" else -1
        rate_days = day_numbers(panel["time"].to_numpy())
        align = partial(_on_dates, rate_days, day_numbers(time), sign, max_gap)
        return map_blocks(align, [panel.sel(asset=foreign)], _LOG_RATES, {"time": time})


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
