"""The filter of the `pooled` model: its features, and the scale that they make.

Each day is first observed, and the next session is then forecast from the state alone. The log of
the scale is the log of a plain base plus three sums of coefficients times features: `OWN`,
`MARKET` and `CALENDAR`. Every feature is free of units, bounded, and zero without its input.
docs/evidence/pooled.md says what each one is.

The state has a fixed size, and `run_filter` goes on from it with the bits of one long run.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panelvar._estimators.reversion import (
    FITTED,
    Reversion,
    expected_scale,
    first_levels,
    kept_near,
    next_levels,
)
from panelvar._jit import kernel, step
from panelvar._panel.announced import NO_HALVES, Halves
from panelvar._types import Bools, Floats, Ints

# The order of each group is that in which its function below writes the features.
OWN = (
    *("constant", "slow_size", "long_size", "roughness"),
    *("fall", "short_trend", "long_trend", "leverage"),
    *("true_range", "day_range", "volume"),
)
MARKET = ("activity", "market_fall", "market_loss")
ANNOUNCED = ("announcement", "past_reactions", "calm_before", "day_after")
CALENDAR = ("weekday", "echo", *ANNOUNCED)
FEATURES = (*OWN, *MARKET, *CALENDAR)
JUMP_FEATURES = ("jump_constant", "jump_scale", "jump_history", "jump_announcement")
COEFFICIENTS = (*FEATURES, *JUMP_FEATURES)

FIRST_RETURNS, _FIRST_MOVES = 20, 5  # before these there is no scale
LARGEST_LOSS = 20.0  # in scales
USUAL_REACTION = 3.5  # to an announcement, in slow averages

_MARKET_AT, _CALENDAR_AT, _JUMP_AT = len(OWN), len(OWN) + len(MARKET), len(FEATURES)
_ANNOUNCED_AT, _END = _JUMP_AT - len(ANNOUNCED), len(COEFFICIENTS)

# Sizes are in multiples of the base.
_CAP, _ANNOUNCED_CAP, _JUMP_SIZE, _BREAK_SIZE = 6.0, 2.0, 3.0, 20.0
_USUAL_JUMP_RATE, _JUMP_RATE_DAYS = 0.03, 500
_LEVERAGE_INERTIA, _ECHO_INERTIA, _REACTION_INERTIA = 150.0, 5.0, 4.0
_FIRST_TRUST = 0.3  # in the echoes, before the asset's own past has tested them
_USUAL_ROUGHNESS = 1.35  # the root mean square of r over the mean of |r|
_MARKET_FALL_GAIN = 0.2
_LARGEST_LOG = 1.5
_LARGEST_RATIO = math.exp(_LARGEST_LOG)
_NO_BAR = (np.nan, np.nan, np.nan)
_WEEK, _RECENT_SESSIONS = 7, 20
_QUARTER, _RING = 91, 1024
_ECHO_DAYS, _ECHO_DAY_WEIGHTS = (0, -1, 1, -7, 7), (1.0, 0.25, 0.25, 0.25, 0.25)
_ECHO_QUARTER_WEIGHTS = (0.12, 0.12, 0.12, 0.24, 0.08, 0.08, 0.08, 0.16)

# Each number of the state, with its value before the first day.
_NUMBERS = {
    **dict.fromkeys(["last_day", "sessions", "moves"], 0.0),
    **dict.fromkeys(["recent", "fast", "slow", "long", "square"], 0.0),  # averages of |r|, and r²
    **dict.fromkeys(["short_fall", "middle_fall", "long_fall"], 0.0),  # averages of −r
    **dict.fromkeys(["fall_covariation", "fall_variation"], 0.0),  # these learn the leverage
    **dict.fromkeys(["last_price", "last_unit", "unit"], np.nan),  # see `_learn_unit`
    **dict.fromkeys(["bars", "usual_size", "usual_true_range", "usual_day_range"], 0.0),
    **dict.fromkeys(["true_range", "day_range", "volumes", "usual_volume", "volume"], 0.0),
    **dict.fromkeys(["usual_echo", "echo_covariation", "echo_variation", "market_fall"], 0.0),
    **dict.fromkeys(["reactions", "reaction_sum", "day_after"], 0.0),
    **dict.fromkeys(["activity", "usual_surprise", "jump_exposure"], 1.0),
    "jump_rate": _USUAL_JUMP_RATE,
    # The forecast for the next session:
    **dict.fromkeys(["base", "scale"], np.nan),
    **dict.fromkeys(["next_day", "echo", "due", "announced"], 0.0),
}
_BY_WEEKDAY = {
    "last_session": -float(_RECENT_SESSIONS),
    **dict.fromkeys(["weekday_moves", "weekday_volumes", "weekday_volume"], 0.0),
    **dict.fromkeys(["weekday_surprise", "weekday_factor"], 1.0),
}
_RECORD = np.dtype([*((n, "f8") for n in _NUMBERS), *((n, "f8", _WEEK) for n in _BY_WEEKDAY)])
_FIRST_RECORD = np.array([(*_NUMBERS.values(), *_BY_WEEKDAY.values())], _RECORD).tobytes()
_Record: TypeAlias = Any


class PooledState(NamedTuple):
    """All that the filter knows at a close. It changes both arrays in place."""

    numbers: NDArray[np.void]
    """One record, with the fields of `_NUMBERS` and `_BY_WEEKDAY`."""
    echoes: Floats
    """The echoes of past news on the days to come: a ring buffer, indexed by the date."""


class DailyInputs(NamedTuple):
    """What the filter takes in: a value for each day, or NaN. No bar is impossible."""

    returns: Floats
    dates: Ints
    price: Floats
    open: Floats
    high: Floats
    low: Floats
    volume: Floats
    activity: Floats
    direction: Floats
    reacted: Floats
    due_next: Floats
    """Whether an announcement is due in the session after the day."""


class PooledOutput(NamedTuple):
    """What the filter gives for each day at its close. The forecasts are for the next session."""

    loss: Floats
    """The day's own loss, over its scale."""
    jump: Bools
    scale: Floats
    market_factor: Floats
    calendar_factor: Floats
    jump_probability: Floats
    features: Floats
    """(day, coefficient) if they are kept, or else the last day's alone."""
    horizon_factor: Floats
    """(horizon, day): the scale of that many sessions, over the next one's."""


