"""Apply the repairs that a user asks for: splits, dividends and masked days."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._checks.findings import MASK_ACTIONS
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._files.events import Repair, TableLike, read_events, read_mask
from panelvar._files.options import Dialect
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.outputs import Output
from panelvar._types import Floats, Ints, PanelLike

_REPAIRED = Output("repaired", "values after repairs")


def adjust_prices(
    prices: PanelLike, events: TableLike | None = None, *, mask: TableLike | None = None
) -> xr.DataArray:
    """Adjust prices for splits and dividends, and take out the days that you distrust.

    The latest prices stay as they are. Earlier ones are scaled so that the return on an event's
    day is ln(ratio × (price + dividend) / price before). An event on a day with no price counts
    on the next day that has one.

    Args:
        prices: Prices as quoted, over (asset, time), or a pandas table with the dates down.
        events: A file or a DataFrame with `asset`, the ex-`date`, and `split_ratio` (new shares
            for one old: 2, 0.1 or "3:2"), `dividend` (money per share, after that day's split) or
            both.
        mask: A file or a DataFrame with `asset`, `date` and perhaps `end`, such as the rows of
            `check_prices` that you agree with. Those days become NaN; with no asset, for every
            asset. A row with a `split_ratio` is applied as a split instead, and for a
            `large_move` the day's return is taken out, since a blank would only put it off.

    Returns:
        The adjusted prices. Lazy if the prices are.

    Raises:
        InputError: A table lacks a column, or has a cell that cannot be used.

    Warns:
        DataWarning: A table names an asset that the prices lack, or a split was already adjusted.

    Examples:
        >>> import pandas as pd
        >>> prices = pd.DataFrame({"AAA": [100, 102, 52]}, pd.bdate_range("2024-01-01", periods=3))
        >>> events = pd.DataFrame({"asset": ["AAA"], "date": ["2024-01-03"], "split_ratio": [2]})
        >>> adjust_prices(prices, events).values
        array([[50., 51., 52.]])
    """
    if events is None and mask is None:
        raise InputError("adjust_prices needs a table of events, a mask, or both")
    panel = as_panel(prices, "prices")
    return repaired(panel, read_repairs(panel, events, mask))


def read_repairs(
    panel: xr.DataArray,
    events: TableLike | None,
    mask: TableLike | None,
    dialect: Dialect | None = None,
) -> list[Repair]:
    """What the two tables ask of the panel's assets."""
    assets = asset_names(panel).to_numpy().ravel().tolist()
    known = [] if events is None else read_events(events, assets, dialect)
    masked = [] if mask is None else read_mask(mask, assets, MASK_ACTIONS, dialect)
    # A split that is both a known event and a finding happened once.
    splits = {(event.asset, event.first) for event in known if event.action == "split"}
    return known + [
        r for r in masked if r.action not in ("split", "level") or (r.asset, r.first) not in splits
    ]


def repaired(
    panel: xr.DataArray,
    repairs: Sequence[Repair],
    *,
    are_prices: bool = True,
) -> xr.DataArray:
    """Apply repairs to a checked panel of prices, or a mask to one of log returns."""
    time = panel["time"].to_numpy()
    if time.dtype.kind != "M":
        raise InputError("events and masks go by date, and these time labels are whole numbers")
    by_asset = defaultdict(list)
    for repair in repairs:
        by_asset[repair.asset].append(repair)
    block = partial(_repair_block, day_numbers(time), dict(by_asset), are_prices)
    result = map_blocks(block, [panel, asset_names(panel)], [_REPAIRED])["repaired"]
    result.name, result.attrs = panel.name, dict(panel.attrs)
    return result


def _repair_block(
    days: Ints,
    repairs: dict[str, list[Repair]],
    are_prices: bool,
    block: Floats,
    names: NDArray[np.str_],
) -> Results:
    block = block.copy()
    names = np.broadcast_to(names, block.shape[:-1])
    twice: list[str] = []
    for index in np.ndindex(names.shape):
        row, name = block[index], str(names[index])
        own = repairs.get(name, []) + repairs.get("", [])
        for repair in own:
            span = slice(*days.searchsorted([repair.first, repair.last + 1]))
            if repair.action == "weekends":
                row[span][(days[span] + 3) % 7 >= 5] = np.nan
            elif repair.action == "split" and not are_prices:
                row[span][:1] += math.log(repair.amount)
            elif repair.action == "blank" or not are_prices:
                row[span] = np.nan
        if are_prices and own:
            twice += [f"{name} on {np.datetime64(day, 'D')}" for day in _rescale(row, days, own)]
    if twice:
        warnings.warn(
            f"the prices show no such split, and may be adjusted already: {some_of(twice)}",
            DataWarning,
            stacklevel=2,
        )
    return {"repaired": block}


def _rescale(row: Floats, days: Ints, repairs: list[Repair]) -> list[int]:
    """Scale the earlier prices in place, and give the days of splits that they did not show."""
    usable = np.flatnonzero((row > 0) & (row < np.inf))
    prices, priced_days = row[usable], days[usable]
    # On each day, what one share of the day before has become: shares, and cash.
    shares, cash = np.ones(len(prices)), np.zeros(len(prices))
    levelled, unseen = [], []
    for repair in sorted(repairs, key=lambda repair: (repair.first, repair.action != "split")):
        day = int(priced_days.searchsorted(repair.first))
        if not 0 < day < len(prices):
            continue
        if repair.action == "split":
            shares[day] *= repair.amount
            move, split = math.log(prices[day] / prices[day - 1]), math.log(repair.amount)
            if abs(split) > 0.3 and abs(move) < abs(split) / 4:
                unseen.append(repair.first)
        elif repair.action == "dividend":
            cash[day] += repair.amount * shares[day]
        elif repair.action == "level":
            levelled.append(day)
    growth = shares + cash / prices
    growth[levelled] = prices[np.array(levelled, int) - 1] / prices[levelled]
    row[usable[:-1]] /= np.cumprod(growth[:0:-1])[::-1]
    row[usable[levelled]] = np.nan
    return unseen
