"""The limits, stresses and factors that a report shows: those given, or else an archive's."""

from dataclasses import replace
from typing import Any

import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._files.tables.risk_limits import read_limits
from panelvar._portfolio.controls import FactorChoice, LimitsLike, Measured
from panelvar._portfolio.limits import limit_uses
from panelvar._report import formats
from panelvar._report.focus import Focus
from panelvar._update.standing import StandingBook


def controls_shown(
    focus: Focus, limits: LimitsLike, stresses: xr.Dataset | None, factors: FactorChoice
) -> Measured:
    """Check those arguments of `report`, and measure what an archive keeps in place of the rest."""
    book, found = StandingBook.of(focus.whole), Measured()
    shown: dict[str, Any] = {}
    if stresses is not None:
        shown["stresses"] = _of_same_book(focus, stresses, "stresses", "stress_test", "pnl")
    is_result = isinstance(factors, xr.Dataset) and "exposure" in factors
    if factors is not None and (is_result or book is None):
        shown["factors"] = _of_same_book(focus, factors, "factors", "factor_risk", "exposure")
        factors = False
    if limits is not None and (stresses is not None or book is None):
        uses = limit_uses(focus.whole, read_limits(limits), stresses, None)
        shown["limits"], limits = uses, False
    if book is not None and (controls := book.controls.changed_by(limits, factors=factors)):
        found = book.measured(controls, model=focus.model, level=focus.level, horizon=focus.horizon)
    return replace(found, **shown)


def _of_same_book(
    focus: Focus, result: object, what: str, function: str, variable: str
) -> xr.Dataset:
    """Check that a `function`'s result is of the forecasts' portfolios and date, and load it."""
    if not focus.is_book:
        raise InputError(f"{what} go with the result of portfolio_risk, and this is of assets")
    if not isinstance(result, xr.Dataset) or not {variable, "as_of"} <= set(result.variables):
        raise InputError(f"{what} must be the result of {function}, with {variable} and as_of")
    result = result.drop_dims(["position", "series"], errors="ignore").compute()
    if "asset" not in result.dims:
        result = result.expand_dims("asset")
    names = focus.daily["asset"].to_numpy()
    if lacking := [name for name in names if name not in result["asset"].to_numpy()]:
        raise InputError(f"the {what} are of another book: they lack {some_of(lacking)}")
    made, last = (formats.date(x.to_numpy().max()) for x in (result["as_of"], focus.daily["time"]))
    if made != last:
        raise InputError(f"the {what} are as of {made}, and the forecasts as of {last}")
    return result.sel(asset=names)