class Outlook(NamedTuple):
    """The horizons above one day that are wanted, and what is needed to look that far."""

    horizons: Ints
    first_eve: int = 0
    """The date of the first close from which they are wanted."""
    announcements: Halves = NO_HALVES
    reversion: Reversion = FITTED


_ONE_DAY = Outlook(np.empty(0, np.int64))


class SeriesTraits(NamedTuple):
    """Whether the returns are negated for a short position, and whether they are differences."""

    short: bool
    absolute: bool


def first_state() -> PooledState:
    return PooledState(np.frombuffer(bytearray(_FIRST_RECORD), _RECORD), np.zeros(_RING))


def run_filter(
    state: PooledState,
    days: DailyInputs,
    traits: SeriesTraits,
    coefficients: Floats,
    unscaled: int = 0,
    *,
    keep_features: bool = False,
    outlook: Outlook = _ONE_DAY,
) -> PooledOutput:
    """Run the filter over the days, going on from `state`.

    The first `unscaled` days get no forecast, which saves time but makes the jump probabilities
    meaningless.
    """
    count = len(days.returns)
    loss, *forecasts = np.full((5, count), np.nan)
    features = np.zeros((count if keep_features else 1, len(COEFFICIENTS)))
    scale, market, calendar, probability = forecasts
    jump, factors = np.zeros(count, np.bool_), np.full((len(outlook.horizons), count), np.nan)
    out = PooledOutput(loss, jump, scale, market, calendar, probability, features, factors)
    _filter(state, days, traits, coefficients, unscaled, outlook, out)
    return out


def simulate_losses(
    state: PooledState, traits: SeriesTraits, coefficients: Floats, due: Floats, shocks: Floats
) -> Floats:
    """Turn shocks over (path, day) into losses, as the scale responds.

    A path has closes alone, and the market's activity is held. `due` is for each of its days.
    """
    losses = np.array(shocks, np.float64, order="C")
    _simulate(state, traits, coefficients, np.append(due, np.nan), losses)
    return losses


