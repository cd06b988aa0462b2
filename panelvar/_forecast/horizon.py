"""Tomorrow's figures over a horizon of several days."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from panelvar._forecast.measures import measure
from panelvar._models.protocol import Model
from panelvar._panel.arguments import whole_number
from panelvar._types import Floats, Ints

PATHS = 10_000
BY_PATHS, BY_ROOT = "paths", "square_root_of_time"


@dataclass(frozen=True)
class Horizon:
    days: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "days", whole_number("horizon", self.days, least=1))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, least=0))

    def method(self, model: Model) -> str:
        return BY_PATHS if model.has_paths else BY_ROOT

    def draw(self, scenarios: int) -> Ints:
        """Which of the scenarios each path meets on each day, shaped (path, day)."""
        return (_uniform_draws(self.days, self.seed) * scenarios).astype(np.int64)


@lru_cache(maxsize=4)
def _uniform_draws(days: int, seed: int) -> Floats:
    """The same for every asset, so that none depends on its name or its place in the panel.

    Each day's draws are an even grid, shuffled: every scenario is met equally often.
    """
    grid = np.tile((np.arange(PATHS) + 0.5) / PATHS, (days, 1))
    return np.random.default_rng(seed).permuted(grid, axis=1).T


def measure_paths(losses: Floats, levels: Sequence[float], quantile: str) -> tuple[Floats, Floats]:
    """VaR and ES, per level, of the paths' total losses."""
    ordered = np.sort(losses)[::-1]  # the kernel's insertion sort is quick on sorted input
    figures = measure(ordered, np.ones(1), np.full(1, np.nan), len(losses), levels, quantile)
    return figures.value_at_risk[:, 0], figures.expected_shortfall[:, 0]
