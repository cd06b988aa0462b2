"""Set a table's forecasts beside those of a result, as further models of the same outcomes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._backtest.basel import HYPOTHETICAL
from panelvar._backtest.forecasts import checked_forecasts
from panelvar._backtest.matching import Pair, mismatch_and_doubt
from panelvar._errors import InputError, some_of, warn
from panelvar._files.options import option
from panelvar._files.tables.forecast_headings import UNNAMED
from panelvar._panel.labels import model_names, show_date
from panelvar._panel.outcomes import HORIZON, OUTCOME, daily_horizons, judged_horizon, outcome_of
from panelvar._panel.tree import TOTAL, has_hierarchy
from panelvar._presentation.units import LossUnit, loss_units
from panelvar._types import Bools, Floats

_MEASURES = ["value_at_risk", "expected_shortfall"]
_SHARES = {"1": "log", "simple return": "simple", "percent": "percent"}
_UNNAMED_MONEY = "money"


def joined(ours: xr.Dataset, theirs: xr.Dataset, source: str) -> xr.Dataset:
    """The models of both, where both have forecasts. `source` names the table of `theirs`."""
    if not isinstance(ours, xr.Dataset):
        raise InputError(f"against must be a Dataset of forecasts; got {type(ours).__name__}")
    if HYPOTHETICAL in theirs and HORIZON not in theirs.dims:
        # A result's outcomes have no fees or trades within the day either.
        theirs = theirs.assign(returns=theirs[HYPOTHETICAL])
    horizons = _in_both("horizon", daily_horizons(ours), daily_horizons(theirs), source)
    parts = [_joined(_at(ours, days), _at(theirs, days), source) for days in horizons]
    if len(parts) == 1:
        return parts[0]
    parts = [part.assign({OUTCOME: outcome_of(part)}) for part in parts]
    parts = list(xr.align(*parts, join="inner"))
    spanning = [name for name in (OUTCOME, *_MEASURES) if name in parts[0]]
    both = xr.concat(parts, HORIZON, data_vars=spanning, coords="minimal", compat="override")
    return both.transpose("model", "level", HORIZON, ...)


def _at(risk: xr.Dataset, days: int) -> xr.Dataset:
    risk = risk.sel({HORIZON: days}) if HORIZON in risk.dims else risk
    return checked_forecasts(risk, ("returns", "value_at_risk"), ["expected_shortfall"])


def _joined(ours: xr.Dataset, theirs: xr.Dataset, source: str) -> xr.Dataset:
    """`joined`, for checked forecasts of one horizon."""
    levels = _in_both(
        "level", ours["level"].to_numpy().tolist(), theirs["level"].to_numpy().tolist(), source
    )
    ours, theirs = _on_common_assets(ours.sel(level=levels), theirs.sel(level=levels), source)
    ours, theirs = _on_common_dates(ours, theirs, source)
    stated = str(theirs["returns"].attrs["units"])
    units = loss_units(ours)
    matches = _matching_assets(ours, theirs, units, stated, source)

    forecasts = theirs[[name for name in _MEASURES if name in theirs]].reset_coords(drop=True)
    forecasts = forecasts.assign_coords(model=_model_names(ours, theirs, source))
    if stated != "1" and stated in _SHARES:
        is_log = xr.DataArray([unit.is_share for unit in units], dims="asset")
        shares = forecasts / (100 if stated == "percent" else 1)
        as_logs = shares.map(_as_log_losses, keep_attrs=False, args=(units[0].short,))
        forecasts = as_logs.where(is_log, forecasts)
    models = ours[[name for name in _MEASURES if name in ours]].reset_coords(drop=True)
    models = models.assign_coords(model=model_names(ours))
    both = xr.concat([models, forecasts], "model", data_vars="all", join="exact")
    # Before and after an asset's rows in the table, the supervisors' rules would count exceptions.
    has_var = theirs["value_at_risk"].notnull().any(["model", "level"]).variable
    so_far = has_var.cumsum("time")
    is_within = (so_far > 0) & (has_var | (so_far < has_var.sum("time")))
    outcomes = ours.drop_dims(["model", "level"])
    outcomes = outcomes.assign({name: own.where(is_within) for name, own in outcomes.items()})
    return outcomes.assign(both).isel(asset=matches)


def _in_both(what: str, ours: list[Any], theirs: list[Any], source: str) -> list[Any]:
    if common := [label for label in ours if label in theirs]:
        return common
    raise InputError(
        f"{source} has the {what} {some_of(theirs)}, and the forecasts that it is held against "
        f"have a history only for {some_of(ours)}"
    )


def _on_common_assets(
    ours: xr.Dataset, theirs: xr.Dataset, source: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Select the assets that both name, in any case of letters, under the labels of `ours`."""
    known, named = (own["asset"].to_numpy().astype(str).tolist() for own in (ours, theirs))
    if named == [UNNAMED["asset"]]:
        if len(known) > 1 and not (has_hierarchy(ours) and TOTAL in known):
            raise InputError(
                f"{source} does not say which of {some_of(known)} it is for: select one, or name "
                f"its column of assets with {option('asset_column')}"
            )
        named = known if len(known) == 1 else [TOTAL]
    exact = {name: index for index, name in enumerate(named)}
    folded = {name.casefold(): exact[name] for name in set(named) - set(known)}
    found = [exact.get(name, folded.get(name.casefold())) for name in known]
    pairs = {index: other for index, other in enumerate(found) if other is not None}
    if not pairs:
        raise InputError(
            f"{source} is for {some_of(named)}, and the forecasts that it is held against are for "
            f"{some_of(known)}"
        )
    if unknown := [named[index] for index in sorted(set(exact.values()) - set(pairs.values()))]:
        warn(f"left out of {source}, having no forecasts to be held against: {some_of(unknown)}")
    ours = ours.isel(asset=list(pairs))
    return ours, theirs.isel(asset=list(pairs.values())).assign_coords(asset=ours["asset"].variable)


