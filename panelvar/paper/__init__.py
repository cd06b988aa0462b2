"""What serves the studies in the Jumping VaR paper, and no daily job."""

from panelvar.paper._dithering import dither_prices
from panelvar.paper._hindsight import hindsight_forecast
from panelvar.paper._jump_sizes import jump_size_distribution
from panelvar.paper._normality import normality_test

__all__ = ["dither_prices", "hindsight_forecast", "jump_size_distribution", "normality_test"]
