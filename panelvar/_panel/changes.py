"""From levels to daily changes: log returns, or differences."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import DataWarning, InputError, merging_warnings, some_of, warn, warn_of
from panelvar._files.packed import is_in_memory, is_packed
from panelvar._files.size_limits import BATCH_CELLS
from panelvar._panel.arguments import whole_number
from panelvar._panel.bridge import Results, Series, asset_names, map_blocks, map_series
from panelvar._panel.chunks import chunk_slices, rows_of
from panelvar._panel.labels import Labelled, as_prices, day_numbers, show_date
from panelvar._panel.outputs import Output
from panelvar._series.kinds import (
    CHANGE_KIND,
    CHANGE_KIND_ATTRS,
    DROPPED_PRICE,
    ChangeKind,
    is_absolute,
    kind_names,
    kind_of,
)
from panelvar._series.yields import looks_like_a_yield
from panelvar._types import Bools, DataLike, Floats, Ints


class _UsualGap(int):
    """The default of `max_gap`, which can be told from the same number given on purpose."""


MAX_GAP: int = _UsualGap(14)
RETURNS = Output("returns", "log return of the day")
USE_ABSOLUTE = "take absolute changes: --absolute, or panelvar.changes(levels, absolute=...)"

_CHANGES = replace(RETURNS, long_name=f"change of the day, of the kind that {CHANGE_KIND} names")


def log_returns(prices: DataLike, *, max_gap: int = MAX_GAP) -> xr.DataArray:
    """Daily log returns, ln(price / last known price), without the first date.

    Args:
        prices: Prices over (asset, time), or a pandas table with the dates down. Of columns by
            field and asset, as yfinance gives them, `Adj Close` is taken, or else `Close`. Of the
            Dataset of `read_panel`, `price` is taken.
        max_gap: A return across more calendar days than this is missing, since weeks of
            movement would pass for a jump.

    Returns:
        The returns, missing where the day has no price. Lazy if the prices are.

        Where a price is not positive, the return is a NaN with one more bit set, from which a
        forecast gets the mark `price_dropped`. Selections, arithmetic, pandas, netCDF and archives
        keep that bit. Parquet, CSV, `dropna` and `.where(keep)` lose it, and the mark with it; the
        figures stay the same. The Dataset of `read_panel` never loses it, since it has the prices.

    Warns:
        DataWarning: A price is zero, negative or infinite, or a series looks like a yield. Such a
            price is named by asset and date, and treated as missing; the forecasts after one that
            is not positive are marked `price_dropped`. On a cluster the warning stays on the
            worker: `check_prices` lists the same as data.

    Raises:
        InputError: The coordinate `change_kind` asks for absolute changes, which `changes` takes.

    Examples:
        >>> import pandas as pd
        >>> prices = pd.Series([100, None, 110, 99], pd.bdate_range("2024-01-01", periods=4))
        >>> log_returns(prices).values.round(4)
        array([    nan,  0.0953, -0.1054])
    """
    panel = as_prices(prices, "prices")
    if (absolute := is_absolute(panel)).any():
        names = np.atleast_1d(asset_names(panel).to_numpy())[np.atleast_1d(absolute)]
        raise InputError(
            f"the {CHANGE_KIND} of {some_of(list(names))} is absolute, so it has no log returns; "
            "call panelvar.changes"
        )
    return changes_of(panel, gap_of(prices, max_gap))


def changes(
    levels: DataLike, *, absolute: bool | str | Iterable[object] = False, max_gap: int = MAX_GAP
) -> xr.DataArray:
    """Daily changes: differences for yields, spreads and prices that cross zero, else log returns.

    Every figure of an absolute series is then in the series' own unit. Its VaR measures a fall,
    and with `short=True` a rise. Differences are rounded to twelve digits of the level, so that
    equal ticks stay tied, and adding a constant to the series changes none of them.

    Args:
        levels: Levels over (asset, time), a pandas table with the dates down, or the Dataset of
            `read_panel`.
        absolute: `True` for all the series, or the names of some. A series whose coordinate
            `change_kind` is `"absolute"` is so in any case.
        max_gap: A change across more calendar days than this is missing.

    Returns:
        The changes, without the first date, with the coordinate `change_kind` (`"log"` or
        `"absolute"`) over the assets. Keep it: every function reads the kind from it. Lazy if the
        levels are.

    Warns:
        DataWarning: As `log_returns` does.

    Raises:
        InputError: A name in `absolute` is not among the assets.

    Examples:
        >>> import pandas as pd
        >>> levels = pd.DataFrame({"10 Yr": [4.37, 4.34, 4.39], "IBM": [100, 110, 99]})
        >>> changes(levels, absolute=["10 Yr"]).values.round(4)
        array([[-0.03  ,  0.05  ],
               [ 0.0953, -0.1054]])
    """
    panel = as_prices(levels, "levels")
    chosen = is_absolute(panel) | chosen_assets(panel, absolute, "absolute")
    return changes_of(with_kinds(panel, chosen.to_numpy()), gap_of(levels, max_gap))


def gap_of(data: object, max_gap: int = MAX_GAP) -> int:
    """The argument `max_gap` if it was given, or else the one that `data` were read with."""
    if isinstance(max_gap, _UsualGap) and isinstance(data, xr.Dataset):
        max_gap = data.attrs.get("max_gap", max_gap)
    return whole_number("max_gap", max_gap, least=1)


def changes_of(panel: xr.DataArray, max_gap: int) -> xr.DataArray:
    """Each asset's changes, of the kind that the panel states, without the first date."""
    return without_first_date(changes_on_all_dates(panel, max_gap))


