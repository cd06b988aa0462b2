"""Read someone else's forecasts from a table, with the outcomes that they were for."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files.finder import Table
from panelvar._files.options import Dialect, PathLike, option
from panelvar._files.scatter import LEFT_OUT, Labels, Part, contradiction, scatter
from panelvar._files.size_limits import check_cells
from panelvar._files.tables.forecast_headings import (
    UNNAMED,
    Heading,
    chosen_headings,
    days_in,
    read_heading,
    var_headings,
)
from panelvar._files.tables.forecast_horizons import (
    refuse_daily_gains,
    refuse_overlapping_gains,
    stated_horizons,
)
from panelvar._files.tables.table import read_table
from panelvar._files.vocabulary import (
    ASSET_NAMES,
    DATE_NAMES,
    LOG_RETURN_NAMES,
    RETURN_NAMES,
    SIMPLE_RETURN_NAMES,
    field_key,
    fold,
)
from panelvar._types import Floats, Ints

_UNITS = {"log": "1", "simple": "simple return", "percent": "percent"}
_PROFITS = ("pnl", "p&l", "pandl", "profit_and_loss", "profit_loss", "profit", "daily_pnl")
_GAINS = ("return", *_PROFITS, *RETURN_NAMES, *LOG_RETURN_NAMES, *SIMPLE_RETURN_NAMES)
_OUTCOME = "(daily)?(pnl|pl|pandl|profit|profitloss|profitandloss|returns?)?"
_ACTUAL = re.compile(f"{_OUTCOME}(actual|dirty|apl){_OUTCOME}")
_HYPOTHETICAL = re.compile(f"{_OUTCOME}(hypothetical|hypo|hyp|clean|hpl){_OUTCOME}")
_THEORETICAL = re.compile(f"{_OUTCOME}(risktheoretical|theoretical|rtpl|rt){_OUTCOME}")
_LOSSES = ("loss", "losses")
_ASSETS = ("asset", "portfolio", "desk", "book", *ASSET_NAMES, "holding", "position")
_DATES = (*DATE_NAMES, "cob_date", "pnl_date", "target_date", "forecast_date", "var_date")
_LEVELS = ("level", "confidence", "confidence_level", "var_level")
_STAND_IN_LEVEL = 0.99  # of the missing VaR of a table that is only for the attribution of P&L
_LONG_NAMES = {
    "returns": "return or profit of the day",
    "outcome": "return or profit of the horizon's days, of which this is the first",
    "hypothetical_returns": "what the day's would have been, had the positions not changed",
    "risk_theoretical_returns": "the hypothetical one as the risk model would have it",
    "value_at_risk": "Value at Risk for the day",
    "expected_shortfall": "Expected Shortfall for the day",
    "pit": "where the day's loss fell in its forecast; near 1 if large",
}
_ALL_DIMS = ("model", "level", "horizon", "asset", "time")
_DIMS = {
    "value_at_risk": _ALL_DIMS,
    "expected_shortfall": _ALL_DIMS,
    "pit": ("model", "horizon", "asset", "time"),
}
_DIMS_OF_GAINS = ("horizon", "asset", "time")

_LabelledColumn = tuple[Floats, dict[str, NDArray[Any]]]
"""A column's values, and each row's label along each dimension."""
_LevelCheck = Callable[[Any], tuple[float, ...]]


class ForecastColumns(NamedTuple):
    """The headers that the user named. A column that is None is recognised by its header."""

    date: str | None
    asset: str | None
    returns: str | None
    value_at_risk: str | None


def read_forecast_table(
    path: PathLike,
    dialect: Dialect,
    columns: ForecastColumns,
    unit: str,
    level: float | None,
    horizon: int | None,
    negative_var: bool,
    checked_levels: _LevelCheck,
    is_alone: bool,
) -> xr.Dataset:
    """Return the variables of `read_forecasts`. `checked_levels` refuses a wrong level.

    A table that `is_alone` needs a P&L, and needs no VaR if it is for the attribution of P&L. One
    that is held against other forecasts needs a VaR, and may lack the P&L.
    """
    if not isinstance(unit, str) or not unit.strip():
        raise InputError(f"unit must be log, simple, percent or the name of a money; got {unit!r}")
    unit = "percent" if unit == "%" else unit.lower() if unit.lower() in _UNITS else unit
    expected = ("var", "value_at_risk", "hpl", *_GAINS, *_LOSSES, *_ASSETS)
    table = read_table(path, dialect, expect=expected)
    if not len(table):
        raise InputError(f"{table.source} has no rows")
    labels = _row_labels(table, columns.date, columns.asset)
    kinds = _kinds_of_gain(table, columns.returns)
    may_lack_var = is_alone and "risk_theoretical_returns" in kinds
    has_var = columns.value_at_risk or var_headings(table) or not may_lack_var
    headings = chosen_headings(table, columns.value_at_risk, horizon) if has_var else {}
    stated = stated_horizons(table, headings, horizon)
    labels["horizon"] = np.full(len(table), horizon or 1) if stated is None else stated
    # Beside a one-day VaR, a P&L that states no horizon is that VaR's.
    shortest = {heading.days for heading in var_headings(table).values()}
    is_of_another = shortest == {1} and any(heading.days > 1 for heading in headings.values())
    name = columns.returns or _spanning_gain(table, labels["horizon"])
    if is_of_another and not (name or is_alone):
        gains = {"outcome": np.full(len(table), np.nan)}
    elif kinds and name == columns.returns:
        gains = {kind: _amounts(table, column, unit) for kind, column in kinds.items()}
    else:
        gains = {"outcome": _gains(table, name, unit, labels["horizon"], is_alone)}
    if stated is None and labels["horizon"][0] > 1 and np.isnan(gains["outcome"]).all():
        raise InputError(
            f"{table.source} has no P&L to show that its VaR is for {horizon} days. If it is, say "
            f"so in its header, as in '{horizon}d VaR', or in a column 'horizon'"
        )
    pieces = {name: [(values, labels)] for name, values in gains.items()}
    if not headings:
        levels = np.full(len(table), checked_levels(level or _STAND_IN_LEVEL)[0])
        pieces["value_at_risk"] = [(np.full(len(table), np.nan), labels | {"level": levels})]
    for column, heading in headings.items():
        values = _losses(table, column, unit, negative_var)
        _check_size(table.names[column], values, gains["outcome"])
        own = {"level": _levels(table, column, heading, level, checked_levels)}
        if heading.model:
            own["model"] = np.full(len(table), heading.model)
        pieces.setdefault(heading.measure, []).append((values, labels | own))
    if (pit := table.find("pit")) is not None:
        pieces["pit"] = [(table.numbers(pit), labels)]
    risk = _assembled(table, pieces)
    refuse_daily_gains(table, risk["outcome"])
    if stated is None and horizon is None:
        refuse_overlapping_gains(table, risk["outcome"].to_numpy()[0])
    risk = _with_one_day_variables(risk)
    _warn_of_unused_es(table, risk)
    for variable in map(str, risk.data_vars):
        units = "1" if variable == "pit" else _UNITS.get(unit, unit)
        risk[variable].attrs = {"long_name": _LONG_NAMES[variable], "units": units}
    return risk


def _with_one_day_variables(risk: xr.Dataset) -> xr.Dataset:
    """Give the shape of `forecast`: only VaR, ES and `outcome` have a horizon, if any is longer."""
    one_day = risk.reindex(horizon=[1]).squeeze("horizon", drop=True).rename(outcome="returns")
    if risk["horizon"].to_numpy().tolist() == [1]:
        return one_day
    daily = {n: a for n, a in one_day.items() if n == "returns" or a.notnull().any()}
    by_horizon = [n for n in ("outcome", "value_at_risk", "expected_shortfall") if n in risk]
    return xr.Dataset(daily).assign(risk[by_horizon])


def _row_labels(table: Table, date: str | None, asset: str | None) -> dict[str, NDArray[Any]]:
    """Return each row's time, asset and model."""
    dates = table.dates(table.require("the date", *([date] if date else _DATES)))
    labels: dict[str, NDArray[Any]] = {"time": dates}
    columns = {
        "asset": table.require("the asset", asset) if asset else table.find(*_ASSETS),
        "model": table.find("model", "method"),
    }
    for dim, column in columns.items():
        labels[dim] = np.full(len(table), UNNAMED[dim]) if column is None else table.text(column)
        table.refuse(labels[dim] == "", f"the {dim} is missing")
        names = pd.Series(pd.unique(labels[dim]))
        if (alike := names.map(fold).duplicated(keep=False)).any():
            twins = some_of([repr(name) for name in names[alike]])
            warn(f"{table.source}: {twins} count as different {dim}s")
    return labels


