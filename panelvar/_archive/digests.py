"""Fingerprints of files, of values and of the input. docs/archive.md defines each."""

import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.encoding import as_given, encode, users_attrs
from panelvar._archive.templates import figure_names
from panelvar._panel.outputs import INPUT_PREFIX


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_digest(dataset: xr.Dataset) -> str:
    """Return the digest of the attributes, labels and values of a Dataset in memory."""
    digest = hashlib.sha256(_json(plain_attrs(as_given(dataset.attrs))))
    for name in sorted(map(str, dataset.variables)):
        variable = dataset.variables[name]
        values = variable.to_numpy()
        attrs = plain_attrs(users_attrs(variable.attrs, values.dtype.str))
        digest.update(_json([name, variable.dims, variable.shape, attrs]))
        digest.update(np.ascontiguousarray(encode(name, values)[0]).data)
    return digest.hexdigest()


def values_digest(arrays: Mapping[str, NDArray[Any]]) -> str:
    """Return the digest of some arrays as they are stored, in order of name."""
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(encode(name, arrays[name])[0]).data)
    return digest.hexdigest()


def figures_digest(dataset: xr.Dataset) -> str:
    """Return the digest of the variables without time, which are the figures for tomorrow."""
    return values_digest(
        {name: dataset.variables[name].to_numpy() for name in figure_names(dataset)}
    )


def input_variables(dataset: xr.Dataset) -> list[str]:
    """Name the panels that a forecast follows from: its returns, and its inputs by asset."""
    daily = [
        str(name) for name, array in dataset.data_vars.variables.items() if "time" in array.dims
    ]
    inputs = [name for name in daily if name.startswith(INPUT_PREFIX)]
    return [n for n in daily if n == "returns" or (n in inputs and "asset" in dataset[n].dims)]


def input_digest(block: xr.Dataset) -> str:
    """Return the `panels_digest` of a block's returns and inputs."""
    names = input_variables(block)
    if not names:
        return sum_of_digests([])
    panels = block[names] if "asset" in block[names].dims else block[names].expand_dims("asset")
    rows = {name: panels[name].transpose("asset", ..., "time").to_numpy() for name in names}
    return panels_digest(panels["asset"].to_numpy(), panels["time"].to_numpy(), rows)


def panels_digest(
    assets: NDArray[Any], time: NDArray[Any], panels: Mapping[str, NDArray[Any]]
) -> str:
    """Return the digest of the observed values of some panels over (asset, time).

    It is a sum over the assets, so it does not depend on their order or their blocks.
    """
    if time.dtype.kind == "M":
        time = time.astype("datetime64[D]")
    days = time.astype("<i8") if time.dtype.kind in "Miu" else np.arange(len(time), dtype="<i8")
    digests = []
    for variable, values in panels.items():
        prefix = "" if variable == "returns" else f"{variable}\0"
        dated = np.broadcast_to(days, values.shape[1:])
        for name, row in zip(assets, values.astype("<f8", copy=False), strict=True):
            known = ~np.isnan(row)
            text = b"".join([f"{prefix}{name}\0".encode(), dated[known].data, row[known].data])
            digests.append(hashlib.sha256(text).hexdigest())
    return sum_of_digests(digests)


def panels_crc(assets: NDArray[Any], days: NDArray[Any], panels: Mapping[str, NDArray[Any]]) -> str:
    """Return a CRC-32 of the same panels, which is several times quicker than their digest.

    While the CRC stays the same, the digest need not be computed again.
    """
    crc = zlib.crc32(_json([assets.astype(str).tolist(), sorted(panels)]))
    for values in (days, *(panels[name] for name in sorted(panels))):
        crc = zlib.crc32(np.ascontiguousarray(values).data, crc)
    return f"{crc:08x}"


def sum_of_digests(digests: Iterable[str]) -> str:
    return f"{sum(int(digest, 16) for digest in digests) % 2**256:064x}"


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes in JSON's types. As in netCDF, a list of one item becomes that item."""
    return {key: np.squeeze(value).tolist() for key, value in attrs.items()}


def _json(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()
