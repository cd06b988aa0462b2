"""A book's controls, which are its limits, stresses and factors, and their figures for one date."""

import re
from collections.abc import Callable, Collection, Mapping, Sized
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._errors import InputError, warn
from panelvar._files.options import Dialect
from panelvar._files.tables.events import TableLike
from panelvar._files.tables.risk_limits import STRESS_LOSS, Limit, read_limits
from panelvar._forecast.settings import Settings
from panelvar._panel.arguments import one_of
from panelvar._portfolio.factor_returns import FactorsLike, own_factors
from panelvar._portfolio.factors import factor_risk
from panelvar._portfolio.limits import limit_uses
from panelvar._portfolio.preparing import BookOptions, ForecastOptions
from panelvar._portfolio.series import SECTOR
from panelvar._portfolio.stress import (
    WORST_PERIODS,
    Others,
    Scenarios,
    checked_scenarios,
    stress_book,
)
from panelvar._presentation.outlook import lead_level, lead_model_of

LimitsLike: TypeAlias = TableLike | list[Limit] | Literal[False] | None
StressesLike: TypeAlias = Scenarios | Literal[False] | None
FactorChoice: TypeAlias = FactorsLike | Literal[False] | None


@dataclass(frozen=True)
class Controls:
    """What is to be measured of a book besides its VaR and ES."""

    limits: tuple[Limit, ...] = ()
    scenarios: Scenarios = field(default_factory=dict)
    """Without any, a limit on a stress loss is on the book's worst periods."""
    others: Others = "follow"
    factors: str | list[str] | xr.DataArray | None = None
    """`"sector"`, the names of some series, or the user's own returns over (asset, time)."""

    def __bool__(self) -> bool:
        return bool(self.limits or self.scenarios) or self.factors is not None

    def changed_by(
        self,
        limits: LimitsLike = None,
        stresses: StressesLike = None,
        others: Others = "follow",
        factors: FactorChoice = None,
        dialect: Dialect | None = None,
    ) -> Self:
        """Check a user's arguments. None keeps what there is, and False or an empty one ends it."""
        one_of("others", others, ("follow", "stay"))
        if others != "follow" and stresses is None:
            raise InputError(f"others={others!r} (--others) goes with shocks; give those with it")
        changes: dict[str, Any] = {}
        if limits is not None:
            changes["limits"] = () if _is_off(limits) else tuple(read_limits(limits, dialect))
        if stresses is not None:
            changes["scenarios"] = {} if _is_off(stresses) else checked_scenarios(stresses)
            changes["others"] = others
        if factors is not None:
            changes["factors"] = None if _is_off(factors) else self._checked_factors(factors)
        return replace(self, **changes)

    def _checked_factors(self, given: Any) -> str | list[str] | xr.DataArray:
        """Return factors as they are kept. Newer returns of the same factors join the old ones."""
        if not isinstance(given, xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series):
            is_sector = isinstance(given, str) and given == SECTOR
            return SECTOR if is_sector else np.array(given, ndmin=1).astype(str).tolist()
        new, old = own_factors(given), self.factors
        if isinstance(old, xr.DataArray) and set(old["asset"].values) == set(new["asset"].values):
            labels = new["asset"].coords
            return new.combine_first(old).sel(asset=new["asset"]).assign_coords(labels)
        return new

    def named_series(self, labels: xr.Dataset | xr.DataArray) -> list[str]:
        """Return those of the series along `asset` whose returns these controls need.

        A shock to a sector needs its members.
        """
        names = labels["asset"].to_numpy().astype(str)
        shocks = [shock for shock in self.scenarios.values() if not isinstance(shock, slice)]
        shocked = [name for shock in shocks for name in shock]
        needed = np.isin(names, shocked + (self.factors if isinstance(self.factors, list) else []))
        if SECTOR in labels.coords:
            needed |= np.isin(labels[SECTOR].to_numpy().astype(str), shocked)
        return list(names[needed].tolist())

    def renamed(self, new_names: Mapping[str, str], in_nodes: bool) -> Self:
        """Follow renames of series. They are `in_nodes` too if the hierarchy has the assets."""
        scenarios = {
            name: one if isinstance(one, slice) else {new_names.get(k, k): one[k] for k in one}
            for name, one in self.scenarios.items()
        }
        factors, limits = self.factors, self.limits
        if isinstance(factors, list):
            factors = [new_names.get(name, name) for name in factors]
        if in_nodes:
            limits = tuple(replace(one, node=renamed_node(one.node, new_names)) for one in limits)
        return replace(self, limits=limits, scenarios=scenarios, factors=factors)

    def has_same_factors(self, other: "Controls") -> bool:
        ours, theirs = self.factors, other.factors
        if isinstance(ours, xr.DataArray):
            return isinstance(theirs, xr.DataArray) and ours.equals(theirs)
        return not isinstance(theirs, xr.DataArray) and ours == theirs


