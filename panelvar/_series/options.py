"""Option contracts as they stand on one date, and what they gain when their series move.

A contract is *revalued in full* by Black and Scholes's formula. One that has only a delta and a
gamma follows its parabola until the delta reaches the end of its range, and a straight line beyond.
"""

import math
from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, step
from panelvar._series.black_scholes import black, greeks
from panelvar._types import Bools, Floats, Ints

DAYS_A_YEAR = 365.0
_UNDAMPED_DAYS = DAYS_A_YEAR / 4
_VOLATILITIES_SOUGHT = (1e-6, 100.0)
_BISECTIONS = 56
_ROUNDING = 1e-9
_STALE_WITHIN = 0.05  # of the spot
# An option's size must not vanish with its delta. This is about what gamma adds at the money.
_SHARE_OF_NOTIONAL = 0.05
_DRIVERS_MOVES = np.array([5.0, 1.0])  # a volatility's and a currency's, over a stock's


class Terms(NamedTuple):
    """What the formula needs of each contract. Prices are in the unit of its underlying's quotes.

    Attributes:
        side: 1 for a call, −1 for a put, and 0 for a delta and a gamma that may be of either.
        spot: The underlying's price.
        days_left: Calendar days from that price to the expiry; infinite if it has only a delta.
        rate: Compounded continuously, as is `dividend_yield`.
    """

    side: Floats
    spot: Floats
    strike: Floats
    days_left: Floats
    rate: Floats
    dividend_yield: Floats
    is_american: Bools


class Contracts(NamedTuple):
    """The distinct options of a book on one date, each for one unit of its underlying.

    Attributes:
        series: (contract, 3): the indices of the underlying, of the volatility series and of the
            foreign currency. The last two are its *drivers*, and may be −1.
        is_full: Whether it is revalued in full.
        is_hypothetical: Whether it stands in for a contract of a later date.
        absolute: Whether the underlying's moves are differences.
        anchor_volatility: What `volatility` was on the date of the contract's row.
        response: The rise in `volatility` for a move of 1 in the volatility series.
        day: The calendar day of its spot.
        sessions: (contract, 7): whether its underlying is due to trade on each day after the eve.
        eve: The calendar day of the date before.
        vega: For a rise of 1 in `volatility`.
    """

    series: Ints
    terms: Terms
    is_full: Bools
    is_hypothetical: Bools
    absolute: Bools
    volatility: Floats
    anchor_volatility: Floats
    response: Floats
    day: Ints
    sessions: Bools
    eve: int
    value: Floats
    delta: Floats
    gamma: Floats
    vega: Floats

    @property
    def per_move(self) -> Floats:
        """The change in the underlying's price for a move of 1."""
        return np.where(self.absolute, 1.0, self.terms.spot)


class Legs(NamedTuple):
    """What is held of some contracts: a *leg* for each owner and contract.

    Attributes:
        owner: The index of an entry, or of a portfolio.
        units: Of the underlying, times what a unit of its price is worth in the base currency.
    """

    owner: Ints
    contract: Ints
    units: Floats

    def where(self, kept: Bools | Ints) -> "Legs":
        return Legs(self.owner[kept], self.contract[kept], self.units[kept])


class Options(NamedTuple):
    """The options in some entries, each of which is one portfolio's exposure to one series.

    An option's P&L is in the entry of its underlying. Its drivers have entries too, with no legs,
    so that they are covered, proxied and marked as any held series is.

    Attributes:
        contract: That of each leg, as is `units`. The arrays that follow are over the entries.
        first: Where the entry's legs begin, and `stop` where they end.
        delta: The slope of their P&L in the move of the entry's series.
        driven: The slope in that move of the options whose driver the series is.
        gross: What all those options add to the entry's size, beyond their net delta.
    """

    contracts: Contracts
    contract: Ints
    units: Floats
    first: Ints
    stop: Ints
    delta: Floats
    driven: Floats
    gross: Floats

    @classmethod
    def of(cls, contracts: Contracts, legs: Legs, entries: Ints, count: int) -> "Options":
        """Gather legs that are sorted by `entries` (leg, 3): those of their series, or −1."""
        own, units, index = entries[:, 0], legs.units, legs.contract
        notional = units * contracts.per_move[index]
        drives = entries[:, 1:] >= 0
        of_drivers = np.column_stack([contracts.vega * contracts.response, contracts.value])
        of_drivers = units[:, None] * of_drivers[index]

        def added_up(where: Ints, values: Floats) -> Floats:
            return np.bincount(where, values, count).astype(np.float64)

        delta = added_up(own, notional * contracts.delta[index])
        driven = added_up(entries[:, 1:][drives], of_drivers[drives])
        gross = added_up(own, _SHARE_OF_NOTIONAL * np.abs(notional))
        gross += added_up(entries[:, 1:][drives], np.abs(of_drivers * _DRIVERS_MOVES)[drives])
        bounds = own.searchsorted(np.arange(count + 1))
        return cls(contracts, index, units, bounds[:-1], bounds[1:], delta, driven, gross)

    def where(self, kept: Bools | Ints | slice) -> "Options":
        """Return those of some entries."""
        return Options(*self[:3], *(values[kept] for values in self[3:]))  # type: ignore[arg-type]

    def legs(self) -> Legs:
        """Return the legs of all the entries, in their order, with the entries as the owners."""
        counts = self.stop - self.first
        owner = np.repeat(np.arange(len(counts)), counts)
        legs = np.arange(len(owner)) + (self.stop - np.cumsum(counts))[owner]
        return Legs(owner, self.contract[legs], self.units[legs])


