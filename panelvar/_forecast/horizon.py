"""Horizons of several days: their settings, their outcomes, and the paths that check them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.measures import measure
from panelvar._forecast.records import INTEGER, Codec, Record, setting
from panelvar._models.protocol import Model, Scenarios
from panelvar._panel.arguments import at_most, checked_seed, whole_number
from panelvar._panel.outcomes import has_horizons
from panelvar._types import Floats, Ints

PATHS = 10_000
"""The paths of a result that says it simulated, and does not record how many."""
DIRECT, BY_PATHS, BY_ROOT = "direct", "paths", "square_root_of_time"
STANDARD_ERRORS = ("next_value_at_risk_standard_error", "next_expected_shortfall_standard_error")

MOST_DAYS, MOST_HORIZONS, FEWEST_PATHS = 2_500, 64, 100
MOST_PATH_DAYS = 25_000_000  # an array of them takes 200 MB
MOST_PATH_STEPS = 50_000_000_000
_HEAVIEST, _THINNEST = 1.1, 0.75  # of the usual tail, and of the asset's own
_SIZE_UNIT, _LARGEST_SIZE = 2**-20, 1e6


def _checked_days(horizon: Any) -> int | tuple[int, ...]:
    if isinstance(horizon, str) or not np.iterable(horizon):
        return whole_number("horizon", horizon, least=1)
    given = at_most("horizon", horizon, MOST_HORIZONS)
    listed = sorted({whole_number("horizon", days, least=1) for days in given})
    if not listed:
        raise InputError(f"horizon must list 1 to {MOST_HORIZONS} horizons; got 0")
    return tuple(listed)


def _checked_paths(paths: Any) -> int | None:
    return None if paths is None else whole_number("paths", paths, least=FEWEST_PATHS)


def _write_days(days: int | tuple[int, ...]) -> int | list[int]:
    return list(days) if isinstance(days, tuple) else days


def _read_days(stored: Any) -> int | tuple[int, ...]:
    return tuple(map(int, stored)) if np.ndim(stored) else int(stored)


@dataclass(frozen=True, kw_only=True)
class Horizon(Record):
    """The numbers of days that the figures span, and the paths that simulate tomorrow's."""

    asked: int | tuple[int, ...] = setting(
        1, _checked_days, Codec(_write_days, _read_days), argument="horizon", attribute="horizon"
    )
    """One number, for tomorrow's figures alone; or the labels of the dimension `horizon`."""
    # As text, since netCDF has no room for an integer above 64 bits.
    seed: int = setting(0, checked_seed, Codec(str, int), always_written=True)
    paths: int | None = setting(None, _checked_paths, INTEGER)
    """None if nothing is simulated."""

    @classmethod
    def of(cls, risk: xr.Dataset) -> "Horizon":
        """The horizons of a result. Its coordinate decides, since a selection keeps the attrs."""
        horizon = cls.from_attrs(risk.attrs)
        if has_horizons(risk):
            horizon = replace(horizon, asked=_read_days(risk["horizon"].to_numpy()))
        methods = risk["horizon_method"].to_numpy() if "horizon_method" in risk.coords else ()
        if horizon.paths is None and BY_PATHS in methods:
            horizon = replace(horizon, paths=PATHS)
        return horizon

    @property
    def is_list(self) -> bool:
        """Whether the result has the dimension `horizon`."""
        return isinstance(self.asked, tuple)

    @property
    def all_days(self) -> tuple[int, ...]:
        return self.asked if isinstance(self.asked, tuple) else (self.asked,)

    @cached_property
    def longer(self) -> tuple[int, ...]:
        """The horizons above one day."""
        return tuple(days for days in self.all_days if days > 1)

    @property
    def days(self) -> int:
        """The one horizon, for whatever cannot take a list."""
        if isinstance(self.asked, tuple):
            raise InputError(
                f"this takes one horizon, and got the list {list(self.asked)}; give one number, "
                f"or select it from a result with .sel(horizon={self.asked[-1]})"
            )
        return self.asked

    def only(self, days: int) -> "Horizon":
        """The same settings, for one horizon."""
        return replace(self, asked=days)

    def check(self, level: float, has_paths: bool) -> None:
        """Refuse a horizon or paths past the limits, or too few paths for this level."""
        longest = max(self.all_days)
        if longest > MOST_DAYS:
            raise InputError(f"a horizon may be at most {MOST_DAYS:,} days; got {longest:,}")
        if longest == 1 or self.paths is None or not has_paths:
            return
        if longest * self.paths > MOST_PATH_DAYS:
            raise InputError(
                f"paths × horizon may be at most {MOST_PATH_DAYS:,}; over {longest:,} days, ask "
                f"for {MOST_PATH_DAYS // longest:,} paths or fewer"
            )
        if (self.paths + 1) * (1 - level) < 1 - 1e-12:
            raise InputError(f"{self.paths:,} paths are too few for the level {level}")

    def check_steps(self, models: Sequence[Model], series: int, noun: str) -> None:
        """Refuse paths that would take without end for so many assets or positions."""
        days, simulated = sum(self.longer), sum(map(self.simulates, models))
        if simulated * series * (self.paths or 0) * days > MOST_PATH_STEPS:
            raise InputError(
                f"{self.paths:,} paths of {days:,} days for {series:,} {noun} are more "
                f"than the limit of {MOST_PATH_STEPS:,} steps; ask for fewer paths"
            )

    def simulates(self, model: Model) -> bool:
        """Whether a model's figures for tomorrow come from paths, at the horizons above one day."""
        return self.paths is not None and model.has_paths and bool(self.longer)

    def method(self, model: Model) -> str:
        """How a model reaches the horizon, as the coordinate `horizon_method` says it."""
        if self.simulates(model):
            return BY_PATHS
        return DIRECT if model.uses_horizons else BY_ROOT

    def draw(self, scenarios: int, weights: Floats | None = None) -> Ints:
        """Draw the index of the scenario that each path meets on each day, over (path, day)."""
        uniform = _uniform_draws(self.days, self.paths, self.seed)
        if weights is None:
            return (uniform * scenarios).astype(np.int64)
        cumulative = np.cumsum(weights)
        drawn: Ints = np.searchsorted(cumulative, uniform * cumulative[-1], side="right")
        return drawn


