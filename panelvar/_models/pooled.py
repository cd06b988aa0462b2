"""The recommended model: one small set of coefficients, fitted once across many markets."""

import datetime
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from importlib.resources import files
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from panelvar._checks.bars import bar_faults
from panelvar._errors import InputError, some_of
from panelvar._estimators import pooled_filter
from panelvar._estimators.adaptive_scale import NORMAL_SIGMA
from panelvar._estimators.pooled_filter import (
    COEFFICIENTS,
    FIRST_RETURNS,
    DailyInputs,
    Outlook,
    SeriesTraits,
)
from panelvar._models.protocol import MARKET_DIRECTION, History, Scenarios, default_label
from panelvar._models.recursive import RecursiveModel, Shortcuts
from panelvar._panel.announced import NO_HALVES
from panelvar._panel.quality import Quality
from panelvar._series.kinds import kind_of
from panelvar._types import Floats, Mask

TAIL_LEVELS = (
    *(0.0004, 0.002, 0.01, 0.025, 0.05, 0.1, 0.25),
    *(0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.998, 0.9996),
)
YOUNG_RETURNS = 250

_BARS = ("price", "open", "high", "low", "volume")
_FITTED = json.loads(files(__package__).joinpath("pooled_coefficients.json").read_text("utf-8"))
_SHIPPED = tuple((name, _FITTED["coefficients"][name]) for name in COEFFICIENTS)
_SHIPPED_TAIL = tuple(_FITTED["tail"])


@dataclass(frozen=True, kw_only=True)
class Pooled(RecursiveModel):
    """The last `window` of loss/scale, times a scale whose coefficients all markets share.

    It uses what it is given: closes alone, the bars of `read_bars` as `inputs=`, the market, and
    announcements, in any combination. It forecasts from 20 returns on: until the window is full,
    the tail of all the fitted assets fills it, and the first 250 forecasts are marked `young`.

    `scripts/fit_pooled.py` writes the three attributes below as JSON, for `Pooled(**that)`.

    Attributes:
        coefficients: By the name of their feature, as a dict or as pairs. One that is left out
            is zero.
        tail: The pooled quantiles of loss/scale, at 15 levels from 0.04% to 99.96%.
        fitted_until: The last date that the coefficients were fitted on, such as `"2016-12-31"`.
            It is known for the shipped ones.
    """

    window: int = 1250
    coefficients: Mapping[str, float] | tuple[tuple[str, float], ...] = _SHIPPED
    tail: tuple[float, ...] = _SHIPPED_TAIL
    fitted_until: str | None = None

    uses_market: ClassVar[bool] = True
    uses_inputs: ClassVar[tuple[str, ...]] = (*_BARS, MARKET_DIRECTION)
    uses_announcements: ClassVar[bool] = True
    uses_horizons: ClassVar[bool] = True
    has_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "coefficients", _checked_coefficients(self.coefficients))
        object.__setattr__(self, "tail", _checked_tail(self.tail))
        if self.fitted_until is not None:
            object.__setattr__(self, "fitted_until", _checked_date(self.fitted_until))
        elif self.coefficients == _SHIPPED:
            object.__setattr__(self, "fitted_until", _FITTED["fitted_until"])

    @property
    def warm_up(self) -> int:
        return FIRST_RETURNS

    @property
    def joint_warm_up(self) -> int:
        return YOUNG_RETURNS

    @property
    def name(self) -> str:
        is_shipped = (self.coefficients, self.tail) == (_SHIPPED, _SHIPPED_TAIL)
        stem = "pooled" if is_shipped else "pooled_refitted"
        return self.label or default_label(self, stem, "coefficients", "tail", "fitted_until")

    def _run_filter(self, history: History, shortcuts: Shortcuts) -> Iterator[Scenarios]:
        state, traits = pooled_filter.first_state(), SeriesTraits(history.short, history.absolute)
        announcements, outlook = history.announcements, outlook_of(history)

        def paths(shocks: Floats) -> Floats:
            ahead = shocks.shape[1]
            due = np.full(ahead, np.nan) if announcements is None else announcements.ahead(ahead)
            return pooled_filter.simulate_losses(state, traits, self._vector, due, shocks)

        def advance(span: slice, earlier: Floats, unscaled: int) -> Scenarios:
            had_a_scale, days = state.numbers["scale"][0] > 0, daily_inputs(history, span)
            filtered = pooled_filter.run_filter(
                state, days, traits, self._vector, unscaled, outlook=outlook
            )
            losses = np.concatenate([earlier, filtered.loss])
            ordinary = filtered.scale / filtered.calendar_factor
            if not had_a_scale:
                _fill_first_losses(losses, ordinary, history, span.start)
            quality = np.zeros(len(ordinary), Mask)
            quality[: max(YOUNG_RETURNS - 1 - span.start, 0)] = Quality.YOUNG
            return Scenarios(
                losses=losses,
                prior=self._prior,
                scale=filtered.scale,
                sigma=NORMAL_SIGMA * ordinary,
                jump=filtered.jump,
                jump_probability=filtered.jump_probability,
                quality=quality,
                horizon_factor=filtered.horizon_factor,
                paths=paths,
                factors={"market": filtered.market_factor, "calendar": filtered.calendar_factor},
            )

        return shortcuts.runs(self, history, state, advance)

    @cached_property
    def _vector(self) -> Floats:
        """The coefficients in the filter's order."""
        given = dict(self.coefficients)
        return np.array([given.get(name, 0.0) for name in COEFFICIENTS])

    @cached_property
    def _prior(self) -> Floats:
        """`window` losses from the pooled tail, which fill a young asset's window.

        Their levels go in steps of the golden ratio, so that the last few, however many, are a fair
        sample.
        """
        levels = (0.5 + np.arange(self.window)[::-1] * (math.sqrt(5) - 1) / 2) % 1
        return np.interp(_log_odds(levels), _log_odds(np.array(TAIL_LEVELS)), self.tail)