def damping(days_left: Floats) -> Floats:
    """Return the share of its series' move that a volatility makes."""
    return np.sqrt(_UNDAMPED_DAYS / np.maximum(days_left, _UNDAMPED_DAYS))


@step
def _forward(terms: Terms, index: int, days_left: float) -> tuple[float, float, float, float]:
    """Return what is the same at every spot: the factor for dividends, the discounted strike, the
    log of their ratio, and the root of the years left."""
    years = max(days_left, 0.0) / DAYS_A_YEAR
    kept = math.exp(-terms.dividend_yield[index] * years)
    strike = terms.strike[index] * math.exp(-terms.rate[index] * years)
    return kept, strike, math.log(kept / strike), math.sqrt(years)


@step
def _log(spot: float) -> float:
    return math.log(spot) if spot > 0 else -math.inf


@step
def _exercised(terms: Terms, index: int) -> float:
    """Return what exercise would pay now, or 0 if the option allows none."""
    paid = terms.side[index] * (terms.spot[index] - terms.strike[index])
    return paid if terms.is_american[index] else 0.0


@kernel
def value_and_greeks(terms: Terms, volatility: Floats) -> Floats:
    """Return (4, contract): the value, delta, gamma and vega, or NaN where a term is lacking."""
    found = np.full((4, len(volatility)), np.nan)
    for index, spot in enumerate(terms.spot):
        if not (math.isfinite(spot + volatility[index]) and terms.strike[index] > 0):
            continue
        side = terms.side[index]
        kept, strike, shift, root = _forward(terms, index, terms.days_left[index])
        log_ratio, deviation = _log(spot) + shift, volatility[index] * root
        value = black(side, spot * kept, strike, log_ratio, deviation)
        delta, density = greeks(side, log_ratio, deviation)
        gamma = kept * density / (spot * deviation) if density > 0 else 0.0
        found[:, index] = value, kept * delta, gamma, spot * kept * density * root
        if _exercised(terms, index) > value:
            found[:, index] = _exercised(terms, index), side, 0.0, 0.0
    return found


@kernel
def implied_volatilities(terms: Terms, prices: Floats, deltas: Floats) -> Floats:
    """Return the volatility at which each contract is worth its price, or NaN if there is none.

    A stale price of an option in the money is often a little too low for any. If the contract has
    one of the `deltas`, which are 0 where none is known, the volatility is the least that gives it.
    """
    found = np.full(len(prices), np.nan)
    for index, price in enumerate(prices):
        kept, strike, shift, root = _forward(terms, index, terms.days_left[index])
        side, spot, delta = terms.side[index], terms.spot[index], abs(deltas[index])
        log_ratio, (low, high) = _log(spot) + shift, _VOLATILITIES_SOUGHT
        least = max(black(side, spot * kept, strike, log_ratio, 0.0), _exercised(terms, index))
        most = black(side, spot * kept, strike, log_ratio, high * root)
        by_delta = not price > least * (1 - _ROUNDING)
        if by_delta:
            if not (price > least - _STALE_WITHIN * spot and delta > 0.5 and least > 0):
                continue
            high = math.sqrt(2 * abs(log_ratio)) / root  # a call's delta is least there
            if kept * abs(greeks(side, log_ratio, high * root)[0]) > delta:
                continue
        elif not price < most:
            continue
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            if by_delta:
                is_low = kept * abs(greeks(side, log_ratio, middle * root)[0]) > delta
            else:
                is_low = black(side, spot * kept, strike, log_ratio, middle * root) < price
            low, high = (middle, high) if is_low else (low, middle)
        found[index] = high
    return found


