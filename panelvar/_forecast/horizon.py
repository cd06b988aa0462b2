"""Tomorrow's figures over a horizon of several days."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from panelvar._errors import InputError
from panelvar._forecast.measures import measure
from panelvar._forecast.records import INTEGER, Codec, Record, setting
from panelvar._models.protocol import Model
from panelvar._panel.arguments import whole_number
from panelvar._types import Floats, Ints

PATHS = 10_000
BY_PATHS, BY_ROOT = "paths", "square_root_of_time"
STANDARD_ERRORS = ("next_value_at_risk_standard_error", "next_expected_shortfall_standard_error")

MOST_DAYS, FEWEST_PATHS = 2_500, 100
MOST_PATH_DAYS = 25_000_000  # an array of them takes 200 MB


@dataclass(frozen=True, kw_only=True)
class Horizon(Record):
    """The number of days that tomorrow's figures span, and the paths that simulate them."""

    days: int = setting(
        1,
        partial(whole_number, "horizon", least=1),
        INTEGER,
        argument="horizon",
        attribute="horizon",
    )
    # As text, since netCDF has no room for an integer above 64 bits.
    seed: int = setting(
        0, partial(whole_number, "seed", least=0), Codec(str, int), always_written=True
    )
    paths: int = setting(PATHS, partial(whole_number, "paths", least=FEWEST_PATHS), INTEGER)

    def check(self, level: float, simulates: bool) -> None:
        """Refuse a horizon or paths past the limits, or too few paths for this level."""
        if self.days > MOST_DAYS:
            raise InputError(f"a horizon may be at most {MOST_DAYS:,} days; got {self.days:,}")
        if self.days == 1 or not simulates:
            return
        if self.days * self.paths > MOST_PATH_DAYS:
            raise InputError(
                f"paths × horizon may be at most {MOST_PATH_DAYS:,}; over {self.days:,} days, ask "
                f"for {MOST_PATH_DAYS // self.days:,} paths or fewer"
            )
        if (self.paths + 1) * (1 - level) < 1 - 1e-12:
            raise InputError(f"{self.paths:,} paths are too few for the level {level}")

    def method(self, model: Model) -> str:
        """How a model reaches the horizon, as the coordinate `horizon_method` says it."""
        return BY_PATHS if model.has_paths else BY_ROOT

    def draw(self, scenarios: int, weights: Floats | None = None) -> Ints:
        """Draw the index of the scenario that each path meets on each day, over (path, day)."""
        uniform = _uniform_draws(self)
        if weights is None:
            return (uniform * scenarios).astype(np.int64)
        cumulative = np.cumsum(weights)
        drawn: Ints = np.searchsorted(cumulative, uniform * cumulative[-1], side="right")
        return drawn


@lru_cache(maxsize=2)
def _uniform_draws(horizon: Horizon) -> Floats:
    """Stratified uniform draws over (path, day).

    Each day's are an even grid, shuffled, so every scenario is met as often as its weight says. All
    assets share them, so that none depends on its name or its position in the panel.
    """
    grid = np.tile((np.arange(horizon.paths) + 0.5) / horizon.paths, (horizon.days, 1))
    return np.random.default_rng(horizon.seed).permuted(grid, axis=1).T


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
