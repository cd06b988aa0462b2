"""The one way in which kernels are compiled.

Numba's cache misses edits to a callee in another file. So a kernel calls only kernels of its own
file and the instructions of `_simd`; after editing those, delete the `__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile on first use: serial, free of the GIL, cached on disk, with IEEE division.

    Hand Dask a plain function that calls the kernel: pickled, a kernel loses its cache.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(Function, numba.njit(**_OPTIONS)(function))


def step(function: Function) -> Function:
    """A part of a kernel's inner loop: it allocates nothing, so it counts no references."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))
