"""Series in memory, as the record that a night's data are reconciled with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from panelvar._archive.templates import days_of
from panelvar._archive.verifying import LoadedBlock
from panelvar._forecast.settings import Settings
from panelvar._types import Floats, Ints
from panelvar._update.comparing import NO_CHANGES, with_changes


@dataclass(frozen=True)
class Panels:
    """A `Record` of returns and inputs, which are all one block."""

    settings: Settings
    labels: xr.Dataset
    inputs: xr.Dataset | None = None
    """The values of the inputs by series, as far back as the new data reach."""

    @cached_property
    def as_of(self) -> xr.DataArray:
        is_known, time = ~np.isnan(self.labels["returns"].to_numpy()), self.labels["time"]
        last = time.to_numpy()[::-1][is_known[:, ::-1].argmax(axis=1)]
        return xr.DataArray(last, [self.labels["asset"].variable]).where(is_known.any(axis=1))

    def blocks(self, assets: int) -> list[tuple[int, Delayed | None]]:
        arrays = {"returns": self.labels["returns"], **(self.inputs or {})}
        panels = {str(name): array.to_numpy() for name, array in arrays.items()}
        return [(assets, delayed(LoadedBlock(panels, {}), traverse=False))]


def spread(levels: xr.DataArray, series: int, days: Ints) -> Floats:
    """Return a copy of some levels on other days, with so many series."""
    return with_changes(levels.to_numpy(), days_of(levels), series, days, NO_CHANGES)


def overlaid(kept: Floats, given: Floats, restate: bool) -> Floats:
    """Join levels on the same labels. Up to each series' last `kept` one, only `restate` counts."""
    is_settled = np.logical_or.accumulate(~np.isnan(kept[:, ::-1]), axis=1)[:, ::-1]
    is_taken = ~np.isnan(given) & (restate | ~is_settled) & ~np.isclose(given, kept, 1e-12, 0)
    return np.where(is_taken, given, kept)
