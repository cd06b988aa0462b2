"""Compare a book's figures for tomorrow with its limits."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._files.tables.risk_limits import OF_MODELS, STRESS_LOSS, Limit
from panelvar._files.vocabulary import fold
from panelvar._forecast.settings import Settings, is_book
from panelvar._models.registry import lead_model
from panelvar._panel.labels import model_names, show_date
from panelvar._panel.outcomes import HORIZON, daily_horizons
from panelvar._panel.quality import Quality, Status, quality_names
from panelvar._presentation.outlook import lead_model_of

WITHIN, WARNING, BREACH, NO_FIGURE = "within", "warning", "breach", "no figure"
_TOMORROW = ["next_value_at_risk", "next_expected_shortfall", "next_quality", "status"]
_OF_STRESSES = ["pnl", "scenario_quality", "suspect_move"]
_DIMS = ("asset", "model", "level")
_SIZES = ("amount", "dv01", "gamma", "vega")
_HELD = (*_SIZES, "value", "is_cash")
_EMPTY = "holds_nothing"
_OF_PRICES = Quality.SUSPECT_MOVE | Quality.OLD_PRICE | Quality.SUSPECT_UNIT
_UNKNOWN = (math.nan, math.nan)


def limit_uses(
    risk: xr.Dataset,
    limits: Sequence[Limit],
    stresses: xr.Dataset | None,
    previous: xr.Dataset | None,
    lasting: Sequence[Limit] = (),
) -> pd.DataFrame:
    """Return the table of `check_limits`.

    A limit that names what the results lack is refused, unless one of those that are `lasting` is
    on the same figure. It then has no figure, and its `reason` says why.
    """
    now, before = _figures_of_tomorrow(risk, "risk"), None
    if previous is not None:
        before = _figures_of_tomorrow(previous, "previous")
        if not now[HORIZON].isin(before[HORIZON]).any():
            horizons = some_of(now[HORIZON].to_numpy().tolist())
            raise InputError(f"the previous result's horizon is not this one's, of {horizons}")
    elif {"value_at_risk", "expected_shortfall"} <= set(risk.data_vars):
        last = risk[["value_at_risk", "expected_shortfall"]].isel(time=-1)
        last = last.rename({name: f"next_{name}" for name in last.data_vars})
        before = _with_all_dims(last, daily_horizons(risk))
    if any(limit.measure == STRESS_LOSS for limit in limits):
        stresses = _checked_stresses(stresses, risk)
    accepted = {(one.node, figure_key(one, now)) for one in as_spelt_in(now, lasting)}
    lead, rows = lead_model_of(now), []
    for limit in as_spelt_in(now, limits):
        try:
            use = _use_of(limit, now, before, stresses, lead)
        except InputError as error:
            if (limit.node, figure_key(limit, now)) not in accepted:
                raise
            model, level = _model_and_level(limit, now, lead)
            reason = str(error).replace(limit.where, "it", 1)
            use = _Use(_UNKNOWN, model=model, level=level, scenario=limit.scenario, reason=reason)
        rows.append(_row(limit, use))
    return pd.DataFrame(rows).astype({"horizon": "Int64", "nights_in_breach": "Int64"})


def as_spelt_in(risk: xr.Dataset, limits: Sequence[Limit]) -> list[Limit]:
    """Spell the limits' nodes as the result does, where they differ only as Main and MAIN do."""
    nodes: list[str] = risk["asset"].to_numpy().astype(str).tolist()
    alike = Counter(map(fold, nodes))
    spellings = {fold(node): node for node in nodes if alike[fold(node)] == 1}

    def spelt(name: str) -> str:
        return spellings.get(fold(name), name)

    return [replace(one, node=spelt(one.node), reference=spelt(one.reference)) for one in limits]


def figure_key(limit: Limit, risk: xr.Dataset) -> str:
    """Name the figure of its node that a limit is on, with or without the defaults spelt out."""
    model, level = _model_and_level(limit, risk, lead_model(model_names(risk)))
    of_model = [model, f"{level:g}", f"{limit.horizon:g}"] if model else []
    return "|".join([limit.measure, *of_model, limit.scenario, limit.reference])


