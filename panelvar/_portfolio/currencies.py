"""Bring a book of several currencies into one, and make a series of each exchange rate."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._forecast.settings import BookSettings
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import Results, Series, map_blocks, map_series
from panelvar._panel.changes import RETURNS
from panelvar._panel.inputs import chunked_alike
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.outputs import Output
from panelvar._portfolio.holdings import Holdings
from panelvar._series.kinds import DROPPED_PRICE, LOG
from panelvar._types import Bools, Floats, Ints, PanelLike

Quote: TypeAlias = Literal["base_per_unit", "units_per_base"]
AmountsIn: TypeAlias = Literal["base", "local"]

_ON_THE_DATES = [
    Output(name, meaning, ("currency", "time"))
    for name, meaning in {
        "last": "log of a unit's value in the base currency, by the last quote",
        "at": "the same, if that quote is no older than max_gap",
        "before": "the same, for the day before",
        "carried": "log return of cash, which is 0 while a quote is carried forward",
        "change": "log return from one quote to the next, and missing between them",
    }.items()
]


@dataclass(frozen=True)
class Exchange:
    """The exchange rates as the user gave them, and what was said about them."""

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
        """Check that the book can be brought into one currency, and return that."""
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

    @property
    def _unlisted_pivot(self) -> str | None:
        """The currency that rates which hold the base are quoted against. They seldom list it."""
        lacking = {"EUR", "USD"} - set(self.quoted)
        return lacking.pop() if self.base in self.quoted and len(lacking) == 1 else None

    def on_dates(self, time: NDArray[Any], needed: set[str], max_gap: int) -> "Rates | None":
        """Line all the rates up with the dates `time`, if a `needed` currency is not the base."""
        foreign = sorted(needed - {"", self.base})
        if self.rates is None or not foreign:
            return None
        if self.quote is None:
            raise InputError(
                'say how the exchange rates are quoted: rates_quote="base_per_unit" if each is the '
                f'price of one unit in {self.base}, or "units_per_base" if it is how many units '
                f"one {self.base} buys (--rates-quote)"
            )
        one_of("rates_quote", self.quote, ("base_per_unit", "units_per_base"))
        rates, known, pivot = self.rates, self.quoted, self._unlisted_pivot
        crossed = self.base in known and bool((abs(rates.sel(asset=self.base) - 1) > 0).any())
        if crossed and pivot is not None:
            known = [*known, pivot]
            if pivot in foreign:
                message = f"the exchange rates hold {self.base} and lack {pivot}"
                warn(f"{message}, so they are taken as quoted against {pivot}")
        if lacking := [currency for currency in foreign if currency not in known]:
            raise InputError(
                f"exchange_rates has no series named {some_of(lacking)}; each needs the name of "
                f"its currency, and there are: {some_of(known) or 'none'}. If they are quoted "
                "against that currency, give it a column of ones"
            )
        names = sorted(set(known) - {self.base})
        quotes = _Quotes(
            self.quoted,
            day_numbers(rates["time"].to_numpy()),
            1 if self.quote == "base_per_unit" else -1,
            self.base if crossed else None,
        )
        align = partial(_on_dates, quotes, names, foreign, day_numbers(time), max_gap)
        coords = {"currency": names, "time": time}
        logs = map_blocks(align, [rates], _ON_THE_DATES, coords, whole=["asset"])
        return Rates(np.array(names), logs.drop_vars(list(coords)), max_gap)


@dataclass(frozen=True)
class Rates:
    """The value of every foreign currency that has a rate, held or not, on the returns' dates.

    Attributes:
        currencies: Their names, sorted.
        logs: The variables `_ON_THE_DATES`, without coordinates. They are lazy if the rates are.
    """

    currencies: NDArray[np.str_]
    logs: xr.Dataset
    max_gap: int

    def of(self, name: str, currencies: NDArray[np.str_]) -> xr.DataArray:
        """Return a variable over (asset, time), given each asset's currency. It is 0 for others."""
        is_foreign = np.isin(currencies, self.currencies)
        rows = np.where(is_foreign, np.searchsorted(self.currencies, currencies), 0)
        values = self.logs[name].isel(currency=rows).rename(currency="asset")
        return (
            values if is_foreign.all() else values.where(xr.DataArray(is_foreign, dims="asset"), 0)
        )

    def converted(
        self, returns: xr.DataArray, currencies: NDArray[np.str_], *, or_local: bool = False
    ) -> xr.DataArray:
        """Return the returns in the base currency, given each one's own, or "" to leave it alone.

        Where the rate is lacking a return is missing, or with `or_local`, stays as it is.
        """
        if not np.isin(currencies, self.currencies).any():
            return returns
        rates = {name: self.of(name, currencies) for name in ("at", "before")}
        returns, inputs = chunked_alike(returns, rates)
        each = partial(_in_base, self.max_gap, or_local)
        return map_series(each, returns, [RETURNS], inputs=inputs)["returns"]

    def on_eves(self, currencies: NDArray[np.str_]) -> xr.DataArray:
        """Return (asset, eve): the last rate of each currency before each date and tomorrow."""
        at_close = math.e ** self.of("last", currencies)
        return xr.concat([at_close[:, :1] * np.nan, at_close], "time").rename(time="eve")


