"""How a stored loss is shown to people."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from panelvar._forecast.settings import Settings

Losses = TypeVar("Losses", bound=Any)


@dataclass(frozen=True)
class LossUnit:
    """The unit in which the losses of a forecast are shown."""

    name: str
    is_share: bool
    short: bool = False

    def convert(self, losses: Losses) -> Losses:
        """Log losses as a share of the position's value; any other unit as it is."""
        if not self.is_share:
            return losses
        shares: Losses = np.expm1(losses) if self.short else -np.expm1(-losses)
        return shares

    def show(self, loss: float) -> str:
        """One stored loss as text."""
        if np.isnan(loss):
            return "n/a"
        return f"{self.convert(loss):.2%}" if self.is_share else f"{loss:,.2f}"


def loss_unit(risk: xr.Dataset) -> LossUnit:
    """Log returns have the units "1". A portfolio's P&L names its money instead."""
    units = str(risk["returns"].attrs.get("units", "1"))
    if units != "1":
        return LossUnit(units, is_share=False)
    if Settings.of(risk).short:
        return LossUnit("share of a short position's value", is_share=True, short=True)
    return LossUnit("share of value", is_share=True)
