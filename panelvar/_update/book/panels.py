"""Series in memory, as the record that a night's data are reconciled with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from panelvar._archive.digests import input_variables
from panelvar._archive.verifying import LoadedBlock
from panelvar._forecast.settings import Settings


@dataclass(frozen=True)
class Panels:
    """A `Record` of returns and inputs, which are all one block."""

    settings: Settings
    labels: xr.Dataset

    @cached_property
    def as_of(self) -> xr.DataArray:
        return self.labels["time"].where(self.labels["returns"].notnull()).max("time")

    def blocks(self, assets: int) -> list[tuple[int, Delayed | None]]:
        panels = {name: self.labels[name].to_numpy() for name in input_variables(self.labels)}
        return [(assets, delayed(LoadedBlock(panels, {}), traverse=False))]


def overlaid(kept: xr.DataArray, given: xr.DataArray, restate: bool) -> xr.DataArray:
    """Join levels on the same labels. Up to each series' last `kept` one, only `restate` counts."""
    old, new = kept.to_numpy(), given.to_numpy()
    is_settled = np.logical_or.accumulate(~np.isnan(old[:, ::-1]), axis=1)[:, ::-1]
    is_taken = ~np.isnan(new) & (restate | ~is_settled) & ~np.isclose(new, old, 1e-12, 0)
    return kept.copy(data=np.where(is_taken, new, old))
