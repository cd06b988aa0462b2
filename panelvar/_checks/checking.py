"""List what looks wrong in a panel, before a model takes it for a jump."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._checks.detectors import (
    Moves,
    find_empty_rows,
    find_moves,
    find_spacing,
    find_stale_prices,
    is_daily,
    runs,
)
from panelvar._checks.findings import Finding, as_table
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.kinds import LOG, ChangeKind, is_absolute, kind_of
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.lookalikes import looks_like_a_yield
from panelvar._panel.outputs import Output
from panelvar._types import Bools, Floats, Ints, PanelLike

_FINDINGS = Output("checked", "what was found in the asset", (), object)


class _SeriesFindings(NamedTuple):
    findings: list[Finding]
    span: tuple[int, int] | None


def check_prices(prices: PanelLike) -> pd.DataFrame:
    """List what looks wrong in prices, worst first. Nothing is changed.

    Args:
        prices: Prices over (asset, time), or a pandas table with the dates down. NaN is a day
            with no price. Lazy prices are computed, a chunk at a time. A series whose coordinate
            `change_kind` is `"absolute"` is judged by its differences, and may cross zero.

    Returns:
        A row for each finding, with its `asset` (empty for the whole panel), first `date`, last
        date `end`, `kind`, `severity` (0 to 5), `split_ratio` and `detail`. The kinds are `split`,
        `spike`, `large_move`, `not_positive`, `stale`, `peg`, `filled_weekends`, `gap`, `no_data`,
        `empty_row`, `not_daily` and `like_a_yield`. For prices from `read_prices`,
        `attrs["source"]` says what was read. The rows that you agree with can be passed to
        `adjust_prices` as `mask`.

    Examples:
        >>> dates = pd.bdate_range("2024-01-01", periods=5)
        >>> prices = pd.DataFrame({"AAA": [490, 492, 48754.21, 504, 501]}, dates)
        >>> check_prices(prices)[["asset", "date", "kind", "detail"]]
          asset       date   kind                                 detail
        0   AAA 2024-01-03  spike  492 → 48754.21 → 504 reverses at once
    """
    return _check(as_panel(prices, "prices"), are_prices=True)


def check_returns(returns: PanelLike) -> pd.DataFrame:
    """`check_prices` for log returns. A spike's `end` is then the day on which it reverses."""
    return _check(as_panel(returns, "returns"), are_prices=False)


def _check(panel: xr.DataArray, *, are_prices: bool) -> pd.DataFrame:
    time = panel["time"].to_numpy()
    days = day_numbers(time)
    is_alone = panel.size == len(time)
    block = partial(_check_block, days, are_prices, is_alone)
    plain = panel.reset_coords(drop=True)
    result = map_blocks(block, [plain, asset_names(panel), is_absolute(panel)], [_FINDINGS])
    result["present"] = plain.notnull().sum([dim for dim in panel.dims if dim != "time"])
    result = result.compute()
    results: list[_SeriesFindings] = list(result["checked"].to_numpy().ravel())
    names = _names(panel, result["checked"])
    found = [(name, one) for name, v in zip(names, results, strict=True) for one in v.findings]
    if not is_alone:
        spans = [checked.span for checked in results if checked.span]
        shared = find_spacing(days, np.arange(len(days)))
        shared += find_empty_rows(days, result["present"].to_numpy(), spans)
        found += [("", finding) for finding in shared]
    table = as_table(found, time)
    table.attrs = {"source": panel.attrs["source"]} if "source" in panel.attrs else {}
    return table


def _names(panel: xr.DataArray, like: xr.DataArray) -> list[str]:
    """A name for each series. One along a further dimension is such as "AAA, path 3"."""
    names = asset_names(panel).broadcast_like(like).transpose(*like.dims).to_numpy()
    return [
        ", ".join(
            [str(names[index])]
            + [
                f"{d} {like[d].item(n)}"
                for d, n in zip(like.dims, index, strict=True)
                if d != "asset"
            ]
        )
        for index in np.ndindex(like.shape)
    ]


def _check_block(
    days: Ints,
    are_prices: bool,
    is_alone: bool,
    block: Floats,
    names: NDArray[np.str_],
    absolute: Bools,
) -> Results:
    results = np.empty(block.shape[:-1], object)
    names, absolute = (
        np.broadcast_to(names, results.shape),
        np.broadcast_to(absolute, results.shape),
    )
    has_own_dates = is_alone or is_daily(days)
    for index in np.ndindex(results.shape):
        row, kind = block[index], kind_of(bool(absolute[index]))
        bad = ~kind.is_level(row) & ~np.isnan(row) if are_prices else np.isinf(row)
        positions = np.flatnonzero(~bad & ~np.isnan(row))
        found = _unusable(row, bad) if bad.any() else []
        if not len(positions):
            none = Finding("no_data", 0, len(row) - 1, 0, "has no usable value on any date")
            results[index] = _SeriesFindings([*found, none], None)
            continue
        if (
            are_prices
            and kind is LOG
            and looks_like_a_yield(str(names[index]), row[np.isfinite(row)])
        ):
            detail = "looks like a yield or a spread, not a price; if so, use --absolute"
            found.append(Finding("like_a_yield", positions[0], positions[-1], 1, detail))
        moves = _moves(row[positions], positions, days, are_prices, kind)
        with np.errstate(over="ignore"):
            found += find_moves(moves) + find_stale_prices(moves, days)
        if has_own_dates:
            found += find_spacing(days, positions, between_rows=is_alone)
        results[index] = _SeriesFindings(found, (positions[0], positions[-1]))
    return {"checked": results}


def _moves(
    values: Floats, positions: Ints, days: Ints, are_prices: bool, kind: ChangeKind
) -> Moves:
    make = Moves if kind is LOG else Moves.of_differences
    if not are_prices:
        return make(values, positions, None)
    returns = np.diff(np.log(values)) if kind is LOG else kind.take(values[:-1], values[1:])
    if is_daily(days[positions]):
        # No return is taken across a long gap, so it needs only to be neither large nor zero.
        returns[(np.diff(days[positions]) > MAX_GAP) & (returns != 0)] = np.finfo(float).tiny
    return make(returns, positions[1:], values)


def _unusable(row: Floats, bad: Bools) -> list[Finding]:
    found = []
    for first, last in runs(bad):
        more = f" and {last - first:,} more like it" if last > first else ""
        detail = f"the value {row[first]:g}{more} cannot be used, and counts as missing"
        if (np.isfinite(row[first : last + 1]) & (row[first : last + 1] < 0)).any():
            detail += "; if the series really crosses zero, use --absolute"
        found.append(Finding("not_positive", first, last, (last + 1 - first) / 10, detail))
    return found
