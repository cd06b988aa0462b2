"""Turn what is computed for a book into labelled variables, at once or in Dask's tasks.

Each stage declares its own outputs, over the dimension `asset` for the portfolios. An output whose
unit is `MONEY` gets the book's currency, and one whose unit is `DATE` is computed as an index on
the time axis, or −1.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError
from panelvar._forecast.horizon import STANDARD_ERRORS, Horizon
from panelvar._forecast.variables import forecast_outputs
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.outputs import INPUT_PREFIX, Output
from panelvar._panel.tree import PARENT, PARENT_ATTRS
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._series.kinds import CHANGE_KIND, kind_names

MONEY, DATE = "money", "date"
EACH, BY_LEVEL, BY_POSITION = ("asset",), ("level", "asset"), ("level", "asset", "position")
MOST_RESULT_VALUES = 500_000_000  # 4 GB

UNCOVERED = "share of the gross book that is not covered"
PROXIED = "share of the gross book whose scenarios come from a proxy, wholly or in part"
MOVE = Output(
    "move",
    "simple return in the base currency, or difference of an absolute series",
    ("scenario", "series"),
    units="",
)

_FORECASTS_IN_MONEY = {"returns", "value_at_risk", "expected_shortfall", "outcome"}
_FORECASTS_IN_MONEY |= {"next_value_at_risk", "next_expected_shortfall", *STANDARD_ERRORS}
_DIMENSIONS = ("model", "level", "horizon", "asset", "time", "position", "scenario", "series")


def outputs_of_a_forecast(horizon: Horizon) -> dict[str, Output]:
    """Return the variables that a book shares with a forecast, each as one model gives it."""
    outputs = {}
    for output in forecast_outputs(np.dtype(np.float64), horizon):
        dims = (*(dim for dim in ("level", "horizon") if dim in output.dims), "asset")
        if "time" in output.dims:
            dims += ("time",)
        units = MONEY if output.name in _FORECASTS_IN_MONEY else "1"
        outputs[output.name] = replace(output, dims=dims, units=units)
    outputs["returns"] = replace(outputs["returns"], long_name="profit and loss of the day")
    if horizon.is_list:
        text = "profit and loss of the eve's positions over the horizon that begins with the day"
        outputs["outcome"] = replace(outputs["outcome"], long_name=text)
    for name in ("as_of", "next_suspect_date"):
        outputs[name] = replace(outputs[name], units=DATE)
    return outputs


def by_horizon(outputs: Iterable[Output], horizon: Horizon) -> list[Output]:
    """Give some outputs the dimension `horizon`, before `asset`, if the run has a list of them."""
    if not horizon.is_list:
        return list(outputs)
    widened = []
    for output in outputs:
        dims = list(output.dims)
        dims.insert(dims.index("asset"), "horizon")
        widened.append(replace(output, dims=tuple(dims)))
    return widened


def along_horizons(parts: Sequence[Results], horizon: Horizon) -> Results:
    """Join each horizon's values of such outputs. They have the levels first, if they have any."""
    if not horizon.is_list:
        return parts[0]
    return {
        name: np.stack([part[name] for part in parts], axis=min(np.ndim(first) - 1, 1))
        for name, first in parts[0].items()
    }


def quality_of_tomorrow(*dims: str) -> Output:
    """Return the output `quality` of a result that has no daily history."""
    return replace(outputs_of_a_forecast(Horizon())["next_quality"], name="quality", dims=dims)


def share_outputs(*dims: str) -> list[Output]:
    return [Output("proxied_share", PROXIED, dims), Output("uncovered_share", UNCOVERED, dims)]


def computed(
    prepared: PreparedBook,
    task: Callable[..., Results],
    outputs: Sequence[Output],
    *blocks: xr.DataArray,
    **sizes: int,
) -> dict[str, xr.Variable]:
    """Return the outputs of `task(book)`. They are lazy if the book's arrays are.

    With `blocks`, the task is called on each chunk of that array, as its second argument. `sizes`
    are those of the outputs' dimensions beyond the levels, horizons, portfolios and positions.
    """
    sizes |= {"level": len(prepared.settings.levels), "asset": len(prepared.tree.names)}
    sizes |= {
        "horizon": len(prepared.settings.horizon.all_days),
        "position": len(prepared.series.names),
    }
    new = {dim: range(n) for dim, n in sizes.items() if any(dim in o.dims for o in outputs)}
    dates = [output.name for output in outputs if output.units == DATE]
    typed = [_for_book(prepared, output) for output in outputs]
    on_data = partial(_run_task, task, prepared.in_memory or prepared.without_data(), dates)
    result = map_blocks(on_data, [prepared.gathered, *blocks], typed, new)
    return {output.name: result[output.name].variable for output in outputs}


