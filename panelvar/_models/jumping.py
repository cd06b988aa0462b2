"""Jumping VaR."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from panelvar._models.filtered import Filtered
from panelvar._models.protocol import History, Scenarios


@dataclass(frozen=True, kw_only=True)
class Jumping(Filtered):
    """The paper's model: `Filtered`, with the jump days sharing tomorrow's jump probability.

    It has the parameters of `Filtered`. When none of the last `jump_window` days was a jump, the
    jump scenarios have no weight.

    Examples:
        >>> Jumping(window=500).name
        'jumping(window=500)'
    """

    def scenarios(self, history: History) -> Iterator[Scenarios]:
        for equally_weighted in super().scenarios(history):
            yield replace(equally_weighted, jump_scenarios=self._fits(history).jumps)
