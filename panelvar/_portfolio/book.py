"""The positions, returns and settings of a portfolio run, as the tasks see them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.settings import Settings
from panelvar._panel.bridge import Series
from panelvar._panel.kinds import is_dropped_price
from panelvar._panel.labels import day_numbers
from panelvar._types import Bools, Floats, Ints

Uncovered: TypeAlias = Literal["refuse", "leave_out"]


@dataclass(frozen=True)
class Terms:
    """What is known before anything is computed."""

    settings: Settings
    time: NDArray[Any]
    portfolios: NDArray[np.str_]
    assets: NDArray[np.str_]
    """Sorted: the order in which they are summed."""
    snapshot: Ints
    """For each date and tomorrow, which of the dated books bears its move; −1 before the first."""
    uncovered: Uncovered
    rescale: bool


@dataclass(frozen=True)
class Book:
    terms: Terms
    returns: Floats
    """(asset, date)."""
    amounts: Floats
    """(snapshot, portfolio, asset)."""
    worth: Floats | None
    """(asset, date and tomorrow): what a unit of amount was worth on the eve, if not 1."""
    inputs: dict[str, Floats]
    """Each over (asset, date), or over the dates alone."""

    @property
    def tomorrow(self) -> int:
        return int(self.returns.shape[1])

    @cached_property
    def days(self) -> Ints:
        return day_numbers(self.terms.time)

    @cached_property
    def observed(self) -> Bools:
        return np.isfinite(self.returns)

    def series(self, asset: int) -> Series:
        positions = np.flatnonzero(self.observed[asset])
        inputs = {
            name: values[asset, positions] if values.ndim == 2 else values[positions]
            for name, values in self.inputs.items()
        }
        name, values = str(self.terms.assets[asset]), self.returns[asset, positions]
        dropped = self.days[is_dropped_price(self.returns[asset])]
        return Series(name, values, self.days[positions], positions, inputs, dropped)

    def held(self, date: int) -> Floats:
        """(portfolio, asset): the amounts that bear the move of this date."""
        snapshot = self.terms.snapshot[date]
        if snapshot < 0:
            return np.zeros(self.amounts.shape[1:])
        amounts: Floats = self.amounts[snapshot]
        if self.worth is None:
            return amounts
        return np.where(amounts == 0, 0.0, amounts * self.worth[:, date])

    def ever_held(self, dates: range) -> Iterator[int]:
        snapshots = np.unique(self.terms.snapshot[dates.start : dates.stop])
        held = np.zeros(len(self.terms.assets), np.bool_)
        for snapshot in snapshots[snapshots >= 0]:
            held |= self.amounts[snapshot].any(axis=0)
        yield from np.flatnonzero(held).tolist()


def check_amounts(amounts: Floats, terms: Terms) -> None:
    unknown = np.argwhere(~np.isfinite(amounts))
    if len(unknown):
        _, portfolio, asset = unknown[0]
        raise InputError(
            f"the amount of {terms.assets[asset]} in {terms.portfolios[portfolio]} is missing or "
            "infinite; write 0 for an asset that is not held, or fill the last amount forward"
        )
