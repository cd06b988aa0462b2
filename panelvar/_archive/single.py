"""Write an archive as one file, beside its target, and rename it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from panelvar._archive.blocks import computes_in_this_process, run_all
from panelvar._archive.compacting import in_single_precision
from panelvar._archive.digests import content_digest
from panelvar._archive.disk import sole_writer
from panelvar._archive.folder import PUBLISHED, Saved, Tally, write_folder, writing_folder
from panelvar._archive.manifest import MANIFEST_ATTR, BlockRecord, Edition, describe
from panelvar._archive.netcdf import Writer, new_file
from panelvar._archive.reading import load_archive
from panelvar._archive.storage import Location
from panelvar._archive.tables import NO_RECORDS, Records, describe_table, group_of
from panelvar._io.writing import put_in_place
from panelvar._panel.chunks import Chunk, is_lazy, map_chunks


@dataclass(frozen=True)
class Contents:
    """All that decides a single file, but for its Dataset."""

    sizes: tuple[int, ...]
    compact: bool = False
    records: Records = NO_RECORDS
    """With every table that the file is to have."""
    editions: tuple[Edition, ...] = ()
    published: xr.Dataset | None = None
    """The figures of the editions, stacked."""


@contextmanager
def writing_file(path: Path) -> Iterator[Path]:
    """Become the file's one writer, with an empty scratch folder beside it."""
    scratch = path.with_name(f".{path.name}.panelvar-pending")
    with sole_writer(path, path.with_name(f".{path.name}.panelvar-lock")):
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(exist_ok=True)
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def write_file(
    path: Path, scratch: Path, dataset: xr.Dataset, contents: Contents, tally: Tally | None = None
) -> Saved:
    finished = scratch / "archive.tmp"
    if computes_in_this_process() or not is_lazy(dataset):
        tallies = _fill(finished, dataset, contents, tally)
    else:
        # Processes cannot share a netCDF file: each writes parts, and then one joins them.
        with writing_folder(scratch / "parts", compact=contents.compact) as folder:
            saved = write_folder(folder, dataset, contents.sizes, "single", None, tally=tally)
        run_all([partial(_join, folder.path, finished, contents)])
        tallies = saved.tallies
    put_in_place(finished, path)
    return Saved(0, tallies)


def _join(parts: Location, path: Path, contents: Contents) -> None:
    archive = load_archive(parts)
    with new_file(path, archive.template, max(contents.sizes), compact=contents.compact) as writer:
        blocks = []
        for number, block in enumerate(archive.blocks):
            values = block.load(archive.labels_of(number), archive.data_variables, 0)
            blocks.append(_put(writer, None, Chunk(number, archive.slices[number], values))[0])
        _conclude(writer, archive.template, blocks, contents)


def _fill(path: Path, dataset: xr.Dataset, contents: Contents, tally: Tally | None) -> list[Any]:
    with new_file(path, dataset, max(contents.sizes), compact=contents.compact) as writer:
        written = map_chunks(partial(_put, writer, tally), dataset, contents.sizes)
        _conclude(writer, dataset, [block for block, _ in written], contents)
    return [tallied for _, tallied in written]


def _put(writer: Writer, tally: Tally | None, chunk: Chunk) -> tuple[BlockRecord, Any]:
    if writer.compact:
        chunk = replace(chunk, data=in_single_precision(chunk.data))
    writer.put(chunk.data, chunk.assets.start)
    record = replace(BlockRecord.of(chunk.data), content_digest=content_digest(chunk.data))
    return record, tally(chunk) if tally else None


def _conclude(
    writer: Writer, dataset: xr.Dataset, blocks: list[BlockRecord], contents: Contents
) -> None:
    if contents.published is not None:
        writer.add_group(PUBLISHED, contents.published)
    tables = contents.records.new_tables
    for name, table in tables.items():
        writer.add_group(group_of(name), table)
    manifest = describe(
        dataset,
        blocks,
        published=contents.editions,
        commits=contents.records.commits,
        tables={name: describe_table(table) for name, table in tables.items()},
        compact=contents.compact,
    )
    writer.set_attr(MANIFEST_ATTR, manifest.to_json())
