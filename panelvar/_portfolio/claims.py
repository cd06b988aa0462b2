"""What the rows of a book say of their prices and units, and the quotes to hold that against."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import some_of
from panelvar._panel.labels import day_numbers
from panelvar._portfolio.holdings import Holdings
from panelvar._portfolio.market import Splits, later_growth
from panelvar._portfolio.series import CURRENCY, Facts, HeldSeries, Sensitivities, currency_labels
from panelvar._series.instruments import LARGEST_DELTA, Option
from panelvar._series.kinds import LOG
from panelvar._series.subunits import HUNDREDTH, is_subunit, may_be_in_subunits
from panelvar._types import Bools, Floats, Ints

_QUOTES_IF_DATED = 2  # a book may be priced at the close before its date
_QUOTES_IF_UNDATED = 23  # or be the last month's statement
_DATES_SEARCHED = 65
_FRESH_DAYS = 7


class Claims(NamedTuple):
    """The rows of a book, as far as they can be held against their series. Arrays are over rows.

    Attributes:
        series: The index of each one's series.
        portfolio: The index of its portfolio.
        day: The calendar day of its price: its date, or else the last of the returns.
        is_dated: Whether that day is its own.
        price: Its own price, or NaN. Failing that, its amount per unit, and then `is_implied`.
        price_scale: The money that 1 of its price stands for, where the book shows that.
        multiplier: As it is stated, or NaN.
        value: Its amount per unit of its quantity, or NaN.
        gamma: That of one unit, if it is an option whose delta is that of one unit, or else NaN.
        strike: That of an option that is revalued in full, if its row has no price of the
            underlying, and else NaN.
        days_left: From its `day` to that option's expiry.
        size: Its linear coefficient, without a sign.
        is_counted: Whether it counts units, where other rows state money.
        is_option: Whether it is an option, whose `price` is its underlying's or its strike.
        is_revalued: Whether it is one that is revalued in full.
        is_rough: Whether its `price` may be a strike, and so shows no more than a unit.
        is_amount: Whether it states what it is worth.
        is_local: Whether it states money in its own currency.
        is_unsaid: Whether it is a foreign amount, which is in the base currency only by default.
        needs_quotes: Whether anything is asked of its series' quotes.
        book_unit: The money that the book's label of its currency stands for: a hundredth for
            pence, 1 for pounds, and NaN if there is no label.
        series_unit: The same by the label of the returns, or failing that by the book's.
        may_be_in_subunits: Whether its currency is one whose shares are quoted in hundredths.
        money_unit: A hundredth where pence are a currency of their own in this run, and else 1.
        assets: The names of the series' assets.
        has_dates: Whether the days are dates, and not steps.
    """

    series: Ints
    portfolio: Ints
    day: Ints
    is_dated: Bools
    price: Floats
    is_implied: Bools
    price_scale: Floats
    multiplier: Floats
    value: Floats
    gamma: Floats
    strike: Floats
    days_left: Floats
    size: Floats
    is_counted: Bools
    is_option: Bools
    is_revalued: Bools
    is_rough: Bools
    is_amount: Bools
    is_local: Bools
    is_unsaid: Bools
    needs_quotes: Bools
    book_unit: Floats
    series_unit: Floats
    may_be_in_subunits: Bools
    money_unit: Floats
    assets: NDArray[np.str_]
    has_dates: bool

    def names_of(self, rows: Bools) -> str:
        """List the assets of some rows, for a message."""
        return some_of(np.unique(self.assets[np.unique(self.series[rows])]).tolist())

    def date_of(self, row: int) -> str:
        day = int(self.day[row])
        return str(np.datetime64(day, "D")) if self.has_dates else f"step {day}"


def claims_of(
    holdings: Holdings,
    facts: Facts,
    series: HeldSeries,
    rows: Sensitivities,
    base: str | None,
    weights: Bools,
) -> Claims | None:
    """Return what the rows claim, or None if none says anything that could disagree.

    The `weights` are rows of a benchmark that are in no currency.
    """
    book_unit, series_unit = _units_by_label(holdings, facts, series.cash[rows.series])
    is_foreign = (series.currencies != (base or ""))[rows.series]
    is_amount = holdings.is_kind(lambda kind: kind.is_amount) & ~weights
    is_unsaid = is_amount & is_foreign & (holdings.amounts_in is None)
    has_subunits = (book_unit == HUNDREDTH) | (series_unit == HUNDREDTH)
    has_gamma = (rows.options != 0) & ~holdings.is_revalued
    has_claims = has_subunits | is_unsaid | (rows.options != 0)
    if not ("price_scale" in holdings.table or has_claims.any()):
        return None

    is_counted = holdings.is_kind(lambda kind: kind.is_counted)
    price_scale, multiplier = holdings.number("price_scale"), holdings.number("multiplier")
    is_option = holdings.is_kind(lambda kind: isinstance(kind, Option))
    is_option &= ~series.absolute[rows.series]
    is_compared = holdings.is_kind(lambda kind: kind.is_priced_as_series) | is_option
    is_compared &= ~np.isnan(price_scale) | holdings.is_revalued
    is_compared &= series.priced[rows.series] & ~weights
    has_gamma &= is_option & (np.abs(holdings.number("delta")) <= LARGEST_DELTA)
    units = holdings.number("quantity") * np.nan_to_num(multiplier, nan=1)
    value = np.abs(holdings.number("amount") / np.where(units == 0, np.nan, units))
    value = _positive(value, is_compared & is_amount)
    price = holdings.number("price")
    has_hundredths = may_be_in_subunits(series.currencies)[rows.series] | has_subunits
    strike = holdings.number("strike")
    # The reader gives the strike for the underlying's price, if a delta is near the money.
    is_strike = (price == strike) & ~np.isnan(holdings.number("delta"))
    is_rough = is_option & (np.isnan(price + strike) | is_strike)
    price = np.where(np.isnan(price) & has_hundredths, strike, price)
    price = _positive(np.where(series.absolute[rows.series], price, np.abs(price)), is_compared)

    time = facts.panel["time"].to_numpy()
    day, is_dated = holdings.price_days(day_numbers(time)[-1])
    return Claims(
        series=rows.series,
        portfolio=holdings.codes("portfolio"),
        day=day,
        is_dated=is_dated,
        price=np.where(np.isnan(price), value, price),
        is_implied=np.isnan(price),
        price_scale=np.nan_to_num(price_scale, nan=1),
        multiplier=multiplier,
        value=value,
        gamma=np.where(has_gamma, np.abs(holdings.number("gamma")), np.nan),
        strike=np.where(is_rough, strike, np.nan),
        days_left=holdings.number("expiry") - day,
        size=np.abs(rows.linear + rows.options * holdings.number("delta", 0.5)),
        is_counted=is_counted,
        is_option=is_option,
        is_revalued=holdings.is_revalued,
        is_rough=is_rough,
        is_amount=is_amount,
        is_local=~is_counted & ~weights & (holdings.amounts_in == "local"),
        is_unsaid=is_unsaid,
        needs_quotes=is_compared | has_gamma | (rows.per_level & is_unsaid.any()),
        book_unit=book_unit,
        series_unit=np.where(np.isnan(series_unit), book_unit, series_unit),
        may_be_in_subunits=has_hundredths,
        money_unit=np.where(is_subunit(series.currencies), HUNDREDTH, 1.0)[rows.series],
        assets=series.assets,
        has_dates=time.dtype.kind == "M",
    )


def _units_by_label(holdings: Holdings, facts: Facts, cash: Bools) -> tuple[Floats, Floats]:
    """Return the money that each row's currency stands for, in the book and in the returns."""

    def unit(labels: NDArray[np.str_]) -> Floats:
        return np.select([is_subunit(labels), labels != ""], [HUNDREDTH, 1.0], np.nan)

    asset = holdings.codes("asset")
    by_book, by_returns = (unit(labels)[asset] for labels in currency_labels(facts, ~cash))
    if cash.any():
        names = holdings.assets[asset[cash]]
        by_book[cash] = unit(np.where(is_subunit(names), names, holdings.text(CURRENCY)[cash]))
        by_returns[cash] = np.nan
    return by_book, by_returns