def _is_off(given: object) -> bool:
    return given is False or (
        isinstance(given, Sized) and not isinstance(given, str) and not len(given)
    )


def renamed_node(node: str, new_names: Mapping[str, str]) -> str:
    """Rename the asset that is one step of a node's path."""
    for old, new in new_names.items():
        if (found := re.search(f"(?<![^/]){re.escape(old)}(?![^/])", node)) is not None:
            return node[: found.start()] + new + node[found.end() :]
    return node


@dataclass(frozen=True)
class Measured:
    """The results of `check_limits`, `stress_test` and `factor_risk`, or None where none is due."""

    limits: pd.DataFrame | None = None
    stresses: xr.Dataset | None = None
    factors: xr.Dataset | None = None


def measure(
    controls: Controls,
    risk: xr.Dataset,
    arguments: Callable[[], Mapping[str, Any]],
    standing: Controls | None = None,
    previous: xr.Dataset | None = None,
    **leading: Any,
) -> Measured:
    """Measure a book's controls.

    Args:
        controls: What to measure.
        risk: The book's result, with its figures for tomorrow.
        arguments: Gives those of `portfolio_risk`. Only stresses and factors need them.
        standing: The controls that were accepted before. One of them that cannot be measured any
            more is left without a figure, and a warning says why. Any other is refused.
        previous: As for `check_limits`.
        **leading: The `model`, `level` and `horizon` of the ES that the factors split.
    """
    standing, uses, stresses, factors = standing or Controls(), None, None, None
    if controls.scenarios or any(limit.measure == STRESS_LOSS for limit in controls.limits):
        lasting: Collection[str] = [
            name for name, one in controls.scenarios.items() if standing.scenarios.get(name) == one
        ]
        if not controls.scenarios and any(one.measure == STRESS_LOSS for one in standing.limits):
            lasting = [WORST_PERIODS]
        book = book_arguments(arguments())
        stresses = stress_book(book, controls.scenarios or None, controls.others, lasting=lasting)
    if controls.limits:
        uses = limit_uses(risk, controls.limits, stresses, previous, lasting=standing.limits)
    if controls.factors is not None:
        try:
            factors = factors_behind(risk, controls.factors, arguments(), **leading)
        except InputError as error:
            if not controls.has_same_factors(standing):
                raise
            warn(f"the factors cannot be measured: {error}")
    return Measured(uses, stresses, factors)


def book_arguments(arguments: Mapping[str, Any], options: type = BookOptions) -> dict[str, Any]:
    """Return those of the arguments of `portfolio_risk` that `stress_test` takes."""
    names = {"returns", "positions", *options.__annotations__}
    return {name: value for name, value in arguments.items() if name in names}


def factors_behind(
    risk: xr.Dataset,
    factors: FactorsLike,
    arguments: Mapping[str, Any],
    model: str | None = None,
    level: float | None = None,
    horizon: int | None = None,
) -> xr.Dataset:
    """Call `factor_risk` with the `arguments` of `portfolio_risk`, by default for the lead ES."""
    name = model or lead_model_of(risk)
    given = [one for one in arguments["models"] if one.name == name]
    return factor_risk(
        factors=factors,
        model=Settings.to_continue(risk.sel(model=[name]), given).models[0],
        level=level or lead_level(risk),
        horizon=horizon or min(Settings.of(risk).horizon.all_days),
        **book_arguments(arguments, ForecastOptions),
    )
