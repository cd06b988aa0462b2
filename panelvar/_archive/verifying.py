"""Check every file and value of an archive against its manifest."""

import os
from collections.abc import Iterator
from functools import partial

import xarray as xr

from panelvar._archive.blocks import run_all
from panelvar._archive.digests import content_digest
from panelvar._archive.folder import file_damage
from panelvar._archive.manifest import BlockRecord, Layout, Manifest
from panelvar._archive.parts import Block
from panelvar._archive.published import read_edition
from panelvar._archive.reading import Archive, as_path, load_archive, load_manifest
from panelvar._archive.tables import read_table
from panelvar._errors import ArchiveError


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
        >>> from panelvar import save
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(xr.Dataset({"returns": (("asset", "time"), [[0.01, -0.02]])}), folder)
        ...     verify(folder)
    """
    verified_manifest(archive)


def verified_manifest(archive: str | os.PathLike[str]) -> Manifest:
    path = as_path(archive)
    while True:
        manifest, single = load_manifest(path)
        if single:
            damage = list(_damage_in_file(load_archive(path)))
        else:
            found = run_all(partial(file_damage, path, file) for file in manifest.files)
            damage = [
                f"{file.file} {d}" for file, d in zip(manifest.files, found, strict=True) if d
            ]
        if not damage:
            return manifest
        if load_manifest(path)[0] == manifest:  # no update came between
            raise ArchiveError("\n  ".join([f"{path} is damaged:", *damage]))


def block_damage(
    block: Block, record: BlockRecord, labels: xr.Dataset, variables: dict[str, Layout]
) -> str:
    """What is wrong with a block of a single file, if anything."""
    what = "the values"
    if "asset" in labels.dims:
        names = labels["asset"].to_numpy()
        what += f" of the assets from {names[0]} to {names[-1]}"
    try:
        if content_digest(block.load(labels, variables, 0)) != record.content_digest:
            return f"{what}, or their labels or attributes, have been altered"
    except ArchiveError:
        return f"{what} cannot be read: they have been altered"
    return ""


def _damage_in_file(archive: Archive) -> Iterator[str]:
    jobs = (
        partial(block_damage, block, record, archive.labels_of(number), archive.data_variables)
        for number, (block, record) in enumerate(
            zip(archive.blocks, archive.manifest.blocks, strict=True)
        )
    )
    yield from filter(None, run_all(jobs))
    for number, edition in enumerate(archive.manifest.published):
        try:
            read_edition(archive, number)
        except ArchiveError:
            yield f"the figures published on {edition.date} have been altered"
    for name in archive.manifest.tables:
        try:
            read_table(archive, name)
        except ArchiveError:
            yield f"the table {name} has been altered"
