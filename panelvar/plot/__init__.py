"""Plots on matplotlib. Each takes `ax=` and returns the axes, and each can be read in grey."""

from panelvar.plot._asset import returns, value_at_risk
from panelvar.plot._jumps import cojumps, jump_events, variance_share
from panelvar.plot._models import comparison, pit_deviation
from panelvar.plot._normal import normalized_returns
from panelvar.plot._universe import universe

__all__ = [
    "cojumps",
    "comparison",
    "jump_events",
    "normalized_returns",
    "pit_deviation",
    "returns",
    "universe",
    "value_at_risk",
    "variance_share",
]
