"""Write an archive as one file: in a scratch folder beside it, from which a rename commits it."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import netCDF4
import xarray as xr

from panelvar._archive.blocks import computes_in_this_process, run_all
from panelvar._archive.checked import CheckedBlock
from panelvar._archive.compacting import in_single_precision
from panelvar._archive.digests import content_digest
from panelvar._archive.disk import sole_writer
from panelvar._archive.draft import BlockWriter, NewBlock, check_worker
from panelvar._archive.editions import read_published, stack_published
from panelvar._archive.manifest import (
    LOCK_FILE,
    MANIFEST_ATTR,
    PENDING,
    PUBLISHED,
    BlockRecord,
    EditionRecord,
    Manifest,
    layouts,
)
from panelvar._archive.netcdf import Writer, add_to_file, new_file, reading, write_whole
from panelvar._archive.parts import read_dataset
from panelvar._archive.reading import Archive, group_of
from panelvar._archive.storage import LocalFolder
from panelvar._panel.chunks import chunk_slices
from panelvar._version import __version__


@contextmanager
def writing_file(path: Path) -> Iterator[Path]:
    """Become the file's one writer, and give an empty scratch folder beside it."""
    scratch = path.with_name(f".{path.name}{PENDING}")
    with sole_writer(path, path.with_name(f".{path.name}{LOCK_FILE}")):
        shutil.rmtree(scratch, ignore_errors=True)
        (scratch / PENDING).mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


class FileDraft:
    """The `Draft` of a single file. All of the file is written anew, each time."""

    keeps_state = False

    def __init__(self, path: Path, scratch: Path, compact: bool) -> None:
        self._path, self._scratch, self._compact = path, scratch, compact
        self._file = scratch / "archive.tmp"
        self._tables: dict[str, xr.Dataset] = {}
        self._published: xr.Dataset | None = None

    def resume(self, dataset: xr.Dataset, sizes: Sequence[int]) -> dict[int, BlockRecord]:
        return {}

    def first_days(
        self, stored: Sequence[CheckedBlock], template: xr.Dataset, changed: Sequence[int | None]
    ) -> dict[int, int]:
        return dict.fromkeys(range(len(changed)), 0)

    @contextmanager
    def writing_blocks(
        self, template: xr.Dataset, sizes: Sequence[int], *, is_lazy: bool
    ) -> Iterator[BlockWriter]:
        if computes_in_this_process() or not is_lazy:
            with new_file(self._file, template, max(sizes), compact=self._compact) as writer:
                yield partial(_put_in_file, writer, chunk_slices(sizes))
        else:
            # Processes cannot share a netCDF file: each writes its own, and then one joins them.
            yield partial(_set_aside, self._scratch, __version__, self._compact)
            empty = _without_values(template)
            run_all([partial(_join, self._scratch, self._file, empty, sizes, self._compact)])

    def is_committed(self, blocks: Sequence[BlockRecord], tables: Mapping[str, str]) -> bool:
        return False

    def add_index(self, template: xr.Dataset) -> None:
        """The labels were written with the blocks."""

    def add_table(self, name: str, table: xr.Dataset) -> None:
        self._tables[name] = table

    def add_published(self, record: EditionRecord, figures: xr.Dataset) -> None:
        self._published = figures

    def commit(self, manifest: Manifest, base: Archive | None) -> None:
        groups, tables = {}, self._tables
        if base is not None:
            if records := manifest.published:
                newest = self._published
                if newest is None:
                    newest = read_published(base, len(records) - 1)
                groups[PUBLISHED] = stack_published(base, records, newest)
            tables = base.tables(name for name in manifest.tables if name not in tables) | tables
            assert base.single is not None
            base.single.release()
        groups |= {group_of(name): table for name, table in tables.items()}
        add_to_file(self._file, groups, {MANIFEST_ATTR: manifest.to_json()})
        LocalFolder(self._path.parent).add(self._file, self._path.name)

    def discard(self) -> None:
        """`writing_file` removes the scratch folder."""


def _put_in_file(
    writer: Writer, assets: Sequence[slice], number: int, block: NewBlock, record: BlockRecord
) -> BlockRecord:
    """A `BlockWriter` for tasks in this process."""
    values = in_single_precision(block.values) if writer.compact else block.values
    writer.put(values, assets[number].start)
    return replace(record, content_digest=content_digest(values))


def _set_aside(
    scratch: Path, version: str, compact: bool, number: int, block: NewBlock, record: BlockRecord
) -> BlockRecord:
    """A `BlockWriter` for tasks in other processes, which gives each block a file of its own."""
    check_worker(version)
    values, storage = block.values, LocalFolder(scratch)
    if compact:
        values = in_single_precision(values)
    with storage.draft() as draft:
        write_whole(draft, values, compact=compact)
        storage.add(draft, f"{number}.nc")
    return replace(record, content_digest=content_digest(values))


def _join(
    scratch: Path, path: Path, template: xr.Dataset, sizes: Sequence[int], compact: bool
) -> None:
    """Copy the blocks that were set aside into one file."""
    variables = {
        name: layout for name, layout in layouts(template).items() if not layout.coordinate
    }
    with new_file(path, template, max(sizes), compact=compact) as writer:
        for number, assets in enumerate(chunk_slices(sizes)):
            with reading(part := scratch / f"{number}.nc"), netCDF4.Dataset(part) as file:
                values = read_dataset(file, variables, {})
            writer.put(values, assets.start)


def _without_values(dataset: xr.Dataset) -> xr.Dataset:
    """The same labels, shapes and types, in a form that is small to send to a worker."""
    empty = {name: da.empty(x.shape, dtype=x.dtype, chunks=-1) for name, x in dataset.items()}
    return dataset.copy(deep=False, data=empty)
