"""Each night's figures for tomorrow, kept as they were when a later update replaces them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from panelvar._archive.digests import figures_digest
from panelvar._archive.folder import PUBLISHED
from panelvar._archive.manifest import Edition, File, Layout
from panelvar._archive.parts import FolderFile, read_dataset
from panelvar._archive.reading import Archive
from panelvar._errors import ArchiveError
from panelvar._panel.labels import show_date

_EDITION = "edition"


def current_figures(archive: Archive) -> xr.Dataset:
    """The variables that have no time dimension, in memory."""
    return archive.load(list(timeless(archive)), {})


def current_edition(archive: Archive, figures: xr.Dataset, file: File | None = None) -> Edition:
    date = current_date(archive)
    number = 1 + sum(edition.date == date for edition in archive.manifest.published)
    version = str(archive.template.attrs.get("panelvar_version", ""))
    return Edition(
        date, number, figures.sizes.get("asset", 0), version, figures_digest(figures), file
    )


def current_date(archive: Archive) -> str:
    return show_date(archive.template["time"].to_numpy().reshape(-1)[-1])


def read_edition(archive: Archive, number: int) -> xr.Dataset:
    """One of the manifest's `published`, checked against its digest."""
    edition = archive.manifest.published[number]
    labels = archive.template.isel(asset=slice(edition.assets))
    if edition.file:
        with FolderFile(archive.path, edition.file).open() as file:
            figures = read_dataset(file, timeless(archive), {})
    else:
        figures = _read_stack(archive, slice(number, number + 1))
        figures = figures.isel({_EDITION: 0, "asset": slice(edition.assets)})
    if figures_digest(figures) != edition.figures_digest:
        raise ArchiveError(f"the figures published on {edition.date} in {archive.path} are altered")
    return labels[list(figures.data_vars)].copy(deep=False, data=figures.data_vars)


def stacked_editions(
    archive: Archive, editions: Sequence[Edition], newest: xr.Dataset | None
) -> xr.Dataset | None:
    """For a single file: its first editions, and any `newest` last, along one more dimension."""
    if not editions:
        return None
    if newest is None:
        newest = read_edition(archive, len(editions) - 1)
    earlier = _read_stack(archive, slice(len(editions) - 1)) if len(editions) > 1 else None
    arrays = {}
    for name, array in newest.data_vars.items():
        blank = {"f": np.nan, "M": np.datetime64("NaT", "s")}.get(array.dtype.kind)
        stack = np.zeros((len(editions), *array.shape), array.dtype)
        if blank is not None:
            stack[...] = blank
        if earlier is not None:
            shared = tuple(map(slice, map(min, earlier[name].shape, stack.shape)))
            stack[shared] = earlier[name].to_numpy()[shared]
        stack[-1] = array
        arrays[name] = xr.Variable((_EDITION, *array.dims), stack, array.attrs)
    dates = {"date": (_EDITION, [edition.date for edition in editions])}
    return xr.Dataset(arrays, {dim: newest[dim].variable for dim in newest.dims} | dates)


def _read_stack(archive: Archive, editions: slice) -> xr.Dataset:
    variables = {
        name: Layout((_EDITION, *layout.dims), layout.dtype, False)
        for name, layout in timeless(archive).items()
    }
    assert archive.single is not None
    with archive.single.open() as file:
        return read_dataset(file.groups[PUBLISHED], variables, {_EDITION: editions})


def timeless(archive: Archive) -> dict[str, Layout]:
    return {k: v for k, v in archive.data_variables.items() if "time" not in v.dims}
