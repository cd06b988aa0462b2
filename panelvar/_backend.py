"""xarray's backend for archives: `xarray.open_dataset("risk/", engine="panelvar")`.

xarray imports every backend when it first opens anything, so the reader is imported only on use.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

if TYPE_CHECKING:
    from panelvar._archive.reading import StoredArray


class ArchiveBackend(BackendEntrypoint):
    """Opens the Dataset of `open_archive`, and leaves its chunking to xarray."""

    description = "Open a panelvar archive: a file, or a folder on a disk or on S3"
    supports_groups = True

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Claim the folders. A single file is netCDF, for which xarray has its own engine."""
        try:
            with Path(filename_or_obj, "manifest.json").expanduser().open("rb") as manifest:
                return b'"panelvar archive"' in manifest.read(100)
        except (OSError, TypeError, ValueError):
            return False

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None
    ) -> xr.Dataset:
        from panelvar._archive.reading import load_whole_archive, wrapped_dataset

        archive = load_whole_archive(filename_or_obj)
        dataset = wrapped_dataset(archive, lambda x: indexing.LazilyIndexedArray(_Array(x)))
        if "asset" in dataset.dims:
            sizes = tuple(block.assets for block in archive.blocks)
            for variable in dataset.data_vars.variables.values():
                variable.encoding["preferred_chunks"] = {"asset": sizes}
        dataset = dataset.drop_vars(drop_variables or (), errors="ignore")
        if archive.single:
            dataset.set_close(archive.single.release)
        return dataset

    def open_groups_as_dict(self, filename_or_obj: Any, **options: Any) -> dict[str, xr.Dataset]:
        """An archive is one group. Its earlier nights are read by `export` and `history`."""
        return {"/": self.open_dataset(filename_or_obj, **options)}

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        dataset = self.open_dataset(filename_or_obj, **options)
        tree = xr.DataTree(dataset)
        tree.set_close(dataset.close)
        return tree


class _Array(BackendArray):
    def __init__(self, stored: "StoredArray") -> None:
        self._stored, self.shape, self.dtype = stored, stored.shape, stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self._stored.__getitem__
        )