@kernel
def _filter(
    state: PooledState,
    days: DailyInputs,
    traits: SeriesTraits,
    coefficients: Floats,
    unscaled: int,
    outlook: Outlook,
    out: PooledOutput,
) -> None:
    """The kernel of `run_filter`."""
    s = state.numbers[0]
    week, coming = np.zeros((2, _WEEK)), 0
    for day in range(len(days.returns)):
        move, date, reacted = days.returns[day], days.dates[day], days.reacted[day]
        # Over an ordinary scale, an announcement that was not due would come back on any day.
        scale = s.scale
        if reacted > 0:
            scale *= math.exp(max(_strength(reacted) - s.due, 0.0) * s.announced)
        if scale > 0:
            out.loss[day] = _within(-move / scale, LARGEST_LOSS)
        out.jump[day] = abs(move) > _JUMP_SIZE * s.base

        for passed in range(max(int(s.last_day), date - _RING), date):
            state.echoes[(passed + 1) % _RING] = 0.0
        bar = _bar(s, days, day, traits.absolute)
        news = _observe(s, move, date, bar, days.volume[day], reacted)
        _observe_market(s, days.activity[day], days.direction[day], date)
        if news > 0:
            _add_echoes(state.echoes, date, news)

        if s.sessions < FIRST_RETURNS or s.moves < _FIRST_MOVES:
            continue
        _look_ahead(s, state.echoes[_next_session(s) % _RING])
        if day >= unscaled:
            x = out.features[min(day, len(out.features) - 1)]
            market, calendar = _forecast(s, days.due_next[day], traits, coefficients, x)
            out.scale[day] = s.scale
            out.market_factor[day], out.calendar_factor[day] = math.exp(market), math.exp(calendar)
            out.jump_probability[day] = _jump_probability(s, coefficients, x)
            if len(outlook.horizons) and date >= outlook.first_eve:
                dates = outlook.announcements.first_day
                while coming < len(dates) and dates[coming] <= date:
                    coming += 1
                _renew_week(s, coefficients[_CALENDAR_AT], week)
                ordinary = s.scale / out.calendar_factor[day]
                echo_weight = coefficients[_CALENDAR_AT + 1] * _trust(s)
                ahead = _Ahead(ordinary, echo_weight, not math.isnan(days.due_next[day]), coming)
                _span_horizons(s, state.echoes, week[1], ahead, outlook, out.horizon_factor[:, day])


@kernel
def _simulate(
    start: PooledState, traits: SeriesTraits, coefficients: Floats, due: Floats, losses: Floats
) -> None:
    """Turn the shocks in `losses` into losses, in place."""
    numbers, x = start.numbers.copy(), np.zeros(_END)
    today = start.numbers[0].last_day
    for path in range(len(losses)):
        numbers[0] = start.numbers[0]
        s = numbers[0]
        for day in range(losses.shape[1]):
            losses[path, day] *= s.scale
            _observe(s, -losses[path, day], int(s.next_day), _NO_BAR, np.nan, due[day])
            s.market_fall *= 1 - _MARKET_FALL_GAIN
            date = _next_session(s)
            _look_ahead(s, start.echoes[date % _RING] if date - today < _RING else 0.0)
            _forecast(s, due[day + 1], traits, coefficients, x)


# Observing a day


@step
def _bar(s: _Record, days: DailyInputs, day: int, absolute: bool) -> tuple[float, float, float]:
    """The true range and the high-low range, in any unit, and the opening gap, in the returns'.

    Only prices of one day are compared, so a change of their scale from any day on does nothing.
    """
    price, high, low = days.price[day], days.high[day], days.low[day]
    _learn_unit(s, days.returns[day], _change(s.last_price, price, absolute))
    s.last_price = price
    if not high > low:
        return _NO_BAR
    last_close = -days.returns[day] / s.unit  # like the others, as a change from today's close
    if math.isnan(price + last_close):
        day_range = _change(low, high, absolute)
        return day_range, day_range, np.nan
    top, bottom = _change(price, high, absolute), _change(price, low, absolute)
    gap = (_change(price, days.open[day], absolute) - last_close) * s.unit
    return max(top, last_close) - min(bottom, last_close), top - bottom, gap


