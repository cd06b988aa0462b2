"""Read an archive: tell it from anything else, load its manifest and labels, open it lazily."""

import hashlib
import os
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from panelvar._archive.digests import content_digest
from panelvar._archive.hdf5 import Group, opened
from panelvar._archive.manifest import (
    LOCK_FILE,
    MANIFEST_ATTR,
    MANIFEST_FILE,
    PACKED,
    PENDING,
    VERSION_ATTR,
    Manifest,
    StoredFile,
    VariableLayout,
    check_version,
    parse_manifest,
)
from panelvar._archive.packing import unpacked
from panelvar._archive.storage import Location, as_path, storage_at
from panelvar._archive.templates import blank, figure_names, joined, last_date_of, with_wide_marks
from panelvar._errors import ArchiveError
from panelvar._panel.chunks import chunk_slices

CHECKSUM = "panelvar_checksum"
"""The key of an opened archive's `encoding` that says which state of its `source` it shows."""

_PART_NAME = re.compile(r"part-\d{5,}-[-0-9a-f]{16,}\.nc")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


# The files that hold a block of assets, and any window of the values in them


@dataclass(frozen=True)
class FolderFile:
    """A file of a folder. Its name is its checksum, so it can vanish but never change."""

    folder: Location
    file: StoredFile

    @contextmanager
    def open(self, *, whole: bool = True) -> Iterator[Group]:
        with self._if_there(), storage_at(self.folder).open_netcdf(self.file, whole=whole) as file:
            yield file

    def read(self) -> bytes:
        with self._if_there():
            return storage_at(self.folder).read(self.file.file)

    @contextmanager
    def _if_there(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise ArchiveError(
                f"{self.folder / self.file.file} is missing. If the archive has been updated since "
                "it was opened, open it again; if not, `panelvar verify` lists the damage"
            ) from None


class SingleFile:
    """A single-file archive as it was when opened, even once an update has taken its name."""

    def __init__(self, path: Path, checksum: str, descriptor: int | None = None) -> None:
        self.path, self.checksum, self._descriptor = path, checksum, descriptor
        self._close = None if descriptor is None else weakref.finalize(self, os.close, descriptor)

    def release(self) -> None:
        """Let go of the file, as Windows demands before another takes its name."""
        self._descriptor = None
        if self._close:
            self._close()

    def __reduce__(self) -> tuple[Any, ...]:
        return SingleFile, (self.path, self.checksum)

    def __deepcopy__(self, memo: object) -> "SingleFile":
        return self

    @contextmanager
    def open(self, *, whole: bool = True) -> Iterator[Group]:
        """Open the file by its name, or through the kept descriptor if it has been replaced."""
        if self.path.exists():
            with opened(self.path, self.path) as file:
                if self.checksum in str(file.global_attr(MANIFEST_ATTR)):
                    yield file
                    return
        if self._descriptor is None or self._is_still_named(self._descriptor):
            raise ArchiveError(f"{self.path} has changed since it was opened; open it again")
        with open(self._descriptor, "rb", 0, closefd=False) as old, opened(self.path, old) as file:
            yield file

    def _is_still_named(self, descriptor: int) -> bool:
        return self.path.exists() and os.path.samestat(os.fstat(descriptor), self.path.stat())


@dataclass(frozen=True)
class BlockSegment:
    """The `days` of a block that one file holds. `offset` is the index of its first asset there."""

    file: FolderFile | SingleFile
    days: range
    offset: int = 0


@dataclass(frozen=True)
class StoredBlock:
    """Some consecutive assets, in segments of days. The last has the variables without time."""

    assets: int
    segments: tuple[BlockSegment, ...]
    sizes: Mapping[str, int]
    """The length of each of the archive's dimensions."""

    def read(
        self, variables: Mapping[str, VariableLayout], window: Mapping[str, slice]
    ) -> dict[str, NDArray[Any]]:
        """Read the values within `window`, whose slices have a start and a stop, and no step."""
        assets = window.get("asset", slice(0, self.assets))
        days = window.get("time", slice(0, self.segments[-1].days.stop))
        window, found = {**window, "asset": assets, "time": days}, {}
        daily = {name: layout for name, layout in variables.items() if "time" in layout.dims}
        for name, layout in daily.items():
            spans = (range(self.sizes[dim])[window.get(dim, slice(None))] for dim in layout.dims)
            found[name] = np.empty([len(span) for span in spans], layout.dtype)
        for segment in self.segments:
            first = segment.days.start
            start, stop = max(days.start, first), min(days.stop, segment.days.stop)
            has_days = bool(daily) and start < stop
            others = variables.keys() - daily.keys() if segment is self.segments[-1] else ()
            if not (has_days or others):
                continue
            in_file = {
                **window,
                "asset": slice(assets.start + segment.offset, assets.stop + segment.offset),
                "time": slice(start - first, stop - first),
            }
            in_result = slice(start - days.start, stop - days.start)
            with segment.file.open(whole=False) as file:
                for name, layout in daily.items() if has_days else ():
                    file.read_days(name, layout, in_file, found[name], in_result)
                found |= {name: file.values(name, variables[name], in_file) for name in others}
        return {name: found[name] for name in variables}


# The whole archive


@dataclass(frozen=True)
class Archive:
    """An archive whose manifest and labels have been read, and none of its values."""

    path: Location
    manifest: Manifest
    blocks: tuple[StoredBlock, ...]
    template: xr.Dataset
    """The labels and attributes, with variables of the right shape that hold no values."""
    single: SingleFile | None
    _read_tables: dict[str, xr.Dataset] = field(default_factory=dict, repr=False)

    @property
    def last_date(self) -> str:
        return last_date_of(self.template)

    @property
    def figure_variables(self) -> dict[str, VariableLayout]:
        return {name: self.manifest.variables[name] for name in figure_names(self.template)}

    @property
    def data_variables(self) -> dict[str, VariableLayout]:
        return {k: layout for k, layout in self.manifest.variables.items() if not layout.coordinate}

    @cached_property
    def slices(self) -> list[slice]:
        return chunk_slices(block.assets for block in self.blocks)

    def load(self, names: list[str], window: dict[str, slice]) -> xr.Dataset:
        """Read a small window of some variables for all assets, opening each part once."""
        variables = {name: self.manifest.variables[name] for name in names}
        values = [block.read(variables, window) for block in self.blocks]
        return joined(self.template[names].isel(window, missing_dims="ignore"), values)

    def tables(self, names: Iterable[str]) -> dict[str, xr.Dataset]:
        return {name: self.table(name) for name in names}

    def table(self, name: str) -> xr.Dataset:
        """Return `read_table`, but read none a second time."""
        if name not in self._read_tables:
            self._read_tables[name] = self.read_table(name)
        return self._read_tables[name]

    def read_table(self, name: str) -> xr.Dataset:
        """Read a table, and check it against its digest."""
        record = self.manifest.tables[name]
        if not record.packed:
            table = self._read_netcdf(name, record.variables)
            if content_digest(table) == record.content_digest:
                return table
        elif hashlib.sha256(data := self._read_packed(name)).hexdigest() == record.content_digest:
            return unpacked(data)
        raise ArchiveError(f"the table {name} in {self.path} has been altered")

    def table_labels(self, name: str) -> xr.Dataset:
        """Read the coordinates and attributes of a table that is not packed, without its values."""
        variables = self.manifest.tables[name].variables
        return self._read_netcdf(name, {k: v for k, v in variables.items() if v.coordinate})

    def packed_bytes(self, span: slice) -> bytes:
        """Read a span of a single file's packed tables, unchecked."""
        assert self.single is not None
        with self.single.open() as file:
            layout = VariableLayout(("byte",), "|u1", coordinate=False)
            return file.group(PACKED).values("bytes", layout, {"byte": span}).tobytes()

    def _read_packed(self, name: str) -> bytes:
        if stored := self.manifest.tables[name].file:
            return FolderFile(self.path, stored).read()
        return self.packed_bytes(self.manifest.packed_spans[name])

    def _read_netcdf(self, name: str, variables: Mapping[str, VariableLayout]) -> xr.Dataset:
        stored = self.manifest.tables[name].file
        source = FolderFile(self.path, stored) if stored else self.single
        assert source is not None
        with source.open() as file:
            return (file if stored else file.group(group_of(name))).dataset(variables, {})


def group_of(table: str) -> str:
    """The name of the netCDF group in which a single file has a table."""
    assert re.fullmatch("[-a-z0-9]+", table), table
    return f"table_{table.replace('-', '_')}"


def open_archive(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open what `save`, `update` or `panelvar run` wrote, be it a single file or a folder.

    Args:
        path: The file or the folder.

    Returns:
        The Dataset as it was saved, lazy and chunked by asset. Selecting an asset or a day reads
        little else. It goes on showing the archive as it was when opened while an update runs,
        and after it.

    Raises:
        ArchiveError: The path holds no archive, a half-written one, one of a newer format, or one
            with a file missing or cut short. Damaged values raise it when they are read.

    Examples:
        >>> import tempfile
        >>> from panelvar import save
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(xr.Dataset({"returns": (("asset", "time"), [[0.01, -0.02]])}), folder)
        ...     open_archive(folder)["returns"].values
        array([[ 0.01, -0.02]])
    """
    return lazy_dataset(load_whole_archive(path))


def lazy_dataset(archive: Archive) -> xr.Dataset:
    """Return all of an archive's variables, chunked by its blocks."""
    sizes = tuple(block.assets for block in archive.blocks)
    token = tokenize(str(archive.path), archive.manifest.checksum)

    def chunked(stored: StoredArray) -> Any:
        dims = zip(stored.layout.dims, stored.shape, strict=True)
        return da.from_array(
            stored,
            tuple(sizes if dim == "asset" else (size,) for dim, size in dims),
            name=f"read-{stored.name}-{token}",
            meta=np.empty((0,) * stored.ndim, stored.dtype),
        )

    return wrapped_dataset(archive, chunked)


def wrapped_dataset(archive: Archive, wrap: Callable[["StoredArray"], Any]) -> xr.Dataset:
    """Return all of an archive's variables, each as the lazy array that `wrap` makes of it."""
    starts = tuple(assets.start for assets in archive.slices)
    template, arrays = with_wide_marks(archive.template), {}
    for name in archive.data_variables:
        like = template.variables[name]
        layout = replace(archive.manifest.variables[name], dtype=like.dtype.str)
        stored = StoredArray(name, layout, like.shape, archive.blocks, starts)
        arrays[name] = xr.Variable(layout.dims, wrap(stored), like.attrs)
    dataset = xr.Dataset(arrays, archive.template.coords, archive.template.attrs)
    source = archive.path.absolute() if isinstance(archive.path, Path) else archive.path
    dataset.encoding = {"source": str(source), CHECKSUM: archive.manifest.checksum}
    return dataset


def load_whole_archive(path: str | os.PathLike[str]) -> Archive:
    """Call `load_archive`, and refuse a folder that lacks a part or has one of the wrong size."""
    location = as_path(path)
    while True:
        archive = load_archive(location, *load_manifest(location))
        damage = next(_damage_at_a_glance(archive), None)
        if damage is None:
            return archive
        if load_manifest(archive.path)[0] == archive.manifest:  # no update came between
            raise ArchiveError(f"{damage}; `panelvar verify` lists all damage")


def load_archive(path: Location, manifest: Manifest, single: SingleFile | None) -> Archive:
    """Read an archive's labels, given what `load_manifest` found."""
    days = manifest.sizes.get("time", 0)
    blocks = []
    slices = chunk_slices(record.assets for record in manifest.blocks)
    for record, assets in zip(manifest.blocks, slices, strict=True):
        if single:
            segments = [BlockSegment(single, range(days), assets.start)]
        else:
            starts = [part.first_day for part in record.parts]
            segments = [
                BlockSegment(FolderFile(path, part), range(part.first_day, stop))
                for part, stop in zip(record.parts, [*starts[1:], days], strict=True)
            ]
        blocks.append(StoredBlock(record.assets, tuple(segments), manifest.sizes))
    index = FolderFile(path, manifest.index) if manifest.index else single
    assert index is not None
    template = _read_template(manifest, index, blocks[0].segments[-1].file)
    return Archive(path, manifest, tuple(blocks), template, single)


def load_manifest(path: Location) -> tuple[Manifest, SingleFile | None]:
    """Read the manifest, and hold the file if the archive is a single one.

    Anything that is no archive is refused by name.
    """
    if not isinstance(path, Path) or path.is_dir():
        return _manifest_of_folder(path), None
    if not path.exists():
        raise ArchiveError(f"there is no archive at {path}")
    if not path.is_file():
        raise ArchiveError(f"{path} is not a panelvar archive: it is neither a file nor a folder")
    while True:
        with path.open("rb") as held:
            manifest = _manifest_of_file(path, held.read(len(_HDF5_SIGNATURE)))
            if os.path.samestat(os.fstat(held.fileno()), path.stat()):  # not replaced meanwhile
                # On Windows a reader that kept the file open would make every update fail.
                descriptor = None if os.name == "nt" else os.dup(held.fileno())
                return manifest, SingleFile(path, manifest.checksum, descriptor)


def is_unfinished(entries: Iterable[str]) -> bool:
    """Whether a folder with these entries, and no manifest, is a run that has not ended."""
    return any(name in (PENDING, LOCK_FILE) or _PART_NAME.fullmatch(name) for name in entries)


def _manifest_of_folder(path: Location) -> Manifest:
    try:
        return parse_manifest(storage_at(path).read(MANIFEST_FILE), path)
    except FileNotFoundError:
        entries = storage_at(path).sizes()
    if is_unfinished(entries):
        raise ArchiveError(
            f"{path} is a half-written archive, with no {MANIFEST_FILE}: its run is still "
            "going, or was stopped. The same command, run again, finishes it"
        )
    if not (entries or isinstance(path, Path)):
        raise ArchiveError(f"there is no archive at {path}")
    raise ArchiveError(f"{path} is not a panelvar archive: it has no {MANIFEST_FILE}")


def _manifest_of_file(path: Path, start: bytes) -> Manifest:
    if start != _HDF5_SIGNATURE:
        kind = "another program's netCDF file" if start[:3] == b"CDF" else "not a netCDF file"
        raise ArchiveError(f"{path} is not a panelvar archive: it is {kind if start else 'empty'}")
    with opened(path, path) as file:
        version, text = file.global_attr(VERSION_ATTR), file.global_attr(MANIFEST_ATTR)
    if version is None:
        raise ArchiveError(
            f"{path} is not a panelvar archive: it is a netCDF file that `panelvar.save` did not "
            "write. xarray.open_dataset opens it"
        )
    check_version(version, path)
    if text is None:
        raise ArchiveError(f"{path} is one file of an archive that is a folder; name the folder")
    return parse_manifest(str(text), path)


def _read_template(
    manifest: Manifest, index: FolderFile | SingleFile, part: FolderFile | SingleFile
) -> xr.Dataset:
    """Read the labels from the index, and the variables' attributes from any one part."""
    coords = {name: layout for name, layout in manifest.variables.items() if layout.coordinate}
    with index.open() as file:
        for name, layout in (manifest.variables if index is part else coords).items():
            file.check_layout(name, layout, manifest)
        labels = file.dataset(coords, {})
    arrays = {}
    with part.open(whole=False) as file:
        for name, layout in manifest.variables.items():
            if not layout.coordinate:
                zeros = blank([manifest.sizes[dim] for dim in layout.dims], layout.dtype)
                arrays[name] = xr.Variable(layout.dims, zeros, file.attrs(name, layout))
    return xr.Dataset(arrays, labels.coords, labels.attrs)


def _damage_at_a_glance(archive: Archive) -> Iterator[str]:
    sizes = {} if archive.single else storage_at(archive.path).sizes()
    for part in (part for block in archive.manifest.blocks for part in block.parts):
        path, size = archive.path / part.file, sizes.get(part.file)
        if size is None:
            yield f"{path} is missing"
        elif size != part.bytes:
            yield f"{path} has {size:,} bytes, and should have {part.bytes:,}"


@dataclass(frozen=True)
class StoredArray:
    """One stored variable, as an array to which Dask or xarray hands down a user's selection."""

    name: str
    layout: VariableLayout
    shape: tuple[int, ...]
    blocks: tuple[StoredBlock, ...]
    starts: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.layout.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __dask_tokenize__(self) -> object:
        return self.name, id(self)

    def __getitem__(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read a selection. Lists select along each axis on their own, unlike NumPy's."""
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        axes = [np.arange(size)[item] for size, item in zip(self.shape, key, strict=True)]
        chosen = dict(zip(self.layout.dims, map(np.atleast_1d, axes), strict=True))
        shape = [len(axis) for axis in axes if axis.ndim]
        if 0 in shape:
            return np.empty(shape, self.dtype)
        numbers = np.searchsorted(self.starts, chosen.get("asset", [0]), "right") - 1
        if (numbers == numbers[0]).all():
            return self._read(numbers[0], chosen).reshape(shape)
        values = np.empty([len(axis) for axis in chosen.values()], self.dtype)
        for number in np.unique(numbers):
            own = numbers == number
            where = tuple(own if dim == "asset" else slice(None) for dim in chosen)
            values[where] = self._read(number, chosen | {"asset": chosen["asset"][own]})
        return values.reshape(shape)

    def _read(self, number: int, chosen: dict[str, NDArray[Any]]) -> NDArray[Any]:
        """Read the smallest box of one block that holds a selection, and select within that."""
        first = self.starts[number]
        chosen = {dim: axis - first * (dim == "asset") for dim, axis in chosen.items()}
        window = {dim: slice(int(axis.min()), int(axis.max()) + 1) for dim, axis in chosen.items()}
        values = self.blocks[number].read({self.name: self.layout}, window)[self.name]
        for position, axis in enumerate(chosen.values()):
            if (np.diff(axis) != 1).any():
                values = values.take(axis - axis.min(), position)
        return values
