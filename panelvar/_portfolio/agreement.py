"""Hold each row of a book against the series that it is valued on.

A quantity is worth its series' quote only if both are of one share, in one unit. The row's own
price shows whether they are: it may differ by pence, per cent of par, a currency or a split. Each
row so gets a factor for its coefficients, and what nothing explains is refused. `amount_units` does
the same for the rows that state money.

Every function on books, and every night, comes here through `preparing.prepare`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._files.holdings.roles import role_option
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.labels import as_prices, day_numbers
from panelvar._panel.outputs import Output
from panelvar._portfolio.amount_units import amount_scales
from panelvar._portfolio.claims import Claims, Quotes, RecentQuotes, gap, recent_quotes
from panelvar._portfolio.currencies import Rates
from panelvar._portfolio.market import MarketData, Splits, later_growth
from panelvar._portfolio.series import HeldSeries
from panelvar._series.instruments import AGREES_WITHIN, LEAST_PER_CENT_OF_PAR
from panelvar._series.subunits import HUNDREDTH
from panelvar._types import Bools, Floats, Ints

LINEAR_SCALE, QUADRATIC_SCALE = "linear_scale", "quadratic_scale"
_OUTPUTS = [
    Output(LINEAR_SCALE, "factor of the row's linear coefficient", ("row",)),
    Output(QUADRATIC_SCALE, "factor of the row's quadratic coefficient", ("row",)),
]
_OLDEST_SPLIT = 365  # in days before an undated book, whose price may still be of the old shares
_OLDEST_SPLIT_IF_DATED = 5
# What a reading must gain in agreement, to be preferred to the plain one.
_FOR_A_SPLIT, _FOR_A_CURRENCY = 0.05, 0.01
_DISTINCT_RATE = 5.0


def row_scales(
    claims: Claims, series: HeldSeries, data: MarketData, splits: Splits, rates: Rates | None
) -> dict[str, xr.DataArray]:
    """Return the factors of each row's two coefficients, lazily if the quotes or the rates are."""
    days = day_numbers(data.returns["time"].to_numpy())
    wanted = np.unique(claims.series[claims.needs_quotes])
    quoted_days, row_of, prices = _quotes_of(series, wanted, data)
    log_rates, rate_of = xr.DataArray(np.zeros((1, len(days))), dims=("rate", "day")), None
    if rates is not None:
        log_rates = rates.logs["last"].rename(currency="rate", time="day")
        rate_of = rates.index_of(series.currencies)
    task = partial(_scales, claims, series, splits, quoted_days, row_of, days, rate_of)
    scales = map_blocks(
        task,
        [prices, log_rates],
        _OUTPUTS,
        {"row": range(len(claims.series))},
        whole=["quote", "quoted", "rate", "day"],
    )
    return {str(name): xr.DataArray(array.variable) for name, array in scales.items()}


def _quotes_of(
    series: HeldSeries, wanted: Ints, data: MarketData
) -> tuple[Ints, Ints, xr.DataArray]:
    """Return the days of the quotes, each series' row among them or −1, and the quotes."""
    row_of = np.full(len(series.names), -1)
    none = np.zeros(1, np.int64), row_of, xr.DataArray([[np.nan]], dims=("quote", "quoted"))
    if data.prices is None or not len(wanted):
        return none
    quoted = as_prices(data.prices, "prices", quoted=True)
    has_dates = data.returns["time"].dtype.kind == "M"
    if quoted.dims != ("asset", "time") or (quoted["time"].dtype.kind == "M") != has_dates:
        return none
    found = quoted.indexes["asset"].astype(str).get_indexer(series.assets[wanted])
    if (found < 0).all():
        return none
    row_of[wanted[found >= 0]] = np.arange((found >= 0).sum())
    prices = xr.DataArray(quoted.variable[found[found >= 0]]).rename(asset="quote", time="quoted")
    return day_numbers(quoted["time"].to_numpy()), row_of, prices


def _scales(
    claims: Claims,
    series: HeldSeries,
    splits: Splits,
    quoted_days: Ints,
    row_of: Ints,
    days: Ints,
    rate_of: Ints | None,
    prices: Floats,
    log_rates: Floats,
) -> Results:
    of_series = [splits.get(asset, []) for asset in series.assets.tolist()]
    quotes = recent_quotes(claims, Quotes(quoted_days, row_of, prices, of_series), series.absolute)
    rates = np.ones(len(claims.series))
    if rate_of is not None:
        currency, dates = rate_of[claims.series], days.searchsorted(claims.day, "right") - 1
        rates = np.where(currency < 0, 1.0, np.exp(log_rates[currency, np.maximum(dates, 0)]))
    rates = rates / claims.money_unit  # of a whole unit, also where the book is kept in pence

    priced = np.flatnonzero(~np.isnan(claims.price * quotes.last))
    own = _Comparison(claims.where(priced), quotes.where(priced), rates[priced], of_series)
    reading = own.reading()
    unit, to_book = _units_of_series(claims, quotes, priced, reading)
    linear = unit.copy()
    linear[priced] = own.scales(reading, unit[priced], series, days[-1])
    of_amounts = amount_scales(claims, series, quotes, unit, rates)
    return {
        LINEAR_SCALE: np.where(claims.is_counted, linear / claims.money_unit, of_amounts),
        QUADRATIC_SCALE: np.where(claims.is_counted, unit * to_book / claims.money_unit, 1.0),
    }


