"""Save a Dataset as an archive, over nothing but another archive."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import pandas as pd
import xarray as xr
from dask.base import tokenize

from panelvar._archive.blocks import block_sizes
from panelvar._archive.digests import content_digest
from panelvar._archive.disk import explaining_failure
from panelvar._archive.encoding import check_attrs, check_storable, encode
from panelvar._archive.folder import PUBLISHED, Saved, Tally, write_folder, writing_folder
from panelvar._archive.journal import Origin, first_records
from panelvar._archive.manifest import MANIFEST_ATTR, MANIFEST_FILE, VERSION_ATTR, Manifest, layouts
from panelvar._archive.reading import is_unfinished, load_manifest
from panelvar._archive.single import Contents, write_file, writing_file
from panelvar._archive.storage import Location, as_path, storage_at
from panelvar._checks.adjusting import read_repairs
from panelvar._errors import ArchiveError, InputError
from panelvar._files.tables.events import TableLike
from panelvar._panel.outputs import SOURCES
from panelvar._version import __version__


def save(
    risk: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    compact: bool = False,
    events: TableLike | None = None,
    mask: TableLike | None = None,
) -> None:
    """Compute a result and write it as an archive: one netCDF file, or a folder of them.

    Whatever happens meanwhile, the path afterwards holds the old archive or the new one, whole.
    A lazy Dataset is computed once, a chunk at a time, on the active Dask client if there is one.
    Saving the same computation to the same folder again writes only the parts that are lacking.
    A book's whole result is saved with its positions and all the returns, for its updates.

    Args:
        risk: A forecast, any subset of one, a portfolio's result, or another Dataset.
        path: A single file, such as `risk.nc`; or a folder, if it is one already, ends with a
            slash, or has no extension.
        overwrite: Replace even an archive that has been updated, and lose its record of what was
            published each night. Any other archive is replaced unasked.
        compact: Compress, and round the daily forecasts to single precision. The returns, the
            inputs, the hits and the figures for tomorrow stay exact. Updates keep the choice.
        events: The splits, dividends and renames for which the prices were adjusted. They change
            no figure here. The archive keeps them, and `update` applies them to later prices.
        mask: Likewise, the days that were taken out.

    Raises:
        ArchiveError: The path holds something that is not an archive, another process is writing
            it, or the disk refuses.
        InputError: The Dataset holds a value or an attribute that netCDF cannot.

    Examples:
        >>> import tempfile
        >>> risk = xr.Dataset({"returns": (("asset", "time"), [[0.01, -0.02]])})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(risk, f"{folder}/risk.nc")
        ...     xr.load_dataset(f"{folder}/risk.nc")["returns"].values
        array([[ 0.01, -0.02]])
    """
    origin = Origin()
    if events is not None or mask is not None:
        origin = Origin(repairs=read_repairs(_storable(risk), events, mask))
    save_job(risk, path, overwrite=overwrite, compact=compact, origin=origin)


def save_job(
    risk: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
    compact: bool = False,
    recipe: str | None = None,
    origin: Origin | None = None,
    tally: Tally | None = None,
) -> Saved:
    """`save`, which counts the parts that were there already, and tallies the others.

    A caller whose variables follow from the inputs, the attributes and a `recipe` says so with
    it. Otherwise Dask's names must show that a computation is the same.
    """
    dataset = _storable(risk)
    sizes = block_sizes(dataset)
    target = check_target(path, overwrite=overwrite)
    compact, records = bool(compact), first_records(dataset, origin or Origin())
    if sources := risk.encoding.get(SOURCES):
        records = replace(records, tables={**records.tables, **sources(dataset)})
    with explaining_failure(target):
        if isinstance(target, Path) and not _means_folder(path):
            with writing_file(target) as scratch:
                _replaceable(target, overwrite)
                return write_file(
                    target, scratch, dataset, Contents(sizes, compact, records), tally
                )
        with writing_folder(target, compact=compact) as folder:
            old = _replaceable(target, overwrite)
            job = _job(dataset, sizes, recipe, compact)
            return write_folder(folder, dataset, sizes, job, old, records, tally)


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> Location:
    """Refuse, before any work, a path to which `save` would not write."""
    target = as_path(path)
    if isinstance(target, Path):
        if not target.parent.is_dir():
            raise ArchiveError(f"cannot write {target}: there is no folder {target.parent}")
        if _means_folder(path) and target.exists() and not target.is_dir():
            raise ArchiveError(f"cannot write the folder {target}: a file has that name")
    _replaceable(target, overwrite)
    return target


def _means_folder(path: str | os.PathLike[str]) -> bool:
    target = Path(path).expanduser()
    if os.fspath(path).endswith(("/", os.sep)):
        return True
    return target.is_dir() if target.exists() else not Path(path).suffix


def _replaceable(target: Location, overwrite: bool) -> Manifest | None:
    """The manifest of the archive that is there, if there is one."""
    manifest, is_updated = None, False
    if isinstance(target, Path) and not target.is_dir():
        is_taken = target.exists() and not (target.is_file() and target.stat().st_size == 0)
    else:
        entries = storage_at(target).sizes()
        is_taken = MANIFEST_FILE in entries
        if entries and not is_taken and not is_unfinished(entries):
            raise ArchiveError(
                f"{target} holds other files and is not a panelvar archive, so it was left alone; "
                "name a new or empty folder"
            )
        is_updated = not is_taken and bool(storage_at(target).sizes(PUBLISHED))
    if is_taken:
        try:
            manifest = load_manifest(target)[0]
        except ArchiveError as error:
            raise ArchiveError(f"{error}. It was left alone: remove it, or name another") from None
    if (manifest.is_updated if manifest else is_updated) and not overwrite:
        raise ArchiveError(
            f"{target} has been updated, and holds the only record of what was published on "
            "earlier nights. Update it, or write elsewhere; to lose that record, pass --overwrite "
            "(in Python, overwrite=True)"
        )
    return manifest


def _storable(risk: xr.Dataset) -> xr.Dataset:
    """The Dataset with its labels in memory as NumPy arrays, or an error before any work."""
    if not isinstance(risk, xr.Dataset):
        raise InputError(f"save takes a Dataset and then a path; got {type(risk).__name__} first")
    if risk.sizes.get("asset") == 0 or not risk.data_vars:
        raise InputError("there is nothing to save: the Dataset has no assets or no variables")
    for dim, index in risk.indexes.items():
        if isinstance(index, pd.MultiIndex):
            raise InputError(f"{dim} has several levels of labels; use .reset_index() first")
        if getattr(index, "tz", None):
            raise InputError(f"{dim} has a time zone; drop it with tz_localize(None)")
    attrs = {k: value for k, value in risk.attrs.items() if k not in (VERSION_ATTR, MANIFEST_ATTR)}
    check_attrs("the Dataset", attrs)
    variables = {}
    for name, variable in risk.variables.items():
        if name in risk.coords or isinstance(variable.dtype, pd.api.extensions.ExtensionDtype):
            variable = xr.Variable(variable.dims, variable.to_numpy(), variable.attrs)
        for label in (name, *variable.dims):
            check_storable(label, variable.dtype)
        check_attrs(str(name), variable.attrs)
        if variable.dtype.kind == "O" and variable.chunks is None:
            encode(str(name), variable.to_numpy())  # refuses all but text
        variables[name] = variable
    coords = {name: variables.pop(name) for name in risk.coords}
    return xr.Dataset(variables, coords, attrs)


def _job(dataset: xr.Dataset, sizes: tuple[int, ...], recipe: str | None, compact: bool) -> str:
    """A name that two computations share only if they give the same parts from the same returns."""
    if recipe is None:
        recipe = tokenize(*(variable.variable for variable in dataset.data_vars.values()))
    labels = content_digest(xr.Dataset(coords=dataset.coords, attrs=dataset.attrs))
    variables = sorted(layouts(dataset).items())
    identity = repr((__version__, labels, variables, sizes, recipe, compact))
    return hashlib.sha256(identity.encode()).hexdigest()[:32]
