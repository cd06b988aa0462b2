"""Hold each row of a book against the series that it is valued on.

A quantity is worth its series' quote only if both are of one share, in one unit. The row's own
price shows whether they are: it may differ by pence, per cent of par, a currency or a split. Each
row so gets a factor for its coefficients, and what nothing explains is refused. `amount_units` does
the same for the rows that state money.

Every function on books, and every night, comes here through `preparing.prepare`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError
from panelvar._files.holdings.roles import role_option
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.labels import as_prices, day_numbers
from panelvar._panel.outputs import Output
from panelvar._portfolio.amount_units import amount_scales
from panelvar._portfolio.claims import Claims, RecentQuotes, gap, recent_quotes
from panelvar._portfolio.currencies import Rates
from panelvar._portfolio.market import MarketData, Splits, later_growth
from panelvar._portfolio.series import HeldSeries
from panelvar._portfolio.strikes import check_strikes
from panelvar._series.instruments import AGREES_WITHIN, LEAST_PER_CENT_OF_PAR
from panelvar._series.subunits import HUNDREDTH
from panelvar._types import Bools, Floats, Ints

LINEAR_SCALE, QUOTE_SCALE = "linear_scale", "quote_scale"
_OUTPUTS = [
    Output(LINEAR_SCALE, "factor of the row's linear coefficient", ("row",)),
    Output(QUOTE_SCALE, "what turns a quote of its series into a price of the row", ("row",)),
]
_OLDEST_SPLIT = 365  # in days before an undated book, whose price may still be of the old shares
_OLDEST_SPLIT_IF_DATED = 5
# What a reading must gain in agreement, to be preferred to the plain one.
_FOR_A_SPLIT, _FOR_A_CURRENCY = 0.05, 0.01
_DISTINCT_RATE = 5.0
# An option at the money, a day from its expiry, gains about 0.3 of delta in a median day's move.
_MOST_DELTA_IN_A_DAY = 5.0


def row_scales(
    claims: Claims, series: HeldSeries, data: MarketData, splits: Splits, rates: Rates | None
) -> dict[str, xr.DataArray]:
    """Return the two factors of each row, lazily if the quotes or the rates are."""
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
    quotes = recent_quotes(claims, prices, quoted_days, row_of, series.absolute, splits)
    rates = np.ones(len(claims.series))
    if rate_of is not None:
        currency, dates = rate_of[claims.series], days.searchsorted(claims.day, "right") - 1
        rates = np.where(currency < 0, 1.0, np.exp(log_rates[currency, np.maximum(dates, 0)]))
    rates = rates / claims.money_unit  # of a whole unit, also where the book is kept in pence

    # A strike is seldom the quote, so it shows only whether one of the two is in hundredths.
    in_other_unit = quotes.last * np.where(claims.price < quotes.last, HUNDREDTH, 100.0)
    is_far = (claims.price > in_other_unit / 2) & (claims.price < in_other_unit * 2)
    is_far &= (claims.price < quotes.last) | claims.is_revalued
    of_options = np.where(is_far, in_other_unit, np.nan)
    claims = claims._replace(price=np.where(claims.is_rough, of_options, claims.price))

    reading = _best_reading(claims, quotes, rates, _growths(claims, splits))
    unit, to_book = _units_of_series(claims, quotes, reading)
    is_adjusted = _check_prices(claims, quotes, rates, reading, splits, days[-1])
    is_adjusted &= ~series.absolute[claims.series]
    at_own_price = _prices_in_money(claims, quotes.last, rates) / quotes.last
    linear = np.where(is_adjusted, at_own_price, unit * reading.growth)
    _check_gammas(claims, quotes.last * to_book, prices, row_of)
    of_amounts = amount_scales(claims, series, quotes, unit, rates)
    per_quote = np.where(is_adjusted, claims.price / quotes.last, to_book * reading.growth)
    check_strikes(claims, quotes.last, per_quote, prices, quoted_days, row_of, splits)
    return {
        LINEAR_SCALE: np.where(claims.is_counted, linear / claims.money_unit, of_amounts),
        QUOTE_SCALE: per_quote,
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


def _best_reading(
    claims: Claims, quotes: RecentQuotes, rates: Floats, growths: list[Floats]
) -> _Reading:
    """Return the explanation that leaves each price the smallest gap."""
    best, unit, to_book, growth = (np.full(len(rates), x) for x in (np.inf, np.nan, 1.0, 1.0))
    explanations = _explanations(claims, rates)
    for splits, carried in enumerate(growths):
        for one in explanations:
            left = gap(claims.price / (one.multiple * carried), quotes)
            score = left + one.penalty + _FOR_A_SPLIT * (splits > 0)
            is_better = one.is_possible & (left <= AGREES_WITHIN) & (score < best)
            best[is_better], to_book[is_better] = score[is_better], one.to_book
            unit = np.where(is_better, one.unit, unit)
            growth = np.where(is_better, carried, growth)
    return _Reading(best < np.inf, unit, to_book, growth)


def _explanations(claims: Claims, rates: Floats) -> list[_Explanation]:
    is_stated, is_in_hundredths = ~claims.is_implied, claims.price_scale == HUNDREDTH
    has_hundredths = claims.may_be_in_subunits | is_in_hundredths
    # Of two prices that differ by 100, the smaller is the money. Where no currency is known,
    # a price of 100 times the quote may be in pence, or the series adjusted for splits.
    is_smaller = has_hundredths | (np.isnan(claims.series_unit) & is_stated)
    # A multiplier may be for the row's own price, so that the larger is the money after all.
    is_larger = has_hundredths & ~(claims.multiplier > 1)
    is_larger |= is_in_hundredths | (claims.book_unit == HUNDREDTH)
    is_foreign = rates != 1
    may_be_both = is_foreign & claims.may_be_in_subunits
    return [
        _Explanation(1.0, True, np.where(is_in_hundredths & is_stated, HUNDREDTH, np.nan)),
        _Explanation(HUNDREDTH, is_smaller, HUNDREDTH, to_book=HUNDREDTH),
        _Explanation(100.0, is_larger, 1.0, to_book=100.0),
        # An amount does not depend on the unit, so any hundredth will do.
        _Explanation(HUNDREDTH, ~claims.is_counted, np.nan),
        _Explanation(100.0, ~claims.is_counted, np.nan),
        # Funds state the prices of foreign holdings in their own currency.
        _Explanation(rates, is_foreign, np.nan, penalty=_FOR_A_CURRENCY),
        _Explanation(rates * HUNDREDTH, may_be_both, HUNDREDTH, HUNDREDTH, _FOR_A_CURRENCY),
    ]


def _growths(claims: Claims, splits: Splits) -> list[Floats]:
    """Return the growth of each row's shares since each recent split, or NaN. The first is 1."""
    growths = [np.ones(len(claims.day))]
    oldest = claims.day - np.where(claims.is_dated, _OLDEST_SPLIT_IF_DATED, _OLDEST_SPLIT)
    for index, asset in enumerate(claims.assets.tolist()):
        if not (own := splits.get(asset)):
            continue
        rows = np.flatnonzero(claims.series == index)
        until_today = later_growth(own, claims.day[rows])
        for count, (day, _) in enumerate(sorted(own), 1):
            if count == len(growths):
                growths.append(np.full(len(claims.day), np.nan))
            since = later_growth(own, np.array([day - 1])) / until_today
            is_recent = (oldest[rows] < day) & (day <= claims.day[rows])
            growths[count][rows] = np.where(is_recent, since, np.nan)
    return growths


