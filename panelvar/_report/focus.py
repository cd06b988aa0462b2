"""What a report is about: the forecasts in one form, and the model and level that lead."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from panelvar._backtest.conclusion import percent
from panelvar._backtest.forecasts import checked_forecasts, model_names, with_all_dims
from panelvar._errors import InputError
from panelvar._forecast.units import LossUnit, loss_unit
from panelvar._models.registry import lead_model
from panelvar._panel.quality import Status
from panelvar.plot._choosing import position_of

NOT_FORECAST = "not_forecast"
"""The status of forecasts that were made elsewhere, and say nothing of tomorrow."""

_DAILY = ("expected_shortfall", "pit", "sigma", "jump", "jump_probability")
_TOMORROW: dict[str, object] = {
    "next_value_at_risk": np.nan,
    "next_expected_shortfall": np.nan,
    "next_jump_probability": np.nan,
    "next_quality": 0,
    "status": NOT_FORECAST,
    "as_of": np.nan,
    "next_uncovered_share": 0.0,
}
_OF_BOOKS = (
    "amount",
    "next_contribution",
    "next_uncovered_share",
    "worst_loss",
    "worst_date",
    "stressed_expected_shortfall",
    "stress_start",
    "stress_end",
    "stress_uncovered_share",
)


@dataclass(frozen=True)
class Focus:
    daily: xr.Dataset
    """The history over (model, level, asset, time), lazy if it came so."""
    tomorrow: xr.Dataset
    """The figures for tomorrow at the chosen level, in memory, over (model, asset)."""
    model: str
    level: float
    asked: tuple[int, ...]
    """The positions of the assets whose charts were asked for."""
    uses_market: bool
    books: xr.Dataset | None
    """Of portfolios, what lies behind tomorrow's figures by the chosen model and level."""

    @property
    def unit(self) -> LossUnit:
        return loss_unit(self.daily)

    @property
    def noun(self) -> str:
        return "asset" if self.books is None else "portfolio"

    @property
    def horizon(self) -> int:
        return int(self.daily.attrs.get("horizon", 1))

    @property
    def ahead(self) -> str:
        return "tomorrow" if self.horizon == 1 else f"over the next {self.horizon} days"

    @property
    def confidence(self) -> str:
        return percent(self.level)

    @property
    def models(self) -> list[str]:
        return model_names(self.daily)


def focus_on(
    risk: xr.Dataset, model: str | None, level: float | None, assets: Iterable[object] | str
) -> Focus:
    """Check the forecasts and the choices, before any long computation."""
    daily = checked_forecasts(risk, ("returns", "value_at_risk"), _DAILY)
    if extra := [dim for dim in daily.dims if dim not in ("model", "level", "asset", "time")]:
        raise InputError(f"a report shows one {extra[0]}: choose it with .sel({extra[0]}=...)")
    daily = daily.assign_coords(model=model_names(daily), asset=daily["asset"].variable)
    daily["returns"] = daily["returns"].isel(model=0, level=0, drop=True, missing_dims="ignore")
    levels = daily["level"].to_numpy()
    place = int(levels.argmax()) if level is None else position_of(daily, "level", level)
    tomorrow = _tomorrow(risk, daily, place)
    if model is None:
        usable = tomorrow["model"].to_numpy()[(tomorrow["status"] == Status.OK).any("asset")]
        names = usable.tolist() or model_names(daily)
        model = lead_model(names)
    position_of(daily, "model", model)
    if isinstance(assets, str) or not isinstance(assets, Iterable):
        assets = [assets]
    asked = dict.fromkeys(position_of(daily, "asset", name) for name in assets)
    books = None
    if set(_OF_BOOKS) <= set(risk.data_vars):
        chosen = {"model": position_of(daily, "model", model), "level": place}
        books = with_all_dims(risk[list(_OF_BOOKS)]).isel(chosen, missing_dims="ignore")
    level, uses_market = float(levels[place]), "market_activity" in risk
    return Focus(daily, tomorrow, str(model), level, tuple(asked), uses_market, books)


def _tomorrow(risk: xr.Dataset, daily: xr.Dataset, level: int) -> xr.Dataset:
    given = risk[[name for name in _TOMORROW if name in risk.data_vars]]
    given = with_all_dims(given.isel(level=level, missing_dims="ignore")).compute()
    grid = xr.Dataset(coords={dim: daily[dim].to_numpy() for dim in ("model", "asset")})
    for name, lacking in _TOMORROW.items():
        grid[name] = given[name].variable if name in given else lacking
    return xr.broadcast(grid)[0].transpose("model", "asset")
