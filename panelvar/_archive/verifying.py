"""Check an archive's values against its manifest: all of them, or the blocks that a commit reads.

Whatever a commit writes again gets a new checksum, so it must first meet its old one.
"""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.blocks import TUNING, run_all
from panelvar._archive.digests import (
    content_digest,
    input_variables,
    panels_crc,
    panels_digest,
    values_digest,
)
from panelvar._archive.history import read_published
from panelvar._archive.manifest import BlockRecord, Manifest, VariableLayout
from panelvar._archive.reading import Archive, StoredBlock, load_archive, load_manifest
from panelvar._archive.storage import Location, as_path, file_damage, storage_at
from panelvar._archive.templates import figure_names
from panelvar._errors import ArchiveError, some_of
from panelvar._panel.labels import day_numbers
from panelvar._types import Floats


def verify(archive: str | os.PathLike[str]) -> None:
    """Read all of an archive, and raise unless it is exactly as it was written.

    The checksums reveal accidents and careless edits. They are no signature: whoever can write to
    the archive can also write a new manifest.

    Args:
        archive: The file or the folder.

    Raises:
        ArchiveError: Something is missing, cut short or altered. The message names each such file
            of a folder, or the assets affected in a single file.

    Examples:
        >>> import tempfile
        >>> import xarray as xr
        >>> from panelvar import save
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(xr.Dataset({"returns": (("asset", "time"), [[0.01, -0.02]])}), folder)
        ...     verify(folder)
    """
    verified_manifest(archive)


def verified_manifest(archive: str | os.PathLike[str]) -> Manifest:
    """Verify an archive, and return the manifest that it was found to match."""
    path = as_path(archive)
    while True:
        manifest, single = load_manifest(path)
        if single:
            damage = list(_damage_in_file(load_archive(path, manifest, single)))
        else:
            found = run_all(partial(file_damage, path, file) for file in manifest.files)
            damage = [
                f"{file.file} {d}" for file, d in zip(manifest.files, found, strict=True) if d
            ]
        if not damage:
            return manifest
        if load_manifest(path)[0] == manifest:  # no update came between
            raise ArchiveError("\n  ".join([f"{path} is damaged:", *damage]))


def _damage_in_file(archive: Archive) -> Iterator[str]:
    yield from filter(None, run_all(block.content_damage for block in checked_blocks(archive)))
    for number, edition in enumerate(archive.manifest.published):
        try:
            read_published(archive, number)
        except ArchiveError:
            yield f"the figures published on {edition.date} have been altered"
    for name in archive.manifest.tables:
        try:
            archive.read_table(name)
        except ArchiveError:
            yield f"the table {name} has been altered"


# The blocks of an archive that is about to be changed


@dataclass(frozen=True)
class LoadedBlock:
    """What every update needs of a block. It is read once, and stays on the worker that read it."""

    panels: dict[str, Floats]
    """The returns and the inputs over (asset, time), on all days."""
    recent: dict[str, NDArray[Any]]
    """The variables without time, and the others on the days of the block's tail."""
    state: bytes | None = None
    """The models' checkpoints. None if there are none, or their file is gone or damaged."""


@dataclass(frozen=True)
class CheckedBlock:
    """A stored block, with all that is needed to check its values."""

    path: Location
    block: StoredBlock
    record: BlockRecord
    labels: xr.Dataset
    variables: dict[str, VariableLayout]
    tail_start: int
    """The first day of the part that each update writes again, or else the number of days."""

    def load(self) -> LoadedBlock:
        """Read the panels and the figures for tomorrow, and check them against their digests."""
        figures = {name: self.variables[name] for name in figure_names(self.labels)}
        start, days = self.tail_start, self.labels.sizes["time"]
        wanted = {name: self.variables[name] for name in input_variables(self.labels)}
        recent = self.block.read(
            wanted | (figures if start == days else {}), {"time": slice(0, start)}
        )
        panels = {name: recent.pop(name) for name in wanted}
        if start < days:
            recent = self.block.read(self.variables, {"time": slice(start, days)})
            panels = {name: np.hstack([values, recent[name]]) for name, values in panels.items()}
        assets, time = (self.labels.variables[dim].to_numpy() for dim in ("asset", "time"))
        is_as_written = panels_crc(assets, day_numbers(time), panels) == self.record.input_crc
        if not is_as_written and panels_digest(assets, time, panels) != self.record.input_digest:
            what = some_of(list(panels))
            raise _refusal(f"the {what} from {assets[0]} to {assets[-1]} are altered")
        if values_digest({name: recent[name] for name in figures}) != self.record.figures_digest:
            raise _refusal(f"the figures from {assets[0]} to {assets[-1]} are altered")
        return LoadedBlock(panels, recent, self._state())

    def values_from(self, first_day: int, loaded: LoadedBlock) -> dict[str, NDArray[Any]]:
        """Read every variable from a day on, once the files that hold those days are sound."""
        if self.record.parts:
            for part, segment in zip(self.record.parts, self.block.segments, strict=True):
                if segment.days.stop > first_day and (damage := file_damage(self.path, part)):
                    raise _refusal(f"{part.file} {damage}")
        elif damage := self.content_damage():
            raise _refusal(damage)
        if first_day == self.tail_start:
            return loaded.recent
        days = slice(first_day, self.labels.sizes["time"])
        return self.block.read(self.variables, {"time": days})

    def content_damage(self) -> str:
        """Say what is wrong with a block of a single file. The answer is empty if nothing is."""
        what = "the values"
        if "asset" in self.labels.dims:
            names = self.labels["asset"].to_numpy()
            what += f" of the assets from {names[0]} to {names[-1]}"
        try:
            values = self.block.read(self.variables, {})
        except ArchiveError:
            return f"{what} cannot be read: they have been altered"
        if content_digest(self.labels.copy(deep=False, data=values)) != self.record.content_digest:
            return f"{what}, or their labels or attributes, have been altered"
        return ""

    def _state(self) -> bytes | None:
        if self.record.state is None:
            return None
        try:
            state = storage_at(self.path).read(self.record.state.file)
        except FileNotFoundError:
            return None
        return state if hashlib.sha256(state).hexdigest() == self.record.state.sha256 else None


def checked_blocks(archive: Archive) -> list[CheckedBlock]:
    blocks = []
    records = archive.manifest.blocks
    for block, record, assets in zip(archive.blocks, records, archive.slices, strict=True):
        last_part = block.segments[-1].days
        is_tail = last_part.start > 0 and len(last_part) < TUNING.long_part_days
        labels = archive.template.isel(asset=assets, missing_dims="ignore")
        tail_start = last_part.start if is_tail else last_part.stop
        blocks.append(
            CheckedBlock(archive.path, block, record, labels, archive.data_variables, tail_start)
        )
    return blocks


def _refusal(damage: str) -> ArchiveError:
    return ArchiveError(f"a damaged archive is not updated: {damage}")