def _on_common_dates(
    ours: xr.Dataset, theirs: xr.Dataset, source: str
) -> tuple[xr.Dataset, xr.Dataset]:
    """Cut `ours` to the span of the table's dates, and put the table on those days."""
    time, dates = ours.get_index("time"), theirs.get_index("time")
    if not isinstance(time, pd.DatetimeIndex):
        raise InputError(f"{source} has dates, and the forecasts that it is held against have none")
    days = time.normalize()
    if not days.isin(dates).any():
        raise InputError(
            f"{source} runs from {show_date(dates[0])} to {show_date(dates[-1])}, and shares no "
            f"date with the forecasts of {show_date(days[0])} to {show_date(days[-1])}"
        )
    span = days.slice_indexer(dates[0], dates[-1])
    ours = ours.isel(time=span)
    return ours, theirs.reindex(time=days[span]).assign_coords(time=ours["time"].variable)


def _matching_assets(
    ours: xr.Dataset, theirs: xr.Dataset, units: list[LossUnit], stated: str, source: str
) -> Bools:
    """Flag the assets whose figures in the table match. Refuse the table if most do not."""
    # One level stands for all, and the mean over the models for the size of the result's VaR.
    level = int(theirs["value_at_risk"].count(["model", "asset", "time"]).argmax("level"))
    variables = {
        "outcome": outcome_of(ours).variable,
        "returns": ours["returns"].variable,
        "var": ours["value_at_risk"].variable.isel(level=level).mean("model"),
    }
    own = xr.Dataset(variables).compute()
    outcome, returns, var = (own[name].to_numpy() for name in variables)
    their_outcome = outcome_of(theirs).to_numpy()
    their_var = theirs["value_at_risk"].isel(level=level).to_numpy()
    mismatches, doubts = {}, {}
    for row, (name, unit) in enumerate(zip(ours["asset"].to_numpy(), units, strict=True)):
        pair = Pair(
            judged_horizon(ours),
            -_as_stated(-outcome[row], unit, stated),
            _as_stated(var[row], unit, stated),
            returns[row],
            their_outcome[row],
            dict(zip(model_names(theirs), their_var[:, row], strict=True)),
        )
        problem, doubt = _unit_mismatch(unit, stated, outcome[row], pair), ""
        if not problem:
            problem, doubt = mismatch_and_doubt(pair)
        if problem:
            mismatches[name] = f"for {name}, {problem}"
        elif doubt:
            doubts[name] = f"for {name}, {doubt}"
    if 2 * len(mismatches) > len(units):
        raise InputError(f"{source} does not match: {next(iter(mismatches.values()))}")
    for what, found in (("left out, since they do not match", mismatches), ("in doubt", doubts)):
        if found:
            warn(f"{source}: {what}: {some_of(list(found))}; {next(iter(found.values()))}")
    return np.array([name not in mismatches for name in ours["asset"].to_numpy()])


def _unit_mismatch(unit: LossUnit, stated: str, outcome: Floats, pair: Pair) -> str:
    """Say why the table's `stated` unit cannot be that of an asset, or give "" if it can."""
    word, remedy = _SHARES.get(stated, stated), f"check {option('unit')}"
    if unit.is_own:  # only the figures can tell
        return ""
    if not unit.is_share:
        is_any_money = unit.label == _UNNAMED_MONEY and stated not in _SHARES
        if is_any_money or unit.label.casefold() == stated.casefold():
            return ""
        return f"its unit is {word}, and that of the other forecasts is {unit.label}; {remedy}"
    if stated not in _SHARES:
        return f"its unit is {word}, and the other forecasts are of returns; {remedy}"
    # Log and simple returns are too close for any test of size, but exact figures tell them apart.
    other = {"1": "simple return", "simple return": "1"}.get(stated)
    if other:
        as_other = -_as_stated(-outcome, unit, other)
        errors = [np.nansum(np.abs(pair.their_outcome - own)) for own in (pair.outcome, as_other)]
        if errors[0] > 3 * errors[1]:
            return f"its returns are {_SHARES[other]} returns, not {word} ones; {remedy}"
    return ""


def _as_stated(losses: Floats, unit: LossUnit, stated: str) -> Floats:
    """Convert an asset's stored losses to the table's unit."""
    if stated == "1" or not unit.is_share:
        return losses
    return unit.convert(losses) * (100 if stated == "percent" else 1)


def _as_log_losses(shares: xr.DataArray, short: bool) -> Floats:
    """The inverse of `LOG.shown`. A loss of all of a long position's value is missing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log1p(shares) if short else -np.log1p(-shares))


def _model_names(ours: xr.Dataset, theirs: xr.Dataset, source: str) -> list[str]:
    """Name the table's models. One with no name, or with a name that is taken, gets the file's."""
    stem, taken = source.split(".")[0] or source, model_names(ours)
    names = [stem if name == UNNAMED["model"] else name for name in model_names(theirs)]
    return [f"{name} ({source})" if name in taken else name for name in names]
