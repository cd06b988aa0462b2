"""What is to be shown of a result: its leading model, level and horizon, and their figures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.forecasts import checked_forecasts, with_all_dims
from panelvar._errors import InputError, some_of
from panelvar._forecast.horizon import Horizon
from panelvar._forecast.settings import Settings, is_book
from panelvar._panel.labels import model_names, position_of
from panelvar._panel.outcomes import HORIZON, daily_horizons, judged_horizon
from panelvar._panel.quality import Status
from panelvar._panel.tree import is_parent
from panelvar._portfolio.explaining import largest_changes
from panelvar._presentation.outlook import lead_level, lead_model_of, riskiest_first
from panelvar._presentation.units import LossUnit, loss_units, percent
from panelvar._report.suspects import described_moves, found_moves
from panelvar._series.kinds import is_absolute
from panelvar._types import Floats, Ints

NOT_FORECAST = "not_forecast"
"""The status of forecasts that were made elsewhere, and say nothing of tomorrow."""
EMPTY = "holds_nothing"
"""The status that the page gives a portfolio without a position."""

_ROUNDING_ERROR, _SMALL_VAR = 1e-6, 100
_DIMS = ("model", "level", "asset")
_DAILY = ("expected_shortfall", "pit", "sigma", "jump", "jump_probability")
_IF_LACKING: dict[str, object] = {
    "value_at_risk": np.nan,
    "expected_shortfall": np.nan,
    "quality": 0,
    "suspect_move": "",
    "status": NOT_FORECAST,
    "as_of": np.nan,
    "uncovered_share": 0.0,
}


@dataclass(frozen=True)
class Focus:
    """A forecast or a book's risk, with the model, the level and the horizon that lead.

    Attributes:
        whole: The result as it was given.
        risk: The same, at the leading horizon if it has several.
        daily: Its days, over (model, level, asset, time), and lazy if it came so.
        tomorrow: Its `status`, its `as_of` and each `next_` variable without that prefix, over
            (model, level, asset), in memory. VaR and ES at `other_horizons` are `var_over:DAYS`
            and `es_over:DAYS`. `suspect_move` describes the move behind that mark.
        units: The unit of each asset's losses.
    """

    whole: xr.Dataset
    risk: xr.Dataset
    daily: xr.Dataset
    tomorrow: xr.Dataset
    model: str
    level: float
    settings: Settings
    units: list[LossUnit]

    @cached_property
    def assets(self) -> pd.DataFrame:
        """A row for each asset, the riskiest first, labelled by its index in the result.

        It has the variables of `tomorrow` by the leading model and level, and each other model's
        VaR as `var_by:MODEL`. Losses compare only among the assets that are `rankable`.
        """
        at_level = self.tomorrow.sel(level=self.level)
        own = at_level.sel(model=self.model)
        rows = pd.DataFrame({name: own[name].to_numpy() for name in own.data_vars})
        rows["name"] = own["asset"].to_numpy()
        rows["unit"] = pd.Series(self.units)
        rows["rankable"] = [not unit.is_own for unit in self.units]
        rows["is_leaf"] = ~is_parent(self.daily).to_numpy()
        rows["ok"] = rows["status"] == Status.OK
        for model in self.other_models:
            rows[f"var_by:{model}"] = at_level["value_at_risk"].sel(model=model).to_numpy()
        return rows.iloc[riskiest_first(rows["value_at_risk"].to_numpy(), self.units)]

    @cached_property
    def leading(self) -> xr.Dataset:
        """The result, cut to the leading model and level. Both stay dimensions."""
        return self._cut(self.risk)

    @cached_property
    def leading_one_day(self) -> xr.Dataset:
        """`leading`, but at one day if that is among the horizons. Changes are of that VaR."""
        return self._cut(self._one_day)

    def largest_changes(self, count: int) -> Ints:
        """Return the indices of up to `count` assets whose one-day VaR changed most."""
        risk = self._one_day
        if Settings.of(risk).horizon.days == 1:
            # Dask hands only the first selection down to an archive.
            risk = self.whole.isel(time=slice(-1, None))
            risk = risk.sel({HORIZON: 1}) if HORIZON in risk.dims else risk
        return largest_changes(self._cut(risk), count)

    @property
    def _one_day(self) -> xr.Dataset:
        return self.whole.sel({HORIZON: 1}) if 1 in self.other_horizons else self.risk

    @property
    def uses_announcements(self) -> bool:
        """Whether the leading model allows for them. A user's own class cannot be asked."""
        try:
            return Settings.to_continue(self.leading).models[0].uses_announcements
        except InputError:
            return False

    def _cut(self, risk: xr.Dataset) -> xr.Dataset:
        if "model" not in risk.dims:
            risk = risk.assign_coords(model=[self.model])
        risk = with_all_dims(risk)
        if "level" not in risk.dims:
            risk = risk.assign_coords(level=[self.level])
        model, level = self.models.index(self.model), position_of(self.daily, "level", self.level)
        return risk.isel(model=slice(model, model + 1), level=slice(level, level + 1))

    def unit_of(self, name: object) -> LossUnit:
        """The unit of one asset or portfolio. Each portfolio's money has its own decimals."""
        return self.units[position_of(self.daily, "asset", name)]

    @property
    def models(self) -> list[str]:
        return model_names(self.daily)

    @property
    def other_models(self) -> list[str]:
        return [model for model in self.models if model != self.model]

    @property
    def is_book(self) -> bool:
        return self.settings.book is not None

    @property
    def shared_unit(self) -> LossUnit | None:
        """The unit of the assets that can be ranked. None if each has a unit of its own."""
        return next((unit for unit in self.units if not unit.is_own), None)

    @cached_property
    def absolute_series(self) -> int:
        return sum(unit.is_own for unit in self.units)

    @property
    def noun(self) -> str:
        return "portfolio" if self.is_book else "asset"

    @property
    def confidence(self) -> str:
        return percent(self.level)

    @property
    def horizon(self) -> int:
        """The days that the figures for tomorrow span."""
        return self.settings.horizon.days

    @property
    def other_horizons(self) -> list[int]:
        return _other_horizons(self.whole, self.horizon)

    @property
    def daily_horizon(self) -> int:
        """The days that the daily forecasts span. A single `horizon` leaves them at one."""
        return judged_horizon(self.daily)

    @property
    def lately(self) -> str:
        """The period of the latest outcome, for a sentence or a heading."""
        return "today" if self.daily_horizon == 1 else f"over the last {self.daily_horizon} days"

    @property
    def ahead(self) -> str:
        """The period of the figures for tomorrow, for a sentence."""
        return ahead(self.horizon)

    @property
    def column_ahead(self) -> str:
        """The period of the figures for tomorrow, for a heading."""
        return column_ahead(self.horizon)


