"""Apply the repairs that a user asks for: splits, dividends, renames and masked days."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import overload

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._checks.findings import MASK_ACTIONS
from panelvar._checks.renaming import renamed, renames_until, under_new_names
from panelvar._errors import InputError, some_of, warn
from panelvar._files.options import Dialect
from panelvar._files.tables.events import (
    Repair,
    TableLike,
    read_events,
    read_mask,
    with_other_names,
)
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.labels import as_panel, day_numbers
from panelvar._panel.outputs import Output
from panelvar._series.kinds import ABSOLUTE, LOG, is_absolute
from panelvar._types import Bools, Floats, Ints, PanelLike

_UNSEEN = "the prices show no such split, and may be adjusted already"
_INVERTED = (
    "these splits are written the other way round than the prices move, and were inverted; a "
    "ratio is new shares for old, so a 2-for-1 split is 2 or 2:1"
)
_ABOVE_PRICE = "these dividends are not below the price, and are left out; check their unit"
_NO_FALL = "these dividends are over a quarter of the price, which did not fall; check their unit"


@overload
def adjust_prices(
    prices: xr.Dataset, events: TableLike | None = None, *, mask: TableLike | None = None
) -> xr.Dataset: ...
@overload
def adjust_prices(
    prices: PanelLike, events: TableLike | None = None, *, mask: TableLike | None = None
) -> xr.DataArray: ...
def adjust_prices(
    prices: PanelLike | xr.Dataset,
    events: TableLike | None = None,
    *,
    mask: TableLike | None = None,
) -> xr.DataArray | xr.Dataset:
    """Adjust prices for splits and dividends, and take out the days that you distrust.

    The latest prices stay as they are. Earlier ones are scaled so that the return on an event's
    day is ln(ratio × (price + dividend) / price before). An event on a day with no price counts
    on the next day that has one.

    Args:
        prices: Prices as quoted, over (asset, time), or a pandas table with the dates down. Or
            the bars of `read_bars`: open, high and low are then scaled as the price is, volume
            inversely and for splits only, and a masked day is taken out of them all.
        events: A file or a DataFrame with `asset`, the ex-`date`, and `split_ratio` (new shares
            for one old: 2, 0.1 or "3:2"), `dividend` (money per share, after that day's split) or
            both. A row with a `new_name` renames the asset from that date on, and its earlier
            prices follow the new name.
        mask: A file or a DataFrame with `asset`, `date` and perhaps `end`, such as the rows of
            `check_prices` that you agree with. Those days become NaN; with no asset, for every
            asset. A row with a `split_ratio` is applied as a split instead, and for a
            `large_move` the day's return is taken out, since a blank would only put it off.

    Returns:
        The adjusted prices or bars. Lazy if the prices are.

    Raises:
        InputError: A table lacks a column, or has a cell that cannot be used, or gives a split
            or a dividend to a series of absolute changes.

    Warns:
        DataWarning: A table names an asset that the prices lack, or a split was already adjusted.
            A split that the prices show the other way round is inverted, and a dividend that is
            not below the price of the day before is left out.

    Examples:
        >>> import pandas as pd
        >>> prices = pd.DataFrame({"AAA": [100, 102, 52]}, pd.bdate_range("2024-01-01", periods=3))
        >>> events = pd.DataFrame({"asset": ["AAA"], "date": ["2024-01-03"], "split_ratio": [2]})
        >>> adjust_prices(prices, events).values
        array([[50., 51., 52.]])
    """
    if events is None and mask is None:
        raise InputError("adjust_prices needs a table of events, a mask, or both")
    if isinstance(prices, xr.Dataset):
        if "price" not in prices.data_vars:
            raise InputError(f"bars need the variable 'price'; these have {some_of(list(prices))}")
        panel = as_panel(prices["price"], "price")
        return repaired_bars(prices, read_repairs(panel, events, mask))
    panel = as_panel(prices, "prices")
    return repaired(panel, read_repairs(panel, events, mask))


def read_repairs(
    panel: xr.DataArray | xr.Dataset,
    events: TableLike | None,
    mask: TableLike | None,
    dialect: Dialect | None = None,
    others: Sequence[str] = (),
    are_prices: bool = True,
) -> list[Repair]:
    """Return the repairs that the events and the mask ask for.

    Only those of the panel's assets are kept, and of `others`, such as an archive's.
    """
    assets = asset_names(panel).to_numpy().ravel().tolist()
    known = [] if events is None else read_events(events, assets, dialect, others)
    if not are_prices and any(event.action != "rename" for event in known):
        raise InputError(
            "--events adjusts prices, and cannot be used with --returns, but to rename"
        )
    others = with_other_names([*assets, *others], known)
    masked = [] if mask is None else read_mask(mask, assets, MASK_ACTIONS, dialect, others)
    # A split that is both a known event and a finding happened once.
    splits = {(event.asset, event.first) for event in known if event.action == "split"}
    return known + [
        r for r in masked if r.action not in ("split", "level") or (r.asset, r.first) not in splits
    ]


def repaired(
    panel: xr.DataArray, repairs: Sequence[Repair], *, are_prices: bool = True
) -> xr.DataArray:
    """Apply repairs to a checked panel of prices, or a mask to one of changes."""
    return _renamed_and_repaired({"price": panel}, repairs, are_prices)["price"]


def repaired_bars(bars: xr.Dataset, repairs: Sequence[Repair]) -> xr.Dataset:
    """Apply repairs to each field of the bars. Any other variable stays as it is."""
    fields = {name: as_panel(bars[name], name) for name in ("price", *BAR_FIELDS) if name in bars}
    for name, field in fields.items():
        if field.dims != fields["price"].dims:
            raise InputError(f"{name} is over {field.dims}, and price over {fields['price'].dims}")
    others = {name: bars[name] for name in bars.data_vars if name not in fields}
    return xr.Dataset(_renamed_and_repaired(fields, repairs, True), attrs=bars.attrs).assign(others)


def _renamed_and_repaired(
    fields: dict[str, xr.DataArray], repairs: Sequence[Repair], are_prices: bool
) -> dict[str, xr.DataArray]:
    check_dated(fields["price"])
    renames = renames_until(repairs, day_numbers(fields["price"]["time"].to_numpy())[-1])
    fields = renamed(fields, renames)
    names = asset_names(fields["price"]).to_numpy().ravel().tolist()
    return repaired_fields(fields, under_new_names(repairs, renames, names), are_prices)


def check_dated(panel: xr.DataArray) -> None:
    """Refuse a panel whose time labels are no dates."""
    if panel["time"].dtype.kind != "M":
        raise InputError("events and masks go by date, and these time labels are whole numbers")


def repaired_fields(
    fields: dict[str, xr.DataArray], repairs: Sequence[Repair], are_prices: bool
) -> dict[str, xr.DataArray]:
    """Repair `price` and the other fields of its bars, whose assets are renamed already."""
    price = fields["price"]
    time = price["time"].to_numpy()
    absolute = set(asset_names(price).to_numpy()[is_absolute(price).to_numpy()].tolist())
    scaled = {r.asset for r in repairs if r.action in ("split", "dividend")}
    if refused := sorted(scaled & absolute):
        raise InputError(
            f"splits and dividends scale a price, and cannot apply to {some_of(refused)}, whose "
            "changes are absolute; take those rows out of the table"
        )
    by_asset = defaultdict(list)
    for repair in repairs:
        by_asset[repair.asset].append(repair)
    block = partial(_repair_block, day_numbers(time), dict(by_asset), are_prices, list(fields))
    inputs = [asset_names(price), is_absolute(price), *fields.values()]
    result = map_blocks(block, inputs, [Output(name, name) for name in fields])
    repaired = {name: result[name] for name in fields}
    for name, field in fields.items():
        repaired[name].name, repaired[name].attrs = field.name, dict(field.attrs)
    return repaired


def _repair_block(
    days: Ints,
    repairs: dict[str, list[Repair]],
    are_prices: bool,
    fields: list[str],
    names: NDArray[np.str_],
    absolute: Bools,
    *blocks: Floats,
) -> Results:
    """Repair one block of assets, and warn of the events that their prices speak against."""
    results = {field: block.copy() for field, block in zip(fields, blocks, strict=True)}
    names = np.broadcast_to(names, blocks[0].shape[:-1])
    absolute = np.broadcast_to(absolute, names.shape)
    doubts = defaultdict(list)
    for index in np.ndindex(names.shape):
        rows, name = {field: block[index] for field, block in results.items()}, str(names[index])
        own = repairs.get(name, []) + repairs.get("", [])
        for row in rows.values():
            _blank(row, days, own, are_prices)
        if are_prices and own and absolute[index]:
            _shift(rows, days, own)
        elif are_prices and own:
            for doubt, day in _rescale(rows, days, own):
                doubts[doubt].append(f"{name} on {np.datetime64(day, 'D')}")
    for doubt, events in doubts.items():
        warn(f"{doubt}: {some_of(events)}")
    return results


def _blank(row: Floats, days: Ints, repairs: list[Repair], are_prices: bool) -> None:
    """Set one series' masked days to NaN, in place.

    A series of returns has no earlier levels to scale, so a split or a false move is mended here
    too.
    """
    for repair in repairs:
        span = slice(*days.searchsorted([repair.first, repair.last + 1]))
        if repair.action == "weekends":
            row[span][(days[span] + 3) % 7 >= 5] = np.nan
        elif repair.action == "split" and not are_prices:
            move, split = row[span][:1], math.log(repair.amount)
            move += np.where(repair.is_recalled & (abs(move + split) > abs(move)), 0, split)
        elif repair.action == "blank" or (repair.action == "level" and not are_prices):
            row[span] = np.nan


def _shift(rows: dict[str, Floats], days: Ints, repairs: list[Repair]) -> None:
    """Take a day's change out of an absolute series in place, by moving its earlier levels."""
    usable = np.flatnonzero(np.isfinite(rows["price"]))
    firsts = [repair.first for repair in repairs if repair.action == "level"]
    steps = np.unique(days[usable].searchsorted(firsts))
    steps = steps[(steps > 0) & (steps < len(usable))]
    changes = ABSOLUTE.take(rows["price"][usable[steps - 1]], rows["price"][usable[steps]])
    for field, row in rows.items():
        for day, change in zip(usable[steps], changes, strict=True):
            row[:day] += 0 if field == "volume" else change
            row[day] = np.nan


def _rescale(rows: dict[str, Floats], days: Ints, repairs: list[Repair]) -> list[tuple[str, int]]:
    """Scale one asset's earlier days for its splits and dividends, in place.

    Returns a warning's text and the day for each event that the prices speak against.
    """
    usable = np.flatnonzero(LOG.is_level(rows["price"]))
    prices, priced_days = rows["price"][usable], days[usable]
    # On each day, what one share of the day before has become: shares, and cash.
    shares, cash = np.ones(len(prices)), np.zeros(len(prices))
    # For each date, the priced day whose scale it shares: the last, or after an event the next.
    scale_of = priced_days.searchsorted(days, "right") - 1
    levelled, doubts = [], []
    for repair in sorted(repairs, key=lambda repair: (repair.first, repair.action != "split")):
        day = int(priced_days.searchsorted(repair.first))
        if not 0 < day < len(prices):
            continue
        if repair.action in ("split", "dividend"):
            scale_of[days.searchsorted(repair.first) : usable[day]] = day
        if repair.action == "split":
            move, split = math.log(prices[day] / prices[day - 1]), math.log(repair.amount)
            if abs(split) > 0.2 and abs(move - split) < abs(split) / 3:
                doubts.append((_INVERTED, repair.first))
                shares[day] /= repair.amount
                continue
            if abs(split) > 0.3 and move / split > -0.25:
                if repair.is_recalled:  # these prices are adjusted already
                    continue
                doubts.append((_UNSEEN, repair.first))
            shares[day] *= repair.amount
        elif repair.action == "dividend":
            paid, fall = repair.amount * shares[day], prices[day - 1] - prices[day] * shares[day]
            if paid >= prices[day - 1]:
                doubts.append((_ABOVE_PRICE, repair.first))
                continue
            if paid > prices[day - 1] / 4 and fall < paid / 4:
                doubts.append((_NO_FALL, repair.first))
            cash[day] += paid
        elif repair.action == "level":
            levelled.append(day)
    growth = shares + cash / prices
    growth[levelled] = prices[np.array(levelled, int) - 1] / prices[levelled]
    later_growth, later_shares = (
        np.append(np.cumprod(steps[:0:-1])[::-1], 1.0)[np.maximum(scale_of, 0)]
        for steps in (growth, shares)
    )
    for field, row in rows.items():
        if field == "volume":
            row *= later_shares
        elif field == "price":
            row[usable] /= later_growth[usable]
        else:
            row /= later_growth
        row[usable[levelled]] = np.nan
    return doubts