def _kinds_of_gain(table: Table, chosen: str | None) -> dict[str, int]:
    """Return the columns of the kinds of P&L by their variables, or none if there is only one.

    Beside a hypothetical P&L, a plain one is the actual. With no actual one, or if it is `chosen`,
    the hypothetical one is the outcome.
    """
    actual, hypothetical, theoretical = (
        [column for column, name in enumerate(table.names) if kind.fullmatch(field_key(name))]
        for kind in (_ACTUAL, _HYPOTHETICAL, _THEORETICAL)
    )
    if chosen:
        actual = [table.require("the return or P&L", chosen)]
    elif hypothetical and not actual:
        plain = table.find(*_GAINS)
        actual = hypothetical if plain is None else [plain]
    if len(actual) != 1 or len(hypothetical) != 1 or (chosen and actual != hypothetical):
        if theoretical and not hypothetical and table.find(*_GAINS) is not None:
            warn(
                f"{table.names[theoretical[0]]!r} is not tested: the attribution of P&L needs a "
                "column 'hypothetical P&L' beside it"
            )
        return {}
    kinds = {"outcome": actual[0]}
    if actual != hypothetical:
        kinds["hypothetical_returns"] = hypothetical[0]
    if len(theoretical) == 1:
        kinds["risk_theoretical_returns"] = theoretical[0]
    return kinds if len(kinds) > 1 else {}


