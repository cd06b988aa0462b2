"""The arithmetic of repairs: blank masked days, and scale for splits and dividends."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._checks.settling import TO_CONFIRM, Doubt, Doubts, dated_names, settle
from panelvar._errors import InputError, some_of, warn_of
from panelvar._files.tables.events import Repair
from panelvar._panel.bridge import Results, asset_names, map_blocks
from panelvar._panel.calendars import is_weekend
from panelvar._panel.labels import day_numbers
from panelvar._panel.outputs import Output
from panelvar._series.kinds import ABSOLUTE, LOG, is_absolute
from panelvar._types import Bools, Floats, Ints

Fields: TypeAlias = dict[str, xr.DataArray]
"""`price`, and the other fields of its bars on the same labels."""

MASKS = ("blank", "weekends")
_ROUNDING = 1e-12


def without_masked_days(fields: Fields, repairs: Sequence[Repair]) -> Fields:
    """Apply only the repairs that take days out, and scale nothing."""
    masks = [repair for repair in repairs if repair.action in MASKS]
    return repaired_fields(fields, masks, are_prices=True) if masks else fields


def repaired_fields(
    fields: Fields,
    repairs: Sequence[Repair],
    are_prices: bool,
    archived_to: float = -math.inf,
    *,
    is_universe: bool = False,
) -> Fields:
    """Repair `price` and the other fields of its bars, whose assets are renamed already.

    No doubt is raised again of an event that an archive keeps, up to the day it is `archived_to`.
    A split that the prices leave undecided is refused, unless that would stop a universe: then
    the returns that it puts in doubt are missing.
    """
    price = fields["price"]
    time = price["time"].to_numpy()
    absolute = set(asset_names(price).to_numpy()[is_absolute(price).to_numpy()].tolist())
    scaled = {r.asset for r in repairs if r.action in ("split", "dividend")}
    if refused := sorted(scaled & absolute):
        raise InputError(
            f"splits and dividends scale a price, and cannot apply to {some_of(refused)}, whose "
            "changes are absolute; take those rows out of the table"
        )
    report = partial(_report, archived_to, is_universe)
    block = partial(
        _repair_block, day_numbers(time), _by_asset(repairs), are_prices, report, list(fields)
    )
    inputs = [asset_names(price), is_absolute(price), *fields.values()]
    result = map_blocks(block, inputs, [Output(name, name) for name in fields])
    repaired = {name: result[name] for name in fields}
    for name, field in fields.items():
        repaired[name].name, repaired[name].attrs = field.name, dict(field.attrs)
    return repaired


def unscaled_bars(
    fields: Fields, quoted: xr.DataArray, repairs: Sequence[Repair]
) -> Mapping[Hashable, xr.DataArray]:
    """Undo the `repairs` in the fields other than `price`, given the prices as they were quoted."""
    bars = [name for name in fields if name != "price"]
    if not bars:
        return {}
    block = partial(
        _unscale_block, day_numbers(quoted["time"].to_numpy()), _by_asset(repairs), bars
    )
    arrays = [asset_names(quoted), is_absolute(quoted), quoted, *fields.values()]
    return map_blocks(block, arrays, [Output(name, name) for name in bars])


def _by_asset(repairs: Sequence[Repair]) -> dict[str, list[Repair]]:
    by_asset = defaultdict(list)
    for repair in repairs:
        by_asset[repair.asset].append(repair)
    return dict(by_asset)


def _repair_block(
    days: Ints,
    repairs: dict[str, list[Repair]],
    are_prices: bool,
    report: Callable[[Doubts], None],
    fields: list[str],
    names: NDArray[np.str_],
    absolute: Bools,
    *blocks: Floats,
) -> Results:
    """Repair one block of assets, and name the events that their prices speak against."""
    results = {field: block.copy() for field, block in zip(fields, blocks, strict=True)}
    names = np.broadcast_to(names, blocks[0].shape[:-1])
    absolute = np.broadcast_to(absolute, names.shape)
    doubts: Doubts = []
    for index in np.ndindex(names.shape):
        rows, name = {field: block[index] for field, block in results.items()}, str(names[index])
        own = repairs.get(name, []) + repairs.get("", [])
        masks = [repair for repair in own if repair.action in MASKS or not are_prices]
        for row in rows.values():
            _blank(row, days, masks, are_prices)
        if are_prices and own and absolute[index]:
            _shift(rows, days, own)
        elif are_prices and own:
            doubts += _rescale(rows, days, own)
    report(doubts)
    return results


def _report(archived_to: float, is_universe: bool, doubts: Doubts) -> None:
    """Warn of the events that the prices overrule, and refuse those that they leave undecided."""
    by_doubt = defaultdict(list)
    for doubt, event in doubts:
        # A vendor may well adjust its later files for a split that an archive keeps.
        if not event.commit or (event.first > archived_to and doubt != Doubt.UNSEEN):
            by_doubt[doubt].append(event)
    for doubt in sorted(by_doubt, key=attrgetter("is_undecided"), reverse=True):
        names = dated_names(by_doubt[doubt])
        if not doubt.is_undecided:
            warn_of(names, f"{doubt.value}: {{}}")
        elif is_universe:
            lost = "prices" if doubt == Doubt.SHOWN_EARLIER else "return of that day"
            warn_of(
                names, f"{{}}: {doubt.value}. {TO_CONFIRM}. Until then, the asset has no {lost}"
            )
        else:
            raise InputError(doubt.refusal(by_doubt[doubt]))


def _blank(row: Floats, days: Ints, repairs: list[Repair], are_prices: bool) -> None:
    """Set one series' masked days to NaN, in place.

    A series of returns has no earlier levels to scale, so a split or a false move is mended here
    too.
    """
    for repair in repairs:
        span = slice(*days.searchsorted([repair.first, repair.last + 1]))
        if repair.action == "weekends":
            row[span][is_weekend(days[span])] = np.nan
        elif repair.action == "split" and not are_prices:
            move, split = row[span][:1], math.log(repair.amount)
            move += np.where((repair.commit > 0) & (abs(move + split) > abs(move)), 0, split)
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


def _rescale(rows: dict[str, Floats], days: Ints, repairs: list[Repair]) -> Doubts:
    """Scale one asset's earlier days for its splits and dividends, in place.

    Returns the events that the prices speak against.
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
    # To take out only the earlier move would change forecasts by what the prices did afterwards.
    if any(doubt == Doubt.SHOWN_EARLIER for doubt, _ in scales.doubts):
        rows["price"][:] = np.nan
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
    doubts: Doubts


