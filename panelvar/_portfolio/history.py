"""The daily history of portfolios: each day's forecasts, and the P&L that followed.

The work is laid out as one task for each model and block of dates. `_history_of_block` is the loop
at the heart of it: `revalue` gives the P&L of the scenarios, and `outcomes_from` the real one.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._forecast.horizon import Horizon
from panelvar._forecast.settings import start_position
from panelvar._models.protocol import Model
from panelvar._panel.bridge import Results
from panelvar._panel.outputs import Output
from panelvar._portfolio.book import Book, PreparedBook
from panelvar._portfolio.horizons import figures_at
from panelvar._portfolio.marks import dates_and_sizes
from panelvar._portfolio.model_runs import block_length
from panelvar._portfolio.outcomes import outcomes_from
from panelvar._portfolio.results import (
    DATE,
    along_models,
    computed,
    outputs_of_a_forecast,
    share_outputs,
)
from panelvar._portfolio.revaluation import allocate, figures_of, revalue
from panelvar._portfolio.scenarios import JointScenarios
from panelvar._types import Ints

_OF_NO_MODEL = ("returns", "outcome")
_OF_A_FORECAST = ("value_at_risk", "expected_shortfall", "pit", "quality")
_SUSPECT = ("suspect_date", "suspect_size")
_BY_DAY = ("asset", "time")
_OF_A_BOOK = (
    *share_outputs(*_BY_DAY),
    Output("suspect_date", "date of the move behind the mark suspect_move", _BY_DAY, units=DATE),
    Output("suspect_size", "simple return or difference of that move", _BY_DAY),
)


def daily_history(prepared: PreparedBook, since: int = 0) -> dict[str, xr.Variable]:
    """Return the daily variables, which are computed in blocks of dates and laid end to end.

    The dates before the index `since` are missing, and are for the caller to fill in. From there
    to the run's `start` there is only the P&L.
    """
    first = max(since, start_position(prepared.settings.start, prepared.time))
    dates, by_model, variables = len(prepared.time) - first, [], {}
    is_lazy = prepared.in_memory is None
    for number, model in enumerate(prepared.settings.models):
        outputs = _outputs(prepared.settings.horizon, with_outcome=number == 0)
        blocks = -(-dates // block_length(model, len(prepared.series.names)))
        length = -(-dates // blocks)
        firsts = xr.DataArray(first + np.arange(0, dates, length), dims="block")
        task = partial(_history_of_blocks, model, outputs, length)
        parts = computed(
            prepared, task, outputs, firsts.chunk(1) if is_lazy else firsts, day=length
        )
        joined = {name: _end_to_end(part)[..., :dates] for name, part in parts.items()}
        if number == 0 and since < first:
            task = partial(_pnl_alone, range(since, first))
            earlier = computed(prepared, task, outputs[:1], day=first - since)["returns"]
            joined["returns"] = _after(earlier.data, joined["returns"])
        joined = {name: _padded(x, len(prepared.time)) for name, x in joined.items()}
        by_model.append({name: x for name, x in joined.items() if name not in _OF_NO_MODEL})
        if number == 0:
            variables = {name: x for name, x in joined.items() if name in _OF_NO_MODEL}
    return variables | along_models(by_model)


def _outputs(horizon: Horizon, *, with_outcome: bool) -> list[Output]:
    """Declare what one block gives, with `day` in the place of `time`."""
    shared = outputs_of_a_forecast(horizon)
    outputs = [*(shared[name] for name in ("returns", *_OF_A_FORECAST)), *_OF_A_BOOK]
    if horizon.is_list and with_outcome:
        outputs.append(shared["outcome"])
    return [replace(output, dims=(*output.dims[:-1], "day")) for output in outputs]


def _end_to_end(blocks: xr.Variable) -> xr.Variable:
    blocks = blocks.transpose(..., "block", "day")
    values = blocks.data.reshape(*blocks.shape[:-2], -1)
    return xr.Variable((*blocks.dims[:-2], "time"), values, blocks.attrs)


def _after(earlier: NDArray[Any], daily: xr.Variable) -> xr.Variable:
    return xr.Variable(daily.dims, np.concatenate([earlier, daily.data], axis=-1), daily.attrs)


def _padded(daily: xr.Variable, dates: int) -> xr.Variable:
    """Put missing values in front, until there are so many `dates`."""
    shape = (*daily.shape[:-1], dates - daily.shape[-1])
    return _after(Output("", "", (), daily.dtype).missing(shape), daily) if shape[-1] else daily


def _pnl_alone(dates: range, book: Book) -> Results:
    one_day = np.ones(1, np.int64)
    return {"returns": np.column_stack([outcomes_from(book, date, one_day)[0] for date in dates])}


def _history_of_blocks(
    model: Model, outputs: Sequence[Output], length: int, book: Book, firsts: Ints
) -> Results:
    blocks = [_history_of_block(book, model, outputs, int(first), length) for first in firsts]
    return {name: np.stack([block[name] for block in blocks]) for name in blocks[0]}


def _history_of_block(
    book: Book, model: Model, outputs: Sequence[Output], first: int, length: int
) -> Results:
    """Return the daily variables of `length` dates. Those past the last date are padding."""
    block = range(first, min(first + length, book.tomorrow))
    # A single horizon is for tomorrow alone, and leaves the history at one day.
    horizon = book.settings.horizon if book.settings.horizon.is_list else Horizon()
    shape = {"level": len(book.settings.levels), "asset": book.portfolios, "day": length}
    shape["horizon"] = len(horizon.all_days)
    results = {o.name: o.missing(tuple(shape[dim] for dim in o.dims)) for o in outputs}
    value_at_risk, shortfall = (
        results[name].reshape([shape[dim] for dim in ("level", "horizon", "asset", "day")])
        for name in ("value_at_risk", "expected_shortfall")
    )
    scenarios = JointScenarios(book, model, block, horizon)
    allocator, suspects = lru_cache(2)(allocate), np.full((book.portfolios, len(block)), -1)
    spans = np.array((1, *horizon.longer) if "outcome" in results else (1,), np.int64)
    for day, date in enumerate(block):
        outcomes = outcomes_from(book, date, spans)
        pnl = outcomes[0]
        if not np.count_nonzero(pnl == pnl):
            continue
        revaluation = revalue(scenarios, date, allocator=allocator)
        one_day = figures_of(scenarios, revaluation, -pnl)
        results["returns"][:, day], results["pit"][:, day] = pnl, one_day.pit
        for number, days in enumerate(horizon.all_days):
            figures = figures_at(scenarios, one_day, days)
            value_at_risk[:, number, :, day] = figures.value_at_risk
            shortfall[:, number, :, day] = figures.expected_shortfall
            results["quality"][:, day] |= figures.quality
        results["uncovered_share"][:, day] = revaluation.coverage.uncovered_share
        results["proxied_share"][:, day] = revaluation.coverage.proxied_share
        suspects[:, day] = one_day.suspect
        if "outcome" in results:
            results["outcome"][..., day] = outcomes[-len(horizon.all_days) :]
    for name, values in zip(
        _SUSPECT, dates_and_sizes(book, model.window, block, suspects), strict=True
    ):
        results[name][:, : len(block)] = values
    # A date on which nothing in a portfolio traded is none of its days.
    idle = np.isnan(results["returns"])
    for output in outputs:
        results[output.name][..., idle] = output.missing(())
    results["suspect_date"] = np.nan_to_num(results["suspect_date"], nan=-1).astype(np.int64)
    return results
