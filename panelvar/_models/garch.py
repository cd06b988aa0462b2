"""Historical simulation, filtered by a GARCH-t volatility that is refitted as time passes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from panelvar._estimators.garch import FEWEST_RETURNS
from panelvar._estimators.garch_fit import (
    GarchParameters,
    can_be_fitted,
    fit_window,
    is_degenerate,
    starting_variance,
    variances,
    volatilities,
)
from panelvar._models.protocol import History, Model, Scenarios
from panelvar._panel.arguments import whole_number
from panelvar._panel.quality import Quality
from panelvar._types import Floats, Mask

_CUBE_OF_LOSSES = 0.8  # the mean of z³ · [z > 0], for a normal z
# By Cornish and Fisher, a unit of skewness adds (z² − 1)/6 to a quantile z: a share of it that is
# 0.24 at 97.5% and 0.32 at 99%.
_TAIL_PER_SKEWNESS = 0.28


@dataclass(frozen=True, kw_only=True)
class Garch(Model):
    """The last `window` of loss/s, times today's s, from a GARCH(1,1) with Student-t errors.

    It is fitted on the asset's first `window` returns, and again every `refit_every` returns on
    the last `window`. A refit that fails or degenerates keeps the last good parameters, and is
    marked `refit_failed`. Until there are good ones it takes alpha = 0.05 and beta = 0.9, around
    the window's mean square.
    """

    window: int = 1000
    refit_every: int = 250

    uses_horizons: ClassVar[bool] = True
    has_paths: ClassVar[bool] = True
    _asymmetric: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("window", self.window, least=FEWEST_RETURNS)
        whole_number("refit_every", self.refit_every, least=1)

    def scenarios(self, history: History) -> Iterator[Scenarios]:
        tomorrow = len(history.returns)
        first = history.start - (history.start - self.window) % self.refit_every
        earlier = range(first - self.refit_every, self.window - 1, -self.refit_every)
        # Earlier refits are made only if they are needed.
        fallbacks = filter(None, (self._refit(history, day) for day in earlier))
        parameters = None
        for day in range(first, tomorrow + 1, self.refit_every):
            fitted = self._refit(history, day)
            parameters = fitted or parameters or next(fallbacks, None)
            last = min(day + self.refit_every - 1, tomorrow)
            returns = history.returns[day - self.window : last]
            used = parameters or _usual_parameters(returns[: self.window])
            sigma = np.sqrt(variances(returns, used, starting_variance(returns[: self.window])))
            sigma[sigma == 0] = np.nan
            scale = sigma[self.window :]
            losses = -returns / sigma[:-1]
            yield Scenarios(
                losses=losses,
                scale=scale,
                last=last,
                sigma=scale,
                quality=np.full(len(scale), 0 if fitted else Quality.REFIT_FAILED, Mask),
                horizon_factor=garch_factors(used, losses[: self.window], scale, history.horizons),
                paths=partial(garch_paths, used, scale[-1]),
            )

    def _refit(self, history: History, day: int) -> GarchParameters | None:
        """The `good_parameters` of the window before `day`, fitted once for all models."""
        returns = history.returns[day - self.window : day]
        key = (fit_window, self.window, self._asymmetric, day)
        return history.shared(key, partial(good_parameters, returns, self._asymmetric))


@dataclass(frozen=True, kw_only=True)
class Gjr(Garch):
    """`Garch`, with the GJR(1,1,1) term by which a fall may raise the variance more than a rise."""

    _asymmetric: ClassVar[bool] = True


def garch_factors(
    parameters: GarchParameters, losses: Floats, sigma: Floats, horizons: tuple[int, ...]
) -> Floats | None:
    """The root of each horizon's expected variance over each day's `sigma`, allowing for skew.

    The variance persists as it does under the standardised `losses`, whose mean square is not 1
    where a fit has very heavy tails. It is never expected to explode. Returns (horizon, day).
    """
    if not horizons:
        return None
    weights = parameters.alpha + parameters.gamma * (losses > 0)
    persistence = min(parameters.beta + float(np.nanmean(weights * losses**2)), 1.0)
    # Session k, counted from 0, has the variance kept[k] · σ² + memory[k] · ω.
    kept = persistence ** np.arange(horizons[-1])
    memory = np.cumsum(kept) - kept
    days = np.array(horizons)[:, None]
    total_kept, total_memory = np.cumsum(kept)[days - 1], np.cumsum(memory)[days - 1]
    spread = np.sqrt(total_kept + total_memory * parameters.omega / sigma**2)
    # A loss that raises the variance of the later sessions skews their sum towards losses.
    skewness = 3 * parameters.gamma * _CUBE_OF_LOSSES * total_memory / days**1.5
    return np.asarray(spread * (1 + _TAIL_PER_SKEWNESS * skewness.clip(-1, 1)))


def garch_paths(parameters: GarchParameters, sigma: float, shocks: Floats) -> Floats:
    """The losses that standardised losses lead to, day by day, from a volatility of `sigma`."""
    losses = np.empty_like(shocks)
    variance = np.full(len(shocks), sigma**2)
    for day in range(shocks.shape[1]):
        losses[:, day] = shocks[:, day] * np.sqrt(variance)
        variance = parameters.next_variance(variance, -losses[:, day])
    return losses


def _usual_parameters(returns: Floats) -> GarchParameters:
    """The parameters that stand in until a fit is good."""
    return GarchParameters(0.05 * float(np.mean(returns**2)), 0.05, 0.0, 0.9, np.inf)


def good_parameters(returns: Floats, asymmetric: bool) -> GarchParameters | None:
    """Fit the returns, or give None if the fit does not converge or is degenerate."""
    if not can_be_fitted(returns):
        return None
    fit = fit_window(returns, asymmetric)
    sigma = volatilities(returns, fit.parameters)[:-1]
    return fit.parameters if fit.converged and not is_degenerate(returns, sigma) else None
