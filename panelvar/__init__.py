"""Jump-aware volatility, Value at Risk and backtests for large panels of assets."""

import importlib
from typing import TYPE_CHECKING

from panelvar._version import __version__ as __version__

if TYPE_CHECKING:
    from panelvar import paper as paper
    from panelvar import plot as plot
    from panelvar import simulate as simulate
    from panelvar._archive.export import export as export
    from panelvar._archive.reading import open_archive as open_archive
    from panelvar._archive.saving import save as save
    from panelvar._archive.updating import update as update
    from panelvar._archive.verifying import verify as verify
    from panelvar._backtest.breaches import breaches as breaches
    from panelvar._backtest.comparison import compare as compare
    from panelvar._backtest.external import read_forecasts as read_forecasts
    from panelvar._backtest.per_asset import backtest as backtest
    from panelvar._backtest.pit_curve import pit_deviation as pit_deviation
    from panelvar._backtest.summary import summarize as summarize
    from panelvar._checks.adjusting import adjust_prices as adjust_prices
    from panelvar._checks.checking import check_prices as check_prices
    from panelvar._errors import ArchiveError as ArchiveError
    from panelvar._errors import DataWarning as DataWarning
    from panelvar._errors import InputError as InputError
    from panelvar._estimators.detection import detect_jumps as detect_jumps
    from panelvar._estimators.garch import fit_garch as fit_garch
    from panelvar._estimators.integrated import integrated_variance as integrated_variance
    from panelvar._estimators.thresholds import (
        order_statistic_threshold as order_statistic_threshold,
    )
    from panelvar._files.reading import read_prices as read_prices
    from panelvar._files.reading import read_returns as read_returns
    from panelvar._models.adaptive import Adaptive as Adaptive
    from panelvar._models.ewma import Ewma as Ewma
    from panelvar._models.filtered import Filtered as Filtered
    from panelvar._models.forecasting import forecast as forecast
    from panelvar._models.garch import Garch as Garch
    from panelvar._models.garch import Gjr as Gjr
    from panelvar._models.historical import Historical as Historical
    from panelvar._models.jumping import Jumping as Jumping
    from panelvar._models.market import market_activity as market_activity
    from panelvar._models.protocol import History as History
    from panelvar._models.protocol import Model as Model
    from panelvar._models.protocol import Scenarios as Scenarios
    from panelvar._panel.returns import log_returns as log_returns
    from panelvar._portfolio.positions import read_positions as read_positions
    from panelvar._portfolio.risk import portfolio_risk as portfolio_risk
    from panelvar._report.writing import report as report

_SUBMODULES = ("paper", "plot", "simulate")
_HOMES = {
    "export": "_archive.export",
    "open_archive": "_archive.reading",
    "save": "_archive.saving",
    "update": "_archive.updating",
    "verify": "_archive.verifying",
    "breaches": "_backtest.breaches",
    "compare": "_backtest.comparison",
    "read_forecasts": "_backtest.external",
    "backtest": "_backtest.per_asset",
    "pit_deviation": "_backtest.pit_curve",
    "summarize": "_backtest.summary",
    "adjust_prices": "_checks.adjusting",
    "check_prices": "_checks.checking",
    "ArchiveError": "_errors",
    "DataWarning": "_errors",
    "InputError": "_errors",
    "detect_jumps": "_estimators.detection",
    "fit_garch": "_estimators.garch",
    "integrated_variance": "_estimators.integrated",
    "order_statistic_threshold": "_estimators.thresholds",
    "read_prices": "_files.reading",
    "read_returns": "_files.reading",
    "Adaptive": "_models.adaptive",
    "Ewma": "_models.ewma",
    "Filtered": "_models.filtered",
    "forecast": "_models.forecasting",
    "Garch": "_models.garch",
    "Gjr": "_models.garch",
    "Historical": "_models.historical",
    "Jumping": "_models.jumping",
    "market_activity": "_models.market",
    "History": "_models.protocol",
    "Model": "_models.protocol",
    "Scenarios": "_models.protocol",
    "log_returns": "_panel.returns",
    "read_positions": "_portfolio.positions",
    "portfolio_risk": "_portfolio.risk",
    "report": "_report.writing",
}

if not TYPE_CHECKING:
    __all__ = sorted([*_HOMES, *_SUBMODULES])

    # Names load on first use, so that the command starts without Numba, Dask or matplotlib.
    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
