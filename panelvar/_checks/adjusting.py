"""Apply the repairs that a user asks for: splits, dividends, renames and masked days."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, overload

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._checks.findings import MASK_ACTIONS
from panelvar._checks.renaming import not_yet_applied, renamed, renames_until, under_new_names
from panelvar._errors import FindingWarning, InputError, some_of, warn
from panelvar._files.options import Dialect, as_fallbacks
from panelvar._files.tables.events import (
    Repair,
    TableLike,
    read_events,
    read_mask,
    with_other_names,
)
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.changes import changes_on_all_dates, gap_of
from panelvar._panel.dataset import as_returns, attrs_of_dates, has_prices, with_strays
from panelvar._panel.labels import as_panel, as_prices, day_numbers
from panelvar._panel.outputs import Output
from panelvar._panel.provenance import (
    Provenance,
    merged_repairs,
    names_of,
    provenance_of,
    repairs_of,
)
from panelvar._series.kinds import ABSOLUTE, LOG, is_absolute
from panelvar._types import Bools, Floats, Ints, PanelLike

Fields: TypeAlias = dict[str, xr.DataArray]
"""`price`, and the other fields of its bars on the same labels."""

_MASKS = ("blank", "weekends")
_ROUNDING = 1e-12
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
            inversely and for splits only, and a masked day is taken out of them all. Or
            the Dataset of `read_panel`, whose repairs these join; none is applied twice.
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
    if not isinstance(prices, xr.Dataset):
        panel = as_panel(prices, "prices")
        return _adjusted({"price": panel}, _read_repairs(panel, events, mask))["price"]
    if "read" in prices.attrs:
        return _adjusted_further(prices, events, mask)
    fields = fields_of(prices)
    others = {name: prices[name] for name in prices.data_vars if name not in fields}
    fields = _adjusted(fields, _read_repairs(fields["price"], events, mask))
    return xr.Dataset(fields, attrs=prices.attrs).assign(others)


def _read_repairs(
    panel: xr.DataArray | xr.Dataset,
    events: TableLike | None,
    mask: TableLike | None,
    dialect: Dialect | None = None,
    others: Sequence[str] = (),
    are_prices: bool = True,
) -> list[Repair]:
    """Return all the repairs that the events and the mask ask for.

    A warning names those that are neither of the panel's assets nor of `others`, such as an
    archive's. `dialect` is that of the prices, and settles only what a table leaves open.
    """
    assets, dialect = names_of(panel), as_fallbacks(dialect or {})
    known = [] if events is None else read_events(events, assets, dialect, others)
    others = with_other_names([*assets, *others], known)
    if not are_prices and any(event.action != "rename" for event in repairs_of(others, known)):
        raise InputError(
            "--events adjusts prices, and cannot be used with --returns, but to rename"
        )
    masked = [] if mask is None else read_mask(mask, assets, MASK_ACTIONS, dialect, others)
    # A split that is both a known event and a finding happened once.
    splits = {(event.asset, event.first) for event in known if event.action == "split"}
    return known + [
        r for r in masked if r.action not in ("split", "level") or (r.asset, r.first) not in splits
    ]


def with_further_repairs(
    provenance: Provenance,
    panel: xr.DataArray | xr.Dataset,
    events: TableLike | None,
    mask: TableLike | None = None,
    others: Sequence[str] = (),
    are_prices: bool = True,
) -> Provenance:
    """Join the repairs of these tables to a panel's own. Of two accounts of one, theirs counts."""
    if events is None and mask is None:
        return provenance
    others = with_other_names([*names_of(panel), *others], provenance.repairs)
    further = _read_repairs(panel, events, mask, provenance.dialect, others, are_prices)
    return replace(provenance, repairs=merged_repairs(provenance.repairs, further))


def fields_of(bars: xr.Dataset) -> Fields:
    """Check `price` and the other fields of some bars."""
    fields = {"price": as_prices(bars, "prices")}
    for name in filter(bars.data_vars.__contains__, BAR_FIELDS):
        fields[name] = field = as_panel(bars[name], name)
        if field.dims != fields["price"].dims:
            raise InputError(f"{name} is over {field.dims}, and price over {fields['price'].dims}")
    return fields


