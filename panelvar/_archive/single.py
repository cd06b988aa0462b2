"""Write an archive as one file, beside its target, and rename it."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from panelvar._archive.blocks import computes_in_this_process, run_all
from panelvar._archive.digests import content_digest
from panelvar._archive.disk import sole_writer
from panelvar._archive.folder import PUBLISHED, write_folder, writing_folder
from panelvar._archive.manifest import MANIFEST_ATTR, BlockRecord, Edition, describe
from panelvar._archive.netcdf import Writer, new_file
from panelvar._archive.reading import load_archive
from panelvar._files.replacing import put_in_place
from panelvar._panel.chunks import Chunk, is_lazy, map_chunks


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
    path: Path,
    scratch: Path,
    dataset: xr.Dataset,
    sizes: tuple[int, ...],
    editions: tuple[Edition, ...] = (),
    published: xr.Dataset | None = None,
) -> None:
    finished = scratch / "archive.tmp"
    if computes_in_this_process() or not is_lazy(dataset):
        _fill(finished, dataset, sizes, editions, published)
    else:
        # Processes cannot share a netCDF file: each writes parts, and then one joins them.
        with writing_folder(scratch / "parts") as folder:
            write_folder(folder, dataset, sizes, "single", None)
        run_all([partial(_join, folder.path, finished, sizes, editions, published)])
    put_in_place(finished, path)


def _join(
    parts: Path,
    path: Path,
    sizes: tuple[int, ...],
    editions: tuple[Edition, ...],
    published: xr.Dataset | None,
) -> None:
    archive = load_archive(parts)
    with new_file(path, archive.template, max(sizes)) as writer:
        records = []
        for number, block in enumerate(archive.blocks):
            values = block.load(archive.labels_of(number), archive.data_variables, 0)
            records.append(_put(writer, Chunk(number, archive.slices[number], values)))
        _conclude(writer, archive.template, records, editions, published)


def _fill(
    path: Path,
    dataset: xr.Dataset,
    sizes: tuple[int, ...],
    editions: tuple[Edition, ...],
    published: xr.Dataset | None,
) -> None:
    with new_file(path, dataset, max(sizes)) as writer:
        records = map_chunks(partial(_put, writer), dataset, sizes)
        _conclude(writer, dataset, records, editions, published)


def _put(writer: Writer, chunk: Chunk) -> BlockRecord:
    writer.put(chunk.data, chunk.assets.start)
    return replace(BlockRecord.of(chunk.data), content_digest=content_digest(chunk.data))


def _conclude(
    writer: Writer,
    dataset: xr.Dataset,
    records: list[BlockRecord],
    editions: tuple[Edition, ...],
    published: xr.Dataset | None,
) -> None:
    if published is not None:
        writer.add_group(PUBLISHED, published)
    writer.set_attr(MANIFEST_ATTR, describe(dataset, records, None, editions).to_json())