class _Use(NamedTuple):
    """The figures that one limit is compared with: today's, and the earlier ones.

    `now` and `before` each have the node's figure and then the reference portfolio's.
    """

    now: tuple[float, float]
    before: tuple[float, float] = _UNKNOWN
    marks: int = 0
    suspect_move: str = ""
    model: str = ""
    level: float = math.nan
    scenario: str = ""
    position: str = ""
    reason: str = ""
    """Why there is no figure, if there is none."""


def _use_of(
    limit: Limit, now: xr.Dataset, before: xr.Dataset | None, stresses: xr.Dataset | None, lead: str
) -> _Use:
    check_names(limit, now)
    if limit.measure in OF_MODELS:
        return _of_model(limit, now, before, lead)
    if limit.measure != STRESS_LOSS:
        return _of_holdings(limit, now, before, lead)
    assert stresses is not None
    return _of_stress(limit, stresses, now)


def check_names(limit: Limit, risk: xr.Dataset) -> None:
    """Refuse a limit whose node, model or level a result lacks. None of its values is computed."""
    for name in _nodes(as_spelt_in(risk, [limit])[0]):
        _check_among(limit, "node", name, risk["asset"].to_numpy().astype(str).tolist())
    if limit.measure in OF_MODELS:
        models, levels = model_names(risk), risk["level"].to_numpy().round(6).tolist()
        model, level = _model_and_level(limit, risk, models[0])
        _check_among(limit, "model", model, models)
        if math.isnan(level):
            raise InputError(f"{limit.where} gives no level, and the result has {some_of(levels)}")
        _check_among(limit, "level", level, levels)


def _nodes(limit: Limit) -> list[str]:
    return [limit.node, limit.reference or limit.node]


def _row(limit: Limit, use: _Use) -> dict[str, Any]:
    utilisation, earlier = _utilisation(limit, *use.now), _utilisation(limit, *use.before)
    status = WARNING if utilisation >= limit.warning else WITHIN
    if in_breach := not utilisation <= 1:
        status = NO_FIGURE if math.isnan(utilisation) else BREACH
    basis = ""
    if limit.reference:
        basis = f"{limit.size:g} times {limit.reference}"
    elif not math.isnan(limit.net_assets):
        basis = f"{100 * limit.size:g}% of net assets"
    return {
        "node": limit.node,
        "measure": limit.measure,
        "model": use.model,
        "level": use.level,
        "horizon": limit.horizon,
        "scenario": use.scenario,
        "position": use.position,
        "basis": basis,
        "limit": _in_money(limit, use.now[1]),
        "used": use.now[0],
        "utilisation": utilisation,
        "previous_utilisation": earlier,
        "warning": limit.warning,
        "status": status,
        "in_breach": in_breach,
        "newly_in_breach": in_breach and not earlier > 1,
        "in_breach_since": pd.NaT,  # only an archive knows the age
        "nights_in_breach": None if in_breach else 0,
        "reason": use.reason if status == NO_FIGURE else "",
        "quality": " ".join(quality_names(use.marks)),
        "suspect_move": use.suspect_move,
    }


def _in_money(limit: Limit, of_reference: float) -> float:
    """Return a limit as money, given the reference portfolio's figure."""
    if limit.reference:
        return limit.size * of_reference
    return limit.size if math.isnan(limit.net_assets) else limit.size * limit.net_assets


def _utilisation(limit: Limit, used: float, of_reference: float) -> float:
    allowed = _in_money(limit, of_reference)
    if allowed == 0 and not math.isnan(used):
        return math.inf if used > 0 else 0.0
    return used / allowed if allowed else math.nan


def _model_and_level(limit: Limit, risk: xr.Dataset, lead: str) -> tuple[str, float]:
    """Fill in what a limit on VaR or ES may leave open. `lead` is the model by default."""
    if limit.measure not in OF_MODELS:
        return "", math.nan
    is_implied = math.isnan(limit.level) and risk["level"].size == 1
    return limit.model or lead, round(risk["level"].item() if is_implied else limit.level, 6)


