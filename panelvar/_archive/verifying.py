"""Check an archive's values against its manifest: all of them, or the blocks that a commit reads.

Whatever a commit writes again gets a new checksum, so it must first meet its old one.
"""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.blocks import run_all
from panelvar._archive.digests import (
    SPAN_DAYS,
    content_digest,
    input_variables,
    inputs_crc,
    panels_crc,
    values_digest,
)
from panelvar._archive.history import read_published
from panelvar._archive.manifest import BlockRecord, Manifest, StoredFile, VariableLayout
from panelvar._archive.reading import Archive, StoredBlock, load_archive, load_manifest
from panelvar._archive.storage import Location, as_path, file_damage, storage_at
from panelvar._archive.templates import figure_names
from panelvar._errors import ArchiveError
from panelvar._types import Floats

# Most nights need the inputs of no more days than these.
_RECENT_DAYS = 100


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
    """Over (asset, time): the returns on all days, and perhaps the inputs on the last ones."""
    figures: dict[str, NDArray[Any]]
    """The variables without time."""
    source: "CheckedBlock | None" = None
    """Has the earlier inputs. Without it, `panels` has them all."""

    def inputs(self, first_day: int) -> dict[str, Floats]:
        """Return the inputs up to the last day, from the one at this index or an earlier one."""
        held = {name: values for name, values in self.panels.items() if name != "returns"}
        days = self.panels["returns"].shape[1] - first_day
        if self.source is None or any(values.shape[1] >= days for values in held.values()):
            return held
        return self.source.inputs(first_day)

    def state(self) -> bytes | None:
        """Read the models' checkpoints, unless there are none or their file is gone or damaged."""
        if self.source is None or (file := self.source.record.state) is None:
            return None
        try:
            state = storage_at(self.source.path).read(file.file)
        except FileNotFoundError:
            return None
        return state if hashlib.sha256(state).hexdigest() == file.sha256 else None


@dataclass(frozen=True)
class CheckedBlock:
    """A stored block, with all that is needed to check its values."""

    path: Location
    block: StoredBlock
    record: BlockRecord
    labels: xr.Dataset
    variables: dict[str, VariableLayout]
    index: StoredFile | None

    def load(self) -> LoadedBlock:
        """Read the returns, the recent inputs and the figures for tomorrow, and check them."""
        names = [*figure_names(self.labels), "returns"]
        figures = self.block.read({name: self.variables[name] for name in names}, {})
        panels = {"returns": figures.pop("returns")}
        if values_digest(figures) != self.record.figures_digest:
            raise _refusal(f"the figures{self._of_assets} are altered")
        if panels_crc(self.labels, panels) != self.record.input_crc[:8]:
            self.check_from(0)
        if self._has_spans:
            panels |= self.inputs(self.labels.sizes["time"] - _RECENT_DAYS)
        return LoadedBlock(panels, figures, self)

    def inputs(self, first_day: int) -> dict[str, Floats]:
        """Read and check the inputs, from the start of the span that has this day."""
        names = [name for name in input_variables(self.labels) if name != "returns"]
        first = max(first_day, 0) // SPAN_DAYS * SPAN_DAYS if self._has_spans else 0
        days, crcs = self.labels.sizes["time"], self.record.input_crc[8:]
        inputs = self.block.read(
            {n: self.variables[n] for n in names}, {"time": slice(first, days)}
        )
        if names and inputs_crc(days, inputs, crcs) != crcs:
            self.check_from(0)
        return inputs

    def values_from(self, first_day: int, loaded: LoadedBlock) -> dict[str, NDArray[Any]]:
        """Read every variable from a day on, once the files that hold those days are sound."""
        self.check_from(first_day)
        daily = {name: x for name, x in self.variables.items() if name not in loaded.figures}
        days = slice(first_day, self.labels.sizes["time"])
        return self.block.read(daily, {"time": days}) | loaded.figures

    def content_damage(self) -> str:
        """Say what is wrong with a block of a single file. The answer is empty if nothing is."""
        what = f"the values{self._of_assets}"
        try:
            values = self.block.read(self.variables, {})
        except ArchiveError:
            return f"{what} cannot be read: they have been altered"
        if content_digest(self.labels.copy(deep=False, data=values)) != self.record.content_digest:
            return f"{what}, or their labels or attributes, have been altered"
        return ""

    @property
    def _of_assets(self) -> str:
        names = self.labels["asset"].to_numpy() if "asset" in self.labels.dims else None
        return "" if names is None else f" of the assets from {names[0]} to {names[-1]}"

    @property
    def _has_spans(self) -> bool:
        """Whether there are inputs with a CRC for each span, as formats 1 and 2 had not."""
        return len(self.record.input_crc) > 8

    @cached_property
    def _sound_files(self) -> set[StoredFile | None]:
        return set()

    def check_from(self, first_day: int) -> None:
        """Refuse the block unless the files that hold these days are as they were written."""
        pairs = zip(self.record.parts, self.block.segments, strict=False)
        files = [part for part, segment in pairs if segment.days.stop > first_day]
        for file in [self.index, *files] if first_day == 0 or not self.record.parts else files:
            if file not in self._sound_files:
                damage = file_damage(self.path, file) if file else self.content_damage()
                if damage:
                    raise _refusal(f"{file.file} {damage}" if file else damage)
                self._sound_files.add(file)


def checked_blocks(archive: Archive) -> list[CheckedBlock]:
    manifest, variables, blocks = archive.manifest, archive.data_variables, []
    for block, record, assets in zip(archive.blocks, manifest.blocks, archive.slices, strict=True):
        labels = archive.template.isel(asset=assets, missing_dims="ignore")
        blocks.append(CheckedBlock(archive.path, block, record, labels, variables, manifest.index))
    return blocks


def _refusal(damage: str) -> ArchiveError:
    return ArchiveError(f"a damaged archive is not updated: {damage}")
