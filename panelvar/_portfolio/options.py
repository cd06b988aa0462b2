"""The options of a book: their terms, and how each stands on a date.

A row's strike, price and volatility are those of its *anchor*: its own date, or for an undated row
the last date of the run that first measured it. From then on the contract ages, and its volatility
follows its series. On the days before, an undated row is *hypothetical*: an option with the same
moneyness, time to expiry and ratio of volatility to its series. Those are as that first run saw
them, so that a late or a corrected price rewrites no earlier day.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, warn
from panelvar._panel.calendars import weeks_ahead
from panelvar._panel.labels import day_numbers
from panelvar._portfolio.holdings import VOLATILITY_SERIES, Holdings
from panelvar._portfolio.market import Splits, later_growth
from panelvar._portfolio.series import HeldSeries, Sensitivities
from panelvar._series.instruments import CALL, FIRST_QUOTES, OPTION_PRICE, PUT
from panelvar._series.options import (
    Contracts,
    Terms,
    damping,
    implied_volatilities,
    value_and_greeks,
)
from panelvar._types import Bools, Floats, Ints

_OLD_AFTER_WEEKDAYS = 3  # more than a long weekend explains
_USUAL_WEEK = np.arange(7) < 5
_MONDAY = 4  # the first one's calendar day
_DAYS_BEFORE_THE_DATA = 7


class OptionRows(NamedTuple):
    """The terms of some rows, as the book states them. A row that is no option has blanks.

    Attributes:
        row: Its index in the book.
        series: (row, 3): as in `Contracts`.
        expiry: A calendar day, as is `anchor`. Infinite for a row that has only a delta.
        is_undated: Whether it is revalued in full, and held before its anchor.
        is_full: Whether it is revalued in full.
        price: The option's own, if it has no `volatility`.
        per_quote: What turns its underlying's quote, for one of today's shares, into the unit of
            its strike, price and gamma.
        first_spot: The last such quote that an archive's first run had, or 0. It is of the day
            `first_day`, and the volatility series was at `first_level`.
    """

    row: Ints
    series: Ints
    expiry: Floats
    strike: Floats
    side: Floats
    anchor: Ints
    is_undated: Bools
    is_full: Bools
    is_american: Bools
    volatility: Floats
    price: Floats
    rate: Floats
    dividend_yield: Floats
    delta: Floats
    gamma: Floats
    per_quote: Floats
    first_spot: Floats
    first_day: Floats
    first_level: Floats

    def where(self, kept: Ints) -> "OptionRows":
        return OptionRows._make(values[kept] for values in self)

    def describe(self, index: int, assets: NDArray[np.str_]) -> str:
        """Name a row that is revalued in full, for a message."""
        right, expiry = CALL if self.side[index] > 0 else PUT, int(self.expiry[index])
        return (
            f"the {self.strike[index]:g} {right} on {assets[self.series[index, 0]]} of "
            f"{np.datetime64(expiry, 'D')} (row {self.row[index] + 1} of the positions)"
        )


def option_rows(
    holdings: Holdings, series: HeldSeries, rows: Sensitivities, time: NDArray[Any], splits: Splits
) -> OptionRows | None:
    """Return the terms of all the rows, or None if no row is an option that needs any."""
    if not rows.options.any():
        return None
    is_full, days = holdings.is_revalued & (rows.options != 0), day_numbers(time)
    if is_full.any() and time.dtype.kind != "M":
        raise InputError(
            "an option's time to expiry needs returns with dates, and these have steps"
        )
    anchor, is_undated = holdings.price_days(days[-1])[0], is_full
    if holdings.dates is not None:
        is_undated = is_full & (day_numbers(holdings.dates)[holdings.codes("start")] < anchor)
    per_quote = np.ones(len(holdings))
    first_spot, first_day, first_level = (holdings.number(name, 0.0) for name in FIRST_QUOTES)
    for index, asset in enumerate(series.assets.tolist()):
        if asset in splits:
            own = rows.series == index
            per_quote[own] = later_growth(splits[asset], anchor[own])
            first_spot[own] /= later_growth(splits[asset], first_day[own].astype(np.int64))

    def term(name: str, otherwise: float = 0.0, kept: Bools = is_full) -> Floats:
        return np.where(kept, holdings.number(name, otherwise), otherwise)

    volatility, gamma = term("implied_volatility"), term("gamma", kept=~is_full)
    right, delta = holdings.text("put_call"), term("delta", kept=volatility == 0)
    side = np.select([right == CALL, right == PUT], [1.0, -1.0], np.sign(delta))
    # A negative gamma is that of the opposite option, sold.
    mirrored = np.where(gamma < 0, -1.0, 1.0)
    found = OptionRows(
        row=np.arange(len(holdings)),
        series=np.column_stack([rows.series, rows.volatility, rows.currency]),
        expiry=term("expiry", np.inf),
        strike=term("strike"),
        side=side * mirrored,
        anchor=anchor,
        is_undated=is_undated,
        is_full=is_full,
        is_american=is_full & (holdings.text("exercise") == "american"),
        volatility=volatility,
        price=term(OPTION_PRICE, kept=is_full & (volatility == 0)),
        rate=term("rate"),
        dividend_yield=term("dividend_yield"),
        delta=delta * mirrored,
        gamma=np.abs(gamma),
        per_quote=per_quote,
        first_spot=first_spot,
        first_day=first_day,
        first_level=first_level,
    )
    for index in np.flatnonzero(found.expiry < anchor)[:1].tolist():
        late = f"{found.describe(index, series.assets)} expired before"
        if holdings.dates is None:
            raise InputError(
                f"{late} the last date, {np.datetime64(int(anchor[index]), 'D')}; take it out of "
                "the book, or give the book a column `date`"
            )
        warn(f"{late} its own date; such a row holds nothing")
    return found


def hypothetical_note(rows: OptionRows | None) -> str:
    """Return the sentence that says up to when a book's history is hypothetical, or ""."""
    if rows is None or not rows.is_undated.any():
        return ""
    return (
        f"The history up to {np.datetime64(int(rows.anchor[rows.is_undated].max()), 'D')} is "
        "hypothetical: on each day, an undated option has the moneyness, the time to expiry and "
        "the ratio of volatility to its series that it had on that date."
    )


