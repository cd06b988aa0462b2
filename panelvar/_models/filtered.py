"""Historical simulation, filtered by the volatility without jumps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from panelvar._errors import InputError
from panelvar._estimators.daily_fit import DailyFits, daily_fits
from panelvar._models.protocol import History, Model, Quantile, Scenarios
from panelvar._panel.arguments import checked_tolerance, whole_number

# A run holds a row of scenarios for each day, so a longer series than this is fitted in pieces.
_DAYS_IN_A_RUN = 32_768


@dataclass(frozen=True, kw_only=True)
class Filtered(Model):
    """The paper's normalised model: the last `window` of loss/σ, times the last σ.

    σ comes from an order-statistics fit, made afresh each day on the `window + bandwidth - 1`
    returns before it.

    Attributes:
        bandwidth: The number of days over which σ is averaged.
        tolerance: The probability with which an ordinary day passes for a jump.
        jump_window: The jump probability is the share of jumps among this many last days. By
            default 60, or `window` if that is shorter.
        max_rounds: A fit that has not settled after this many rounds is kept, and marked.
    """

    quantile: Quantile = "inverted_cdf"
    bandwidth: int = 100
    tolerance: float = 0.05
    jump_window: int | None = None
    max_rounds: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("bandwidth", self.bandwidth, least=3)
        checked_tolerance(self.tolerance)
        whole_number("max_rounds", self.max_rounds, least=1, most=10**9)
        if self.jump_window is not None and (
            whole_number("jump_window", self.jump_window, least=1) > self.window
        ):
            raise InputError(
                f"jump_window ({self.jump_window}) cannot be longer than window ({self.window})"
            )

    @property
    def warm_up(self) -> int:
        return self.window + self.bandwidth - 1

    def scenarios(self, history: History) -> Iterator[Scenarios]:
        tomorrow = len(history.returns)
        for first in range(history.start, tomorrow + 1, _DAYS_IN_A_RUN):
            last = min(first + _DAYS_IN_A_RUN - 1, tomorrow)
            yield self._scenarios_of(self._fits(history, first, last), last)

    def _fits(self, history: History, first: int, last: int) -> DailyFits:
        """The fits that forecast the days from `first` to `last`."""
        settings = (self.window, self.bandwidth, self.tolerance, self.max_rounds)
        fit = partial(daily_fits, history.returns[first - self.warm_up : last], *settings)
        if first > history.start:  # shared, all the pieces would stay in memory
            return fit()
        return history.shared((daily_fits, settings), fit)

    def _scenarios_of(self, fits: DailyFits, last: int) -> Scenarios:
        recent = fits.jumps[:, -(self.jump_window or 60) :]
        recent_jumps = np.einsum("ij->i", recent.view(np.uint8), dtype=np.uint16)
        return Scenarios(
            losses=fits.losses,
            scale=fits.sigma,
            last=last,
            sigma=fits.sigma,
            jump=fits.jumps[:, -1],
            jump_probability=recent_jumps / recent.shape[1],
            quality=fits.quality,
        )
