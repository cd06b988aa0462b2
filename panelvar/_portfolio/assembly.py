"""Lay the work out as tasks, one per model and block of dates, and join their results."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._forecast.book_changes import CHANGE_NAMES
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import Output
from panelvar._portfolio.book import Book, Terms
from panelvar._portfolio.changes import changes_since_yesterday
from panelvar._portfolio.history import MEASURED, block_length, history_of_block
from panelvar._portfolio.preparing import Run
from panelvar._portfolio.stress import figures_without_a_model
from panelvar._portfolio.tomorrow import WORST_SCENARIOS, figures_for_tomorrow
from panelvar._portfolio.variables import DATES
from panelvar._types import Ints

_WHOLE = ("position", "proxy", "eve")
_DAILY = ("returns", *MEASURED)
_NOT_MODELLED = ("sigma", "jump", "jump_probability", "next_jump_probability")
_WITHOUT_MODEL = (
    "amount",
    "as_of",
    "stressed_expected_shortfall",
    "stress_start",
    "stress_end",
    "stress_searched_from",
    "stress_uncovered_share",
    "stress_proxied_share",
    "price_age",
)


class Assembly:
    def __init__(self, run: Run) -> None:
        self.terms, self.arrays, self.outputs = run.terms, run.arrays, run.outputs
        self.lazy = any(array.chunks is not None for array in self.arrays.values())

    def result(self) -> xr.Dataset:
        models = self.terms.settings.models
        # Tomorrow first: it is quick, and may refuse the book.
        others = (*_DAILY, *_NOT_MODELLED, *_WITHOUT_MODEL, *CHANGE_NAMES)
        rest = [name for name in self.outputs if name not in others]
        ahead = [self._map(partial(figures_for_tomorrow, model=model), rest) for model in models]
        for of_model, model in zip(ahead, models, strict=True):
            of_model |= self._map(partial(changes_since_yesterday, model=model), CHANGE_NAMES)
        daily = [self._history(model) for model in models]
        variables = self._map(figures_without_a_model, _WITHOUT_MODEL) | {
            "returns": daily[0]["returns"]
        }
        for name in (*_DAILY[1:], *rest, *CHANGE_NAMES):
            parts = [of_model[name] for of_model in (daily if name in _DAILY else ahead)]
            variables[name] = xr.concat(map(xr.DataArray, parts), "model").variable
        for name in _NOT_MODELLED:
            like = variables["next_quality" if name.startswith("next") else "quality"]
            output = self.outputs[name]
            variables[name] = xr.full_like(like, output.missing(()).item(), np.dtype(output.dtype))
        return xr.Dataset({name: self._finished(variables[name], name) for name in self.outputs})

    def by_model(self, function: Callable[..., Results]) -> dict[str, xr.Variable]:
        """The run's outputs, from a function of a `Book` and a `model`."""
        models, names = self.terms.settings.models, list(self.outputs)
        parts = [self._map(partial(function, model=model), names) for model in models]
        joined = {n: xr.concat([xr.DataArray(part[n]) for part in parts], "model") for n in names}
        return {name: self._finished(array.variable, name) for name, array in joined.items()}

    def _map(
        self,
        function: Callable[..., Results],
        names: Sequence[str],
        *more: xr.DataArray,
        day: int = 0,
    ) -> dict[str, xr.Variable]:
        outputs = [self.outputs[name] for name in names]
        sizes = {"level": len(self.terms.settings.levels), "scenario": WORST_SCENARIOS, "day": day}
        sizes["portfolio"] = len(self.terms.tree.names)
        new = {dim: range(n) for dim, n in sizes.items() if any(dim in o.dims for o in outputs)}
        task = partial(
            _with_book, function, self.terms, {n: array.ndim for n, array in self.arrays.items()}
        )
        result = map_blocks(task, [*self.arrays.values(), *more], outputs, new, whole=_WHOLE)
        return {name: result[name].variable for name in names}

    def _history(self, model: Model) -> dict[str, xr.Variable]:
        dates = len(self.terms.time)
        blocks = -(-dates // block_length(model, len(self.terms.series.names)))
        length = -(-dates // blocks)
        firsts = xr.DataArray(np.arange(0, dates, length), dims="block")
        function = partial(_each_block, model, length)
        parts = self._map(function, _DAILY, firsts.chunk(1) if self.lazy else firsts, day=length)
        return {name: _end_to_end(part)[..., :dates] for name, part in parts.items()}

    def _finished(self, variable: xr.Variable, name: str) -> xr.Variable:
        output = self.outputs[name]
        if name in DATES:
            time = self.terms.time
            output = replace(output, dtype=time.dtype if time.dtype.kind == "M" else np.float64)
            labels = np.append(time.astype(output.dtype), output.missing((1,)))
            variable = _labelled(variable, labels, output)
        dims = ["asset" if dim == "portfolio" else dim for dim in variable.dims]
        return xr.Variable(dims, variable.data, output.attrs)


def _end_to_end(blocks: xr.Variable) -> xr.Variable:
    return xr.DataArray(blocks).stack(time=("block", "day"), create_index=False).variable


def _with_book(
    function: Callable[..., Results], terms: Terms, axes: dict[str, int], *arrays: NDArray[Any]
) -> Results:
    # Broadcasting may have put the axis of blocks in front.
    given = {
        name: np.ascontiguousarray(array).reshape(array.shape[-count:])
        for (name, count), array in zip(axes.items(), arrays, strict=False)
    }
    return function(Book(terms, given), *arrays[len(axes) :])


def _each_block(model: Model, length: int, book: Book, firsts: Ints) -> Results:
    blocks = [history_of_block(book, model, int(first), length) for first in firsts]
    return {name: np.stack([block[name] for block in blocks]) for name in _DAILY}


def _labelled(positions: xr.Variable, labels: NDArray[Any], output: Output) -> xr.Variable:
    look_up = partial(_look_up, output.name, labels)
    result = map_blocks(look_up, [xr.DataArray(positions)], [replace(output, dims=())])
    return result[output.name].variable


def _look_up(name: str, labels: NDArray[Any], positions: Ints) -> Results:
    return {name: labels[positions]}