def with_first_quotes(holdings: Holdings, prices: xr.DataArray) -> Holdings:
    """Give undated options their `FIRST_QUOTES`, from a run's `prices` up to its last date."""
    has_them = FIRST_QUOTES[0] in holdings.table  # as the book of another archive does
    if has_them or holdings.dates is not None or not holdings.is_revalued.any():
        return holdings
    quoted, names = prices.to_numpy(), prices.get_index("asset")
    last = quoted.shape[1] - 1 - (quoted > 0)[:, ::-1].argmax(axis=1)
    levels = np.append(np.fmax(quoted[np.arange(len(quoted)), last], 0), 0.0)
    days = np.append(day_numbers(prices["time"].to_numpy())[last], 0.0)
    own, of_volatility = (
        np.where(holdings.is_revalued, names.get_indexer(pd.Index(holdings.text(name))), -1)
        for name in ("asset", VOLATILITY_SERIES)
    )
    columns = zip(FIRST_QUOTES, (levels[own], days[own], levels[of_volatility]), strict=True)
    return replace(holdings, table=holdings.table.assign(**dict(columns)))


def is_old_price(ages: Floats | Ints, eves: Ints) -> Bools:
    """Return whether prices of these ages in days have missed three weekdays by these eves."""
    earliest = np.busday_offset(np.asarray(eves, "M8[D]"), 1 - _OLD_AFTER_WEEKDAYS, "backward")
    return np.asarray(ages > eves - earliest.astype(np.int64))


def _unless_old(last: Ints, eve: Ints) -> Ints:
    """Return the calendar days of some last prices, or the `eve` where they are old by then."""
    return np.where(is_old_price(eve - last, eve), eve, last)


