"""Bring one block of assets up to date, computing only the days that its changes reach."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.digests import (
    figures_digest,
    input_variables,
    panels_crc,
    panels_digest,
    values_digest,
)
from panelvar._archive.folder import Folder, file_damage, read_state
from panelvar._archive.manifest import BlockRecord, Layout
from panelvar._archive.parts import Block
from panelvar._archive.storage import Location
from panelvar._archive.verifying import block_damage
from panelvar._errors import ArchiveError, some_of
from panelvar._forecast.forecasting import forecast_since
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.shared_inputs import market_sums
from panelvar._panel.checkpoints import Checkpoints
from panelvar._panel.labels import day_numbers
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._series.kinds import CHANGE_KIND
from panelvar._types import Floats, Ints
from panelvar._update.reconciling import on_days
from panelvar._update.state import BlockState

# A forecast of a few days is nearly all Python, and two at once only fight over the interpreter.
_FEW_DAYS = 20
_SHORT_FORECAST = threading.Lock()
# The market is also made again for so many archived days, to tell whether it is the archive's.
COMPARED_DAYS = 250
_LONG_PART_DAYS = 512


@dataclass(frozen=True)
class Loaded:
    """What every update needs of a block, read once and kept where it was read."""

    panels: dict[str, Floats]
    """The returns and the inputs over the assets, on all days."""
    recent: dict[str, NDArray[Any]]
    """The variables without time, and the days of the block's tail if it has one."""
    state: BlockState


@dataclass(frozen=True)
class Source:
    """A block as it is archived."""

    path: Location
    block: Block
    record: BlockRecord
    labels: xr.Dataset
    variables: dict[str, Layout]

    @property
    def tail_start(self) -> int:
        """The number of days if it has no tail."""
        last = self.block.pieces[-1].days
        return last.start if last.start and len(last) < _LONG_PART_DAYS else last.stop

    def folded_start(self, start: int, first_changed: int) -> int:
        """Where to write from instead of `start`: a short part before it takes in those days.

        A long one is not written again, and they stay as a part of their own.
        """
        before = max(piece.days.start for piece in self.block.pieces if piece.days.start < start)
        return before if start - before < _LONG_PART_DAYS else first_changed

    def load(self) -> Loaded:
        """The panels are the record that all else follows from, and so are checked each time."""
        timeless = {k: layout for k, layout in self.variables.items() if "time" not in layout.dims}
        start, days = self.tail_start, self.labels.sizes["time"]
        wanted = {name: self.variables[name] for name in input_variables(self.labels)}
        recent = self.block.read(
            wanted | (timeless if start == days else {}), {"time": slice(0, start)}
        )
        panels = {name: recent.pop(name) for name in wanted}
        if start < days:
            recent = self.block.read(self.variables, {"time": slice(start, days)})
            panels = {name: np.hstack([values, recent[name]]) for name, values in panels.items()}
        assets, time = (self.labels.variables[dim].to_numpy() for dim in ("asset", "time"))
        is_as_written = panels_crc(assets, day_numbers(time), panels) == self.record.input_crc
        if not is_as_written and panels_digest(assets, time, panels) != self.record.input_digest:
            what = some_of(list(panels))
            raise self._damaged(f"the {what} from {assets[0]} to {assets[-1]} are altered")
        if values_digest({name: recent[name] for name in timeless}) != self.record.figures_digest:
            raise self._damaged(f"the figures from {assets[0]} to {assets[-1]} are altered")
        return Loaded(panels, recent, BlockState.from_bytes(read_state(self.path, self.record)))

    def values(self, loaded: Loaded, start: int, folder: Folder | None) -> dict[str, NDArray[Any]]:
        """All from `start` on. It is about to get a new checksum, so it must meet its old one."""
        if folder is None:
            if damage := block_damage(self.block, self.record, self.labels, self.variables):
                raise self._damaged(damage)
        else:
            for part, piece in zip(self.record.parts, self.block.pieces, strict=True):
                if piece.days.stop > start and (damage := file_damage(folder.path, part)):
                    raise self._damaged(f"{part.file} {damage}")
        if start == self.tail_start:
            return loaded.recent
        return self.block.read(self.variables, {"time": slice(start, self.labels.sizes["time"])})

    @staticmethod
    def _damaged(damage: str) -> ArchiveError:
        return ArchiveError(f"a damaged archive is not updated: {damage}")


