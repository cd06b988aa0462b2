"""Which outcome a day's forecast is judged against, over how many days, and what a breach is.

A result with one-day history is judged against `returns`, whatever the horizon of its figures for
tomorrow. One that has the coordinate `horizon` is judged against `outcome`, at one horizon.
"""

from typing import Any

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of

HORIZON, OUTCOME = "horizon", "outcome"


def is_breach(outcome: Any, value_at_risk: Any) -> Any:
    """Whether a loss is strictly above VaR, for arrays of any kind. False if either is missing."""
    return -outcome > value_at_risk


def has_horizons(risk: xr.Dataset | xr.DataArray) -> bool:
    """Whether a result has the coordinate `horizon`, as a dimension or as one selected from it.

    A user's own coordinate `horizon` over the assets, or of words, is a label like any other.
    """
    if HORIZON not in risk.coords:
        return False
    labels = risk[HORIZON]
    return HORIZON in risk.dims or (not labels.dims and labels.dtype.kind in "iuf")


def daily_horizons(risk: xr.Dataset | xr.DataArray) -> list[int]:
    """The horizons of a result's daily forecasts, in days."""
    if not has_horizons(risk):
        return [1]
    days = risk[HORIZON].to_numpy().ravel()
    if days.dtype.kind not in "iuf" or not ((days >= 1) & (days % 1 == 0)).all():
        raise InputError(f"a horizon is a whole number of days; got {some_of(days.tolist())}")
    return [int(number) for number in days]


def judged_horizon(risk: xr.Dataset | xr.DataArray) -> int:
    """The days that each of a result's daily forecasts spans. It must have only one horizon."""
    horizons = daily_horizons(risk)
    if len(horizons) != 1:
        raise InputError(
            f"these forecasts are for horizons of {some_of(horizons, 10) or 'no'} days: choose "
            f"one, as with .sel(horizon={max(horizons, default=1)})"
        )
    return horizons[0]


def at_one_horizon(risk: xr.Dataset) -> xr.Dataset:
    """Make a result's only horizon a scalar coordinate. Refuse it with several, or an unknown."""
    had_horizons = OUTCOME in risk.data_vars or np.size(risk.attrs.get(HORIZON, 1)) > 1
    if HORIZON not in risk.coords and (had_horizons or HORIZON in risk.dims):
        raise InputError(
            "these forecasts do not say how many days they span: select a horizon without "
            "drop=True, or state it, as with .assign_coords(horizon=10)"
        )
    judged_horizon(risk)
    return risk.squeeze(HORIZON) if HORIZON in risk.dims else risk


def outcome_name(risk: xr.Dataset) -> str:
    """The variable that a result's daily forecasts are judged against."""
    days = judged_horizon(risk)
    if OUTCOME in risk.data_vars and (days > 1 or "returns" not in risk.data_vars):
        return OUTCOME
    if days > 1:
        raise InputError(
            f"a {days}-day VaR is judged against `outcome`, the return or P&L of the {days} "
            "sessions that begin with each date, which these forecasts lack. Their `returns` are "
            "of one day"
        )
    return "returns"


def outcome_of(risk: xr.Dataset) -> xr.DataArray:
    """The return or P&L that each of a result's daily forecasts is for, at its one horizon."""
    return risk[outcome_name(risk)]


def horizon_words(days: int) -> str:
    """A horizon as an adjective: "one-day" or "10-day"."""
    return "one-day" if days == 1 else f"{days}-day"
