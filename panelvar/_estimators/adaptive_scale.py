"""The scale of the `adaptive` model: a forecast of |r| that needs no optimiser.

docs/evidence/adaptive.md gives the equations.
"""

from typing import NamedTuple

import numpy as np

from panelvar._jit import kernel, step
from panelvar._panel.calendars import next_sessions, sessions_after
from panelvar._types import Bools, Floats, Ints

FIRST_MOVES = 20  # averaged plainly, before there is a scale
NORMAL_SIGMA = float(np.sqrt(np.pi / 2))  # σ over the mean of |r|, for a normal law

_QUARTER, _QUARTERS = 91, 8
_ECHO_DAYS = np.array([0, -1, 1, -7, 7])
_ECHO_WEIGHTS = np.array([1, 0.15, 0.15, 0.15, 0.15]) / _QUARTERS
_ECHO_REACH = _QUARTER * _QUARTERS + 7
_USUAL_JUMP_RATE, _JUMP_RATE_DAYS = 0.03, 500
_ODDS_POWER = 2.0


class Settings(NamedTuple):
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


class State(NamedTuple):
    """What is known at a close."""

    moves: float
    fast: float
    slow: float
    falls: float  # the fast average of −r
    covariation: float  # the two sums of the regression that learns the leverage
    variation: float


class Scales(NamedTuple):
    """Each has a value for every day and for tomorrow, from the days before it."""

    scale: Floats
    ordinary: Floats
    """Without the calendar's part."""
    jump_probability: Floats
    after_jump: Bools


class Filtered(NamedTuple):
    scales: Scales
    state: State
    market_factor: float
    """NaN without a market."""
    echoes: Floats
    """Of past jumps, for each calendar day after the last return."""


class Memory(NamedTuple):
    """All that the filter carries from one day to the next. It changes both arrays in place."""

    numbers: Floats
    """Those of `State`, and then the others that `_filter` unpacks."""
    echoes: Floats


def first_memory() -> Memory:
    numbers = [0.0] * len(State._fields) + [1.0, np.nan, _USUAL_JUMP_RATE, 1.0, 1.0]
    return Memory(np.array(numbers), np.zeros(_ECHO_REACH))


def filter_returns(
    returns: Floats,
    days: Ints,
    market: Floats | None,
    settings: Settings,
    memory: Memory,
    span: slice,
    skimmed: int = 0,
) -> Filtered:
    """Take `memory` on through a `span` of the days. The first of them gets no scale.

    Nor do so many `skimmed` days after it, and the jump probabilities are then of no use.
    """
    first, stop, _ = span.indices(len(returns))
    size = stop - first + 1
    scale, ordinary, probability = np.full((3, size), np.nan)
    scales = Scales(scale, ordinary, probability, np.zeros(size, np.bool_))
    origin = days[max(first - 1, 0)]
    elapsed, due = days[span] - origin, next_sessions(days[:stop], first) - origin
    echoes = np.zeros(elapsed[-1] + _ECHO_REACH + 1)
    echoes[1 : _ECHO_REACH + 1] = memory.echoes
    moves, activity = (
        np.array(returns[span]),
        np.empty(0) if market is None else np.array(market[span]),
    )
    state, factor = _filter(
        moves, elapsed, due, activity, settings, memory.numbers, echoes, skimmed, scales
    )
    memory.echoes[:] = echoes[-_ECHO_REACH:]
    return Filtered(scales, state, factor, echoes[-_ECHO_REACH:])


def slow_averages(returns: Floats, settings: Settings, state: Floats) -> Floats:
    """The slow average on the eve of each return. `state` holds a `State`, and is taken on."""
    slow = np.full(len(returns), np.nan)
    _slow_averages(np.array(returns), settings, state, slow)
    return slow


def simulate_losses(filtered: Filtered, days: Ints, settings: Settings, shocks: Floats) -> Floats:
    """The losses that shocks lead to as the scale responds. The market's state is held."""
    ahead = sessions_after(days, shocks.shape[1]) - days[-1] - 1
    echoes = np.append(filtered.echoes, 0)[np.minimum(ahead, len(filtered.echoes))]
    losses = np.array(shocks, order="C")
    _simulate(filtered.state, filtered.market_factor, echoes, settings, losses)
    return losses


