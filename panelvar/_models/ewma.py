"""Historical simulation, filtered by the RiskMetrics volatility."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from panelvar._estimators.garch_fit import GarchParameters, starting_variance, variances
from panelvar._models.garch import garch_paths
from panelvar._models.protocol import History, Scenarios
from panelvar._models.recursive import RecursiveModel, Shortcuts
from panelvar._panel.arguments import number_between
from panelvar._types import Floats

# Returns over s have a mean square above 1, by about 1.4 × (1 − decay). So the recursion expects s²
# to grow in each session, by that times 1 − decay. A quantile soon stops following such a mean.
_EXCESS, _MOST_GROWTH = 1.4, 0.3


@dataclass(frozen=True, kw_only=True)
class Ewma(RecursiveModel):
    """The last `window` of loss/s, times today's s, where s² is an exponential average of r².

    Attributes:
        decay: The weight that yesterday's s² keeps.
    """

    window: int = 1000
    decay: float = 0.94

    uses_horizons: ClassVar[bool] = True
    has_paths: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("decay", self.decay, 0, 1)

    def _run_filter(self, history: History, shortcuts: Shortcuts) -> Iterator[Scenarios]:
        returns = history.returns
        parameters = GarchParameters(0.0, 1 - self.decay, 0.0, self.decay, np.inf)
        state = np.array([starting_variance(returns[: self.window])])

        def advance(span: slice, earlier: Floats, _: int) -> Scenarios:
            found = variances(returns[span], parameters, state[0])
            state[0], sigma = found[-1], np.sqrt(found)
            sigma[sigma == 0] = np.nan
            return Scenarios(
                losses=np.concatenate([earlier, -returns[span] / sigma[:-1]]),
                scale=sigma,
                sigma=sigma,
                horizon_factor=np.outer(self._factors(history.horizons), np.ones(len(sigma))),
                paths=partial(garch_paths, parameters, sigma[-1]),
            )

        return shortcuts.runs(self, history, [state], advance)

    def _factors(self, horizons: tuple[int, ...]) -> Floats:
        """The root of each horizon's expected variance, over the first session's."""
        growth = _EXCESS * (1 - self.decay) ** 2 * np.arange(max(horizons, default=0))
        variances: Floats = np.cumsum(1 + np.minimum(growth, _MOST_GROWTH))
        return np.sqrt(variances[np.array(horizons, np.int64) - 1])