def _named_pnl(table: Table) -> list[str]:
    return [name for name in table.names if "pnl" in name.lower() or "p&l" in name.lower()]


def _spanning_gain(table: Table, horizons: Ints) -> str | None:
    """Return the header of a P&L that says that it spans a horizon of several days."""
    if horizons.max() == 1:
        return None
    gains = _named_pnl(table) + [name for name in table.names if "return" in name.lower()]
    spanning = (name for name in gains if (horizons == days_in(name)).all())
    return next(spanning, None if table.find("outcome") is None else "outcome")


def _gains(table: Table, name: str | None, unit: str, horizons: Ints, is_needed: bool) -> Floats:
    """Return the one column of returns or P&L, which spans each row's horizon."""
    alike = _named_pnl(table)
    if not name and table.find(*_GAINS) is None:
        if (column := table.find(*_LOSSES)) is not None:
            return -_amounts(table, column, unit)
        if len(alike) > 1:
            raise InputError(
                f"{table.source} has several kinds of P&L ({some_of(alike)}); "
                f"choose one with {option('return_column')}"
            )
        if not (alike or is_needed):
            return np.full(len(table), np.nan)
        name = alike[0] if alike else None
    column = table.require("the return or P&L", *([name] if name else _GAINS))
    if (days := days_in(table.names[column])) is not None:
        problem = f"{table.names[column]!r} does not span the days that the VaR does"
        table.refuse(horizons != days, problem)
    return _amounts(table, column, unit)


def _levels(
    table: Table, column: int, heading: Heading, stated: float | None, checked_levels: _LevelCheck
) -> Floats:
    """Return each row's level, from the header, a column of levels, or the `stated` one."""
    name = table.names[column]
    stated = None if stated is None else checked_levels(stated)[0]
    if heading.level is not None:
        levels = np.full(len(table), heading.level)
    elif (level_column := table.find(*_LEVELS)) is not None:
        levels = table.numbers(level_column)
        levels = np.where(levels >= 50, np.round(levels / 100, 12), levels.round(12))
        table.refuse(np.isnan(levels), "the level is missing")
    elif stated is not None:
        levels = np.full(len(table), stated)
    else:
        raise InputError(
            f"{table.source} does not say what the level of {name!r} is; "
            f"state it with {option('level', '0.99')}"
        )
    given = checked_levels(np.unique(levels))
    if stated is not None and heading.measure == "value_at_risk" and given != (stated,):
        raise InputError(
            f"{table.source} gives {name!r} the level {some_of(given)}, not {stated:g}; "
            f"leave out {option('level')}"
        )
    return levels


