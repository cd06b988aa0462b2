"""Bring one block of assets up to date, computing only the days that its changes reach."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.digests import input_digest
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


@dataclass(frozen=True)
class Source:
    """A block as it is archived."""

    block: Block
    record: BlockRecord
    labels: xr.Dataset
    variables: dict[str, Layout]

    def returns(self) -> Floats:
        """The record that everything follows from, and so is checked whenever it is used."""
        loaded = self.block.load(self.labels, {"returns": self.variables["returns"]}, 0)
        if input_digest(loaded) != self.record.input_digest:
            raise self._damaged(f"the returns from {self.labels['asset'].item(0)} on are altered")
        return loaded["returns"].to_numpy()

    def values(self, start: int, folder: Folder | None) -> xr.Dataset:
        """All from `start` on. It is about to get a new checksum, so it must meet its old one."""
        if folder is None:
            if damage := block_damage(self.block, self.record, self.labels, self.variables):
                raise self._damaged(damage)
        else:
            for part, piece in zip(self.record.parts, self.block.pieces, strict=True):
                is_read = piece.days.stop > start or part is self.record.parts[-1]
                if is_read and (damage := file_damage(folder.path, part)):
                    raise self._damaged(f"{part.file} {damage}")
        return self.block.load(self.labels, self.variables, start)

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

    def returns(self) -> Floats:
        days = day_numbers(self.labels["time"].to_numpy())
        returns = np.full((self.labels.sizes["asset"], len(days)), np.nan)
        if self.source:
            old_days = day_numbers(self.source.labels["time"].to_numpy())
            returns[: self.source.block.assets] = on_days(self.source.returns(), old_days, days)
        returns[self.changes["row"], self._positions()] = self.changes["new"]
        return returns

    def _positions(self) -> Ints:
        return np.searchsorted(day_numbers(self.labels["time"].to_numpy()), self.changes["day"])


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
    folder: Folder, number: int, extension: Extension, forecaster: Forecaster, start: int
) -> BlockRecord:
    """Write the block from `start` on. An earlier part stays, and serves for the days before."""
    returns = _labelled_returns(extension)
    part = folder.add_part(number, _extend(extension, forecaster, returns, start, folder), start)
    kept = extension.source.record.parts[:1] if start and extension.source else ()
    return BlockRecord(len(returns), input_digest(returns.to_dataset()), (*kept, part))


def whole_block(extension: Extension, forecaster: Forecaster) -> dict[str, NDArray[Any]]:
    block = _extend(extension, forecaster, _labelled_returns(extension), 0, None)
    return {str(name): array.to_numpy() for name, array in block.data_vars.items()}


def _labelled_returns(extension: Extension) -> xr.DataArray:
    coords = {dim: extension.labels[dim].variable for dim in ("asset", "time")}
    return xr.DataArray(extension.returns(), coords, ("asset", "time"), "returns")


def _extend(
    extension: Extension,
    forecaster: Forecaster,
    returns: xr.DataArray,
    start: int,
    folder: Folder | None,
) -> xr.Dataset:
    labels = extension.labels.isel(time=slice(start, None))
    variables = {
        name: xr.Variable(array.dims, np.empty(array.shape, array.dtype), array.attrs)
        for name, array in labels.data_vars.items()
        if name != MARKET
    }
    if extension.source:
        old = extension.source.values(start, folder)
        days = slice(extension.first_new_day - start)
        for name, variable in variables.items():
            place = {"asset": slice(old.sizes["asset"]), "time": days}
            _assign(variable, place, old.variables[name].isel(time=days, missing_dims="ignore"))
    since = extension.since()
    for first in np.unique(since[since < returns.sizes["time"]]):
        rows = np.flatnonzero(since == first)
        fresh = forecaster(returns[rows], int(first))
        for name, variable in variables.items():
            _assign(
                variable, {"asset": rows, "time": slice(first - start, None)}, fresh[name].variable
            )
    if forecaster.market is not None:
        market = forecaster.market.to_numpy()[start:]
        variables[MARKET] = xr.Variable("time", market, labels[MARKET].attrs)
    ordered = {name: variables[name] for name in labels.data_vars}
    return xr.Dataset(ordered, labels.coords, labels.attrs)


def _assign(target: xr.Variable, place: dict[str, Any], values: xr.Variable) -> None:
    where = tuple(place.get(str(dim), slice(None)) for dim in target.dims)
    target.data[where] = values.transpose(*target.dims).to_numpy()