def without_first_date(moves: xr.DataArray) -> xr.DataArray:
    """Drop the date of the first price, which has no return."""
    if moves.sizes["time"] < 2:
        raise InputError("a return needs prices on two dates, and there is only one")
    return moves.isel(time=slice(1, None))


def changes_on_all_dates(
    panel: xr.DataArray, max_gap: int, category: type[DataWarning] = DataWarning
) -> xr.DataArray:
    """Each asset's changes, on the panel's labels. Doubtful levels get a warning of `category`."""
    absolute = is_absolute(panel)
    if is_in_memory(panel):
        _refuse_returns(panel, np.broadcast_to(absolute, panel.shape[:-1]).ravel())
    if len(steps := np.diff(day_numbers(panel["time"].to_numpy()))) > 2 and steps.min() > max_gap:
        warn(
            f"these prices are not daily: their dates are all over max_gap={max_gap} days apart, "
            "so every return is missing. Pass daily prices",
            category,
        )
    time, labels = panel["time"].to_numpy(), (asset_names(panel), absolute)
    if is_packed(panel):  # its changes take no room if they are made anew, and silently, each time
        chunks = zip(rows_of(panel), chunk_slices(panel.chunksizes["asset"]), strict=True)
        with merging_warnings():
            for rows, own in chunks:
                _warn_of_levels(time, category, rows, *(x.to_numpy()[own] for x in labels))
    block = partial(_changes_of_block, time, max_gap, None if is_packed(panel) else category)
    return map_blocks(block, [panel, *labels], [returns_output(panel)])["returns"]


def with_kinds(panel: Labelled, absolute: Bools) -> Labelled:
    """Attach the coordinate `change_kind`, given which assets are absolute."""
    dims = ("asset",) if "asset" in panel.dims else ()
    return panel.assign_coords({CHANGE_KIND: (dims, kind_names(absolute), CHANGE_KIND_ATTRS)})


def chosen_assets(
    panel: xr.DataArray | xr.Dataset, choice: bool | str | Iterable[object], what: str
) -> xr.DataArray:
    """For each asset, whether the argument `what` chooses it: as one of all, or by name."""
    names = asset_names(panel)
    if isinstance(choice, bool | np.bool_):
        return xr.full_like(names, bool(choice), bool)
    listed = [choice] if isinstance(choice, str) or not isinstance(choice, Iterable) else choice
    wanted, known = [str(name) for name in listed], np.atleast_1d(names.to_numpy()).tolist()
    if unknown := [name for name in wanted if name not in known]:
        raise InputError(f"{what} names {some_of(unknown)}, but the assets are {some_of(known)}")
    return names.isin(wanted)


def returns_output(panel: xr.DataArray | xr.Dataset) -> Output:
    """The declaration of `returns`, worded for the kinds of change that the panel has."""
    return _CHANGES if is_absolute(panel).any() else RETURNS


def usable_returns(panel: xr.DataArray, since: int = 0) -> xr.DataArray:
    """The returns as every calculation sees them: without infinite ones, and without prices."""
    outputs = [returns_output(panel)]
    return map_series(_unchanged, panel, outputs, since=since)["returns"]


