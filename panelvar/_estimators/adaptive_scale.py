"""The scale of the `adaptive` model: a forecast of |r| that needs no optimiser.

docs/evidence/adaptive.md gives the equations.
"""

from typing import NamedTuple

import numpy as np

from panelvar._estimators.reversion import (
    FITTED,
    Levels,
    expected_scale,
    first_levels,
    kept_near,
    next_levels,
)
from panelvar._jit import kernel, step
from panelvar._panel.calendars import next_sessions, sessions_after, weeks_ahead
from panelvar._types import Bools, Floats, Ints

FIRST_MOVES = 20  # averaged plainly, before there is a scale
NORMAL_SIGMA = float(np.sqrt(np.pi / 2))  # σ over the mean of |r|, for a normal law

_QUARTER, _QUARTERS = 91, 8
_ECHO_DAYS = np.array([0, -1, 1, -7, 7])
_ECHO_WEIGHTS = np.array([1, 0.15, 0.15, 0.15, 0.15]) / _QUARTERS
_ECHO_REACH = _QUARTER * _QUARTERS + 7
_USUAL_JUMP_RATE, _JUMP_RATE_DAYS = 0.03, 500
_ODDS_POWER = 2.0
_LONG_GAIN = 0.001  # that of `pooled`


class AdaptiveParameters(NamedTuple):
    """The parameters of the model `Adaptive`, which describes them, as a kernel takes them."""

    fast_decay: float
    slow_decay: float
    fast_weight: float
    leverage: float
    leverage_inertia: float
    cap: float
    break_size: float
    jump_size: float
    calendar: float
    market_power: float
    market_decay: float
    market_fast_weight: float


class Averages(NamedTuple):
    """The running averages and sums of an asset's moves, as known at a close."""

    moves: float
    fast: float
    slow: float
    falls: float  # the fast average of −r
    covariation: float  # the two sums of the regression that learns the leverage
    variation: float


class Scales(NamedTuple):
    """The forecasts for every day and for tomorrow, each from the days before it."""

    scale: Floats
    ordinary: Floats
    """The scale without the calendar's part."""
    jump_probability: Floats
    after_jump: Bools
    horizon_factor: Floats
    """(horizon, day): the scale of that many sessions, over the first one's."""


class _Outlook(NamedTuple):
    """The horizons above one day, and the days of a span from whose close they are wanted."""

    horizons: Ints
    first: int
    weeks: Bools
    """For each of those days, the sessions that are expected in the week after it."""


class AdaptiveOutput(NamedTuple):
    """The filter's forecasts, and what a simulation needs to go on from its last day."""

    scales: Scales
    state: Averages
    market_factor: float
    """NaN without a market."""
    echoes: Floats
    """The echoes of past jumps, for each calendar day after the last return."""


class AdaptiveState(NamedTuple):
    """The state that the filter carries from day to day. It changes both arrays in place."""

    numbers: Floats
    """The fields of `Averages`, and then the others that `_filter` unpacks."""
    echoes: Floats


def first_state() -> AdaptiveState:
    numbers = [0.0] * len(Averages._fields) + [1.0, np.nan, _USUAL_JUMP_RATE, 1.0, 1.0, 0.0]
    return AdaptiveState(np.array(numbers), np.zeros(_ECHO_REACH))


def filter_returns(
    returns: Floats,
    days: Ints,
    market: Floats | None,
    parameters: AdaptiveParameters,
    state: AdaptiveState,
    span: slice,
    unscaled: int = 0,
    horizons: tuple[int, ...] = (),
    start: int = 0,
) -> AdaptiveOutput:
    """Run the filter over a `span` of the days, going on from `state`.

    The scales run from the span's first day to the day after it. The first is missing, and so are
    the next `unscaled`, which saves time but makes the jump probabilities meaningless. A day on
    which `market` is −inf is filtered as if there were none. The factors of the `horizons` begin
    with the day `start`.
    """
    first, stop, _ = span.indices(len(returns))
    size = stop - first + 1
    scale, ordinary, probability = np.full((3, size), np.nan)
    factors = np.full((len(horizons), size), np.nan)
    scales = Scales(scale, ordinary, probability, np.zeros(size, np.bool_), factors)
    first_eve = max(start - 1, first)
    weeks = weeks_ahead(days[:stop], first_eve) if horizons else np.empty((0, 7), np.bool_)
    outlook = _Outlook(np.array(horizons, np.int64), first_eve - first, weeks)
    origin = days[max(first - 1, 0)]
    elapsed, due = days[span] - origin, next_sessions(days[:stop], first) - origin
    echoes = np.zeros(elapsed[-1] + _ECHO_REACH + 1)
    echoes[1 : _ECHO_REACH + 1] = state.echoes
    moves, activity = (
        np.array(returns[span]),
        np.empty(0) if market is None else np.array(market[span]),
    )
    averages, factor = _filter(
        moves, elapsed, due, activity, parameters, state.numbers, echoes, unscaled, outlook, scales
    )
    state.echoes[:] = echoes[-_ECHO_REACH:]
    return AdaptiveOutput(scales, averages, factor, echoes[-_ECHO_REACH:])