@step
def _learn_unit(s: _Record, move: float, change: float) -> None:
    """Learn the ratio of a return to its change in price: 1, −1 if short, 100 if in per cent.

    It is believed once two days agree, so a day on which the prices were rescaled is passed over.
    """
    unit = move / change
    if 0 < abs(unit) < np.inf:
        if abs(unit / s.last_unit - 1) < 0.01:
            s.unit = unit
        s.last_unit = unit


@step
def _observe(
    s: _Record,
    move: float,
    date: int,
    bar: tuple[float, float, float],
    volume: float,
    reacted: float,
) -> float:
    """Take in one session, and give the strength of its news."""
    true_range, day_range, gap = bar
    weekday = date % _WEEK
    factor = s.weekday_factor[weekday]
    s.last_day, s.last_session[weekday] = date, s.sessions
    s.sessions += 1
    reacted = reacted if reacted > 0 else 0.0
    s.day_after = 0.5 * s.day_after + reacted

    busy = _volume_surprise(s, volume, weekday)
    s.volume = (1 - reacted) * busy if busy == busy else 0.0

    size, cap, excess, news = abs(move) / factor, np.inf, 0.0, 0.0
    if s.base > 0:
        cap = (_ANNOUNCED_CAP if reacted else _CAP) * s.base
        excess = max(size - _BREAK_SIZE * s.base - cap, 0.0)  # so that it catches up with a break
        news = _news(abs(move) / max(factor, 1.0) / s.base, abs(gap) / s.base, busy)
        _learn_jumps(s, move)
        if move != 0:
            _learn_responses(s, abs(move), size, weekday, reacted)
    size = min(size, cap)
    if move != 0:  # a halt, a holiday or a stale quote says nothing of the volatility
        _observe_size(s, size, excess, -math.copysign(size, move))
    _observe_ranges(s, size, excess, cap, true_range / factor, day_range / factor)
    return news


@step
def _observe_size(s: _Record, size: float, excess: float, fall: float) -> None:
    """Update the averages of |r|, r² and −r with one capped move."""
    s.moves += 1
    plain = 1 / s.moves  # each average begins as a plain mean
    s.recent += max(0.4, plain) * (size - s.recent)
    s.fast += max(0.14, plain) * (size + excess - s.fast)
    s.slow += max(0.018, plain) * (size - s.slow)
    s.long += max(0.001, plain) * (size - s.long)
    s.square += max(0.03, plain) * (size * size - s.square)
    s.short_fall += 0.2 * (fall - s.short_fall)
    s.middle_fall += 0.1 * (fall - s.middle_fall)
    s.long_fall += 0.03 * (fall - s.long_fall)


@step
def _observe_ranges(
    s: _Record, size: float, excess: float, cap: float, true_range: float, day_range: float
) -> None:
    """Update the averages of the true and the high-low range.

    Each range is scaled to the size of |r|, which stands in for one that is missing.
    """
    true_size = day_size = size
    if true_range > 0:
        if s.bars >= 10:
            true_cap = cap * s.usual_true_range / s.usual_size
            day_cap = cap * s.usual_day_range / s.usual_size
            true_range, day_range = min(true_range, true_cap), min(day_range, day_cap)
            true_size = true_range * s.usual_size / s.usual_true_range
            day_size = day_range * s.usual_size / s.usual_day_range
        if size > 0:
            s.bars += 1
            gain = max(0.004, 1 / s.bars)
            s.usual_size += gain * (size - s.usual_size)
            s.usual_true_range += gain * (true_range - s.usual_true_range)
            s.usual_day_range += gain * (day_range - s.usual_day_range)
    if true_size > 0:
        s.true_range += max(0.14, 1 / s.moves) * (true_size + excess - s.true_range)
        s.day_range += max(0.4, 1 / s.moves) * (day_size - s.day_range)


