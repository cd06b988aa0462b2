"""Bring one block of assets up to date, computing only the days that its changes reach."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.checked import LoadedBlock
from panelvar._archive.draft import NewBlock
from panelvar._archive.transaction import Arrays
from panelvar._forecast.forecasting import forecast_since
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.shared_inputs import market_sums
from panelvar._panel.checkpoints import Checkpoints
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import CHANGE_KIND
from panelvar._types import Floats, Ints
from panelvar._update.planning import Panels, days_of
from panelvar._update.reconciling import with_changes
from panelvar._update.state import BlockState

# A forecast of a few days is nearly all Python, and two at once only fight over the interpreter.
_FEW_DAYS = 20
_SHORT_FORECAST = threading.Lock()
# The market is also made again for so many archived days, to tell whether it is the archive's.
COMPARED_DAYS = 250


@dataclass(frozen=True, kw_only=True)
class BlockUpdate:
    """What one block of a forecast's archive is to become: a `BlockBuilder`."""

    settings: Settings
    labels: xr.Dataset
    """The block's new template, with any new assets last."""
    old_assets: NDArray[Any]
    """The names of the assets that it has in the archive."""
    old_days: Ints
    changes: Arrays
    """The cells that change in each of its panels, to be made in order."""
    series: Panels = field(default_factory=dict)
    """The inputs that are one series over time, on all the new days."""
    figures: Arrays = field(default_factory=dict)
    """The variables without time, if they are known already, as they are to a rollback."""

    @cached_property
    def days(self) -> Ints:
        return days_of(self.labels)

    @cached_property
    def first_new_day(self) -> int:
        """The first index at which the date is not the archive's, or else the number of dates."""
        shared = min(len(self.days), len(self.old_days))
        return int(np.append(self.days[:shared] != self.old_days[:shared], True).argmax())

    @cached_property
    def since(self) -> Ints:
        """For each asset, the index of the first day that must be computed."""
        since = np.full(self.labels.sizes["asset"], self.first_new_day)
        for changes in self.changes.values():
            np.minimum.at(since, changes["row"], self.days.searchsorted(changes["day"]))
        since[len(self.old_assets) :] = 0
        return since

    def first_changed(self) -> int | None:
        if not np.array_equal(self.old_assets, self.labels.variables["asset"].to_numpy()):
            return 0
        first = int(self.since.min())
        if first == len(self.days) == len(self.old_days) and not self.figures:
            return None
        return min(first, len(self.days) - 1)

    def build(
        self, loaded: LoadedBlock | None, archived: Arrays, first_day: int, keeps_state: bool
    ) -> NewBlock:
        panels, state = self._panels(loaded), self._state(loaded)
        renews = keeps_state and not state.days
        checkpoints = state.checkpoints(self._names, renews=renews)
        values = self._values(archived, panels | self.series, checkpoints, first_day)
        block = self.labels.isel(time=slice(first_day, None)).copy(deep=False, data=values)
        stored_state = loaded.state if loaded and state.days else None
        if renews and any(state.rows):
            if self.settings.auto_market:
                self._market_sums(panels["returns"], checkpoints)  # renews their checkpoints
            stored_state = replace(state, days=len(self.days)).to_bytes()
        return NewBlock(block, first_day, panels, stored_state)

    def market_sums(self, loaded: LoadedBlock | None) -> xr.Dataset:
        """The block's part of the shared inputs, on the new dates and some before them."""
        checkpoints = self._state(loaded).checkpoints(self._names, renews=False)
        return self._market_sums(self._panel("returns", loaded), checkpoints)

    @property
    def _names(self) -> list[str]:
        return list(self.labels.variables["asset"].to_numpy().astype(str))

    def _panels(self, loaded: LoadedBlock | None) -> Panels:
        return {name: self._panel(name, loaded) for name in self.changes}

    def _panel(self, name: str, loaded: LoadedBlock | None) -> Floats:
        """The returns or an input on all days, with the changes made."""
        archived = loaded.panels[name] if loaded else np.empty((0, len(self.old_days)))
        assets = self.labels.sizes["asset"]
        return with_changes(archived, self.old_days, assets, self.days, self.changes[name])

    def _state(self, loaded: LoadedBlock | None) -> BlockState:
        """The checkpoints that the changes leave true."""
        archived = BlockState.from_bytes(loaded.state if loaded else None)
        return archived.still_true(self.days, self.since)

    def _market_sums(self, held: Floats, checkpoints: Mapping[str, Checkpoints]) -> xr.Dataset:
        # A shared input is that of the assets, whichever way they are held.
        returns = self.labels["returns"].copy(
            deep=False, data=-held if self.settings.short else held
        )
        return market_sums(returns, max(self.first_new_day - COMPARED_DAYS, 0), checkpoints)

    def _values(
        self,
        archived: Arrays,
        data: Panels,
        checkpoints: Mapping[str, Checkpoints],
        first_day: int,
    ) -> Arrays:
        """Every variable from `first_day` on: as archived, but for what the changes reach.

        `data` holds the returns and every input, on all days.
        """
        labels, days = self.labels, len(self.days)
        outputs = {str(n): labels.variables[n] for n in labels.data_vars if n not in data}
        sizes = {**labels.sizes, "time": days - first_day}
        values = {n: np.empty([sizes[d] for d in x.dims], x.dtype) for n, x in outputs.items()}
        assets = min(len(self.old_assets), labels.sizes["asset"])
        kept = {"asset": slice(assets), "time": slice(self.first_new_day - first_day)}
        for name in outputs.keys() & archived.keys():
            where = _at(outputs[name].dims, kept)
            values[name][where] = archived[name][where]
        for since in np.unique(self.since[self.since < days]):
            rows = np.flatnonzero(self.since == since)
            fresh = _forecast(self.settings, labels, data, checkpoints, rows, int(since))
            for name, like in outputs.items():
                where = _at(like.dims, {"asset": rows, "time": slice(since - first_day, None)})
                values[name][where] = fresh.variables[name].transpose(*like.dims).to_numpy()
        return values | self.figures | {name: x[..., first_day:] for name, x in data.items()}


def _forecast(
    settings: Settings,
    labels: xr.Dataset,
    data: Mapping[str, Floats],
    checkpoints: Mapping[str, Checkpoints],
    rows: Ints,
    since: int,
) -> xr.Dataset:
    chosen = slice(None) if len(rows) == labels.sizes["asset"] else rows
    arrays = {
        name: xr.Variable(labels.variables[name].dims, values).isel(
            asset=chosen, missing_dims="ignore"
        )
        for name, values in data.items()
    }
    of_assets = [name for name in ("asset", CHANGE_KIND, CALENDAR) if name in labels.coords]
    coords = {name: labels.variables[name].isel(asset=chosen) for name in of_assets}
    returns = xr.DataArray(arrays["returns"], {**coords, "time": labels.variables["time"]})
    inputs = {name: xr.DataArray(arrays[key]) for name, key in recorded_inputs(labels).items()}
    with _SHORT_FORECAST if labels.sizes["time"] - since <= _FEW_DAYS else nullcontext():
        return forecast_since(settings, returns, inputs, since, checkpoints=checkpoints)


def _at(dims: Sequence[Hashable], place: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(place.get(str(dim), slice(None)) for dim in dims)
