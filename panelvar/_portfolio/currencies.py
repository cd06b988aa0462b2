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
from panelvar._panel.labels import as_prices, day_numbers
from panelvar._panel.outputs import Output
from panelvar._portfolio.holdings import Holdings
from panelvar._series.kinds import DROPPED_PRICE, LOG
from panelvar._series.subunits import SUBUNIT_SPELLINGS, SUBUNITS, in_whole_units
from panelvar._types import Bools, DataLike, Floats, Ints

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
    def of(cls, settings: BookSettings, rates: DataLike | None) -> "Exchange":
        if isinstance(rates, xr.DataArray) and "currency" in rates.dims:
            rates = rates.rename(currency="asset")
        panel = None
        if rates is not None:
            panel = as_prices(rates, "exchange_rates").reset_coords(drop=True)
        return cls(settings.base_currency, panel, settings.rates_quote)

    @property
    def quoted(self) -> list[str]:
        if self.rates is None or "asset" not in self.rates.dims:
            return []
        return [str(name) for name in self.rates["asset"].to_numpy()]

    @property
    def known(self) -> list[str]:
        """The currencies that can be brought to the base."""
        return [name for name in (*self.quoted, self.base, self._unlisted_pivot) if name]

    def names_money(self, holdings: Holdings) -> Bools:
        """Return which of the book's assets have the name of a currency, or are called cash."""
        known = set(self.known)
        known |= {code for code, whole in SUBUNITS.items() if whole in known}
        known.update(np.unique(holdings.text("currency")).tolist())
        known.update(holdings.text_by_asset("currency").tolist())
        names = holdings.assets.tolist()
        return np.array([name in known or name.upper() == "CASH" for name in names])

    def currencies_of(self, labels: NDArray[np.str_]) -> NDArray[np.str_]:
        """Return the currency of each of a book's labels: GBP for pence, and so on.

        Pence stay a currency of their own if they are the base, have a rate, or are all there is.
        """
        named = set(labels.tolist()) - {""}
        if not named & SUBUNIT_SPELLINGS.keys():
            return labels
        own = [self.base or "", *self.quoted]
        if self.base is None and len({SUBUNIT_SPELLINGS.get(label) for label in named}) == 1:
            own += sorted(named)
        kept = {SUBUNIT_SPELLINGS[code]: code for code in own if code in SUBUNIT_SPELLINGS}
        currencies = in_whole_units(labels)
        for spelling, subunit in SUBUNIT_SPELLINGS.items():
            if subunit in kept:
                currencies = np.where(labels == spelling, kept[subunit], currencies)
        return currencies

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

    def on_dates(self, time: NDArray[Any], foreign: list[str], max_gap: int) -> "Rates | None":
        """Line all the rates up with the dates `time`. Each `foreign` currency needs one.

        Proxies and shocks take the rates even if nothing foreign is held, if they can be read.
        """
        can_be_read = self.base and self.quote and set(self.quoted) - {self.base}
        if self.rates is None or not (foreign or can_be_read):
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

    def index_of(self, currencies: NDArray[np.str_]) -> Ints:
        """Return the index of each currency, or −1. Pence with no rate move as the pound does."""
        known = np.where(
            np.isin(currencies, self.currencies), currencies, in_whole_units(currencies)
        )
        return np.where(np.isin(known, self.currencies), self.currencies.searchsorted(known), -1)

    def of(self, name: str, currencies: NDArray[np.str_], otherwise: float = 0.0) -> xr.DataArray:
        """Return a variable over (asset, time), for each asset's currency if that has a rate."""
        rows = self.index_of(currencies)
        is_foreign = rows >= 0
        values = self.logs[name].isel(currency=np.maximum(rows, 0)).rename(currency="asset")
        if is_foreign.all():
            return values
        return values.where(xr.DataArray(is_foreign, dims="asset"), otherwise)

    def converted(
        self, returns: xr.DataArray, currencies: NDArray[np.str_], *, or_local: bool = False
    ) -> xr.DataArray:
        """Return the returns in the base currency, given each one's own, or "" to leave it alone.

        Where the rate is lacking a return is missing, or with `or_local`, stays as it is.
        """
        if (self.index_of(currencies) < 0).all():
            return returns
        rates = {name: self.of(name, currencies) for name in ("at", "before")}
        returns, inputs = chunked_alike(returns, rates)
        each = partial(_in_base, self.max_gap, or_local)
        return map_series(each, returns, [RETURNS], inputs=inputs)["returns"]

    def on_eves(self, currencies: NDArray[np.str_]) -> xr.DataArray:
        """Return (asset, eve): the last rate of each currency before each date and tomorrow."""
        at_close = math.e ** self.of("last", currencies, np.nan)
        return xr.concat([at_close[:, :1] * np.nan, at_close], "time").rename(time="eve")


class _Quotes(NamedTuple):
    """How to read the table of rates.

    Attributes:
        names: The currency of each row.
        days: The calendar day of each column.
        sign: What turns the log of a quote into the log of the currency's value.
        crossed_with: The base currency, if the rates are quoted against another.
    """

    names: list[str]
    days: Ints
    sign: int
    crossed_with: str | None


