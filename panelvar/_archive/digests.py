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

SPAN_DAYS = 128
"""The inputs have a CRC for every so many days, so that the last ones can be checked alone."""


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


def panels_of(block: xr.Dataset) -> dict[str, NDArray[Any]]:
    """Return a block's `input_variables`, over (asset, …, time)."""
    panels = {}
    for name in input_variables(block):
        panel = block.variables[name].transpose("asset", ..., "time", missing_dims="ignore")
        panels[name] = panel.to_numpy() if "asset" in panel.dims else panel.to_numpy()[np.newaxis]
    return panels


def returns_digest(labels: xr.Dataset, panels: Mapping[str, NDArray[Any]]) -> str:
    """Return the digest of the observed returns among a block's `panels`.

    It is a sum over the assets, so it does not depend on their order or their blocks.
    """
    if "returns" not in panels:
        return sum_of_digests([])
    returns, digests = panels["returns"].astype("<f8", copy=False), []
    assets, days = _assets_and_days(labels)
    dated = np.broadcast_to(days, returns.shape[1:])
    for name, row, known in zip(assets, returns, ~np.isnan(returns), strict=True):
        digest = hashlib.sha256(f"{name}\0".encode())
        digest.update(dated[known].data)
        digest.update(row[known].data)
        digests.append(digest.hexdigest())
    return sum_of_digests(digests)


def panels_crc(labels: xr.Dataset, panels: Mapping[str, NDArray[Any]], earlier: str = "") -> str:
    """Return the CRC-32 of a block's labels and returns, and then that of each span of its inputs.

    The inputs may begin with a later span. The CRCs before that are copied from `earlier`.
    """
    if "returns" not in panels:
        return ""
    assets, days = _assets_and_days(labels)
    crc = zlib.crc32(days.data, zlib.crc32(_json([assets, ["returns"]])))
    crc = zlib.crc32(np.ascontiguousarray(panels["returns"]).data, crc)
    return f"{crc:08x}{inputs_crc(len(days), panels, earlier[8:])}"


def inputs_crc(days: int, panels: Mapping[str, NDArray[Any]], earlier: str) -> str:
    """Return the part of `panels_crc` that is of the inputs, which end after so many `days`."""
    inputs = [panels[name] for name in sorted(panels) if name != "returns"]
    width = inputs[0].shape[-1] if inputs else 0
    crcs = [earlier[: 8 * ((days - width) // SPAN_DAYS)]]
    for first in range(0, width, SPAN_DAYS):
        crc = 0
        for values in inputs:
            crc = zlib.crc32(values[..., first : first + SPAN_DAYS].copy().data, crc)
        crcs.append(f"{crc:08x}")
    return "".join(crcs)


def _assets_and_days(labels: xr.Dataset) -> tuple[list[str], NDArray[np.int64]]:
    assets = labels["asset"].to_numpy() if "asset" in {*labels.dims, *labels.coords} else 0
    time = labels["time"].to_numpy()
    if time.dtype.kind == "M":
        time = time.astype("datetime64[D]")
    days = time.astype("<i8") if time.dtype.kind in "Miu" else np.arange(len(time), dtype="<i8")
    return [str(name) for name in np.atleast_1d(assets)], days


def sum_of_digests(digests: Iterable[str]) -> str:
    return f"{sum(int(digest, 16) for digest in digests) % 2**256:064x}"


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return attributes in JSON's types. As in netCDF, a list of one item becomes that item."""
    return {key: np.squeeze(value).tolist() for key, value in attrs.items()}


def _json(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()