def slow_averages(returns: Floats, parameters: AdaptiveParameters, state: Floats) -> Floats:
    """The slow average on the eve of each return. `state` holds `Averages`, and is updated."""
    slow = np.full(len(returns), np.nan)
    _slow_averages(np.array(returns), parameters, state, slow)
    return slow


def simulate_losses(
    filtered: AdaptiveOutput, days: Ints, parameters: AdaptiveParameters, shocks: Floats
) -> Floats:
    """Turn shocks over (path, day) into losses, as the scale responds. The market is held."""
    ahead = sessions_after(days, shocks.shape[1]) - days[-1] - 1
    echoes = np.append(filtered.echoes, 0)[np.minimum(ahead, len(filtered.echoes))]
    losses = np.array(shocks, order="C")
    _simulate(filtered.state, filtered.market_factor, echoes, parameters, losses)
    return losses


@kernel
def _filter(
    returns: Floats,
    elapsed: Ints,
    due: Ints,
    market: Floats,
    parameters: AdaptiveParameters,
    numbers: Floats,
    echoes: Floats,
    unscaled: int,
    outlook: _Outlook,
    scales: Scales,
) -> tuple[Averages, float]:
    """The kernel of `filter_returns`. Returns the last averages and the market's factor.

    `elapsed` and `due` are the indices in `echoes` of each day and of its next session.
    """
    averages, factor, ordinary = _state_in(numbers), np.nan, np.nan
    activity, own, jump_rate, exposure, odds, long = numbers[len(averages) :]
    for day, move in enumerate(returns):
        if move != 0 and own > 0:
            excess = min(abs(move) / own, parameters.break_size) - parameters.jump_size
            if excess > 0:
                scales.after_jump[day + 1] = True
                _add_echoes(echoes, elapsed[day], excess)
        if own > 0:
            jump_rate += (scales.after_jump[day + 1] - jump_rate) / _JUMP_RATE_DAYS
            exposure += (odds - exposure) / _JUMP_RATE_DAYS
        averages = _after(averages, move, own, parameters)
        if move != 0:
            long += max(_LONG_GAIN, 1 / averages.moves) * (averages.slow - long)
        factor = np.nan
        if len(market) and market[day] != -np.inf:
            known = market[day] if 0 < market[day] < np.inf else 1.0
            activity += (1 - parameters.market_decay) * (known - activity)
            factor = np.nan if day < unscaled else activity**parameters.market_power
        if averages.moves >= FIRST_MOVES:
            own, ordinary = _own_and_ordinary(averages, factor, parameters)
        if averages.moves >= FIRST_MOVES and day >= unscaled:
            echo = echoes[due[day]]
            scale = ordinary * (1 + parameters.calendar * echo)
            odds = (scale / own) ** _ODDS_POWER
            expected = jump_rate / exposure * odds
            scales.scale[day + 1], scales.ordinary[day + 1] = scale, ordinary
            scales.jump_probability[day + 1] = expected / (1 - jump_rate + expected)
            if len(outlook.horizons) and day >= outlook.first:
                slow = averages.slow
                if factor == factor:  # what fades slowly is then the market's factor
                    levels = first_levels(ordinary, slow * factor, slow)
                else:
                    levels = first_levels(ordinary, slow, kept_near(long, slow))
                ahead = echoes[elapsed[day] + 1 : elapsed[day] + _ECHO_REACH + 1]
                _span_horizons(levels, ahead, parameters.calendar, outlook, day, scales)
    _put(numbers, averages)
    _put(numbers[len(averages) :], (activity, own, jump_rate, exposure, odds, long))
    return averages, factor