def _positive(values: Floats, rows: Bools) -> Floats:
    return np.where(rows & (values > 0) & (values < np.inf), values, np.nan)


class RecentQuotes(NamedTuple):
    """The last few quotes up to each row's day, per share of that day. NaN where there are none.

    Attributes:
        is_telling: Whether they are fresh, and far enough from 0, for a gap to be a fault.
    """

    last: Floats
    lowest: Floats
    highest: Floats
    is_telling: Bools


def recent_quotes(
    claims: Claims, quoted: Floats, days: Ints, row_of: Ints, absolute: Bools, splits: Splits
) -> RecentQuotes:
    """Return the quotes that each row's price may be one of.

    `quoted` has a column for each of the `days`. `row_of` is each series' row in it, or −1, and
    `absolute` is over the series too.
    """
    prices, growth = np.array(quoted, np.float64), np.ones(len(claims.series))
    of_logs = row_of[~absolute & (row_of >= 0)]
    prices[of_logs] = np.where(LOG.is_level(prices[of_logs]), prices[of_logs], np.nan)
    for series in np.flatnonzero(row_of >= 0).tolist():
        if declared := splits.get(claims.assets[series]):
            own = claims.series == series
            prices[row_of[series]] /= later_growth(declared, days)
            growth[own] = later_growth(declared, claims.day[own])

    last, lowest, highest, age = np.full((4, len(growth)), np.nan)
    wanted = np.where(claims.is_dated, _QUOTES_IF_DATED, _QUOTES_IF_UNDATED)
    newest = days.searchsorted(claims.day, "right") - 1
    rows = np.flatnonzero(claims.needs_quotes & (row_of[claims.series] >= 0))
    for lag in range(_DATES_SEARCHED):
        rows = rows[(wanted[rows] > 0) & (newest[rows] >= lag)]
        column = newest[rows] - lag
        quote = prices[row_of[claims.series[rows]], column] * growth[rows]
        is_first = np.isnan(last[rows])
        last[rows[is_first]] = quote[is_first]
        age[rows[is_first]] = (claims.day[rows] - days[column])[is_first]
        lowest[rows], highest[rows] = np.fmin(lowest[rows], quote), np.fmax(highest[rows], quote)
        wanted[rows] -= ~np.isnan(quote)
    # The level of a spread may well double, and no ratio says anything of one that crosses 0.
    is_near_zero = absolute[claims.series] & (highest > 2 * lowest)
    last[~(lowest > 0)] = lowest[~(lowest > 0)] = np.nan
    return RecentQuotes(last, lowest, highest, (age <= _FRESH_DAYS) & ~is_near_zero)


def gap(prices: Floats, quotes: RecentQuotes) -> Floats:
    """Return how far each price lies outside its recent quotes, as a share of the nearest."""
    nearest = np.clip(prices, quotes.lowest, quotes.highest)
    return np.asarray(np.abs(prices - nearest) / np.where(nearest > 0, nearest, np.nan))