def _adjusted(fields: Fields, repairs: Sequence[Repair]) -> Fields:
    check_dated(fields["price"])
    repairs = repairs_of(names_of(fields["price"]), repairs)
    renames = renames_until(repairs, day_numbers(fields["price"]["time"].to_numpy())[-1])
    fields = renamed(fields, renames)
    due = under_new_names(repairs, renames, names_of(fields["price"]))
    return repaired_fields(fields, due, True)


def repaired_dataset(
    fields: Fields, are_prices: bool, provenance: Provenance, dates: int, max_gap: int
) -> xr.Dataset:
    """Make the Dataset of `read_panel` from values as quoted, and the repairs of the `provenance`.

    `fields` has the prices or returns as `price`. Only its first so many `dates` are in step.
    """
    repairs = repairs_of(names_of(fields["price"]), provenance.repairs)
    last_day = day_numbers(fields["price"]["time"].to_numpy())[dates - 1]
    renames = renames_until(repairs, last_day, provenance.renames)
    fields = renamed(fields, not_yet_applied(renames, provenance.renames))
    due = under_new_names(repairs, renames, names_of(fields["price"]))

    strays = {name: field.isel(time=slice(dates, None)) for name, field in fields.items()}
    fields = {name: field.isel(time=slice(dates)) for name, field in fields.items()}
    if strays["price"].size:
        strays = without_masked_days(strays, due)
    adjusted = repaired_fields(fields, due, are_prices) if due else fields
    if are_prices:
        only_masks = all(repair.action in _MASKS for repair in due)
        quoted = adjusted if only_masks else without_masked_days({"price": fields["price"]}, due)
        returns = changes_on_all_dates(adjusted["price"], max_gap, FindingWarning)
        panels = {"returns": returns, **adjusted, "quoted": quoted["price"]}
    else:
        panels, strays = {"returns": adjusted["price"]}, {"returns": strays["price"]}

    labels = adjusted["price"]
    # A column of the metadata may have the name of a variable.
    labels = labels.rename({name: f"asset_{name}" for name in panels if name in labels.coords})
    data = xr.Dataset({name: panel.variable for name, panel in panels.items()}, labels.coords)
    attrs = replace(provenance, renames=tuple(renames)).to_attrs(labels)
    return data.assign_attrs(attrs, max_gap=max_gap, **attrs_of_dates(data, strays))


def _adjusted_further(
    data: xr.Dataset, events: TableLike | None, mask: TableLike | None
) -> xr.Dataset:
    """Repair the Dataset of `read_panel` anew, with its own repairs and those of these tables."""
    provenance, are_prices = provenance_of(data), has_prices(data)
    fields = unrepaired(data, provenance)
    provenance = with_further_repairs(provenance, data, events, mask, are_prices=are_prices)
    dates = int((fields["price"]["time"] <= data["time"].max()).sum())
    again = repaired_dataset(fields, are_prices, provenance, dates, gap_of(data))
    return again.assign({name: data[name] for name in data.data_vars if name not in again})


def unrepaired(data: xr.Dataset, provenance: Provenance) -> Fields:
    """The values of a Dataset as they were quoted, with its stray dates, for repairing them anew.

    Its prices, or else its returns, come as `price`. New names and masked days stay as they are.
    """
    due = under_new_names(provenance.repairs, provenance.renames, names_of(data))
    scalings = [repair for repair in due if repair.action not in _MASKS]
    if not has_prices(data):
        fields = {"price": as_returns(with_strays(data))}
        splits = [r._replace(amount=1 / r.amount) for r in scalings if r.action == "split"]
        last_day = day_numbers(data["time"].to_numpy()).max()
        splits = [split for split in splits if split.first <= last_day]
        return repaired_fields(fields, splits, False) if splits else fields
    fields = fields_of(data)
    if "quoted" not in data.data_vars and repairs_of(names_of(data), scalings):
        raise InputError("these prices are adjusted, so keep the variable 'quoted' beside them")
    if "quoted" not in data.data_vars:
        return fields_of(with_strays(data))
    quoted, bars = as_prices(data, "prices", quoted=True), list(fields)[1:]
    data = data.assign(price=quoted)
    if bars:
        days = day_numbers(quoted["time"].to_numpy())
        block = partial(_unscale_block, days, _by_asset(scalings), bars)
        arrays = [asset_names(quoted), is_absolute(quoted), quoted, *fields.values()]
        data = data.assign(map_blocks(block, arrays, [Output(name, name) for name in bars]))
    return fields_of(with_strays(data))