@step
def _span_horizons(
    levels: Levels, echoes: Floats, calendar: float, outlook: _Outlook, eve: int, scales: Scales
) -> None:
    """Add up the expected squared scales of the sessions after `eve`, and store each factor.

    `echoes` are those of the calendar days after it.
    """
    week, first_scale = outlook.weeks[eve - outlook.first], scales.scale[eve + 1]
    date = weekday = -1
    sessions, variance = 0, first_scale * first_scale
    for number in range(len(outlook.horizons)):
        while sessions < outlook.horizons[number]:
            date, weekday = date + 1, (weekday + 1 if weekday < 6 else 0)
            sessions += week[weekday]
            if week[weekday] and sessions > 1:
                levels = next_levels(levels, FITTED)
                echo = echoes[date] if date < len(echoes) else 0.0
                scale = expected_scale(levels, FITTED) * (1 + calendar * echo)
                variance += scale * scale
        scales.horizon_factor[number, eve + 1] = np.sqrt(variance) / first_scale


@kernel
def _slow_averages(
    returns: Floats, parameters: AdaptiveParameters, numbers: Floats, slow: Floats
) -> None:
    averages = _state_in(numbers)
    for day, move in enumerate(returns):
        own = np.nan
        if averages.moves >= FIRST_MOVES:
            own, slow[day] = _own_and_ordinary(averages, np.nan, parameters)[0], averages.slow
        averages = _after(averages, move, own, parameters)
    _put(numbers, averages)


@step
def _put(numbers: Floats, values: tuple[float, ...]) -> None:
    for index in range(len(values)):
        numbers[index] = values[index]


@kernel
def _simulate(
    start: Averages, factor: float, echoes: Floats, parameters: AdaptiveParameters, losses: Floats
) -> None:
    """Turn the shocks in `losses` into losses, in place."""
    for path in range(len(losses)):
        averages = start
        for day in range(len(echoes)):
            own, ordinary = _own_and_ordinary(averages, factor, parameters)
            losses[path, day] *= ordinary * (1 + parameters.calendar * echoes[day])
            averages = _after(averages, -losses[path, day], own, parameters)


@step
def _state_in(numbers: Floats) -> Averages:
    return Averages(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5])


@step
def _own_and_ordinary(
    averages: Averages, factor: float, parameters: AdaptiveParameters
) -> tuple[float, float]:
    """The scale from the asset alone, and with the market's factor if there is one."""
    learned = averages.covariation - parameters.leverage * averages.variation
    leverage = parameters.leverage + learned / (parameters.leverage_inertia + averages.variation)
    steady, spell = averages.slow + leverage * averages.falls, averages.fast - averages.slow
    own = max(steady + parameters.fast_weight * spell, averages.slow / 2)
    if factor != factor:
        return own, own
    # The market tells of a spell sooner than one asset can, so the asset's own counts less.
    return own, factor * max(steady + parameters.market_fast_weight * spell, averages.slow / 2)


@step
def _after(averages: Averages, move: float, own: float, parameters: AdaptiveParameters) -> Averages:
    """The averages after one more day, whose scale from the asset alone was `own`, or NaN."""
    if move == 0:  # a halt, a holiday or a stale quote says nothing of the volatility
        return averages
    size = capped = fast_input = abs(move)
    covariation, variation = averages.covariation, averages.variation
    if own > 0:
        capped = min(size, parameters.cap * own)
        fast_input = max(capped, size - parameters.break_size * own)
        per_level = 1 / (averages.slow + parameters.fast_weight * (averages.fast - averages.slow))
        covariation += averages.falls * per_level * (capped * per_level - 1)
        variation += (averages.falls * per_level) ** 2
    moves = averages.moves + 1
    fast_gain = max(1 - parameters.fast_decay, 1 / moves)
    return Averages(
        moves,
        averages.fast + fast_gain * (fast_input - averages.fast),
        averages.slow + max(1 - parameters.slow_decay, 1 / moves) * (capped - averages.slow),
        averages.falls + fast_gain * (-np.copysign(capped, move) - averages.falls),
        covariation,
        variation,
    )


@step
def _add_echoes(echoes: Floats, day: int, excess: float) -> None:
    """Add a jump's excess to the calendar days around its next eight quarterly anniversaries."""
    for quarter in range(1, _QUARTERS + 1):
        for near in range(len(_ECHO_DAYS)):
            echoes[day + quarter * _QUARTER + _ECHO_DAYS[near]] += _ECHO_WEIGHTS[near] * excess
