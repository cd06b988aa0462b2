"""Check every file and value of an archive against its manifest."""

import os
from collections.abc import Iterator
from functools import partial

from panelvar._archive.blocks import run_all
from panelvar._archive.checked import checked_blocks
from panelvar._archive.editions import read_published
from panelvar._archive.manifest import Manifest
from panelvar._archive.reading import Archive, load_archive, load_manifest
from panelvar._archive.storage import as_path, file_damage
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
        >>> import xarray as xr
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


def _damage_in_file(archive: Archive) -> Iterator[str]:
    yield from filter(None, run_all(block.content_damage for block in checked_blocks(archive)))
    for number, edition in enumerate(archive.manifest.published):
        try:
            read_published(archive, number)
        except ArchiveError:
            yield f"the figures published on {edition.date} have been altered"
    for name in archive.manifest.tables:
        try:
            archive.table(name)
        except ArchiveError:
            yield f"the table {name} has been altered"
