"""A packed table: a Dataset as one string of bytes that describes itself.

A book gains tables each night. As netCDF groups they would make a single file ever slower to open
and to copy, and their variables would swell the manifest. docs/archive.md specifies the bytes.
"""

import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from panelvar._archive.encoding import decode, encode

_ALIGNMENT = 8


def packed(table: xr.Dataset) -> bytes:
    """Return a line of JSON that lists the variables, followed by the values of each."""
    listed, bodies = {}, []
    for name, variable in table.variables.items():
        values = variable.to_numpy()
        stored = encode(str(name), values)[0] if values.dtype.kind == "O" else values
        # Prices, returns and bytes are dense. Figures by node and position are mostly 0.
        is_dense = values.dtype == np.uint8 or (
            values.dtype.kind == "f" and "time" in variable.dims
        )
        body = stored.tobytes() if is_dense else zlib.compress(stored.tobytes(), 1)
        bodies += [body, bytes(-len(body) % _ALIGNMENT)]
        listed[name] = {
            "dims": variable.dims,
            "shape": stored.shape,
            "dtype": stored.dtype.str,
            "coordinate": name in table.coords,
            "attrs": variable.attrs,
            "zlib": not is_dense,
            "bytes": len(body),
        }
    line = json.dumps({"variables": listed, "attrs": table.attrs}, default=_typed).encode()
    return b"".join([line, b" " * (~len(line) % _ALIGNMENT), b"\n", *bodies])


def unpacked(data: bytes) -> xr.Dataset:
    """The inverse of `packed`. Dense variables are views of `data`, and cannot be changed."""
    start = data.index(b"\n") + 1
    header = json.loads(data[:start], object_hook=_untyped)
    arrays, coords = dict[str, Any](), dict[str, Any]()
    for name, entry in header["variables"].items():
        body: Any = memoryview(data)[start : start + entry["bytes"]]
        start += len(body) + -len(body) % _ALIGNMENT
        body = bytearray(zlib.decompress(body)) if entry["zlib"] else body
        values = np.frombuffer(body, entry["dtype"]).reshape(entry["shape"])
        values = decode(values, "O") if values.ndim > len(entry["dims"]) else values
        (coords if entry["coordinate"] else arrays)[name] = (entry["dims"], values, entry["attrs"])
    return xr.Dataset(arrays, coords, header["attrs"])


def _typed(value: np.generic) -> dict[str, Any]:
    return {"/numpy": [value.tolist(), value.dtype.str]}


def _untyped(entry: dict[str, Any]) -> Any:
    return np.array(*entry["/numpy"])[()] if isinstance(entry.get("/numpy"), list) else entry
