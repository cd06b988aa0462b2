"""Forecasts as the paper made them: from one fit that has seen the whole sample."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from panelvar._errors import InputError
from panelvar._estimators.daily_fit import DailyFits
from panelvar._estimators.detection import fit_quality, iterate
from panelvar._estimators.garch_fit import volatilities
from panelvar._estimators.ranking import RankTest
from panelvar._estimators.smoothing import Window
from panelvar._estimators.thresholds import NORMAL
from panelvar._forecast.forecasting import forecast_since
from panelvar._forecast.settings import Settings
from panelvar._models.ewma import Ewma
from panelvar._models.filtered import Filtered
from panelvar._models.garch import Garch, Gjr, good_parameters
from panelvar._models.historical import Historical
from panelvar._models.jumping import Jumping
from panelvar._models.protocol import History, Model, Scenarios
from panelvar._models.registry import Models, resolve_models
from panelvar._panel.changes import gap_of
from panelvar._panel.dataset import as_returns
from panelvar._panel.quality import Quality
from panelvar._types import DataLike, Mask

LOOK_AHEAD = (
    "These forecasts look ahead: they come from one fit on the whole sample, later days included, "
    "and serve only to reproduce the paper."
)


def hindsight_forecast(
    returns: DataLike, models: Models, levels: float | Iterable[float] = (0.975, 0.99)
) -> xr.Dataset:
    """Forecasts from a single fit on each asset's whole sample. **They look ahead.**

    This is for reproducing the paper only; for anything else use `forecast`. `filtered` and
    `jumping` take σ and the flags from `detect_jumps`, and `garch` and `gjr` their parameters from
    `fit_garch`. Historical simulation and `ewma` fit nothing, so they are as in `forecast`. Every
    model starts on the same day as it does there.

    Args:
        returns: The Dataset of `read_panel`. Or daily log returns over (asset, time), or in a
            pandas table with the dates down.
        models: Names or model objects, of the kinds above.
        levels: Confidence levels, such as 0.99.

    Returns:
        The Dataset of `forecast`, lazy if the returns are, with missing returns skipped. Its
        title, its variables' long names and `attrs["look_ahead"]` say that it looks ahead, and so
        do the backtests, plots and reports made from it. A day whose window has a day with no σ
        has no forecast.

    Raises:
        InputError: A model has no hindsight form, or as for `forecast`.

    Examples:
        >>> import panelvar as pv
        >>> returns = pv.simulate.merton(assets=1, days=400)["returns"]
        >>> hindsight_forecast(returns, "jumping").attrs["look_ahead"]
        'These forecasts look ahead: ...'
    """
    models = map(_with_hindsight, resolve_models(models))
    settings = Settings.from_arguments(models, levels, max_gap=gap_of(returns))
    risk = forecast_since(settings, as_returns(returns), {})
    for name in risk.data_vars.keys() - {"returns", "as_of"}:
        risk[name].attrs["long_name"] += " (with hindsight: looks ahead)"
    title = f"{risk.attrs['title']}, with hindsight"
    return risk.assign_attrs(title=title, look_ahead=LOOK_AHEAD)


@dataclass(frozen=True, kw_only=True)
class HindsightFiltered(Filtered):
    """`Filtered`, with σ and the flags of `detect_jumps`."""

    def _fits(self, history: History, first: int, last: int) -> DailyFits:
        """The windows of one fit on the whole sample, in the place of a fit for each day."""
        test = RankTest(self.tolerance, NORMAL, tails_only=True)
        fit = history.shared(
            (iterate, self.bandwidth, self.tolerance, self.max_rounds),
            lambda: iterate(history.returns, Window(self.bandwidth), test, True, self.max_rounds),
        )
        days, eves = slice(first - self.window, last), slice(first - 1, last)
        losses = sliding_window_view(-history.returns[days] / fit.sigma[days], self.window)
        jumps = sliding_window_view(fit.jump[days], self.window)
        sigma = np.where(np.isnan(losses).any(axis=1), np.nan, fit.sigma[eves])
        return DailyFits(losses.copy(), jumps.copy(), sigma, fit_quality(fit)[eves])


@dataclass(frozen=True, kw_only=True)
class HindsightJumping(HindsightFiltered, Jumping):
    pass


@dataclass(frozen=True, kw_only=True)
class HindsightGarch(Garch):
    """`Garch`, with the parameters of `fit_garch`."""

    has_paths: ClassVar[bool] = False

    def scenarios(self, history: History) -> Iterator[Scenarios]:
        returns = history.returns
        parameters = good_parameters(returns, self._asymmetric)
        sigma = np.full(len(returns) + 1, np.nan)
        if parameters:
            sigma = volatilities(returns, parameters)
        quality = np.full(len(sigma), 0 if parameters else Quality.REFIT_FAILED, Mask)
        yield Scenarios(losses=-returns / sigma[:-1], scale=sigma, sigma=sigma, quality=quality)


@dataclass(frozen=True, kw_only=True)
class HindsightGjr(HindsightGarch, Gjr):
    pass


_WITH_HINDSIGHT: dict[type[Model], type[Model]] = {
    Filtered: HindsightFiltered,
    Jumping: HindsightJumping,
    Garch: HindsightGarch,
    Gjr: HindsightGjr,
}


def _with_hindsight(model: Model) -> Model:
    """The model's form with hindsight, under the same name and parameters."""
    if type(model) in (Historical, Ewma):
        return model
    if type(model) not in _WITH_HINDSIGHT:
        raise InputError(
            f"the model {model.name!r} has no hindsight form; choose from filtered, jumping, "
            "garch, gjr, hs250, hs1000 and ewma"
        )
    parameters: dict[str, Any] = {field.name: getattr(model, field.name) for field in fields(model)}
    parameters["label"] = model.name
    return _WITH_HINDSIGHT[type(model)](**parameters)