def _check_prices(
    claims: Claims,
    quotes: RecentQuotes,
    rates: Floats,
    reading: _Reading,
    splits: Splits,
    last_day: int,
) -> Bools:
    """Refuse a price that nothing explains, and return those that an adjusted series does."""
    differs = ~reading.agrees & ~np.isnan(claims.price * quotes.last) & quotes.is_telling
    # Prices that have no declared split may have been adjusted, for all that came later.
    has_splits = np.array([bool(splits.get(asset)) for asset in claims.assets])[claims.series]
    may_be_pence = np.isnan(claims.series_unit) & (gap(claims.price / 100, quotes) <= AGREES_WITHIN)
    is_adjusted = differs & (claims.day < last_day) & ~has_splits & ~may_be_pence
    if (refused := differs & ~(is_adjusted | claims.is_implied | np.isnan(rates))).any():
        row = int(refused.argmax())
        when = f"on {claims.date_of(row)}" if claims.is_dated[row] else "at the end"
        others = refused & (claims.series != claims.series[row])
        also = f" So it is with {claims.names_of(others)}." if others.any() else ""
        raise InputError(
            f"the price of {claims.assets[claims.series[row]]} is {claims.price[row]:,.6g} in the "
            f"book, but its series is quoted at {quotes.last[row]:,.6g} {when}.{also} If it has "
            "split, declare that with --events (events= in Python); if one of the two is in pence "
            "or cents, give it a currency such as GBX; if the book is older, give it a column "
            "`date`. If the series is right for the row as it is, ignore the price with "
            + role_option("Underlying Price" if claims.is_option[row] else "Price", "label")
        )
    return np.asarray(is_adjusted)


