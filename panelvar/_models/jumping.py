"""Jumping VaR."""

from dataclasses import dataclass, replace

from panelvar._estimators.daily_fit import DailyFits
from panelvar._models.filtered import Filtered
from panelvar._models.protocol import Scenarios


@dataclass(frozen=True, kw_only=True)
class Jumping(Filtered):
    """The paper's model: `Filtered`, with the jump days sharing tomorrow's jump probability.

    It has the parameters of `Filtered`. When none of the last `jump_window` days was a jump, the
    jump scenarios have no weight.

    Examples:
        >>> Jumping(window=500).name
        'jumping(window=500)'
    """

    def _scenarios_of(self, fits: DailyFits, last: int) -> Scenarios:
        return replace(super()._scenarios_of(fits, last), jump_scenarios=fits.jumps)