def _refuse_returns(panel: xr.DataArray, absolute: Bools) -> None:
    """Refuse prices of which over a quarter are negative values of series like returns."""
    if not any((rows < 0).any() for rows in rows_of(panel)):
        return
    known = suspect = 0
    for row in itertools.compress(itertools.chain.from_iterable(rows_of(panel)), ~absolute):
        known += int((~np.isnan(row)).sum())
        if (negative := int((row < 0).sum())) and looks_like_returns(row):
            suspect += negative
    if suspect > max(known // 4, 10):
        raise InputError(
            "these look like returns, not prices: over a quarter are negative, and their size "
            f"changes wholly from day to day. If they are levels that cross zero, {USE_ABSOLUTE}"
        )


def _unchanged(series: Series) -> Results:
    return {"returns": series.values}


def moves_between(days: Ints, max_gap: int, levels: Floats, absolute: Bools) -> Floats:
    """Each row's change since its last usable level. `levels` have time last."""
    rows = levels.reshape(-1, len(days))
    moves = np.full(rows.shape, np.nan)
    absolute = np.broadcast_to(absolute, levels.shape[:-1]).ravel()
    for kind, batch in batches_by_kind(absolute, len(days)):
        usable = kind.is_level(rows[batch])
        moves[batch][usable] = _moves_of_usable(kind, rows[batch], usable, days, max_gap)
        moves[batch][~usable & np.isfinite(rows[batch])] = DROPPED_PRICE
    return moves.reshape(levels.shape)


def batches_by_kind(absolute: Bools, dates: int) -> Iterator[tuple[ChangeKind, slice]]:
    """Divide a panel's rows into runs of one kind, each small enough for the processor's cache."""
    starts = np.arange(0, len(absolute), max(1, BATCH_CELLS // dates))
    edges = np.union1d(starts, np.flatnonzero(np.diff(absolute)) + 1).tolist()
    for start, stop in itertools.pairwise([*edges, len(absolute)]):
        yield kind_of(bool(absolute[start])), slice(start, stop)


def _moves_of_usable(
    kind: ChangeKind, rows: Floats, usable: Bools, days: Ints, max_gap: int
) -> Floats:
    """The changes that end on the usable levels, with all the rows end to end."""
    levels, own_days = rows[usable], np.broadcast_to(days, rows.shape)[usable]
    moves = np.empty(len(levels) + 1)
    with np.errstate(over="ignore", divide="ignore"):
        moves[1:-1] = kind.take(levels[:-1], levels[1:])
    moves[1:-1][np.diff(own_days) > max_gap] = np.nan
    moves[np.append(0, np.count_nonzero(usable, axis=1).cumsum())] = np.nan  # each row's first
    return moves[:-1]


def _changes_of_block(
    time: NDArray[Any],
    max_gap: int,
    category: type[DataWarning] | None,
    levels: Floats,
    names: NDArray[np.str_],
    absolute: Bools,
) -> Results:
    if category:
        _warn_of_levels(time, category, levels, names, absolute)
    return {"returns": moves_between(day_numbers(time), max_gap, levels, absolute)}


def _warn_of_levels(
    time: NDArray[Any],
    category: type[DataWarning],
    levels: Floats,
    names: NDArray[np.str_],
    absolute: Bools,
) -> None:
    """Name the levels that are unusable, and the series that look like yields."""
    names = np.broadcast_to(names, levels.shape[:-1])
    absolute = np.broadcast_to(absolute, names.shape)
    is_bad = np.isinf(levels) | ((levels <= 0) & ~absolute[..., np.newaxis])
    cells = map(tuple, np.argwhere(is_bad)) if is_bad.any() else ()
    warn_of(
        [f"{names[cell[:-1]]} on {show_date(time[cell[-1]])} ({levels[cell]:g})" for cell in cells],
        "prices that are not positive and finite are treated as missing: {}. For a series that "
        f"really reaches zero, {USE_ABSOLUTE}. If a minus sign only flags a quote, as in CRSP, "
        "pass abs(prices)",
        category,
    )
    series = zip(names.ravel().tolist(), levels.reshape(-1, len(time)), strict=True)
    prices = itertools.compress(series, ~absolute.ravel())
    warn_of(
        [name for name, row in prices if looks_like_a_yield(name, row[np.isfinite(row)])],
        "these look like yields or spreads, and were taken for prices: {}. "
        f"If they are, {USE_ABSOLUTE}",
        category,
    )


def looks_like_returns(prices: Floats) -> bool:
    """Whether a series given as prices changes its size by over a quarter on a typical day.

    A level's size changes little in a day, whatever its sign. A return's changes by half.
    """
    sizes = np.abs(prices[np.isfinite(prices) & (prices != 0)])
    return len(sizes) > 1 and bool(np.median(np.abs(np.diff(sizes))) > np.median(sizes) / 4)