def daily_inputs(history: History, span: slice = slice(None)) -> DailyInputs:
    """Arrange a span of a history as the filter takes it, leaving out impossible bars.

    In an update, the bars may be those of the last days alone.
    """
    days = range(len(history.returns))[span]
    nothing = np.full(len(days), np.nan)

    def own(values: Floats | None) -> Floats:  # of one type, so that the kernel is compiled once
        if values is None:
            return nothing
        first = days.start - (len(history.returns) - len(values))
        assert first >= 0
        return np.array(values[first : first + len(days)], np.float64)

    price, opening, high, low, volume = (own(history.inputs.get(name)) for name in _BARS)
    if "high" in history.inputs:
        kind, bars = kind_of(history.absolute), {"open": opening, "high": high, "low": low}
        price[~kind.is_level(price)] = np.nan
        faults = bar_faults({"price": price, **bars}, kind)
        high[reduce(np.logical_or, [days for days, _ in faults])] = np.nan
    announced = history.announcements
    return DailyInputs(
        own(history.returns),
        np.array(history.days[span], np.int64),
        price,
        opening,
        high,
        low,
        volume,
        own(history.market),
        own(history.inputs.get(MARKET_DIRECTION)),
        own(None if announced is None else announced.reacted),
        own(None if announced is None else announced.due[1:]),
    )


def outlook_of(history: History) -> Outlook:
    """The horizons of a history as the filter takes them, from the eve of its start on."""
    halves = NO_HALVES if history.announcements is None else history.announcements.halves
    first_eve = int(history.days[max(history.start - 1, 0)])
    return Outlook(np.array(history.horizons, np.int64), first_eve, halves)


def _fill_first_losses(losses: Floats, ordinary: Floats, history: History, start: int) -> None:
    """Give the days that made the first scale their losses, measured by that scale.

    This looks ahead at nothing, since no forecast comes before it. The `ordinary` scales begin
    with the day `start`, and `losses` ends as they do.
    """
    if not ordinary[last := int((ordinary > 0).argmax())] > 0:
        return
    first = losses[: len(losses) - len(ordinary) + last + 1][-FIRST_RETURNS:]
    days = slice(start + last + 1 - len(first), start + last + 1)
    reacted = 0 if history.announcements is None else history.announcements.reacted[days]
    scales = ordinary[last] * np.where(reacted > 0, pooled_filter.USUAL_REACTION, 1)
    largest = pooled_filter.LARGEST_LOSS
    first[:] = (-history.returns[days] / scales).clip(-largest, largest)


def _log_odds(levels: Floats) -> Floats:
    return np.log(levels / (1 - levels))


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked_coefficients(given: Any) -> tuple[tuple[str, float], ...]:
    try:
        named = dict(given)
    except (TypeError, ValueError):
        raise InputError(
            f"coefficients must be a dict of numbers by feature, such as {dict(_SHIPPED[:2])}; "
            f"got {given!r}"
        ) from None
    if unknown := [name for name in named if name not in COEFFICIENTS]:
        raise InputError(
            f"coefficients has {some_of(unknown)}, which pooled does not know; its features are "
            f"{', '.join(COEFFICIENTS)}"
        )
    if bad := [name for name, value in named.items() if not _is_number(value)]:
        raise InputError(f"coefficients must be finite numbers; {bad[0]} is {named[bad[0]]!r}")
    return tuple((name, float(named[name])) for name in COEFFICIENTS if name in named)


def _checked_tail(given: Any) -> tuple[float, ...]:
    values = list(given) if np.iterable(given) else []
    are_numbers = len(values) == len(TAIL_LEVELS) and all(map(_is_number, values))
    if not are_numbers or values != sorted(values):
        raise InputError(
            f"tail must be {len(TAIL_LEVELS)} rising numbers, the quantiles of loss/scale at "
            f"{TAIL_LEVELS}; got {given!r}"
        )
    return tuple(map(float, values))


def _checked_date(given: object) -> str:
    try:
        return datetime.datetime.fromisoformat(str(given)).date().isoformat()
    except ValueError:
        raise InputError(
            f'fitted_until must be a date, such as "2016-12-31"; got {given!r}'
        ) from None