@kernel
def time_passing(contracts: Contracts, legs: Legs, sessions: int) -> tuple[Floats, Floats]:
    """Return for each leg the calendar days until the last of so many sessions, and its *reach*.

    That is the share of the sessions' move that it bears. It is 1, but for a contract that expires
    sooner: the root of the share of the sessions that it lives to see.
    """
    elapsed, reach = np.zeros(len(legs.contract)), np.ones(len(legs.contract))
    for leg, index in enumerate(legs.contract):
        day = counted = alive = 0
        while counted < sessions:
            if contracts.sessions[index, day % 7]:
                elapsed[leg] = contracts.eve + day + 1 - contracts.day[index]
                alive += elapsed[leg] <= contracts.terms.days_left[index]
                counted += 1
            day += 1
        if alive < sessions:
            reach[leg] = math.sqrt(alive / sessions)
    return elapsed, reach


@kernel
def add_gains(
    contracts: Contracts,
    legs: Legs,
    elapsed: Floats,
    reach: Floats,
    rows: Ints,
    moves: Floats,
    gains: Floats,
) -> None:
    """Add what each leg gains to its owner's row of `gains` (owner, scenario).

    Every P&L of an option comes from here: of a past day, a scenario, a path, a stress or a trade.
    `rows` (leg, 3) says where each of a leg's series is in `moves` (row, scenario). A leg that is
    like the one before is not priced again, so sort them by contract.
    """
    count, terms = moves.shape[1], contracts.terms
    changes, logs, of_one = np.empty(count), np.empty(count), np.empty(count)
    for leg, index in enumerate(legs.contract):
        own, of_volatility, of_currency = rows[leg, 0], rows[leg, 1], rows[leg, 2]
        is_new_move = leg == 0 or own != rows[leg - 1, 0] or reach[leg] != reach[leg - 1]
        if is_new_move:
            spot = terms.spot[index]
            per_move = reach[leg] * (1.0 if contracts.absolute[index] else spot)
            for scenario in range(count):
                changes[scenario] = per_move * moves[own, scenario]
                logs[scenario] = _log(spot + changes[scenario])
        if is_new_move or index != legs.contract[leg - 1]:
            if contracts.is_full[index]:
                days_left = terms.days_left[index] - elapsed[leg]
                _values(contracts, index, days_left, changes, logs, moves[of_volatility], of_one)
                _less_todays(contracts.value[index], reach[leg], moves[of_currency], of_one)
            else:
                _by_delta_and_gamma(contracts, index, changes, of_one)
        total, units = gains[legs.owner[leg]], legs.units[leg]
        for scenario in range(count):
            total[scenario] += units * of_one[scenario]


@step
def _values(
    contracts: Contracts,
    index: int,
    days_left: float,
    changes: Floats,
    logs: Floats,
    of_volatility: Floats,
    values: Floats,
) -> None:
    """Write a contract's value at each of the spot's `changes`. `logs` are of the new spots."""
    terms = contracts.terms
    kept, strike, shift, root = _forward(terms, index, days_left)
    side, spot, paid = terms.side[index], terms.spot[index], terms.strike[index]
    deviation, response = contracts.volatility[index] * root, contracts.response[index] * root
    early_side = side if terms.is_american[index] else 0.0
    for scenario in range(len(values)):
        moved, widened = spot + changes[scenario], deviation + response * of_volatility[scenario]
        value = black(side, moved * kept, strike, logs[scenario] + shift, widened)
        values[scenario] = max(value, early_side * (moved - paid))


@step
def _less_todays(today: float, reach: float, of_currency: Floats, values: Floats) -> None:
    """Turn values into gains at today's exchange rate. The whole value bears the rate's move."""
    for scenario in range(len(values)):
        values[scenario] = values[scenario] * (1 + reach * of_currency[scenario]) - today


@step
def delta_range(contracts: Contracts, index: int) -> tuple[float, float]:
    """Return the least and the greatest delta that a contract can have."""
    side, delta = contracts.terms.side[index], contracts.delta[index]
    low, high = 0.0 if side > 0 else -1.0, 0.0 if side < 0 else 1.0
    return (low, high) if contracts.is_full[index] else (min(low, delta), max(high, delta))


@step
def _by_delta_and_gamma(contracts: Contracts, index: int, changes: Floats, gains: Floats) -> None:
    delta, gamma = contracts.delta[index], contracts.gamma[index]
    low, high = delta_range(contracts, index)
    first, last = (low - delta) / gamma, (high - delta) / gamma
    for scenario, change in enumerate(changes):
        curved = min(max(change, first), last)
        gains[scenario] = delta * change + gamma * curved * (change - 0.5 * curved)
