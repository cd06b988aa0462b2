"""What a report is about: the forecasts in one form, and the model and level that lead."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from panelvar._backtest.forecasts import checked_forecasts, with_all_dims
from panelvar._errors import InputError
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._panel.labels import model_names, position_of
from panelvar._portfolio.summary import LATER_SUMMARY_VARIABLES, SUMMARY_VARIABLES
from panelvar._presentation.outlook import lead_level, lead_model_of, period_ahead
from panelvar._presentation.units import LossUnit, loss_units, percent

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


@dataclass(frozen=True)
class Focus:
    risk: xr.Dataset
    """As it was given."""
    daily: xr.Dataset
    """The history over (model, level, asset, time), lazy if it came so."""
    tomorrow: xr.Dataset
    """The figures for tomorrow at the chosen level, in memory, over (model, asset)."""
    model: str
    level: float
    asked: tuple[int, ...]
    """The positions of the assets whose charts were asked for."""
    settings: Settings
    units: list[LossUnit]
    """Of each asset's losses."""
    inputs: tuple[str, ...]
    """What the models were given besides the returns."""
    books: xr.Dataset | None
    """Of portfolios, what lies behind tomorrow's figures by the chosen model and level."""

    @property
    def shared_unit(self) -> LossUnit | None:
        """That of the assets that can be ranked. None if each has a unit of its own."""
        return next((unit for unit in self.units if not unit.is_own), None)

    @property
    def absolute_series(self) -> int:
        return sum(unit.is_own for unit in self.units)

    @property
    def noun(self) -> str:
        return "asset" if self.settings.book is None else "portfolio"

    @property
    def horizon(self) -> int:
        return self.settings.horizon.days

    @property
    def ahead(self) -> str:
        return period_ahead(self.daily)

    @property
    def column_ahead(self) -> str:
        """`ahead`, short enough for a heading."""
        return "tomorrow" if self.horizon == 1 else f"over {self.horizon} days"

    @property
    def of_the_lead(self) -> xr.Dataset:
        """All that was given, for the leading model and level. Both stay dimensions."""
        risk = self.risk
        if "model" not in risk.dims:
            risk = risk.assign_coords(model=[self.model])
        risk = with_all_dims(risk)
        if "level" not in risk.dims:
            risk = risk.assign_coords(level=[self.level])
        place = self.daily["level"].to_numpy().tolist().index(self.level)
        return risk.isel(model=[self.models.index(self.model)], level=[place])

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
    place = position_of(daily, "level", lead_level(daily) if level is None else level)
    tomorrow = _tomorrow(risk, daily, place)
    model = lead_model_of(tomorrow) if model is None else model
    position_of(daily, "model", model)
    if isinstance(assets, str) or not isinstance(assets, Iterable):
        assets = [assets]
    asked = dict.fromkeys(position_of(daily, "asset", name) for name in assets)
    books = None
    if set(SUMMARY_VARIABLES) <= set(risk.data_vars):
        chosen = {"model": position_of(daily, "model", model), "level": place}
        later = [name for name in LATER_SUMMARY_VARIABLES if name in risk.data_vars]
        books = with_all_dims(risk[[*SUMMARY_VARIABLES, *later]]).isel(
            chosen, missing_dims="ignore"
        )
    return Focus(
        risk,
        daily,
        tomorrow,
        str(model),
        float(daily["level"][place]),
        tuple(asked),
        Settings.of(daily),
        loss_units(daily),
        tuple(recorded_inputs(risk)),
        books,
    )


def _tomorrow(risk: xr.Dataset, daily: xr.Dataset, level: int) -> xr.Dataset:
    given = risk[[name for name in _TOMORROW if name in risk.data_vars]]
    given = with_all_dims(given.isel(level=level, missing_dims="ignore")).compute()
    grid = xr.Dataset(coords={dim: daily[dim].to_numpy() for dim in ("model", "asset")})
    for name, lacking in _TOMORROW.items():
        grid[name] = given[name].variable if name in given else lacking
    return xr.broadcast(grid)[0].transpose("model", "asset")