class _LogRate(NamedTuple):
    """One rate on the returns' dates. The first three are as in `_ON_THE_DATES`.

    Attributes:
        quoted_on: The calendar day of the last quote.
        dropped_days: The calendar days of the quotes that are not positive.
    """

    last: Floats
    at: Floats
    before: Floats
    quoted_on: Ints
    dropped_days: Ints

    @classmethod
    def of(cls, quotes: _Quotes, values: Floats, days: Ints, max_gap: int) -> "_LogRate":
        known = LOG.is_level(values)
        # The index 0 stands for "not yet quoted".
        logs = np.append(np.nan, quotes.sign * np.log(values[known]))
        quoted_on = np.append(days[0] - max_gap - 1, quotes.days[known])
        latest = np.searchsorted(quoted_on[1:], days, side="right")
        earlier = np.searchsorted(quoted_on[1:], days - 1, side="right")
        at = np.where(days - quoted_on[latest] <= max_gap, logs[latest], np.nan)
        before = np.where(days - quoted_on[earlier] <= max_gap, logs[earlier], np.nan)
        dropped = (values <= 0) & (quotes.days >= days[0]) & (quotes.days <= days[-1])
        return cls(logs[latest], at, before, quoted_on[latest], quotes.days[dropped])

    def against(self, base: "_LogRate") -> "_LogRate":
        """Return the cross with another rate. It is as old as the older of the two."""
        return _LogRate(
            self.last - base.last,
            self.at - base.at,
            self.before - base.before,
            np.minimum(self.quoted_on, base.quoted_on),
            np.union1d(self.dropped_days, base.dropped_days),
        )

    def changes(self, days: Ints, max_gap: int) -> Floats:
        """Return the log return on each date that has a new quote, and NaN on the others."""
        changes = np.full(len(days), np.nan)
        changes[0] = self.at[0] - self.before[0]
        quoted = np.append(0, np.flatnonzero(np.diff(self.quoted_on)) + 1)
        follows = np.diff(self.quoted_on[quoted]) <= max_gap
        changes[quoted[1:]] = np.where(follows, np.diff(self.at[quoted]), np.nan)
        dropped = np.searchsorted(days, self.dropped_days)
        changes[dropped[np.isnan(changes[dropped])]] = DROPPED_PRICE
        return changes


def _on_dates(
    quotes: _Quotes, currencies: list[str], held: list[str], days: Ints, max_gap: int, table: Floats
) -> Results:
    """Return the variables `_ON_THE_DATES`. A currency that the table lacks is its pivot."""
    of_currency, ones = dict(zip(quotes.names, table, strict=True)), np.ones(len(quotes.days))
    rates = [_LogRate.of(quotes, of_currency.get(name, ones), days, max_gap) for name in currencies]
    if quotes.crossed_with is not None:
        base = _LogRate.of(quotes, of_currency[quotes.crossed_with], days, max_gap)
        rates = [rate.against(base) for rate in rates]
    unusable = [
        f"{name} on {np.datetime64(day, 'D')}"
        for name in held
        for day in rates[currencies.index(name)].dropped_days.tolist()
    ]
    if unusable:
        warn(f"exchange rates that are not positive are treated as missing: {some_of(unusable)}")
    return {
        "last": [rate.last for rate in rates],
        "at": [rate.at for rate in rates],
        "before": [rate.before for rate in rates],
        "carried": [_log_returns(rate.at, rate.before, days, max_gap) for rate in rates],
        "change": [rate.changes(days, max_gap) for rate in rates],
    }


def _log_returns(at: Floats, before: Floats, days: Ints, max_gap: int) -> Floats:
    """Return a rate's move to each of these days from the last, or after a gap, from its eve."""
    follows = np.append(False, np.diff(days) <= max_gap)
    return at - np.where(follows, np.roll(at, 1), before)


def _in_base(max_gap: int, or_local: bool, series: Series) -> Results:
    """Add the rate's move to each return. Both run from the date of the asset's last price."""
    of_rate = _log_returns(series.inputs["at"], series.inputs["before"], series.days, max_gap)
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


def has_settled_amounts(archived: Holdings, rules: BookSettings) -> bool:
    """Whether an archive's run or nights have said which currency its amounts are in."""
    is_said = archived.amounts_in is not None or rules.amounts_in == "local"
    # Release 0.2.0 did not record the word "base", but took its own book's amounts so.
    return is_said or bool(unclear_amounts(archived, rules.base_currency).any())


def check_later_amounts(archived: Holdings, new: Holdings, rules: BookSettings) -> None:
    """Refuse a night's unclear amounts, unless the run has settled which currency they are in."""
    base = rules.base_currency
    if has_settled_amounts(archived, rules):
        return
    if (unclear := unclear_amounts(new, base)).any():
        raise InputError(
            f"in the new positions, a foreign currency stands beside the amount of "
            f'{new.names_of(unclear)}. If all are in {base}, head their column "Amount ({base})"; '
            'if each is in the currency beside it, make a new run with amounts_in="local"'
        )
