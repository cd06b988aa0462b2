"""Fingerprints of files, of values and of the input. docs/archive.md defines each."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from panelvar._archive.encoding import encode, users_attrs


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def content_digest(dataset: xr.Dataset) -> str:
    """Of the attributes, labels and values of a Dataset that is in memory."""
    digest = hashlib.sha256(_json(plain_attrs(dataset.attrs)))
    for name in sorted(map(str, dataset.variables)):
        variable = dataset.variables[name]
        values = variable.to_numpy()
        attrs = plain_attrs(users_attrs(variable.attrs, values.dtype.str))
        digest.update(_json([name, variable.dims, variable.shape, attrs]))
        digest.update(np.ascontiguousarray(encode(name, values)[0]).data)
    return digest.hexdigest()


def input_digest(block: xr.Dataset) -> str:
    """Of the observed returns. It is a sum over assets, so their order and chunks don't matter."""
    if "returns" not in block or "time" not in block["returns"].dims:
        return sum_of_digests([])
    returns = block["returns"]
    if "asset" not in returns.dims:
        returns = returns.expand_dims("asset")
    time = returns["time"].to_numpy()
    if time.dtype.kind == "M":
        time = time.astype("datetime64[D]")
    days = time.astype("<i8") if time.dtype.kind in "Miu" else np.arange(len(time), dtype="<i8")
    digests = []
    rows = returns.transpose("asset", ..., "time").to_numpy().astype("<f8", copy=False)
    for name, row in zip(returns["asset"].to_numpy(), rows, strict=True):
        known = ~np.isnan(row)
        digest = hashlib.sha256(f"{name}\0".encode())
        digest.update(np.broadcast_to(days, row.shape)[known].data)
        digest.update(row[known].data)
        digests.append(digest.hexdigest())
    return sum_of_digests(digests)


def sum_of_digests(digests: Iterable[str]) -> str:
    return f"{sum(int(digest, 16) for digest in digests) % 2**256:064x}"


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as JSON's types, and as netCDF gives them back: a list of one is its item."""
    return {key: np.squeeze(value).tolist() for key, value in attrs.items()}


def _json(value: object) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":")).encode()
