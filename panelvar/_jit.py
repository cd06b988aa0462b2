"""The one way in which kernels are compiled, and cached."""

import hashlib
import inspect
import logging
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

unsigned = np.uint64
"""Wraps an index in a kernel's inner loop, which spares Numba's test for a negative one."""


def kernel(function: Function) -> Function:
    """Compile on first use: serial, free of the GIL, cached on disk, with IEEE division.

    Hand Dask a plain function that calls the kernel: pickled, a kernel loses its cache.
    """
    compiled = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # nowhere to write the cache
        compiled._cache = _Cache(function)
    return cast(Function, compiled)


def step(function: Function) -> Function:
    """A part of a kernel's inner loop: it allocates nothing, so it counts no references."""
    options = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


def stage(function: Function) -> Function:
    """A step that one kernel calls once, and that is large or calls other steps.

    Its text is put in place of the call. A step is optimised with all that it calls, so each level
    of steps would repeat that work.
    """
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


class _CompilationLog(event.Listener):  # type: ignore[misc]
    """Logs each function of ours that is not found in the cache. The command listens."""

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if _is_ours(function.__module__ or ""):
            logging.getLogger(__name__).debug("compiling %s", function.__qualname__)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationLog())


class _Cache(FunctionCache):  # type: ignore[misc]
    """Gives each version of the source, each signature and each processor files of its own.

    Numba looks only at the date and size of a kernel's own file, and would run old callees. It also
    reuses its files' names, so after a failed write a new index would lead to old code.
    """

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        key = super()._index_key(sig, codegen)
        digest = hashlib.sha256(repr((key, numba.__version__)).encode())
        for ingredient in (Path(__file__).read_bytes(), *_ingredients(self._py_func, set())):
            digest.update(ingredient)
        # Numba asks for the key before each use of the files, and holds its compiler's lock.
        name = f"{self._impl.filename_base}-{digest.hexdigest()[:16]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, source_stamp=None)
        return key

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except (AttributeError, ImportError, EOFError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()  # the files are cut short or damaged
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # on a full disk the kernel still runs
            super().save_overload(sig, data)


def _ingredients(value: Any, seen: set[int]) -> Iterator[bytes]:
    """What is compiled into a function: our source files that it reaches, and its constants."""
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # or an intrinsic's
    if isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, tuple):
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, int | float | str | np.generic):
        yield repr(value).encode()
    elif inspect.isfunction(value) and id(value) not in seen and _is_ours(value.__module__):
        seen.add(id(value))
        with suppress(OSError):
            yield Path(value.__code__.co_filename).read_bytes()
        # An upgrade may have changed the file since this process imported it.
        codes = list(_codes(value.__code__))
        yield from (code.co_code for code in codes)
        names = [name for code in codes for name in code.co_names]
        reached = [value.__globals__.get(name) for name in names]
        modules = [m for m in reached if isinstance(m, ModuleType) and _is_ours(m.__name__)]
        reached += [vars(module).get(name) for module in modules for name in names]
        reached += [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _ingredients((*reached, *names, *(code.co_consts for code in codes)), seen)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == __name__.partition(".")[0]