class _Reading(NamedTuple):
    """How each row's price is explained by its series' quotes.

    Attributes:
        agrees: Whether it is explained at all.
        unit: The money that 1 of the series stands for, or NaN if the price does not show that.
        to_book: What turns a quote into a price of the book: 1, 100 or a hundredth.
        growth: How many shares each of the row's has become since its price was quoted.
    """

    agrees: Bools
    unit: Floats
    to_book: Floats
    growth: Floats


class _Explanation(NamedTuple):
    """One reason why a price may be `multiple` times its quote, and the rows that may have it."""

    multiple: Floats | float
    is_possible: Bools | bool
    unit: Floats | float
    to_book: float = 1.0
    penalty: float = 0.0


@dataclass(frozen=True)
class _Comparison:
    """The rows that have a price, each with its series' quotes and its exchange rate."""

    claims: Claims
    quotes: RecentQuotes
    rates: Floats
    splits: list[list[tuple[int, float]]]

    def reading(self) -> _Reading:
        """Return the explanation that leaves each price the smallest gap."""
        claims, count = self.claims, len(self.rates)
        best = np.full(count, np.inf)
        unit, to_book, growth = np.full(count, np.nan), np.ones(count), np.ones(count)
        explanations = self._explanations()
        for splits, carried in enumerate(self._growths()):
            for one in explanations:
                left = gap(claims.price / (one.multiple * carried), self.quotes)
                score = left + one.penalty + _FOR_A_SPLIT * (splits > 0)
                is_better = one.is_possible & (left <= AGREES_WITHIN) & (score < best)
                best[is_better], to_book[is_better] = score[is_better], one.to_book
                unit = np.where(is_better, one.unit, unit)
                growth = np.where(is_better, carried, growth)
        return _Reading(best < np.inf, unit, to_book, growth)

    def _explanations(self) -> list[_Explanation]:
        claims = self.claims
        is_stated, is_in_hundredths = ~claims.is_implied, claims.price_scale == HUNDREDTH
        has_hundredths = claims.may_be_in_subunits | is_in_hundredths
        # Of two prices that differ by 100, the smaller is the money. Where no currency is known,
        # a price of 100 times the quote may be in pence, or the series adjusted for splits.
        is_smaller = has_hundredths | (claims.has_no_currency & is_stated)
        # A multiplier may be for the row's own price, so that the larger is the money after all.
        is_larger = has_hundredths & ~(claims.multiplier > 1)
        is_larger |= is_in_hundredths | claims.book_in_subunits
        is_foreign = self.rates != 1
        return [
            _Explanation(1.0, True, np.where(is_in_hundredths & is_stated, HUNDREDTH, np.nan)),
            _Explanation(HUNDREDTH, is_smaller, HUNDREDTH, to_book=HUNDREDTH),
            _Explanation(100.0, is_larger, 1.0, to_book=100.0),
            # An amount does not depend on the unit, so any hundredth will do.
            _Explanation(HUNDREDTH, ~claims.is_counted, np.nan),
            _Explanation(100.0, ~claims.is_counted, np.nan),
            # Funds state the prices of foreign holdings in their own currency.
            _Explanation(self.rates, is_foreign, np.nan, penalty=_FOR_A_CURRENCY),
            _Explanation(
                self.rates * HUNDREDTH,
                is_foreign & claims.may_be_in_subunits,
                HUNDREDTH,
                to_book=HUNDREDTH,
                penalty=_FOR_A_CURRENCY,
            ),
        ]

    def _growths(self) -> list[Floats]:
        """Return the growth of each row's shares by its last 0, 1, 2… recent splits, or NaN."""
        claims, growths = self.claims, [np.ones(len(self.rates))]
        oldest = claims.day - np.where(claims.is_dated, _OLDEST_SPLIT_IF_DATED, _OLDEST_SPLIT)
        for index in np.unique(claims.series).tolist():
            if not self.splits[index]:
                continue
            rows = np.flatnonzero(claims.series == index)
            until_today = later_growth(self.splits[index], claims.day[rows])
            for count, (day, _) in enumerate(sorted(self.splits[index]), 1):
                if count == len(growths):
                    growths.append(np.full(len(self.rates), np.nan))
                since = later_growth(self.splits[index], np.array([day - 1])) / until_today
                is_recent = (oldest[rows] < day) & (day <= claims.day[rows])
                growths[count][rows] = np.where(is_recent, since, np.nan)
        return growths

    def scales(self, reading: _Reading, unit: Floats, series: HeldSeries, last_day: int) -> Floats:
        """Return each row's factor, given the `unit` of its series, or refuse the row."""
        claims, quotes = self.claims, self.quotes
        is_absolute = series.absolute[claims.series]
        has_splits = np.array([bool(own) for own in self.splits])[claims.series]
        # Prices that have no declared split may have been adjusted, for all that came later.
        may_be_adjusted = (claims.day < last_day) & ~has_splits
        may_be_in_pence = claims.has_no_currency & (
            gap(claims.price / 100, quotes) <= AGREES_WITHIN
        )
        is_adjusted = ~reading.agrees & may_be_adjusted & ~may_be_in_pence
        is_excused = claims.is_implied | ~quotes.is_telling | np.isnan(self.rates)
        if (refused := ~(reading.agrees | is_adjusted | is_excused)).any():
            raise self._refusal(refused, series)
        at_own_price = self._prices_in_money() / quotes.last
        is_rescaled = is_adjusted & ~is_absolute & quotes.is_telling
        return np.where(is_rescaled, at_own_price, unit * reading.growth)

    def _prices_in_money(self) -> Floats:
        """Return the rows' prices in whole units of their series' currency."""
        claims, quote = self.claims, self.quotes.last
        is_subunit = claims.book_in_subunits | (claims.in_subunits & (claims.price > quote / 10))
        prices = claims.price * np.where(is_subunit, HUNDREDTH, claims.price_scale)
        distances = [np.abs(np.log(x)) for x in (prices / self.rates / quote, prices / quote)]
        is_distinct = np.abs(np.log(self.rates)) > np.log(_DISTINCT_RATE)
        return np.where(is_distinct & (distances[0] < distances[1]), prices / self.rates, prices)

    def _refusal(self, rows: Bools, series: HeldSeries) -> InputError:
        claims, row = self.claims, int(rows.argmax())
        names = list(dict.fromkeys(series.assets[claims.series[rows]].tolist()))
        when = f"on {claims.date_of(row)}" if claims.is_dated[row] else "at the end"
        others = f" So it is with {some_of(names[1:])}." if names[1:] else ""
        return InputError(
            f"the price of {names[0]} is {claims.price[row]:,.6g} in the book, but its series is "
            f"quoted at {self.quotes.last[row]:,.6g} {when}.{others} If it has split, declare that "
            "with --events (events= in Python); if one of the two is in pence or cents, give it a "
            "currency such as GBX; if the book is older, give it a column `date`. If the series "
            f"is right for the row as it is, ignore the price with {role_option('Price', 'label')}"
        )