def computed_by_model(
    prepared: PreparedBook, task: Callable[..., Results], outputs: Sequence[Output], **sizes: int
) -> dict[str, xr.Variable]:
    """Return the outputs of `task(book, model)`, with the dimension `model` in front."""
    models = prepared.settings.models
    return along_models(
        [computed(prepared, partial(task, model=model), outputs, **sizes) for model in models]
    )


def along_models(parts: Sequence[Mapping[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """Join each model's variables along a new dimension `model`."""
    joined = {}
    for name, first in parts[0].items():
        values = np.stack([part[name].data for part in parts])
        joined[name] = xr.Variable(("model", *first.dims), values, first.attrs)
    return joined


def _run_task(
    task: Callable[..., Results],
    prepared: PreparedBook | Book,
    dates: Collection[str],
    gathered: NDArray[np.object_],
    *blocks: NDArray[Any],
) -> Results:
    book = prepared.for_a_task() if isinstance(prepared, Book) else Book(prepared, gathered.item())
    results = task(book, *blocks)
    return {**results, **{name: date_labels(prepared.time, results[name]) for name in dates}}


def date_labels(time: NDArray[Any], indices: Any) -> NDArray[Any]:
    """Return the dates at these indices, and a missing one for −1."""
    missing = np.array("NaT", time.dtype) if time.dtype.kind == "M" else np.nan
    labels: NDArray[Any] = np.append(time, missing)[indices]
    return labels


def _for_book(prepared: PreparedBook, output: Output) -> Output:
    """Replace the units `MONEY` and `DATE` by what they mean for this book."""
    if output.units == DATE:
        is_dated = prepared.time.dtype.kind == "M"
        return replace(output, dtype=prepared.time.dtype if is_dated else np.float64, units="1")
    if output.units == MONEY:
        return replace(output, units=prepared.base_currency or MONEY)
    return output


def labelled(
    prepared: PreparedBook, variables: Mapping[str, xr.Variable], **coords: Any
) -> xr.Dataset:
    """Return a Dataset with these coordinates, and those of the portfolios and the positions.

    A user's coordinate that has the name of a result is kept as `position_NAME`.
    """
    tree, labels = prepared.tree, dict[Hashable, Any](coords)
    labels["asset"] = ("asset", tree.names, {"long_name": "portfolio"})
    if prepared.rules.hierarchy:
        parents = np.where(tree.parent < 0, "", tree.names[tree.parent])
        labels[PARENT] = ("asset", parents, PARENT_ATTRS)
    if any("position" in variable.dims for variable in variables.values()):
        names = prepared.series.names
        labels["position"] = ("position", names, {"long_name": "asset that is held"})
        taken = {*variables, *labels, *_DIMENSIONS, *SHARED_INPUTS, "horizon_method"}
        for name, values in prepared.descriptions.items():
            if name in taken or name.startswith(INPUT_PREFIX):
                name = f"position_{name}"
                while name in prepared.descriptions:
                    name = f"position_{name}"
            labels[name] = ("position", values.data)
    return xr.Dataset(variables, labels)


def answer(
    prepared: PreparedBook, title: str, outputs: Sequence[Output], values: Results, **coords: Any
) -> xr.Dataset:
    """Return a result that is of the last book alone, and was computed at once."""
    variables = {}
    for output in outputs:
        attrs = _for_book(prepared, output).attrs
        if not output.units:
            attrs.pop("units")
        variables[output.name] = xr.Variable(output.dims, values[output.name], attrs)
    if MOVE in outputs:
        kinds = ("series", kind_names(prepared.series.absolute))
        coords |= {"series": prepared.series.names, CHANGE_KIND: kinds}
    as_of = ((), prepared.time[-1], {"long_name": "last date of the returns"})
    result = labelled(prepared, variables, as_of=as_of, **coords)
    return result.assign_attrs(prepared.settings.attrs(title))


def check_room(book: Book, scenarios: int) -> None:
    """Refuse a table over portfolios, scenarios and positions that would be too large."""
    if (values := book.portfolios * scenarios * book.size) > MOST_RESULT_VALUES:
        raise InputError(
            f"{book.portfolios:,} portfolios, {scenarios:,} scenarios and {book.size:,} positions "
            f"make {values:,} values, and the limit is {MOST_RESULT_VALUES:,}; take "
            f"{MOST_RESULT_VALUES // (scenarios * book.size):,} portfolios at a time"
        )
