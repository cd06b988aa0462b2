"""The adaptive model: ordinary days set the scale, and jumps come back on a calendar."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from panelvar._errors import InputError
from panelvar._estimators.adaptive_scale import (
    NORMAL_SIGMA,
    AdaptiveParameters,
    filter_returns,
    first_state,
    simulate_losses,
)
from panelvar._models.protocol import NO_MARKET, History, Scenarios
from panelvar._models.recursive import RecursiveModel, Shortcuts
from panelvar._panel.arguments import number_between, whole_number
from panelvar._types import Floats


@dataclass(frozen=True, kw_only=True)
class Adaptive(RecursiveModel):
    """The last `window` of loss/scale, times today's scale, which needs no fitting.

    The scale is a forecast of |r|. It mixes a fast and a slow average, leans on recent falls as
    far as the asset's own history bears that out, and rises on the quarterly anniversaries of
    past jumps and when the market is active. Sizes below are in multiples of the scale.

    Attributes:
        min_returns: It forecasts from this many returns on, while its window fills.
        fast_decay: Of the fast average.
        slow_decay: Of the slow average.
        fast_weight: The fast average's share of the scale.
        leverage: How much recent falls raise the scale, and rises lower it, to begin with.
        leverage_inertia: How slowly the asset's history changes that; infinity for never.
        cap: A larger move enters the averages at this size.
        break_size: What a move has beyond this size enters the fast average in full, so that the
            scale catches up with a break at once. It is also the largest scenario.
        jump_size: A larger move is a jump.
        calendar: How much a jump's excess raises the scale on its anniversaries.
        market_power: The scale is multiplied by the market's average activity to this power.
        market_decay: Of that average.
        market_fast_weight: Takes the place of `fast_weight` when there is a market.
    """

    window: int = 1250
    min_returns: int = 250
    fast_decay: float = 0.86
    slow_decay: float = 0.982
    fast_weight: float = 0.5
    leverage: float = 0.3
    leverage_inertia: float = 50.0
    cap: float = 6.0
    break_size: float = 20.0
    jump_size: float = 3.0
    calendar: float = 0.8
    market_power: float = 0.65
    market_decay: float = 0.8
    market_fast_weight: float = 0.2

    uses_market: ClassVar[bool] = True
    uses_horizons: ClassVar[bool] = True
    has_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("min_returns", self.min_returns, least=1)
        for name in ("fast_decay", "slow_decay", "market_decay"):
            number_between(name, getattr(self, name), 0, 1)
        for name in ("fast_weight", "market_fast_weight", "market_power"):
            number_between(name, getattr(self, name), 0, 1, closed=True)
        for name in ("cap", "break_size", "jump_size", "leverage_inertia"):
            number_between(name, getattr(self, name), 1, math.inf, closed=True)
        number_between("leverage", self.leverage, -1, 1, closed=True)
        number_between("calendar", self.calendar, 0, 100, closed=True)
        if self.break_size <= self.jump_size:
            raise InputError(
                f"break_size ({self.break_size}) must be above jump_size ({self.jump_size})"
            )

    @property
    def warm_up(self) -> int:
        return self.min_returns

    @cached_property
    def _parameters(self) -> AdaptiveParameters:
        return AdaptiveParameters(
            *(float(getattr(self, name)) for name in AdaptiveParameters._fields)
        )

    def _run_filter(self, history: History, shortcuts: Shortcuts) -> Iterator[Scenarios]:
        state, series = first_state(), (history.returns, history.days, _activity(history))
        last_scale = np.full(1, np.nan)

        def advance(span: slice, earlier: Floats, unscaled: int) -> Scenarios:
            is_wanted = span.stop is None or span.stop >= history.start
            horizons = history.horizons if is_wanted else ()
            filtered = filter_returns(
                *series, self._parameters, state, span, unscaled, horizons, history.start
            )
            scales, scale = filtered.scales, filtered.scales.scale
            scale[0], last_scale[0] = last_scale[0], scale[-1]
            losses = (-history.returns[span] / scale[:-1]).clip(-self.break_size, self.break_size)
            market = 1.0 if math.isnan(filtered.market_factor) else filtered.market_factor
            return Scenarios(
                losses=np.concatenate([earlier, losses]),
                scale=scale,
                sigma=NORMAL_SIGMA * scales.ordinary,
                jump=scales.after_jump,
                jump_probability=scales.jump_probability,
                horizon_factor=scales.horizon_factor,
                paths=partial(simulate_losses, filtered, history.days, self._parameters),
                factors={
                    "market": np.array([market]),
                    "calendar": scale[-1:] / scales.ordinary[-1:],
                },
            )

        return shortcuts.runs(self, history, [*state, last_scale], advance)


def _activity(history: History) -> Floats | None:
    """Return the market's activity as the filter takes it, with −inf on the days without one."""
    if history.market is None:
        return None
    market = np.asarray(history.market, np.float64)
    return np.where(market.view(np.uint64) == NO_MARKET.view(np.uint64), -np.inf, market)
