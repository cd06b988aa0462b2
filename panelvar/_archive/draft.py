"""What a transaction asks of a folder or of a single file, while it writes the next archive."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import xarray as xr

from panelvar._archive.checked import CheckedBlock
from panelvar._archive.manifest import BlockRecord, EditionRecord, File, Manifest
from panelvar._archive.reading import Archive
from panelvar._errors import ArchiveError
from panelvar._types import Floats
from panelvar._version import __version__


@dataclass(frozen=True)
class NewBlock:
    """The values that a task has computed for one block of assets."""

    values: xr.Dataset
    """Every variable, from `first_day` on."""
    first_day: int = 0
    panels: Mapping[str, Floats] | None = None
    """In an update, the returns and the inputs over (asset, time), on all days."""
    state: bytes | None = None
    """The models' checkpoints, for the next update."""


BlockWriter: TypeAlias = Callable[[int, NewBlock, BlockRecord], BlockRecord]
"""Stores the block of a given number, in the task that computed it, and completes its record."""


class Draft(Protocol):
    """The next state of an archive. No reader sees any of it until `commit`."""

    keeps_state: bool
    """Whether a block's `state` is stored."""

    def resume(self, dataset: xr.Dataset, sizes: Sequence[int]) -> dict[int, BlockRecord]:
        """Begin a run. Gives the sound blocks that an earlier try of the same run has written."""

    def first_days(
        self, stored: Sequence[CheckedBlock], template: xr.Dataset, changed: Sequence[int | None]
    ) -> dict[int, int]:
        """The day from which to write each block that must be written, by its number.

        `changed` has each block's first day that differs, or None if none does.
        """

    def writing_blocks(
        self, template: xr.Dataset, sizes: Sequence[int], *, is_lazy: bool
    ) -> AbstractContextManager[BlockWriter]: ...

    def is_committed(self, blocks: Sequence[BlockRecord], tables: Mapping[str, str]) -> bool:
        """Whether the archive is a sound run of these blocks, with tables of these digests."""

    def add_index(self, template: xr.Dataset) -> File | None: ...

    def add_table(self, name: str, table: xr.Dataset) -> File | None: ...

    def add_published(self, record: EditionRecord, figures: xr.Dataset) -> File | None: ...

    def commit(self, manifest: Manifest, base: Archive | None) -> None:
        """Put the draft in the archive's place. What else the manifest names comes from `base`."""

    def discard(self) -> None:
        """Remove what has been written, in place of a commit."""


def check_worker(version: str) -> None:
    """Refuse to write on a worker that has another version of panelvar than the client's."""
    if version != __version__:
        raise ArchiveError(f"a worker has panelvar {__version__}, and needs {version}")
