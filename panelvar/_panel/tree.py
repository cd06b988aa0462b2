"""Assets that are the nodes of a book's hierarchy, where a parent is the sum of its children."""

import numpy as np
import xarray as xr

from panelvar._panel.labels import Labelled

PARENT = "parent"
PARENT_ATTRS = {"long_name": "node that this one is part of"}
TOTAL = "total"
"""The name of the root. Every other node is named by its path, as in `Equities/Value`."""


def has_hierarchy(data: xr.DataArray | xr.Dataset) -> bool:
    """Whether the assets are nodes of a book's hierarchy, or any selection of them.

    They are if the coordinate `parent` agrees with every asset's name. A user's own column
    `parent`, such as a parent company, does not.
    """
    if PARENT not in data.coords or "asset" not in data.coords:
        return False
    if data[PARENT].dims != data["asset"].dims:
        return False
    names, parents = (data[name].to_numpy().astype(str).ravel() for name in ("asset", PARENT))
    return all(map(_is_child_of, names.tolist(), parents.tolist()))


def is_parent(data: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """For each asset, whether another of those in `data` is a part of it."""
    if not (has_hierarchy(data) and "asset" in data.dims):
        dims = ("asset",) if "asset" in data.dims else ()
        return xr.DataArray(np.zeros([data.sizes[dim] for dim in dims], bool), dims=dims)
    names, parents = data["asset"].to_numpy(), data[PARENT].to_numpy()
    is_total = (parents == "") & (len(names) > 1)
    return xr.DataArray(np.isin(names, parents) | is_total, dims="asset")


def leaves_of(data: Labelled) -> Labelled:
    """Drop a hierarchy's parents, so that whatever is pooled counts no position twice."""
    parents = is_parent(data).to_numpy()
    return data.isel(asset=~parents) if parents.any() else data


def _is_child_of(name: str, parent: str) -> bool:
    if name == TOTAL:
        return parent == ""
    return parent == TOTAL or name.startswith(f"{parent}/")
