"""The limits on the size of a run on books, so that one past them is refused before it starts."""

import numpy as np

from panelvar._errors import InputError
from panelvar._forecast.settings import Settings
from panelvar._portfolio.hierarchy import Tree
from panelvar._types import Ints

MOST_PORTFOLIOS = 20_000
MOST_RESULT_VALUES = 500_000_000  # 4 GB
MOST_PATH_STEPS = 50_000_000_000
_DAILY_VALUES = 6  # besides VaR and ES


def check_size(
    settings: Settings, tree: Tree, leaf: Ints, series: Ints, positions: int, dates: int
) -> None:
    """`leaf` and `series` are those of the book's rows."""
    portfolios, models, levels = len(tree.names), len(settings.models), len(settings.levels)
    if portfolios > MOST_PORTFOLIOS:
        raise InputError(
            f"the book has {portfolios:,} portfolios or nodes, and a run takes at most "
            f"{MOST_PORTFOLIOS:,}; measure it in parts"
        )
    of_each = models * (dates * (2 * levels + _DAILY_VALUES) + positions * levels) + positions
    if portfolios * of_each > MOST_RESULT_VALUES:
        raise InputError(
            f"the result for {portfolios:,} portfolios, {positions:,} positions and {dates:,} "
            f"dates would hold {portfolios * of_each:,} values, and the limit is "
            f"{MOST_RESULT_VALUES:,}; measure {MOST_RESULT_VALUES // of_each:,} portfolios at a "
            "time, or use fewer models"
        )
    horizon = settings.horizon
    if horizon.days > 1 and (simulated := sum(model.has_paths for model in settings.models)):
        held = len(np.unique(leaf * positions + series)) * tree.lineage.shape[1]
        if simulated * held * horizon.paths * horizon.days > MOST_PATH_STEPS:
            raise InputError(
                f"{horizon.paths:,} paths of {horizon.days:,} days for {held:,} positions are more "
                f"than the limit of {MOST_PATH_STEPS:,} steps; ask for fewer paths"
            )
