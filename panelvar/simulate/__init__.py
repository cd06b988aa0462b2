"""Simulated returns together with their truth: the volatility and the jumps that made them."""

from panelvar.simulate._levy import merton, variance_gamma
from panelvar.simulate._market import market

__all__ = ["market", "merton", "variance_gamma"]