@dataclass(frozen=True)
class Extension:
    """What one block is to become. `labels` has the new dates, and any new assets last."""

    source: Source | None
    labels: xr.Dataset
    changes: dict[str, NDArray[Any]]
    """Of each of the panels, to be made in order."""
    first_new_day: int
    """The first position whose date is not the archive's; the number of dates if none."""
    figures: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """The variables without time, if they are known already, as they are to a rollback."""

    def first_changed(self) -> int | None:
        """The position from which the block must be written anew, unless it stays as it is."""
        days, since = self.labels.sizes["time"], int(self.since().min())
        old = self.source.labels if self.source else None
        if old is None or not old.get_index("asset").equals(self.labels.get_index("asset")):
            return 0
        if since == days == old.sizes["time"] and not self.figures:
            return None
        return min(since, days - 1)

    def since(self) -> Ints:
        """For each asset, the first position that needs computing."""
        since = np.full(self.labels.sizes["asset"], self.first_new_day)
        for changes in self.changes.values():
            np.minimum.at(since, changes["row"], self._positions(changes))
        since[self.source.block.assets if self.source else 0 :] = 0
        return since

    def panels(self, loaded: Loaded | None) -> dict[str, Floats]:
        days, panels = _days(self.labels), {}
        for name, changes in self.changes.items():
            values = np.empty((0, len(days)))
            if self.source and loaded:
                archived = loaded.panels[name][: self.labels.sizes["asset"]]
                values = on_days(archived, _days(self.source.labels), days)
            if listings := self.labels.sizes["asset"] - len(values):
                values = np.concatenate([values, np.full((listings, len(days)), np.nan)])
            values[changes["row"], self._positions(changes)] = changes["new"]
            panels[name] = values
        return panels

    def state(self, loaded: Loaded | None) -> BlockState:
        """What the changes leave of the block's state."""
        archived = loaded.state if loaded else BlockState()
        return archived.still_true(_days(self.labels), self.since())

    def market_sums(
        self,
        short: bool,
        loaded: Loaded | None,
        checkpoints: Mapping[str, Checkpoints] | None = None,
    ) -> xr.Dataset:
        """The block's part of the shared inputs, on the new dates and some before."""
        if checkpoints is None:
            checkpoints = self.state(loaded).checkpoints(_names(self.labels), renews=False)
        values, like = self.panels(loaded)["returns"], self.labels["returns"]
        # A shared input is that of the assets, whichever way they are held.
        returns = like.copy(deep=False, data=-values if short else values)
        return market_sums(returns, max(self.first_new_day - COMPARED_DAYS, 0), checkpoints)

    def _positions(self, changes: NDArray[Any]) -> Ints:
        return np.searchsorted(_days(self.labels), changes["day"])


def write_tail(
    folder: Folder,
    number: int,
    start: int,
    extension: Extension,
    settings: Settings,
    series: Mapping[str, Floats],
    loaded: Loaded | None,
) -> BlockRecord:
    """Write the block from `start` on. Earlier parts stay, and serve for the days before."""
    panels, state = extension.panels(loaded), extension.state(loaded)
    checkpoints = state.checkpoints(_names(extension.labels), renews=not state.days)
    labels = extension.labels.isel(time=slice(start, None))
    values = _extend(extension, settings, loaded, {**panels, **series}, checkpoints, start, folder)
    block = labels.copy(deep=False, data=values)
    old = extension.source.record if extension.source else None
    kept = [part for part in (old.parts if old else ()) if part.first_day < start]
    assets, time = (extension.labels.variables[dim].to_numpy() for dim in ("asset", "time"))
    parts = (*kept, folder.add_part(number, block, start))
    state_file = old.state if old and state.days else None
    if not state.days and any(state.rows):
        if settings.auto_market:
            extension.market_sums(settings.short, loaded, checkpoints)  # renews their checkpoints
        state_file = folder.add_state(number, replace(state, days=len(time)).to_bytes())
    return BlockRecord(
        len(assets),
        panels_digest(assets, time, panels),
        figures_digest(block),
        parts,
        state=state_file,
        input_crc=panels_crc(assets, day_numbers(time), panels),
    )


def whole_block(
    extension: Extension, settings: Settings, series: Mapping[str, Floats], loaded: Loaded | None
) -> dict[str, NDArray[Any]]:
    return _extend(extension, settings, loaded, {**extension.panels(loaded), **series}, {}, 0, None)


def _extend(
    extension: Extension,
    settings: Settings,
    loaded: Loaded | None,
    data: Mapping[str, Floats],
    checkpoints: Mapping[str, Checkpoints],
    start: int,
    folder: Folder | None,
) -> dict[str, NDArray[Any]]:
    """The block's variables from `start` on: as archived, but for what the changes reach.

    `data` holds the returns and every input, on all days.
    """
    labels, days = extension.labels, extension.labels.sizes["time"]
    figures = {str(n): labels.variables[n] for n in labels.data_vars if n not in data}
    sizes = {**labels.sizes, "time": days - start}
    values = {n: np.empty([sizes[d] for d in like.dims], like.dtype) for n, like in figures.items()}
    if extension.source and loaded:
        old = extension.source.values(loaded, start, folder)
        assets = min(extension.source.block.assets, labels.sizes["asset"])
        kept = {"asset": slice(assets), "time": slice(extension.first_new_day - start)}
        for name in figures.keys() & old.keys():
            values[name][_at(figures[name].dims, kept)] = old[name][_at(figures[name].dims, kept)]
    since = extension.since()
    for first in np.unique(since[since < days]):
        rows = np.flatnonzero(since == first)
        fresh = _forecast(settings, labels, data, checkpoints, rows, int(first))
        for name, like in figures.items():
            place = _at(like.dims, {"asset": rows, "time": slice(first - start, None)})
            values[name][place] = fresh.variables[name].transpose(*like.dims).to_numpy()
    values |= extension.figures
    return values | {name: array[..., start:] for name, array in data.items()}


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


def _names(labels: xr.Dataset) -> list[str]:
    return list(labels.variables["asset"].to_numpy().astype(str))


def _days(labels: xr.Dataset) -> Ints:
    return day_numbers(labels.variables["time"].to_numpy())