class OptionMarket:
    """The prices and the clocks of a book's series, as its options need them.

    A *date* is an index on the time axis, and stands for the close before it.
    """

    def __init__(self, series: HeldSeries, prices: Floats | None, observed: Bools, days: Ints):
        """`prices` is over (series, date and tomorrow), and `observed` over (series, date)."""
        self.series, self.days = series, days
        self.prices = np.full((len(observed), len(days) + 1), np.nan) if prices is None else prices
        before = np.busday_offset(np.datetime64(int(days[0]), "D"), -1, roll="forward")
        self.eves = np.append(before.astype(np.int64), days)
        dates = np.where(observed, np.arange(1, len(days) + 1, dtype=np.int32), np.int32(0))
        self._last = np.pad(np.maximum.accumulate(dates, axis=1), ((0, 0), (1, 0)))
        self._has_weekends = not np.is_busday(days.astype("datetime64[D]")).all()
        self._observed, self._weeks = observed, dict[int, Bools]()

    def clock(self, series: Ints, dates: Ints | int) -> Ints:
        """Return the calendar day of each series' last price, or the eve's if that is old.

        Time so passes for an option when its own underlying trades, whatever else the panel holds.
        """
        last, eve = self.eves[self._last[series, dates]], self.eves[dates]
        return np.where(self._last[series, dates] > 0, _unless_old(last, eve), eve)

    def has_begun(self, series: Ints, date: int) -> Bools:
        """Return whether each series has a change on this date or before."""
        return np.asarray(self._last[series, min(date + 1, len(self.days))] > 0)

    def sessions(self, series: Ints, date: int) -> Bools:
        """Return (series, 7): whether each is due to trade on each day of the coming week."""
        weekdays = (self.eves[date] + np.arange(1, 8) - _MONDAY) % 7
        if not self._has_weekends:
            return np.tile(_USUAL_WEEK[weekdays], (len(series), 1))
        distinct, index = np.unique(series, return_inverse=True)
        weeks = [self._week(one)[self._last[one, date]] for one in distinct.tolist()]
        return np.ascontiguousarray(np.reshape(weeks, (-1, 7))[index][:, weekdays], np.bool_)

    def _week(self, series: int) -> Bools:
        """Return (date, weekday): a series' trading week, as known on each date after a change."""
        if series not in self._weeks:
            weeks = np.tile(_USUAL_WEEK, (len(self.eves), 1))
            dates = np.flatnonzero(self._observed[series])
            weekdays = (self.days[dates, None] + np.arange(1, 8) - _MONDAY) % 7
            weeks[dates[:, None] + 1, weekdays] = weeks_ahead(self.days[dates])
            self._weeks[series] = weeks
        return self._weeks[series]

    def levels(self, series: Ints, dates: Ints | int) -> Floats:
        """Return the levels of volatility series, or NaN before they begin. −1 has 1."""
        levels = np.where(series < 0, 1.0, self.prices[series, dates])
        return np.where(levels > 0, levels, np.nan)


