"""Compare a book's figures for tomorrow with its limits."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._files.tables.events import TableLike
from panelvar._files.tables.risk_limits import STRESS_LOSS, Limit, read_limits
from panelvar._forecast.settings import Settings, is_book
from panelvar._panel.labels import show_date
from panelvar._panel.outcomes import HORIZON, daily_horizons
from panelvar._panel.quality import quality_names
from panelvar._presentation.outlook import lead_model_of

WITHIN, BREACH, NO_FIGURE = "within", "breach", "no figure"
_TOMORROW = ["next_value_at_risk", "next_expected_shortfall", "next_quality", "status"]
_OF_STRESSES = ["pnl", "scenario_quality", "suspect_move"]
_DIMS = ("asset", "model", "level")


def check_limits(
    risk: xr.Dataset,
    limits: TableLike | list[Limit],
    *,
    stresses: xr.Dataset | None = None,
    previous: xr.Dataset | None = None,
) -> pd.DataFrame:
    """How much of each limit a book uses, and which are in breach.

    Args:
        risk: The result of `portfolio_risk`, or its archive opened.
        limits: A file or a DataFrame, with a row for each limit: its `node`, its `measure` (VaR,
            ES or stress), its `level` and `horizon`, and the `limit`. That is money, or a share of
            the row's `net_assets`, or a multiple of the same figure of its `reference` portfolio.
            A row may name a `model`, or for a stress a `scenario`. By default the lead model
            counts, or the worst of the stresses.
        stresses: The result of `stress_test` on the same book and date.
        previous: An earlier result, against which a breach is new. By default a figure is
            compared with that of the result's last day, if its history has that horizon.

    Returns:
        A row for each limit: `node`, `measure`, `model`, `level`, `horizon`, `scenario` and
        `basis`; `limit` and `used`, in money; `utilisation`, which is 1 at the limit, and
        `previous_utilisation`; `status`, `in_breach` and `newly_in_breach`; the marks of
        `quality`, and the `suspect_move` behind that mark. A limit that has no figure counts as in
        breach. A breach is new unless it is known to have been one before.

    Raises:
        InputError: A row cannot be read, or names a node, model, level, horizon or scenario that
            the results lack.

    Examples:
        >>> import panelvar as pv
        >>> returns = pd.DataFrame({"A": np.log1p(np.arange(-125, 125) / 1000)})
        >>> risk = pv.portfolio_risk(returns, {"A": 2000}, "hs250", 0.99)
        >>> limits = pd.DataFrame({"node": risk.asset, "measure": "VaR", "limit": 200})
        >>> check_limits(risk, limits)[["used", "utilisation", "status"]].round(2)
            used  utilisation  status
        0  246.0         1.23  breach
    """
    limits = limits if isinstance(limits, list) else read_limits(limits)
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
    lead, rows = lead_model_of(now), []
    for limit in limits:
        for name in filter(None, (limit.node, limit.reference)):
            _check_among(limit, "node", name, now["asset"].to_numpy().tolist())
        if limit.measure == STRESS_LOSS:
            assert stresses is not None
            rows.append(_row(limit, _of_stress(limit, stresses)))
        else:
            rows.append(_row(limit, _of_model(limit, now, before, lead)))
    return pd.DataFrame(rows).astype({"horizon": "Int64"})


class _Use(NamedTuple):
    """The figures that one limit is compared with: today's, and the earlier ones.

    `now` and `before` each have the node's figure and then the reference portfolio's.
    """

    now: tuple[float, float]
    before: tuple[float, float]
    marks: int
    suspect_move: str
    model: str = ""
    level: float = math.nan
    scenario: str = ""


_UNKNOWN = (math.nan, math.nan)


def _row(limit: Limit, use: _Use) -> dict[str, Any]:
    utilisation, earlier = _utilisation(limit, *use.now), _utilisation(limit, *use.before)
    status = NO_FIGURE if math.isnan(utilisation) else BREACH if utilisation > 1 else WITHIN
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
        "basis": basis,
        "limit": _in_money(limit, use.now[1]),
        "used": use.now[0],
        "utilisation": utilisation,
        "previous_utilisation": earlier,
        "status": status,
        "in_breach": status != WITHIN,
        "newly_in_breach": status != WITHIN and not earlier > 1,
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


def _of_model(limit: Limit, now: xr.Dataset, before: xr.Dataset | None, lead: str) -> _Use:
    """Look up the VaR or ES that a limit is set on. `lead` is the model by default."""
    model, levels = limit.model or lead, now["level"].to_numpy().tolist()
    _check_among(limit, "model", model, now["model"].to_numpy().tolist())
    level = levels[0] if math.isnan(limit.level) and len(levels) == 1 else round(limit.level, 6)
    if math.isnan(level):
        raise InputError(f"{limit.where} gives no level, and the result has {some_of(levels)}")
    _check_among(limit, "level", level, levels)
    check_horizon(limit, now[HORIZON].to_numpy().tolist())
    nodes = [limit.node, limit.reference or limit.node]

    def pair(figures: xr.Dataset) -> tuple[float, float]:
        own = figures[f"next_{limit.measure}"]
        own = own.reindex(model=[model], level=[level], horizon=[int(limit.horizon)])
        node, reference = (own.reindex(asset=[name]).item() for name in nodes)
        return node, reference

    own = now.sel(model=model, asset=nodes)
    marks = int(np.bitwise_or.reduce(own["next_quality"].to_numpy(), axis=None))
    earlier = _UNKNOWN if before is None else pair(before)
    return _Use(pair(now), earlier, marks, _first_text(own, "next_suspect_move"), model, level)


def _of_stress(limit: Limit, stresses: xr.Dataset) -> _Use:
    """Look up the loss in the stress that a limit names, or else in the worst."""
    nodes = [limit.node, limit.reference or limit.node]
    for node in nodes:
        _check_among(limit, "stressed node", node, stresses["asset"].to_numpy().tolist())
    if limit.scenario:
        _check_among(limit, "scenario", limit.scenario, stresses["scenario"].to_numpy().tolist())
        stresses = stresses.sel(scenario=[limit.scenario])
    own = stresses.sel(asset=nodes).transpose("scenario", "asset")
    losses = np.maximum(-own["pnl"].to_numpy(), 0.0)  # a missing one stays so, and is the worst
    # A doubtful scenario might have been the worst, so the marks of all count.
    marks = int(np.bitwise_or.reduce(own["scenario_quality"].to_numpy(), axis=None))
    suspect_move = _first_text(own.isel(scenario=np.argsort(-losses[:, 0])), "suspect_move")
    node, reference = losses.max(axis=0).tolist()
    worst = str(own["scenario"].to_numpy()[losses[:, 0].argmax()])
    return _Use((node, reference), _UNKNOWN, marks, suspect_move, scenario=worst)


def _first_text(figures: xr.Dataset, name: str) -> str:
    """Return the first text of a variable that is not empty. An older archive lacks it."""
    texts = figures[name].to_numpy().ravel().tolist() if name in figures else []
    return next(filter(None, texts), "")


def check_horizon(limit: Limit, horizons: Sequence[int]) -> None:
    """Refuse a limit on VaR or ES whose horizon is not among those of a run."""
    if limit.measure != STRESS_LOSS and limit.horizon not in horizons:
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
    figures = risk[[name for name in (*_TOMORROW, "next_suspect_move") if name in risk]]
    horizons = Settings.of(risk).horizon.all_days
    if len(horizons) != figures.sizes.get(HORIZON, 1):
        raise InputError(f"{what} does not say its horizon; select one without drop=True")
    return _with_all_dims(figures, horizons)


def _with_all_dims(figures: xr.Dataset, horizons: Sequence[int]) -> xr.Dataset:
    """Restore the dimensions that a selection dropped, with labels that a limit can name."""
    if HORIZON not in figures.dims:
        figures = figures.drop_vars(HORIZON, errors="ignore").expand_dims(horizon=list(horizons))
    figures = figures.compute().expand_dims([dim for dim in _DIMS if dim not in figures.dims])
    return figures.assign_coords(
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