@kernel
def _filter(
    returns: Floats,
    elapsed: Ints,
    due: Ints,
    market: Floats,
    settings: Settings,
    numbers: Floats,
    echoes: Floats,
    skimmed: int,
    scales: Scales,
) -> tuple[State, float]:
    """`elapsed` and `due` are each day and its next session, as places among the `echoes`."""
    state, factor, ordinary = _state_in(numbers), np.nan, np.nan
    activity, own, jump_rate, exposure, odds = numbers[len(state) :]
    for day, move in enumerate(returns):
        if move != 0 and own > 0:
            excess = min(abs(move) / own, settings.break_size) - settings.jump_size
            if excess > 0:
                scales.after_jump[day + 1] = True
                _add_echoes(echoes, elapsed[day], excess)
        if own > 0:
            jump_rate += (scales.after_jump[day + 1] - jump_rate) / _JUMP_RATE_DAYS
            exposure += (odds - exposure) / _JUMP_RATE_DAYS
        state = _after(state, move, own, settings)
        if len(market):
            known = market[day] if 0 < market[day] < np.inf else 1.0
            activity += (1 - settings.market_decay) * (known - activity)
            factor = np.nan if day < skimmed else activity**settings.market_power
        if state.moves >= FIRST_MOVES:
            own, ordinary = _own_and_ordinary(state, factor, settings)
        if state.moves >= FIRST_MOVES and day >= skimmed:
            echo = echoes[due[day]]
            scale = ordinary * (1 + settings.calendar * echo)
            odds = (scale / own) ** _ODDS_POWER
            expected = jump_rate / exposure * odds
            scales.scale[day + 1], scales.ordinary[day + 1] = scale, ordinary
            scales.jump_probability[day + 1] = expected / (1 - jump_rate + expected)
    _put(numbers, state)
    _put(numbers[len(state) :], (activity, own, jump_rate, exposure, odds))
    return state, factor


@kernel
def _slow_averages(returns: Floats, settings: Settings, numbers: Floats, slow: Floats) -> None:
    state = _state_in(numbers)
    for day, move in enumerate(returns):
        own = np.nan
        if state.moves >= FIRST_MOVES:
            own, slow[day] = _own_and_ordinary(state, np.nan, settings)[0], state.slow
        state = _after(state, move, own, settings)
    _put(numbers, state)


@step
def _put(numbers: Floats, values: tuple[float, ...]) -> None:
    for place in range(len(values)):
        numbers[place] = values[place]


@kernel
def _simulate(
    start: State, factor: float, echoes: Floats, settings: Settings, losses: Floats
) -> None:
    """Turns the shocks in `losses` into losses."""
    for path in range(len(losses)):
        state = start
        for day in range(len(echoes)):
            own, ordinary = _own_and_ordinary(state, factor, settings)
            losses[path, day] *= ordinary * (1 + settings.calendar * echoes[day])
            state = _after(state, -losses[path, day], own, settings)


@step
def _state_in(numbers: Floats) -> State:
    return State(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5])


@step
def _own_and_ordinary(state: State, factor: float, settings: Settings) -> tuple[float, float]:
    """The scale from the asset alone, and with the market's factor if there is one."""
    learned = state.covariation - settings.leverage * state.variation
    leverage = settings.leverage + learned / (settings.leverage_inertia + state.variation)
    steady, spell = state.slow + leverage * state.falls, state.fast - state.slow
    own = max(steady + settings.fast_weight * spell, state.slow / 2)
    if factor != factor:
        return own, own
    # The market tells of a spell sooner than one asset can, so the asset's own counts less.
    return own, factor * max(steady + settings.market_fast_weight * spell, state.slow / 2)


@step
def _after(state: State, move: float, own: float, settings: Settings) -> State:
    """The state after one more day. `own` was its scale, or NaN."""
    if move == 0:  # a halt, a holiday or a stale quote says nothing of the volatility
        return state
    size = capped = fast_input = abs(move)
    covariation, variation = state.covariation, state.variation
    if own > 0:
        capped = min(size, settings.cap * own)
        fast_input = max(capped, size - settings.break_size * own)
        per_level = 1 / (state.slow + settings.fast_weight * (state.fast - state.slow))
        covariation += state.falls * per_level * (capped * per_level - 1)
        variation += (state.falls * per_level) ** 2
    moves = state.moves + 1
    fast_gain = max(1 - settings.fast_decay, 1 / moves)
    return State(
        moves,
        state.fast + fast_gain * (fast_input - state.fast),
        state.slow + max(1 - settings.slow_decay, 1 / moves) * (capped - state.slow),
        state.falls + fast_gain * (-np.copysign(capped, move) - state.falls),
        covariation,
        variation,
    )


@step
def _add_echoes(echoes: Floats, day: int, excess: float) -> None:
    for quarter in range(1, _QUARTERS + 1):
        for near in range(len(_ECHO_DAYS)):
            echoes[day + quarter * _QUARTER + _ECHO_DAYS[near]] += _ECHO_WEIGHTS[near] * excess