def without_masked_days(fields: Fields, repairs: Sequence[Repair]) -> Fields:
    """Apply only the repairs that take days out, and scale nothing."""
    masks = [repair for repair in repairs if repair.action in _MASKS]
    return repaired_fields(fields, masks, True) if masks else fields


def check_dated(panel: xr.DataArray) -> None:
    """Refuse a panel whose time labels are no dates."""
    if panel["time"].dtype.kind != "M":
        raise InputError("events and masks go by date, and these time labels are whole numbers")


def repaired_fields(fields: Fields, repairs: Sequence[Repair], are_prices: bool) -> Fields:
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
    block = partial(_repair_block, day_numbers(time), _by_asset(repairs), are_prices, list(fields))
    inputs = [asset_names(price), is_absolute(price), *fields.values()]
    result = map_blocks(block, inputs, [Output(name, name) for name in fields])
    repaired = {name: result[name] for name in fields}
    for name, field in fields.items():
        repaired[name].name, repaired[name].attrs = field.name, dict(field.attrs)
    return repaired


def _by_asset(repairs: Sequence[Repair]) -> dict[str, list[Repair]]:
    by_asset = defaultdict(list)
    for repair in repairs:
        by_asset[repair.asset].append(repair)
    return dict(by_asset)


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
        masks = [repair for repair in own if repair.action in _MASKS or not are_prices]
        for row in rows.values():
            _blank(row, days, masks, are_prices)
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
    scales, usable = _scales(rows["price"], days, repairs), LOG.is_level(rows["price"])
    for field, row in rows.items():
        if field == "volume":
            row *= scales.shares
        elif field == "price":
            row[usable] /= scales.growth[usable]
        else:
            row /= scales.growth
        row[scales.levelled] = np.nan
    return scales.doubts


def _unscale_block(
    days: Ints,
    repairs: dict[str, list[Repair]],
    fields: list[str],
    names: NDArray[np.str_],
    absolute: Bools,
    quoted: Floats,
    adjusted: Floats,
    *blocks: Floats,
) -> Results:
    """Bring a block of adjusted bars back to the scale of the `quoted` prices.

    The same repairs then give the adjusted bars again, bit for bit.
    """
    results = {field: block.copy() for field, block in zip(fields, blocks, strict=True)}
    names = np.broadcast_to(names, quoted.shape[:-1])
    absolute = np.broadcast_to(absolute, names.shape)
    for index in np.ndindex(names.shape):
        rows = {field: block[index] for field, block in results.items()}
        if absolute[index]:
            for field in rows.keys() - {"volume"}:
                rows[field] += np.nan_to_num(quoted[index] - adjusted[index])
            continue
        scales = _scales(quoted[index], days, repairs.get(str(names[index]), []))
        # A selection of dates has also been scaled for the events after its end.
        with np.errstate(divide="ignore", invalid="ignore"):
            rest = quoted[index] / (adjusted[index] * scales.growth)
        growth = scales.growth * np.where(np.abs(rest - 1) > _ROUNDING, rest, 1)
        for field, row in rows.items():
            row[:] = row / scales.shares if field == "volume" else row * growth
    return results


class _Scales(NamedTuple):
    """What one asset's splits and dividends do to each of its days."""

    growth: Floats
    """What one share of the day has become by the last day, with its dividends reinvested."""
    shares: Floats
    """The same without the dividends."""
    levelled: Ints
    """The indices of the days whose return is taken out."""
    doubts: list[tuple[str, int]]


def _scales(quoted: Floats, days: Ints, repairs: list[Repair]) -> _Scales:
    usable = np.flatnonzero(LOG.is_level(quoted))
    prices, priced_days = quoted[usable], days[usable]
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
    return _Scales(later_growth, later_shares, usable[levelled], doubts)