@step
def _volume_surprise(s: _Record, volume: float, weekday: int) -> float:
    """Log volume less its average and its weekday's habit. NaN if it cannot be told."""
    if not 0 < volume < np.inf:
        return np.nan
    s.volumes += 1
    surprise: float = math.log(volume) - s.usual_volume - s.weekday_volume[weekday]
    s.usual_volume += max(0.03, 1 / s.volumes) * surprise
    if s.volumes <= 10:
        return np.nan
    surprise = _within(surprise, 2.5)
    s.weekday_volumes[weekday] += 1
    s.weekday_volume[weekday] += surprise / min(s.weekday_volumes[weekday] + 10, 200)
    return surprise


@step
def _news(size: float, gap: float, busy: float) -> float:
    """How much the day looks like an announcement: a large gap or move, on heavy volume."""
    size = min(max(0.6 * size, gap) if gap > 0 else 0.6 * size, 8.0)
    if busy != busy:
        return max(size - 1.8, 0.0)
    return max(size - 1.0, 0.0) * min(max(busy - 0.5, 0.0), 1.0) * 1.5


@step
def _learn_responses(s: _Record, raw: float, size: float, weekday: int, reacted: float) -> None:
    """Update what the asset's own past says of falls, echoes, weekdays and announcements."""
    surprise = size / s.base
    above_usual = s.echo - s.usual_echo
    s.usual_echo += max(0.004, 1 / s.moves) * above_usual
    s.echo_covariation += above_usual * (min(surprise, 10.0) - s.usual_surprise)
    s.echo_variation += above_usual * above_usual
    if reacted:
        # Of two sessions that may each be the one, the other is taken to be ordinary.
        kept = 1 - 0.05 * reacted
        s.reactions = kept * s.reactions + reacted
        s.reaction_sum = kept * s.reaction_sum + min(size / s.slow, 15.0) - (1 - reacted)
        return
    fall = _trend(s.middle_fall, 0.9, s.base)
    s.fall_covariation += fall * (min(surprise, _CAP) - 1)
    s.fall_variation += fall * fall

    surprise = min(raw / s.base, 4.0)
    s.usual_surprise += max(0.001, 1 / s.moves) * (surprise - s.usual_surprise)
    s.weekday_moves[weekday] += 1
    seen = s.weekday_moves[weekday]
    s.weekday_surprise[weekday] += max(0.005, 1 / seen) * (surprise - s.weekday_surprise[weekday])
    if seen >= 5:
        # A weekday's habit counts as far as it stands out from chance.
        ratio = s.weekday_surprise[weekday] / s.usual_surprise
        habit, chance = ratio - 1, 3 * min(ratio, 1.0) / min(seen, 400)
        s.weekday_factor[weekday] = max(1 + habit**3 / (habit * habit + chance), 0.2)


@step
def _learn_jumps(s: _Record, move: float) -> None:
    """Update the asset's rate of jumps, and how high its scale has stood above its base."""
    s.jump_rate += ((abs(move) > _JUMP_SIZE * s.base) - s.jump_rate) / _JUMP_RATE_DAYS
    s.jump_exposure += (min(s.scale / s.base, 5.0) ** 2 - s.jump_exposure) / _JUMP_RATE_DAYS


@step
def _observe_market(s: _Record, activity: float, direction: float, date: int) -> None:
    """Update the averages of the market's activity and of its falls."""
    known = 0 < activity < np.inf
    usual = activity / s.weekday_factor[date % _WEEK] if known else 1.0
    s.activity += 0.15 * (usual - s.activity)
    fall = _within(-direction, 3.0) if math.isfinite(direction) else 0.0
    s.market_fall += _MARKET_FALL_GAIN * (fall - s.market_fall)


@step
def _add_echoes(echoes: Floats, date: int, news: float) -> None:
    """Add a day's news to the calendar days around its next eight quarterly anniversaries."""
    for quarter in range(len(_ECHO_QUARTER_WEIGHTS)):
        for near in range(len(_ECHO_DAYS)):
            index = (date + (quarter + 1) * _QUARTER + _ECHO_DAYS[near]) % _RING
            echoes[index] += _ECHO_QUARTER_WEIGHTS[quarter] * _ECHO_DAY_WEIGHTS[near] * news


# Forecasting the next session


@step
def _next_session(s: _Record) -> int:
    """Set and return the next session's date: the next weekday on which it has lately traded."""
    date = int(s.last_day) + 1
    while s.sessions - s.last_session[date % _WEEK] > _RECENT_SESSIONS:
        date += 1
    s.next_day = date
    return date