def outcomes(values: Floats, horizons: Sequence[int]) -> Floats:
    """The sums of the values from each day on, over (horizon, day). Missing until they are over.

    Each is added up in the order of its own days, so that no other day can change its bits.
    """
    sums = np.full((len(horizons), len(values)), np.nan)
    for row, days in zip(sums, horizons, strict=True):
        if (count := len(values) - days + 1) > 0:
            row[:count] = values[:count]
            for day in range(1, days):
                row[:count] += values[day : day + count]
    return sums


def usual_figures(model: Model, run: Scenarios, prior: Floats, levels: Sequence[float]) -> Floats:
    """VaR and ES if the scenarios had their own mean size, but the shape of `prior`.

    Returns (VaR or ES, level, day). At least half of a window's days are taken to have moved, since
    the sum of a few rare moves is far from normal.
    """

    def in_window(whole_numbers: NDArray[Any]) -> Ints:
        # Integers add up to the same bits, whichever day a run starts on.
        totals: Ints = np.append(0, np.cumsum(whole_numbers))
        return totals[model.window :] - totals[: -model.window]

    known = np.isfinite(run.losses)
    sizes = np.where(known, np.minimum(np.abs(run.losses), _LARGEST_SIZE) / _SIZE_UNIT, 0)
    days = np.minimum(in_window(known), 2 * in_window(sizes > 0))
    mean_size = in_window(sizes.astype(np.int64)) * _SIZE_UNIT / np.maximum(days, 1)
    shape = np.array(measure_paths(prior / np.abs(prior).mean(), levels, model.quantile))
    return np.asarray(shape[..., None] * mean_size * run.scale)


def with_thinner_tail(one_day: Floats, usual: Floats, factors: Floats) -> Floats:
    """Take VaR or ES over (level, day) to the horizons of `factors`, over (level, horizon, day).

    A tail that is far heavier than usual does not last through a sum of days. So the figure of the
    sessions after the first is brought down towards the `usual` one.
    """
    later = np.fmin(np.maximum(_HEAVIEST * usual, _THINNEST * one_day), one_day)
    squares = one_day[:, None] ** 2 + later[:, None] ** 2 * (factors**2 - 1)
    return np.asarray(np.copysign(np.sqrt(squares), one_day[:, None]))


@lru_cache(maxsize=2)
def _uniform_draws(days: int, paths: int, seed: int) -> Floats:
    """Stratified uniform draws over (path, day).

    Each day's are an even grid, shuffled, so every scenario is met as often as its weight says. All
    assets share them, so that none depends on its name or its position in the panel.
    """
    grid = np.tile((np.arange(paths) + 0.5) / paths, (days, 1))
    return np.random.default_rng(seed).permuted(grid, axis=1).T


def without_drift(losses: Floats, weights: Floats | None = None) -> Floats:
    """Shift losses to a mean of zero: a window's mean is mostly chance, and paths compound it.

    A day without a move stays one, as models take it for a holiday.
    """
    moved = losses != 0
    shares = moved * (1.0 if weights is None else weights)
    if not shares.any():
        return losses
    return np.where(moved, losses - (shares * losses).sum() / shares.sum(), 0.0)


def measure_paths(losses: Floats, levels: Sequence[float], quantile: str) -> tuple[Floats, Floats]:
    """VaR and ES, per level, of the paths' total losses."""
    ordered = np.sort(losses)[::-1]  # the kernel's insertion sort is quick on sorted input
    figures = measure(ordered, np.ones(1), np.full(1, np.nan), len(losses), levels, quantile)
    return figures.value_at_risk[:, 0], figures.expected_shortfall[:, 0]


def standard_errors(losses: Floats, levels: Sequence[float]) -> Floats:
    """The Monte Carlo standard errors of the paths' VaR and ES, over (VaR or ES, level)."""
    ordered, count = np.sort(losses), len(losses)
    errors = np.empty((2, len(levels)))
    for number, level in enumerate(levels):
        # The rank of a quantile is binomial; two of its deviations each way give the slope.
        spread = np.sqrt(level * (1 - level) / count)
        around = np.clip([level - 2 * spread, level, level + 2 * spread], 0, 1)
        low, quantile, high = np.quantile(ordered, around)
        errors[0, number] = (high - low) / (around[2] - around[0]) * spread
        errors[1, number] = np.maximum(ordered - quantile, 0).std() / (1 - level) / np.sqrt(count)
    return errors