def _units_of_series(
    claims: Claims, quotes: RecentQuotes, priced: Ints, reading: _Reading
) -> tuple[Floats, Floats]:
    """Return for each row the `unit` and `to_book` of its series, as in `_Reading`.

    A row's own price settles them. Failing that, the latest price of another row on that series
    does, and failing that, the labels of the currencies.
    """
    is_par = (claims.price_scale == HUNDREDTH) & ~(quotes.last < LEAST_PER_CENT_OF_PAR)
    in_hundredths = claims.in_subunits | claims.book_in_subunits | is_par
    unit = np.where(in_hundredths, HUNDREDTH, 1.0)
    to_book = np.where(claims.in_subunits & claims.book_in_whole_units, HUNDREDTH, 1.0)

    is_shown = ~np.isnan(reading.unit)
    shown = np.flatnonzero(is_shown)[np.argsort(claims.day[priced][is_shown], kind="stable")]
    latest = np.full(claims.series.max() + 1, -1)
    latest[claims.series[priced[shown]]] = shown
    source = latest[claims.series]
    source[priced[shown]] = shown
    follows = source >= 0
    unit[follows], to_book[follows] = (
        reading.unit[source[follows]],
        reading.to_book[source[follows]],
    )

    is_settled = follows.copy()
    is_settled[priced] |= reading.agrees
    if (unclear := claims.has_two_units & claims.is_counted & ~is_settled).any():
        raise InputError(
            f"the book gives {claims.names_of(unclear)} in pence or cents, and the returns in "
            "whole units; label both as the prices are quoted, or give the book a column `price`"
        )
    # A multiplier of a hundredth has brought the row's price to money already.
    beside_hundredth = np.where(unit == 1, to_book, 1.0)
    return np.where(claims.multiplier == HUNDREDTH, beside_hundredth, unit), to_book