@step
def _look_ahead(s: _Record, echo: float) -> None:
    """Set the base and the echo of the next session, which its move is then measured against."""
    s.base, s.echo = (s.fast + s.slow) / 2, _log(1 + echo)


@step
def _forecast(
    s: _Record, due: float, traits: SeriesTraits, coefficients: Floats, x: Floats
) -> tuple[float, float]:
    """Set the next session's scale. Return what the market and the calendar add to its log."""
    slow_size = _log(s.slow / s.base)
    _own_features(s, slow_size, x)
    _market_features(s, traits.short, x)
    _calendar_features(s, due, x)
    s.due = _strength(due)
    s.announced = _announcement_features(s, slow_size, coefficients, x)
    market = _sum(coefficients, x, _MARKET_AT, _CALENDAR_AT)
    calendar = _sum(coefficients, x, _CALENDAR_AT, _JUMP_AT)
    s.scale = s.base * math.exp(_sum(coefficients, x, 0, _MARKET_AT) + market + calendar)
    return market, calendar


@step
def _own_features(s: _Record, slow_size: float, x: Floats) -> None:
    base = s.base
    short_fall, long_fall = _trend(s.short_fall, 0.8, base), _trend(s.long_fall, 0.97, base)
    leverage = s.fall_covariation / (_LEVERAGE_INERTIA + s.fall_variation)
    x[0] = 1.0
    x[1] = slow_size
    x[2] = _log(s.long / base)
    x[3] = _log(math.sqrt(s.square) / base / _USUAL_ROUGHNESS)
    x[4] = short_fall
    x[5] = short_fall * short_fall
    x[6] = long_fall * long_fall
    x[7] = _within(leverage * _trend(s.middle_fall, 0.9, base), 1.0)
    x[8] = _log(s.true_range / s.fast)
    x[9] = _log((s.day_range + 0.2 * base) / (s.recent + 0.2 * base))
    x[10] = s.volume


@step
def _market_features(s: _Record, short: bool, x: Floats) -> None:
    x[_MARKET_AT] = _log(s.activity)
    x[_MARKET_AT + 1] = s.market_fall
    x[_MARKET_AT + 2] = -s.market_fall if short else s.market_fall


@step
def _calendar_features(s: _Record, due: float, x: Floats) -> None:
    x[_CALENDAR_AT] = _log(s.weekday_factor[int(s.next_day) % _WEEK])
    # Known dates take the echoes' place.
    x[_CALENDAR_AT + 1] = s.echo * _trust(s) if math.isnan(due) else 0.0


@step
def _trust(s: _Record) -> float:
    """How far the asset's own past bears out its echoes."""
    trust = (_ECHO_INERTIA * _FIRST_TRUST + s.echo_covariation) / (_ECHO_INERTIA + s.echo_variation)
    return float(min(max(trust, 0.0), 2.0))


@step
def _announcement_features(s: _Record, slow_size: float, coefficients: Floats, x: Floats) -> float:
    """Write the `ANNOUNCED` features. Return what an announcement would add to the log scale.

    That is returned whether one is due or not.
    """
    usual = s.reaction_sum + _REACTION_INERTIA * USUAL_REACTION
    usual /= s.reactions + _REACTION_INERTIA
    x[_ANNOUNCED_AT] = 1.0
    x[_ANNOUNCED_AT + 1] = _log(max(usual / USUAL_REACTION, 0.1))
    x[_ANNOUNCED_AT + 2] = slow_size
    announced = _sum(coefficients, x, _ANNOUNCED_AT, _ANNOUNCED_AT + 3)
    for feature in range(_ANNOUNCED_AT, _ANNOUNCED_AT + 3):
        x[feature] *= s.due
    x[_ANNOUNCED_AT + 3] = min(s.day_after, 1.0)
    return announced


@step
def _jump_probability(s: _Record, coefficients: Floats, x: Floats) -> float:
    x[_JUMP_AT] = 1.0
    x[_JUMP_AT + 1] = math.log(s.scale / s.base)
    x[_JUMP_AT + 2] = _log(s.jump_rate / s.jump_exposure / _USUAL_JUMP_RATE)
    x[_JUMP_AT + 3] = s.due
    return 1 / (1 + math.exp(-_sum(coefficients, x, _JUMP_AT, _END)))