def _scales(quoted: Floats, days: Ints, repairs: list[Repair]) -> _Scales:
    if not repairs:
        return _Scales(np.ones(len(days)), np.ones(len(days)), days[:0], [])
    usable = np.flatnonzero(LOG.is_level(quoted))
    prices, priced_days = quoted[usable], days[usable]
    # On each day, what one share of the day before has become: shares, and cash.
    shares, cash = np.ones(len(prices)), np.zeros(len(prices))
    # For each date, the priced day whose scale it shares: the last, or after an event the next.
    scale_of = priced_days.searchsorted(days, "right") - 1
    settled = settle(repairs, quoted, days)
    events = sorted(settled.events, key=attrgetter("first"))  # a day's splits stay first
    dates = [event.first for event in events]
    found = (own.searchsorted(dates).tolist() for own in (priced_days, days))
    for event, day, start in zip(events, *found, strict=True):
        if not 0 < day < len(prices):
            continue
        if start < usable[day]:
            scale_of[start : usable[day]] = day
        if event.action == "split":
            shares[day] *= event.amount
        else:
            cash[day] += event.amount * shares[day]
    distrusted = [repair for repair in repairs if repair.action == "level"]
    distrusted += [split for doubt, split in settled.doubts if doubt.is_undecided]
    false_moves = priced_days.searchsorted([repair.first for repair in distrusted])
    levelled = false_moves[(false_moves > 0) & (false_moves < len(prices))]
    growth = shares + cash / prices
    growth[levelled] = prices[levelled - 1] / prices[levelled]
    later_growth, later_shares = (
        np.append(np.cumprod(steps[:0:-1])[::-1], 1.0)[np.maximum(scale_of, 0)]
        for steps in (growth, shares)
    )
    return _Scales(later_growth, later_shares, usable[levelled], settled.doubts)
