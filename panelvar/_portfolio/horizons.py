"""Bring portfolios' one-day figures to a horizon of several days.

Under a model with `uses_horizons`, each scenario's move of each series is widened by that series'
own factor for the horizon, and the positions are revalued at those moves. The total then gets the
correction for correlation of its one-day scenarios, the allowance for closing hours, and a relief
for its hedges. The other models multiply each move by the root of the days, up to a loss of
everything.
"""

import numpy as np

from panelvar._estimators.closing_hours import allowance, lag_correlations
from panelvar._estimators.reversion import margin_over
from panelvar._forecast.horizon import Horizon
from panelvar._models.adaptive import Adaptive
from panelvar._models.pooled import Pooled
from panelvar._portfolio.revaluation import (
    Figures,
    Revaluation,
    kept_possible,
    measured,
    revalued_at,
)
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._types import Floats


def one_horizon(days: int) -> Horizon:
    """Check the argument `horizon` of a function that takes no list."""
    horizon = Horizon.checked(horizon=days)
    horizon.check(level=0.0, has_paths=False)
    return horizon.only(horizon.days)


def closing_hours_factors(scenarios: JointScenarios, losses: Floats, days: int) -> Floats:
    """Return each portfolio's allowance, given its `losses` over (portfolio, scenario).

    Those of the horizon serve best: a hedge is looser if one side announces within it.
    """
    if not scenarios.book.rules.correct_correlation:
        return np.ones(len(losses))
    return allowance(lag_correlations(losses), days)


def revaluation_at(scenarios: JointScenarios, one_day: Revaluation, days: int) -> Revaluation:
    """Return the scenarios of a horizon, which must be one day or among `scenarios.horizons`."""
    if days == 1:
        return one_day
    ahead = revalued_at(scenarios, one_day, days)
    if scenarios.model.uses_horizons:
        multiplier = closing_hours_factors(scenarios, ahead.losses, days)
    else:
        multiplier = np.full(len(ahead.losses), scenarios.root_of_time(days))
    if scenarios.corrects and isinstance(scenarios.model, Adaptive | Pooled):
        # Their factors have a margin for the skew of an outright position, which a hedge cancels.
        multiplier /= margin_over(days) ** _hedged_shares(scenarios, ahead)
    return kept_possible(scenarios, ahead._replace(multiplier=multiplier))


def _hedged_shares(scenarios: JointScenarios, revaluation: Revaluation) -> Floats:
    """Return the share of each portfolio's gross risk in which longs and shorts offset.

    A position's risk is its amount times its scale. One in an absolute series offsets nothing,
    since the sign of a yield's or a spread's move says nothing of its skew.
    """
    held, count = revaluation.coverage.revalued, len(revaluation.losses)
    scales = scenarios.own.scale[scenarios.day(revaluation.date), held.series]
    risks = held.slopes * np.where(np.isfinite(scales), scales, 0.0)
    signed = np.where(scenarios.book.series.absolute[held.series], 0.0, risks)
    longs, shorts, gross = (
        np.bincount(held.portfolio, np.maximum(sizes, 0), count)
        for sizes in (signed, -signed, np.abs(risks))
    )
    shares: Floats = 2 * np.minimum(longs, shorts) / np.where(gross > 0, gross, 1.0)
    return shares


def figures_at(scenarios: JointScenarios, one_day: Figures, days: int) -> Figures:
    """Return VaR and ES over a horizon. The marks and the PIT stay those of one day."""
    if days == 1:
        return one_day
    revaluation = revaluation_at(scenarios, one_day.revaluation, days)
    figures = measured(scenarios, revaluation, one_day.quality, one_day.suspect)
    return figures._replace(
        value_at_risk=figures.value_at_risk * revaluation.multiplier,
        expected_shortfall=figures.expected_shortfall * revaluation.multiplier,
        pit=one_day.pit,
    )