def _of_model(limit: Limit, now: xr.Dataset, before: xr.Dataset | None, lead: str) -> _Use:
    """Look up the VaR or ES that a limit is set on."""
    model, level = _model_and_level(limit, now, lead)
    check_horizon(limit, now[HORIZON].to_numpy().tolist())
    chosen = {"model": model, "level": level, HORIZON: int(limit.horizon)}

    def pair(figures: xr.Dataset) -> tuple[float, float]:
        if any(label not in figures.indexes[dim] for dim, label in chosen.items()):
            return _UNKNOWN
        own = figures[f"next_{limit.measure}"].sel(chosen).to_series()
        own = own.mask(figures[_EMPTY].to_numpy(), 0.0)
        node, reference = (float(own.get(name, math.nan)) for name in _nodes(limit))
        return node, reference

    own = now.sel(model=model, asset=_nodes(limit))
    marks = int(np.bitwise_or.reduce(own["next_quality"].to_numpy(), axis=None))
    earlier = _UNKNOWN if before is None else pair(before)
    reason = next((f"its status is {s}" for s in own["status"].values.flat if s != Status.OK), "")
    move = _first_text(own, "next_suspect_move")
    return _Use(pair(now), earlier, marks, move, model, level, reason=reason)


def _of_holdings(limit: Limit, now: xr.Dataset, before: xr.Dataset | None, lead: str) -> _Use:
    """Add up the amounts, DV01s or vegas that a limit is set on, or find the largest position."""
    if lacking := [name for name in _HELD if name not in now]:
        raise InputError(f"{limit.where} needs {some_of(lacking)}, which the result lacks")

    def parts(figures: xr.Dataset) -> pd.DataFrame:
        """Return (position, node): what each position adds, or NaN if that is unknown."""
        values = figures["amount"].where(~figures["is_cash"], 0.0)
        if limit.measure == "dv01":
            values = figures["dv01"]
        elif limit.measure == "vega":  # an option that is given by its delta has no value either
            by_delta = figures["value"].isnull() & (abs(figures["amount"]) > 0)
            values = figures["vega"].where(~by_delta | (figures["dv01"] != 0))
        table = pd.DataFrame(values.transpose("position", "asset").to_pandas())
        return table.reindex(columns=_nodes(limit))

    def pair(held: pd.DataFrame) -> tuple[float, float]:
        sizes = held.abs() if limit.measure in ("gross", "largest_position") else held
        add_up = np.max if limit.measure == "largest_position" else np.sum
        node, reference = np.abs(add_up(sizes.to_numpy(), axis=0)).tolist()
        return node, reference

    held, own = parts(now), now.sel(model=lead, asset=_nodes(limit))
    marks = int(np.bitwise_or.reduce(own["next_quality"].to_numpy(), axis=None)) & _OF_PRICES
    earlier = _UNKNOWN
    if before is not None and set(_HELD) <= set(before.data_vars):
        earlier = pair(parts(before))
    use = _Use(
        pair(held),
        earlier,
        marks,
        _first_text(own, "next_suspect_move"),
        reason=f"it is unknown for {some_of(held.index[held.isna().any(axis=1)].tolist())}",
    )
    if limit.measure == "largest_position" and use.now[0] > 0:
        return use._replace(position=str(held.iloc[:, 0].abs().idxmax()))
    return use


def _of_stress(limit: Limit, stresses: xr.Dataset, now: xr.Dataset) -> _Use:
    """Look up the loss in the stress that a limit names, or else in the worst."""
    nodes = _nodes(limit)
    for node in nodes:
        _check_among(limit, "stressed node", node, stresses["asset"].to_numpy().tolist())
    if limit.scenario:
        _check_among(limit, "scenario", limit.scenario, stresses["scenario"].to_numpy().tolist())
        stresses = stresses.sel(scenario=[limit.scenario])
    own = stresses.sel(asset=nodes).transpose("scenario", "asset")
    losses = np.maximum(-own["pnl"].to_numpy(), 0.0)  # a missing one stays so, and is the worst
    losses[:, now[_EMPTY].sel(asset=nodes).to_numpy()] = 0.0
    # A doubtful scenario might have been the worst, so the marks of all count.
    marks = int(np.bitwise_or.reduce(own["scenario_quality"].to_numpy(), axis=None))
    suspect_move = _first_text(own.isel(scenario=np.argsort(-losses[:, 0])), "suspect_move")
    node, reference = losses.max(axis=0).tolist()
    worst = str(own["scenario"].to_numpy()[losses[:, 0].argmax()])
    reason = "that stress cannot be measured"
    return _Use((node, reference), _UNKNOWN, marks, suspect_move, scenario=worst, reason=reason)


