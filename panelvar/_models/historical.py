"""Plain historical simulation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from panelvar._models.protocol import History, Model, Quantile, Scenarios, default_label


@dataclass(frozen=True, kw_only=True)
class Historical(Model):
    """The last `window` losses, equally weighted: `hs250` and `hs1000`.

    Examples:
        >>> Historical(window=500).name
        'hs500'
    """

    quantile: Quantile = "inverted_cdf"

    @property
    def name(self) -> str:
        return self.label or default_label(self, f"hs{self.window}", "window")

    def scenarios(self, history: History) -> Iterator[Scenarios]:
        days = len(history.returns) + 1 - history.start
        yield Scenarios(losses=-history.returns[history.start - self.window :], scale=np.ones(days))