def _check_gammas(claims: Claims, level: Floats, prices: Floats, row_of: Ints) -> None:
    """Refuse a gamma by which an ordinary move from the `level` takes a delta far past 1."""
    rows = ~np.isnan(claims.gamma * level)
    quoted, index = np.unique(row_of[claims.series[rows]], return_inverse=True)
    usual_move = (
        pd.DataFrame(prices[quoted].T).pct_change(fill_method=None).abs().median().to_numpy()
    )
    rows[rows] = (claims.gamma * level)[rows] * usual_move[index] > _MOST_DELTA_IN_A_DAY
    if rows.any():
        raise InputError(
            f"the gamma of {claims.names_of(rows)} is too large for one unit of an option. Give it "
            "per unit and for a move of 1 in the price, or head the whole row's 'Position Gamma'"
        )


def _prices_in_money(claims: Claims, quote: Floats, rates: Floats) -> Floats:
    """Return the rows' prices in whole units of their series' currency."""
    is_subunit = (claims.book_unit < 1) | ((claims.series_unit < 1) & (claims.price > quote / 10))
    prices = claims.price * np.where(is_subunit, HUNDREDTH, claims.price_scale)
    distances = [np.abs(np.log(x)) for x in (prices / rates / quote, prices / quote)]
    is_distinct = np.abs(np.log(rates)) > np.log(_DISTINCT_RATE)
    return np.where(is_distinct & (distances[0] < distances[1]), prices / rates, prices)


def _units_of_series(
    claims: Claims, quotes: RecentQuotes, reading: _Reading
) -> tuple[Floats, Floats]:
    """Return for each row the `unit` and `to_book` of its series, as in `_Reading`.

    A row's own price settles them. Failing that, the latest price of another row on that series
    does, and failing that, the labels of the currencies.
    """
    shown = np.flatnonzero(~np.isnan(reading.unit))
    shown = shown[np.argsort(claims.day[shown], kind="stable")]
    latest = np.full(len(claims.assets), -1)
    latest[claims.series[shown]] = shown
    source = latest[claims.series]
    source[shown] = shown
    is_shown = source >= 0

    has_two_units = (claims.book_unit < claims.series_unit) & claims.is_counted
    if (unclear := has_two_units & ~is_shown & ~reading.agrees).any():
        raise InputError(
            f"the book gives {claims.names_of(unclear)} in pence or cents, and the returns in "
            "whole units; label both as the prices are quoted, or give the book a column `price`"
        )
    is_par = (claims.price_scale == HUNDREDTH) & ~(quotes.last < LEAST_PER_CENT_OF_PAR)
    in_hundredths = (claims.series_unit < 1) | (claims.book_unit < 1) | is_par
    unit = np.select([is_shown, in_hundredths], [reading.unit[source], HUNDREDTH], 1.0)
    is_smaller = claims.series_unit < claims.book_unit
    to_book = np.select([is_shown, is_smaller], [reading.to_book[source], HUNDREDTH], 1.0)
    # A multiplier of a hundredth has brought the row's price to money already.
    beside_hundredth = np.where(unit == 1, to_book, 1.0)
    return np.where(claims.multiplier == HUNDREDTH, beside_hundredth, unit), to_book