def _first_text(figures: xr.Dataset, name: str) -> str:
    """Return the first text of a variable that is not empty. An older archive lacks it."""
    texts = figures[name].to_numpy().ravel().tolist() if name in figures else []
    return next(filter(None, texts), "")


def check_horizon(limit: Limit, horizons: Sequence[int]) -> None:
    """Refuse a limit on VaR or ES whose horizon is not among those of a run."""
    if limit.measure in OF_MODELS and limit.horizon not in horizons:
        wanted = ",".join(f"{days:g}" for days in sorted({*horizons, limit.horizon}))
        raise InputError(
            f"{limit.where} has a horizon of {limit.horizon:g}, and the result one of "
            f"{some_of(list(horizons))}. Run the book at them all: horizon=[{wanted}], "
            f"--horizon {wanted}"
        )


def _check_among(limit: Limit, what: str, wanted: object, known: Sequence[object]) -> None:
    if wanted not in known:
        raise InputError(
            f"{limit.where} names the {what} {wanted!r}, and there is none; there are "
            + some_of(list(known), 12)
        )


def _figures_of_tomorrow(risk: xr.Dataset, what: str) -> xr.Dataset:
    """Check that the argument `what` is a book's result, and load what limits need of it."""
    if not isinstance(risk, xr.Dataset) or not is_book(risk):
        raise InputError(f"limits are set on books: {what} must be a result of portfolio_risk")
    if lacking := [name for name in (*_TOMORROW, *_DIMS) if name not in risk.variables]:
        raise InputError(f"limits need the figures for tomorrow; {what} lacks {some_of(lacking)}")
    figures = risk[[name for name in (*_TOMORROW, *_HELD, "next_suspect_move") if name in risk]]
    horizons = Settings.of(risk).horizon.all_days
    if len(horizons) != figures.sizes.get(HORIZON, 1):
        raise InputError(f"{what} does not say its horizon; select one without drop=True")
    return _with_all_dims(figures, horizons)


def holds_nothing(risk: xr.Dataset) -> xr.DataArray:
    """Flag the portfolios without a position. A result that lacks its amounts has none such."""
    if not {*_SIZES, "position"} <= {*risk.data_vars, *risk.dims}:
        return xr.zeros_like(risk["asset"], bool)
    return (risk[list(_SIZES)].to_dataarray() == 0).all(["variable", "position"])


def _with_all_dims(figures: xr.Dataset, horizons: Sequence[int]) -> xr.Dataset:
    """Restore the dimensions that a selection dropped, with labels that a limit can name."""
    figures = figures.compute()
    if "asset" not in figures.dims:
        figures = figures.expand_dims("asset")
    # A portfolio that holds nothing has no VaR, and yet uses none of a limit.
    is_empty = holds_nothing(figures)
    held = {name: figures.variables[name] for name in _HELD if name in figures}
    if HORIZON not in figures.dims:
        figures = figures.drop_vars(HORIZON, errors="ignore").expand_dims(horizon=list(horizons))
    figures = figures.expand_dims([dim for dim in _DIMS if dim not in figures.dims])
    return figures.assign(held | {_EMPTY: is_empty.variable}).assign_coords(
        asset=figures["asset"].to_numpy().astype(str),
        level=figures["level"].to_numpy().astype(np.float64).round(6),
    )


def _checked_stresses(stresses: xr.Dataset | None, risk: xr.Dataset) -> xr.Dataset:
    """Check that the stresses have the date and the currency of the risk, and load them."""
    if not isinstance(stresses, xr.Dataset) or not {*_OF_STRESSES, "as_of"} <= set(
        stresses.variables
    ):
        raise InputError("a limit on a stress loss needs the result of stress_test as stresses=")
    stressed, last = (
        show_date(x.to_numpy().ravel()[-1]) for x in (stresses["as_of"], risk["time"])
    )
    if stressed != last:
        raise InputError(f"the stresses are as of {stressed}, and the risk as of {last}")
    units = stresses["pnl"].attrs.get("units"), risk["next_value_at_risk"].attrs.get("units")
    if units[0] != units[1]:
        raise InputError(f"the stresses are in {units[0]}, and the risk in {units[1]}")
    kept = stresses[_OF_STRESSES].compute()
    return kept.assign_coords(asset=kept["asset"].to_numpy().astype(str))