class HeldOptions:
    """The distinct contracts of some rows, which are held over the same dates.

    They are in the order of their terms, so that a portfolio's sums depend on no other's.
    """

    def __init__(self, rows: OptionRows, market: OptionMarket) -> None:
        keys = np.column_stack(rows[1:]).astype(np.float64)
        order = np.lexsort(keys.T[::-1])
        is_new = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
        self._contracts = pd.Series(np.cumsum(is_new) - 1, rows.row[order])
        self._rows = rows = rows.where(order[is_new])
        self._market, (own, of_volatility, _) = market, rows.series.T

        self._anchor = market.days.searchsorted(rows.anchor, "right")
        # A series that begins later counts from its first level, and until then not at all.
        series, index = np.unique(of_volatility, return_inverse=True)
        begins = np.isfinite(market.prices[series]).argmax(axis=1)[index]
        self._anchor_level = market.levels(of_volatility, np.maximum(self._anchor, begins))
        self._at_anchor = Terms(
            rows.side,
            market.prices[own, self._anchor],
            rows.strike / rows.per_quote,
            rows.expiry - market.clock(own, self._anchor),
            rows.rate,
            rows.dividend_yield,
            rows.is_american,
        )
        self._volatility = self._volatilities(self._at_anchor)

        has_first, then = rows.first_spot > 0, self._at_anchor
        first_day = _unless_old(rows.first_day.astype(np.int64), rows.anchor)
        self._first = then._replace(
            spot=np.where(has_first, rows.first_spot, then.spot),
            days_left=np.where(has_first, rows.expiry - first_day, then.days_left),
        )
        self._first_level = np.where(rows.first_level > 0, rows.first_level, self._anchor_level)
        self._first_volatility = self._volatility
        if has_first.any():
            self._first_volatility = self._volatilities(self._first)
        self._latest: tuple[int, Contracts] | None = None

    def _volatilities(self, terms: Terms) -> Floats:
        """Return each row's own volatility or that of its price, and refuse one that has none."""
        rows, market = self._rows, self._market
        is_wanted = rows.is_full & (rows.volatility == 0) & (rows.expiry > rows.anchor)
        is_wanted &= np.isfinite(terms.spot)
        prices = np.where(is_wanted, rows.price / rows.per_quote, np.nan)
        is_too_early = rows.anchor < market.eves[0] - _DAYS_BEFORE_THE_DATA
        found = implied_volatilities(terms, np.where(is_too_early, np.nan, prices), rows.delta)
        refused = np.flatnonzero(is_wanted & np.isnan(found))
        if len(refused):
            index = int(refused[rows.row[refused].argmin()])
            spot = terms.spot[index] * rows.per_quote[index]
            why = (
                f"allows no volatility, with the underlying at {spot:,.6g}: it must be above the "
                "intrinsic value, and below the underlying's price for a call or the strike for a "
                "put. Give the price for one unit of the underlying"
            )
            if is_too_early[index]:
                why = "is older than the underlying's prices. Give those"
            name = rows.describe(index, market.series.assets)
            also = f". So it is with {len(refused) - 1:,} more" if len(refused) > 1 else ""
            raise InputError(
                f"the price {rows.price[index]:,.6g} of {name} {why}, or the row's "
                f"implied_volatility{also}"
            )
        return np.where(rows.volatility > 0, rows.volatility, found)

    def contract_of(self, rows: Ints) -> Ints:
        """Return the index of the contract of each of the book's `rows`."""
        return self._contracts.reindex(rows).to_numpy(np.int64)

    def on(self, date: int) -> Contracts:
        """Return the contracts as they stand at the close before a date."""
        if self._latest is None or self._latest[0] != date:
            self._latest = date, self._valued(date)
        return self._latest[1]

    def _valued(self, date: int) -> Contracts:
        rows, market, then = self._rows, self._market, self._first
        own, of_volatility, _ = rows.series.T
        absolute, day = market.series.absolute[own], market.clock(own, date)
        spot, is_hypothetical = market.prices[own, date], rows.is_undated & (date < self._anchor)
        days_left = np.where(is_hypothetical, then.days_left, rows.expiry - day)
        with np.errstate(divide="ignore", invalid="ignore"):
            strike = then.strike * np.where(is_hypothetical, spot / then.spot, 1.0)
        # A delta and a gamma need no level of an absolute series.
        spot = np.where(absolute & ~rows.is_full & np.isnan(spot), 0.0, spot)
        terms = then._replace(spot=spot, strike=strike, days_left=days_left)

        damped, level = damping(days_left), market.levels(of_volatility, date)
        since = np.where(is_hypothetical, self._first_level, self._anchor_level)
        growth = np.nan_to_num(level / since, nan=1.0)
        volatility = np.where(
            is_hypothetical,
            self._first_volatility * growth,
            self._volatility * (1 + damped * (growth - 1)),
        )
        per_move = np.where(market.series.absolute[of_volatility], 1 / level, 1.0)
        value, delta, gamma, vega = value_and_greeks(terms, volatility)

        # Before its underlying is listed, no other series may give a hypothetical option a day.
        series = rows.series.copy()
        series[is_hypothetical & ~market.has_begun(own, date), 1:] = -1
        return Contracts(
            series=series,
            terms=terms,
            is_full=rows.is_full,
            is_hypothetical=is_hypothetical,
            absolute=absolute,
            volatility=volatility,
            anchor_volatility=self._volatility,
            response=np.nan_to_num(volatility * damped * per_move),
            day=day,
            sessions=market.sessions(own, date),
            eve=int(market.eves[date]),
            value=np.where(rows.is_full, value, 0.0),
            delta=np.where(rows.is_full, delta, rows.delta),
            gamma=np.where(rows.is_full, gamma, rows.gamma * rows.per_quote),
            vega=np.where(rows.is_full, vega, 0.0),
        )
