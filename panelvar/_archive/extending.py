"""Bring one block of assets up to date, computing only the days that its changes reach."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.digests import figures_digest, returns_digest, values_digest
from panelvar._archive.folder import Folder, file_damage
from panelvar._archive.manifest import BlockRecord, Layout
from panelvar._archive.reconciling import on_days
from panelvar._archive.stored import Block
from panelvar._archive.verifying import block_damage
from panelvar._errors import ArchiveError
from panelvar._models.forecasting import forecast_since
from panelvar._models.protocol import Model
from panelvar._panel.labels import day_numbers
from panelvar._types import Floats, Ints

MARKET = "market_activity"
# A forecast of a few days is nearly all Python, and two at once only fight over the interpreter.
_FEW_DAYS = 20
_SHORT_FORECAST = threading.Lock()


@dataclass(frozen=True)
class Loaded:
    """What every update needs of a block, read once and kept where it was read."""

    returns: Floats
    recent: dict[str, NDArray[Any]]
    """The variables without time, and the days of the block's tail if it has one."""


@dataclass(frozen=True)
class Source:
    """A block as it is archived."""

    block: Block
    record: BlockRecord
    labels: xr.Dataset
    variables: dict[str, Layout]

    @property
    def tail_start(self) -> int:
        last = self.block.pieces[-1].days
        return last.start or last.stop

    def load(self) -> Loaded:
        """The returns are the record that all else follows from, and so are checked each time."""
        timeless = {k: layout for k, layout in self.variables.items() if "time" not in layout.dims}
        start, days = self.tail_start, self.labels.sizes["time"]
        wanted = {"returns": self.variables["returns"]} | (timeless if start == days else {})
        recent = self.block.read(wanted, {"time": slice(0, start)})
        returns = recent.pop("returns")
        if start < days:
            recent = self.block.read(self.variables, {"time": slice(start, days)})
            returns = np.concatenate([returns, recent["returns"]], axis=1)
        assets, time = (self.labels.variables[dim].to_numpy() for dim in ("asset", "time"))
        if returns_digest(assets, time, returns) != self.record.input_digest:
            raise self._damaged(f"the returns from {assets[0]} to {assets[-1]} are altered")
        if values_digest({name: recent[name] for name in timeless}) != self.record.figures_digest:
            raise self._damaged(f"the figures from {assets[0]} to {assets[-1]} are altered")
        return Loaded(returns, recent)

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
    changes: NDArray[Any]
    first_new_day: int
    """The position of the first date that the archive lacks; the number of dates if none."""

    def since(self) -> Ints:
        """For each asset, the first position that needs computing."""
        since = np.full(self.labels.sizes["asset"], self.first_new_day)
        np.minimum.at(since, self.changes["row"], self._positions())
        since[self.source.block.assets if self.source else 0 :] = 0
        return since

    def returns(self, loaded: Loaded | None) -> Floats:
        days = _days(self.labels)
        returns = np.empty((0, len(days)))
        if self.source and loaded:
            returns = on_days(loaded.returns, _days(self.source.labels), days)
        if listings := self.labels.sizes["asset"] - len(returns):
            returns = np.concatenate([returns, np.full((listings, len(days)), np.nan)])
        returns[self.changes["row"], self._positions()] = self.changes["new"]
        return returns

    def _positions(self) -> Ints:
        return np.searchsorted(_days(self.labels), self.changes["day"])


@dataclass(frozen=True)
class Forecaster:
    """The archive's own settings."""

    models: Sequence[Model]
    levels: tuple[float, ...]
    max_gap: int
    horizon: int
    seed: int
    market: xr.DataArray | None

    def __call__(self, returns: xr.DataArray, since: int) -> xr.Dataset:
        with _SHORT_FORECAST if returns.sizes["time"] - since <= _FEW_DAYS else nullcontext():
            return forecast_since(
                returns,
                self.models,
                self.levels,
                since=since,
                market=self.market,
                horizon=self.horizon,
                seed=self.seed,
                max_gap=self.max_gap,
            )


def write_tail(
    folder: Folder,
    number: int,
    start: int,
    extension: Extension,
    forecaster: Forecaster,
    loaded: Loaded | None,
) -> BlockRecord:
    """Write the block from `start` on. An earlier part stays, and serves for the days before."""
    returns = extension.returns(loaded)
    labels = extension.labels.isel(time=slice(start, None))
    values = _extend(extension, forecaster, loaded, returns, start, folder)
    block = labels.copy(deep=False, data=values)
    kept = extension.source.record.parts[:1] if start and extension.source else ()
    assets, time = (extension.labels.variables[dim].to_numpy() for dim in ("asset", "time"))
    parts = (*kept, folder.add_part(number, block, start))
    return BlockRecord(
        len(assets), returns_digest(assets, time, returns), figures_digest(block), parts
    )


def whole_block(
    extension: Extension, forecaster: Forecaster, loaded: Loaded | None
) -> dict[str, NDArray[Any]]:
    return _extend(extension, forecaster, loaded, extension.returns(loaded), 0, None)


def _extend(
    extension: Extension,
    forecaster: Forecaster,
    loaded: Loaded | None,
    returns: Floats,
    start: int,
    folder: Folder | None,
) -> dict[str, NDArray[Any]]:
    """The block's variables from `start` on: as archived, but for what the changes reach."""
    labels = extension.labels.variables
    dims = {str(name): labels[name].dims for name in extension.labels.data_vars if name != MARKET}
    sizes = {**extension.labels.sizes, "time": returns.shape[1] - start}
    values = {name: np.empty([sizes[d] for d in dims[name]], labels[name].dtype) for name in dims}
    if extension.source and loaded:
        old = extension.source.values(loaded, start, folder)
        kept = {"asset": slice(len(loaded.returns)), "time": slice(extension.first_new_day - start)}
        for name in dims.keys() & old.keys():
            values[name][_at(dims[name], kept)] = old[name][_at(dims[name], kept)]
    since = extension.since()
    for first in np.unique(since[since < returns.shape[1]]):
        rows = np.flatnonzero(since == first)
        coords = {"asset": labels["asset"].to_numpy()[rows], "time": labels["time"]}
        chosen = returns if len(rows) == len(returns) else returns[rows]
        fresh = forecaster(xr.DataArray(chosen, coords, ("asset", "time")), int(first))
        for name in dims:
            place = _at(dims[name], {"asset": rows, "time": slice(first - start, None)})
            values[name][place] = fresh.variables[name].transpose(*dims[name]).to_numpy()
    if forecaster.market is not None:
        values[MARKET] = forecaster.market.to_numpy()[start:]
    return values


def _at(dims: Sequence[Hashable], place: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(place.get(str(dim), slice(None)) for dim in dims)


def _days(labels: xr.Dataset) -> Ints:
    return day_numbers(labels.variables["time"].to_numpy())