def ahead(days: int) -> str:
    return "tomorrow" if days == 1 else f"over the next {days} days"


def column_ahead(days: int) -> str:
    return "tomorrow" if days == 1 else f"over {days} days"


def focus_on(
    whole: xr.Dataset,
    model: str | None = None,
    level: float | None = None,
    horizon: int | None = None,
) -> Focus:
    """Check the forecasts and the choices, before any long computation."""
    risk = _at_horizon(whole, horizon) if isinstance(whole, xr.Dataset) else whole
    daily = checked_forecasts(risk, ("returns", "value_at_risk"), _DAILY)
    if judged_horizon(daily) > 1:
        daily = daily.drop_vars("pit", errors="ignore")
    if extra := [dim for dim in daily.dims if dim not in (*_DIMS, "time")]:
        raise InputError(f"a report shows one {extra[0]}: choose it with .sel({extra[0]}=...)")
    daily = daily.assign_coords(model=model_names(daily), asset=daily["asset"].variable)
    daily["returns"] = daily["returns"].isel(model=0, level=0, drop=True, missing_dims="ignore")
    index = position_of(daily, "level", lead_level(daily) if level is None else level)
    settings = Settings.of(daily)
    tomorrow = _tomorrow(_with_other_horizons(risk, whole, settings.horizon.days), daily)
    model = lead_model_of(tomorrow) if model is None else str(model)
    position_of(daily, "model", model)
    level = float(daily["level"][index])
    units = loss_units(daily)
    if settings.book is not None:
        units = _rounded(units[0], tomorrow["value_at_risk"].sel(model=model, level=level).values)
    return Focus(whole, risk, daily, tomorrow, model, level, settings, units)


def _rounded(money: LossUnit, value_at_risk: Floats) -> list[LossUnit]:
    """Round all portfolios' money as the largest VaR, but for those whose own VaR is small."""
    sizes = np.where(np.abs(value_at_risk) > _ROUNDING_ERROR, np.abs(value_at_risk), 0)
    common = money.rounded_for(sizes) if sizes.any() else money
    return [money.rounded_for(size) if 0 < size < _SMALL_VAR else common for size in sizes]


def _at_horizon(risk: xr.Dataset, days: int | None) -> xr.Dataset:
    """Select the horizon that was asked for, or else the shortest."""
    offered = Horizon.of(risk).all_days
    if days is not None and days not in offered:
        raise InputError(f"there is no horizon of {days} days; the result has {some_of(offered)}")
    return risk.sel({HORIZON: days or min(offered)}) if HORIZON in risk.dims else risk


def _other_horizons(whole: xr.Dataset, leading: int) -> list[int]:
    listed = daily_horizons(whole) if HORIZON in whole.dims else []
    return [days for days in listed if days != leading]


def _with_other_horizons(risk: xr.Dataset, whole: xr.Dataset, leading: int) -> xr.Dataset:
    """Add tomorrow's VaR and ES at each of the other horizons, as variables of their own."""
    measures = {"var": "next_value_at_risk", "es": "next_expected_shortfall"}
    return risk.assign(
        {
            f"next_{short}_over:{days}": whole[name].sel({HORIZON: days}).variable
            for days in _other_horizons(whole, leading)
            for short, name in measures.items()
            if name in whole.data_vars
        }
    )


def _tomorrow(risk: xr.Dataset, daily: xr.Dataset) -> xr.Dataset:
    names = [
        str(name)
        for name, values in risk.data_vars.items()
        if str(name).startswith(("next_", "status", "as_of")) and set(values.dims) <= set(_DIMS)
    ]
    given = risk[names].compute()
    figures = _IF_LACKING | {name.removeprefix("next_"): given[name].variable for name in names}
    if not is_book(risk):  # which names the position too
        if {"next_suspect_date", "next_suspect_size"} <= set(names):
            moves = given["next_suspect_date"], given["next_suspect_size"], is_absolute(risk)
            figures["suspect_move"] = described_moves(*moves).variable
        elif "next_quality" in names:
            texts = found_moves(given["next_quality"], risk, daily.sizes["time"])
            figures["suspect_move"] = texts.variable
    grid = xr.Dataset(figures, {dim: daily[dim].to_numpy() for dim in _DIMS})
    grid["asset"] = [str(name) for name in daily["asset"].to_numpy()]
    return xr.broadcast(grid)[0].transpose(*_DIMS)
