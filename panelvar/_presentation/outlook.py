"""Which figures for tomorrow are shown first: the lead model, the lead level, the riskiest assets.

The command, the report, the plots and the verdict all ask here, so that they agree.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from panelvar._models.registry import lead_model
from panelvar._panel.quality import Status
from panelvar._presentation.units import LossUnit
from panelvar._types import Floats, Ints


def lead_model_of(risk: xr.Dataset) -> str:
    """The model to show first: the best recommended of those with a figure for tomorrow.

    If none has a figure, it is chosen among them all.
    """
    names = risk["model"].to_numpy().astype(str)
    usable = (risk["status"] == Status.OK).any(set(risk["status"].dims) - {"model"}).to_numpy()
    return lead_model(names[usable].tolist() or names.tolist())


def lead_level(risk: xr.Dataset) -> float:
    """The level to show first: the highest. One stored as float32 comes back as 0.99."""
    return float(str(risk["level"].to_numpy().max()))


def riskiest_first(losses: Floats, units: Sequence[LossUnit]) -> Ints:
    """The indices of the assets, in the order of falling loss.

    Series in a unit of their own have no rank. They follow in the panel's order, and those
    without a figure come last.
    """
    unranked = np.array([unit.is_own for unit in units], bool) & ~np.isnan(losses)
    return np.argsort(np.where(unranked, np.inf, -losses), kind="stable")
