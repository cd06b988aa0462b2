"""What the payoff at expiry allows a position in options to gain or lose."""

import math

import numpy as np

from panelvar._jit import kernel, step
from panelvar._series.options import DAYS_A_YEAR, Contracts, Legs, Terms, delta_range
from panelvar._types import Floats, Ints

_ROUNDING = 1e-9


@kernel
def payoff_ranges(contracts: Contracts, legs: Legs, linear: Floats) -> Floats:
    """Return (2, owner): the least and the most that it could gain if all its legs expired.

    The legs are sorted by owner. Each owner also has `linear` times the move of their underlying.
    A delta and a gamma are the option whose value has them, if the last price is uniform.
    """
    ranges, stop = np.empty((2, len(linear))), 0
    ranges[0], ranges[1] = -np.inf, np.inf
    kinks, bends = np.empty(len(legs.owner)), np.empty(len(legs.owner))
    while stop < len(legs.owner):
        owner, first, index = legs.owner[stop], stop, legs.contract[stop]
        spot, absolute = contracts.terms.spot[index], contracts.absolute[index]
        # Below all the strikes, the gain is `level` + `slope` × the change in price.
        level, slope = 0.0, linear[owner] / (1.0 if absolute else spot)
        while stop < len(legs.owner) and legs.owner[stop] == owner:
            index, units = legs.contract[stop], legs.units[stop]
            low, high = delta_range(contracts, index)
            kink, value = contracts.terms.strike[index] - spot, contracts.value[index]
            if not contracts.is_full[index]:
                delta, gamma = contracts.delta[index], contracts.gamma[index]
                kink = ((low + high) / 2 - delta) / gamma
                value = (delta - low) ** 2 / (2 * gamma) - low * kink
            level, slope = level - units * (low * kink + value), slope + units * low
            kinks[stop], bends[stop], stop = kink, units * (high - low), stop + 1
        flat = _ROUNDING * np.abs(bends[first:stop]).sum()
        least, most = np.inf, -np.inf
        if absolute and abs(slope) > flat:
            least, most = (-np.inf, most) if slope > 0 else (least, np.inf)
        elif not absolute:
            least = most = level - slope * spot
        for leg in first + np.argsort(kinks[first:stop]):
            gain = level + slope * kinks[leg]
            least, most = min(least, gain), max(most, gain)
            level, slope = level - bends[leg] * kinks[leg], slope + bends[leg]
        # A calendar spread's value lies outside its range, which is then no bound on that side.
        days_left = contracts.terms.days_left[legs.contract[first:stop]]
        is_calendar = days_left.min() < days_left.max()
        ranges[0, owner] = -np.inf if slope < -flat or (is_calendar and least > 0) else least
        ranges[1, owner] = np.inf if slope > flat or (is_calendar and most < 0) else most
    return ranges


@kernel
def keep_within_payoffs(
    contracts: Contracts, legs: Legs, reach: Floats, rows: Ints, moves: Floats, gains: Floats
) -> None:
    """Cut the `gains` that `add_gains` gave, where they leave a spread with an impossible value.

    Two strikes whose volatilities differ may cross when the market moves, so that a bought spread
    is worth less than nothing. An owner's bounds are the sums of those of its *strips*: the legs
    of one expiry. A bound that today's value already breaks is not applied.
    """
    terms, count = contracts.terms, moves.shape[1]
    by_owner, stop = np.argsort(legs.owner, kind="mergesort"), 0
    while stop < len(by_owner):
        first, owner = stop, legs.owner[by_owner[stop]]
        while stop < len(by_owner) and legs.owner[by_owner[stop]] == owner:
            stop += 1
        own = by_owner[first:stop]
        index, units = legs.contract[own], legs.units[own]
        is_new = np.diff(terms.days_left[index]) != 0
        may_cross = ~is_new & (np.diff(contracts.volatility[index]) != 0)
        if not (may_cross.any() and contracts.is_full[index].all()):
            continue
        bounds, begin = np.zeros((2, count + 1)), 0  # the last column is today's
        for end in np.append(np.flatnonzero(is_new) + 1, len(own)):
            leg, one = own[begin], index[begin]
            per_move = reach[leg] * (1.0 if contracts.absolute[one] else terms.spot[one])
            spots = terms.spot[one] + per_move * np.append(moves[rows[leg, 0]], 0.0)
            rates = 1 + reach[leg] * np.append(moves[rows[leg, 2]], 0.0)
            _add_least(terms, index[begin:end], units[begin:end], 1.0, spots, rates, bounds[0])
            _add_least(terms, index[begin:end], units[begin:end], -1.0, spots, rates, bounds[1])
            begin = end
        today = (units * contracts.value[index]).sum()
        for sign, least in ((1.0, bounds[0]), (-1.0, bounds[1])):
            if sign * today > least[count]:
                for scenario in range(count):
                    if sign * (gains[owner, scenario] + today) < least[scenario]:
                        gains[owner, scenario] = sign * least[scenario] - today


@step
def _add_least(
    terms: Terms,
    index: Ints,
    units: Floats,
    sign: float,
    spots: Floats,
    rates: Floats,
    least: Floats,
) -> None:
    """Add the least that a strip, times `sign`, is worth at some spots and exchange rates.

    Its payoff lies above a line with the slope of its calls, and above a level one too unless that
    slope is negative. It may be paid at once or at expiry, so the lower value of the two counts.
    """
    slope = gross = 0.0
    for leg, one in enumerate(index):
        slope, gross = slope + sign * units[leg] * (terms.side[one] > 0), gross + abs(units[leg])
    level = intercept = np.inf
    for kink in range(-1, len(index)):
        spot, paid = terms.strike[index[kink]] if kink >= 0 else 0.0, 0.0
        for leg, one in enumerate(index):
            paid += sign * units[leg] * max(terms.side[one] * (spot - terms.strike[one]), 0.0)
        level, intercept = min(level, paid), min(intercept, paid - slope * spot)
    years = terms.days_left[index[0]] / DAYS_A_YEAR
    discount = math.exp(-terms.rate[index[0]] * years)
    kept = math.exp(-terms.dividend_yield[index[0]] * years)
    level = min(level, discount * level) if slope >= -_ROUNDING * gross else -np.inf
    for scenario, spot in enumerate(spots):
        line = min(intercept + slope * spot, discount * intercept + kept * slope * spot)
        least[scenario] += rates[scenario] * max(level, line) if spot >= 0 else -np.inf
