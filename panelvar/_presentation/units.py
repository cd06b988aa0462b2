"""The unit of each asset's losses, and how they are shown to people."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from panelvar._series.kinds import ABSOLUTE, LOG, ChangeKind, Losses, is_absolute
from panelvar._types import Bools

UNIT = "unit"
"""The coordinate over asset in which a user may name an absolute series' unit."""

MISSING = "n/a"
"""What is written for a figure that is missing."""

_SIGNIFICANT_DIGITS, _FEWEST_DECIMALS, _MOST_DECIMALS = 3, 2, 12
_DIGITS_OF_MONEY = 4


@dataclass(frozen=True)
class LossUnit:
    """The unit of one asset's losses."""

    kind: ChangeKind | None
    """None for losses that are no change of a series: a book's P&L, or someone else's figures."""
    label: str = ""
    """What the user calls the unit, such as EUR or bp."""
    short: bool = False
    of_book: bool = False
    decimals: int = _FEWEST_DECIMALS

    @property
    def is_share(self) -> bool:
        """Whether losses are stored as log returns, and shown as a share of value."""
        return self.kind is LOG

    @property
    def is_own(self) -> bool:
        """Whether the unit is the series' own, so that no other asset's figures compare."""
        return self.kind is ABSOLUTE

    @property
    def name(self) -> str:
        """The unit of a loss as it is shown, in words."""
        if self.kind is None:
            return self.label
        if self.label:
            return f"{'rise' if self.short else 'fall'} in {self.label}"
        return self.kind.unit(self.short)

    @property
    def stored_name(self) -> str:
        """The unit of a loss as it is stored, in words."""
        return "log return" if self.is_share else self.name

    @property
    def gain_name(self) -> str:
        """The unit of a stored return, in words."""
        if self.is_share:
            return "log return of a short position" if self.short else "log return"
        return replace(self, short=not self.short).name

    def convert(self, losses: Losses) -> Losses:
        """Convert stored losses to the unit in which they are shown."""
        return losses if self.kind is None else self.kind.shown(losses, self.short)

    def rounded_for(self, figures: ArrayLike) -> "LossUnit":
        """Show money in whole units. Small figures, as of a book of weights, keep four digits."""
        sizes = np.abs(np.asarray(figures, np.float64))
        largest = sizes[np.isfinite(sizes)].max(initial=0)
        decimals = _DIGITS_OF_MONEY - 1 - math.floor(math.log10(largest)) if largest else 0
        return replace(self, decimals=min(max(decimals, 0), _MOST_DECIMALS))

    def show(self, loss: float) -> str:
        """One stored loss as text, with enough digits for a yield that is quoted as 0.0437."""
        if np.isnan(loss):
            return MISSING
        if self.is_share:
            return f"{self.convert(loss):.2%}"
        decimals = self.decimals
        if not self.of_book and 0 < abs(loss) < 1:
            leading_place = math.floor(math.log10(float(f"{abs(loss):.{_SIGNIFICANT_DIGITS}g}")))
            decimals = min(_SIGNIFICANT_DIGITS - 1 - leading_place, _MOST_DECIMALS)
        return f"{loss:z,.{decimals}f}"


def loss_units(risk: xr.Dataset) -> list[LossUnit]:
    """The unit of each asset, in order. A result without that dimension has one."""
    from panelvar._forecast.settings import Settings  # it loads Numba, which `check` can spare

    settings, assets = Settings.of(risk), risk.sizes.get("asset", 1)
    stated = str(risk["returns"].attrs.get("units", "1"))
    if settings.book is not None:
        return [LossUnit(None, stated, of_book=True)] * assets
    shared = LossUnit(LOG, short=settings.short) if stated == "1" else LossUnit(None, stated)
    return [
        LossUnit(ABSOLUTE, label, settings.short) if absolute else shared
        for absolute, label in zip(np.atleast_1d(is_absolute(risk)), _labels(risk), strict=True)
    ]


def loss_unit(risk: xr.Dataset) -> LossUnit:
    """The unit of one asset, or of portfolios, which all have the same."""
    (unit,) = set(loss_units(risk))
    return unit


def rows_by_unit(risk: xr.Dataset, table: pd.DataFrame) -> dict[LossUnit, Bools]:
    """For each unit, which rows of a table are in it, going by the column `asset`."""
    units = loss_units(risk)
    codes = {unit: code for code, unit in enumerate(dict.fromkeys(units))}
    if len(codes) == 1:
        return {units[0]: np.ones(len(table), bool)}
    of_assets = pd.Series([codes[unit] for unit in units], risk.get_index("asset"))
    of_rows = of_assets.loc[table["asset"].to_numpy()].to_numpy()
    return {unit: of_rows == code for unit, code in codes.items()}


def stored_unit_names(risk: xr.Dataset, table: pd.DataFrame) -> NDArray[np.object_]:
    """The column `unit` of a table that has losses as they are stored."""
    names = np.empty(len(table), object)
    for unit, rows in rows_by_unit(risk, table).items():
        names[rows] = unit.stored_name
    return names


def _labels(risk: xr.Dataset) -> list[str]:
    assets = risk.sizes.get("asset", 1)
    if UNIT not in risk.coords or not set(risk[UNIT].dims) <= {"asset"}:
        return [""] * assets
    given = np.broadcast_to(risk[UNIT].to_numpy(), assets)
    return ["" if pd.isna(label) else str(label).strip() for label in given]


def percent(share: float) -> str:
    """Format a level or a rate that was chosen and not measured, such as 97.5%."""
    return f"{100 * share:g}%"