class _Quotes(NamedTuple):
    """How to read the table of rates: its rows, its days, and what turns a log into the base's."""

    names: list[str]
    days: Ints
    sign: int
    crossed_with: str | None


def _on_dates(
    quotes: _Quotes, currencies: list[str], held: list[str], days: Ints, max_gap: int, rates: Floats
) -> Results:
    """Return the variables `_ON_THE_DATES`. A currency that is not listed is the rates' pivot."""

    def one_rate(name: str) -> tuple[Floats, Ints, Ints]:
        """Return `last`, `at` and `before`; the last quote's day; and the days of bad quotes."""
        values = rates[quotes.names.index(name)] if name in quotes.names else np.ones(len(rates[0]))
        known = LOG.is_level(values)
        logs = np.append(np.nan, quotes.sign * np.log(values[known]))
        quoted = np.append(days[0] - max_gap - 1, quotes.days[known])
        latest, earlier = (np.searchsorted(quoted[1:], x, side="right") for x in (days, days - 1))
        at, before = (
            np.where(days - quoted[x] <= max_gap, logs[x], np.nan) for x in (latest, earlier)
        )
        return np.array([logs[latest], at, before]), quoted[latest], quotes.days[values <= 0]

    results = {
        output.name: output.missing((len(currencies), len(days))) for output in _ON_THE_DATES
    }
    base = None if quotes.crossed_with is None else one_rate(quotes.crossed_with)
    follows, unusable = np.append(False, np.diff(days) <= max_gap), []
    for row, currency in enumerate(currencies):
        logs, quoted, dropped = one_rate(currency)
        if base is not None:  # a cross is as old as the older of its two rates
            logs, quoted, dropped = (
                logs - base[0],
                np.minimum(quoted, base[1]),
                np.append(dropped, base[2]),
            )
        results["last"][row], results["at"][row], results["before"][row] = _, at, before = logs
        results["carried"][row] = at - np.where(follows, np.roll(at, 1), before)
        change, new = results["change"][row], np.flatnonzero(np.diff(quoted)) + 1
        change[0] = at[0] - before[0]
        previous = np.append(0, new[:-1])[: len(new)]
        change[new] = np.where(
            quoted[new] - quoted[previous] <= max_gap, at[new] - at[previous], np.nan
        )
        dates = np.searchsorted(days, dropped[(dropped >= days[0]) & (dropped <= days[-1])])
        change[dates[np.isnan(change[dates])]] = DROPPED_PRICE
        if currency in held:
            unusable += [f"{currency} on {np.datetime64(day, 'D')}" for day in days[dates].tolist()]
    if unusable:
        warn(f"exchange rates that are not positive are treated as missing: {some_of(unusable)}")
    return results


def _in_base(max_gap: int, or_local: bool, series: Series) -> Results:
    """Add the rate's move to each return. Both run from the date of the asset's last price."""
    at, before = series.inputs["at"], series.inputs["before"]
    follows = np.append(False, np.diff(series.days) <= max_gap)
    of_rate = at - np.where(follows, np.roll(at, 1), before)
    return {"returns": series.values + (np.nan_to_num(of_rate) if or_local else of_rate)}


# The currency of a book's amounts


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