# Forecasting several sessions


class _Ahead(NamedTuple):
    """What one close knows of the sessions ahead, besides the state."""

    ordinary: float  # the next session's scale, without the calendar's part
    echo_weight: float
    has_dates: bool  # whether the calendar of announcements reaches the next session
    coming: int  # the index of its first half that lies ahead


@step
def _renew_week(s: _Record, coefficient: float, week: Floats) -> None:
    """Keep each weekday's factor, and what it multiplies the scale by, in the rows of `week`."""
    for weekday in range(_WEEK):
        if week[0, weekday] != s.weekday_factor[weekday]:
            week[0, weekday] = s.weekday_factor[weekday]
            week[1, weekday] = math.exp(coefficient * _log(week[0, weekday]))


@step
def _span_horizons(
    s: _Record, echoes: Floats, week: Floats, ahead: _Ahead, outlook: Outlook, factors: Floats
) -> None:
    """Add up the expected squared scales of the sessions ahead, and give each horizon's factor."""
    halves, reversion = outlook.announcements, outlook.reversion
    medium = s.slow * math.exp(reversion.activity_power * _log(s.activity))
    levels = first_levels(
        ahead.ordinary, kept_near(medium, ahead.ordinary), kept_near(s.long, s.slow)
    )
    today, date = int(s.last_day), int(s.next_day)
    # The next session's announcement is in its scale already.
    half = _take_halves(halves, ahead.coming, today, date)[1]
    weekday, sessions, variance = date % _WEEK, 1, s.scale * s.scale
    for number in range(len(outlook.horizons)):
        while sessions < outlook.horizons[number]:
            date, weekday = date + 1, (weekday + 1 if weekday < _WEEK - 1 else 0)
            if s.sessions - s.last_session[weekday] > _RECENT_SESSIONS:
                continue
            sessions, levels = sessions + 1, next_levels(levels, reversion)
            scale = expected_scale(levels, reversion) * week[weekday]
            halves_left = half < len(halves.first_day)
            if not (ahead.has_dates and halves_left) and date - today < _RING:
                scale *= 1 + ahead.echo_weight * min(echoes[date % _RING], _LARGEST_RATIO - 1)
            variance += scale * scale
            if halves_left and halves.first_day[half] <= date:
                share, half = _take_halves(halves, half, today, date)
                variance += share * scale * scale * math.expm1(2 * s.announced)
        factors[number] = math.sqrt(variance) / s.scale


@step
def _take_halves(halves: Halves, half: int, today: int, date: int) -> tuple[float, int]:
    """From the index `half` on, take the halves of announcements known today, up to `date`.

    Returns the share of an announcement that they make, and the index of the next known half.
    """
    share = 0.0
    while half < len(halves.first_day):
        if halves.known_from[half] <= today < halves.withdrawn_from[half]:
            if halves.first_day[half] > date:
                break
            share += 0.5
        half += 1
    return min(share, 1.0), half


# Small steps


@step
def _strength(share: float) -> float:
    """An announcement's weight, given its chance. An even chance makes nearly all of its tail."""
    return math.sqrt(math.sqrt(share)) if share > 0 else 0.0


@step
def _trend(fall: float, decay: float, base: float) -> float:
    """Standardise an average of −r, to about its own standard deviations."""
    return _within(fall / base * math.sqrt((1 + decay) / (1 - decay)), 4.0)


@step
def _change(before: float, after: float, absolute: bool) -> float:
    if absolute or math.isnan(before + after):
        return after - before
    return math.log(after / before)


@step
def _log(ratio: float) -> float:
    """The log of a ratio, bounded so that after an accident the base decides the scale."""
    return 0.0 if ratio == 1 else _within(math.log(ratio), _LARGEST_LOG)


@step
def _within(value: float, bound: float) -> float:
    return min(max(value, -bound), bound)


@step
def _sum(coefficients: Floats, x: Floats, start: int, stop: int) -> float:
    total = 0.0
    for feature in range(start, stop):
        total += coefficients[feature] * x[feature]
    return total