def _amounts(table: Table, column: int, unit: str) -> Floats:
    parsed = table.parse([column])
    values: Floats = parsed.values[0]
    if parsed.percent is None:
        return values
    if unit not in _UNITS:
        raise InputError(f"{table.source}: {table.names[column]!r} is in per cent, not in {unit}")
    return np.round(100 * values, 12) if unit == "percent" else values


def _losses(table: Table, column: int, unit: str, negative: bool) -> Floats:
    values = _amounts(table, column, unit) * (-1 if negative else 1)
    if np.count_nonzero(values < 0) > np.count_nonzero(values > 0):
        remedy = f"{'leave out' if negative else 'if that is how it is written, add'}"
        raise InputError(
            f"{table.source}: {table.names[column]!r} has the wrong sign: it is "
            f"{'positive' if negative else 'negative, and a loss is taken as positive'}; "
            f"{remedy} {option('negative_var')}"
        )
    return values


def _check_size(name: str, var: Floats, gains: Floats) -> None:
    """Warn if a VaR seems to be in another unit than the returns.

    A VaR is some 3 times the typical move, so 300 or 0.03 times points to a slip.
    """
    known = np.isfinite(var) & np.isfinite(gains) & (gains != 0)
    if known.sum() >= 20:
        ratio = float(np.median(var[known] / np.abs(gains[known])))
        if not 0.2 < ratio < 60:
            warn(f"{name!r} is {ratio:.3g} times the typical move: are both in the same unit?")


def _warn_of_unused_es(table: Table, risk: xr.Dataset) -> None:
    headings = {name: read_heading(name) for name in table.names}
    of_es = [name for name, h in headings.items() if h and h.measure == "expected_shortfall"]
    if of_es and "expected_shortfall" not in risk:
        warn(f"{some_of(of_es)} is not tested: an ES needs values, and a VaR of the same level")


def _assembled(table: Table, pieces: dict[str, list[_LabelledColumn]]) -> xr.Dataset:
    """Make the Dataset, on the labels that have a row of VaR."""
    of_var = [labels for _, labels in pieces["value_at_risk"]]
    axes = {
        dim: pd.Index(pd.unique(np.concatenate([labels[dim] for labels in of_var])))
        for dim in _ALL_DIMS
    }
    axes |= {dim: axes[dim].sort_values() for dim in ("level", "horizon", "time")}
    series = len(axes["model"]) * len(axes["level"]) * len(axes["horizon"]) * len(axes["asset"])
    check_cells(table.source, series, len(axes["time"]))
    variables = {}
    for name, columns in pieces.items():
        dims = _DIMS.get(name, _DIMS_OF_GAINS)
        dense = _dense(table, name, {dim: axes[dim] for dim in dims}, columns)
        if name in ("outcome", "value_at_risk") or not np.isnan(dense).all():
            variables[name] = (dims, dense)
    coords = {
        dim: axis.to_numpy(str) if dim in ("model", "asset") else axis.to_numpy()
        for dim, axis in axes.items()
    }
    return xr.Dataset(variables, coords)


def _dense(
    table: Table, name: str, axes: dict[str, pd.Index], columns: list[_LabelledColumn]
) -> Floats:
    """Return one variable over its axes.

    A value may be repeated, as a return is for each model, but never contradicted.
    """
    shape = [len(axis) for axis in axes.values()]
    strides = {dim: math.prod(shape[number + 1 :]) for number, dim in enumerate(axes)}
    parts = [
        Part(values[None], tuple(_along(axes[dim], labels[dim], strides[dim]) for dim in axes))
        for values, labels in columns
    ]
    flat, clashes = scatter(math.prod(shape), parts)
    if len(clashes):
        first, _ = contradiction(parts, clashes[0])
        what = "returns" if name == "outcome" else name
        raise InputError(
            f"{table.where(first.row)}: there is another row for the same "
            f"asset and date, with a different value of {what}. If a column names the assets, "
            f"say which with {option('asset_column')}; models, levels and horizons need a column "
            "named 'model', 'level' or 'horizon'"
        )
    return flat.astype(np.float64, copy=False).reshape(shape)


def _along(axis: pd.Index, labels: NDArray[Any], stride: int) -> Labels:
    codes, distinct = pd.factorize(labels)
    indexes = axis.get_indexer(pd.Index(distinct))
    return Labels(codes[None], np.where(indexes < 0, LEFT_OUT, indexes * stride))
