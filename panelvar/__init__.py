"""Jump-aware volatility, Value at Risk and backtests for large panels of assets."""

import lazy_loader

from panelvar._version import __version__ as __version__

# Names load on first use, so that the command starts without Numba, Dask or matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
