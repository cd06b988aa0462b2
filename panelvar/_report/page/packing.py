"""Every asset's days, packed into the page for the browser to draw.

Each asset-day has flags, and may have a gain and a VaR as whole numbers of the last digit that is
shown. Those figures are held for the latest days, and for earlier ones only where they are pinned.
Breaches and jumps reach further back, since they are few.
`templates/unpack.js` unpacks what `pack` writes.
"""

import base64
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from panelvar._backtest.forecasts import breach_days
from panelvar._forecast.announcements import announcement_days
from panelvar._forecast.settings import start_position
from panelvar._jumps.flags import flagged_jumps
from panelvar._panel.chunks import Chunk, reduce_chunks
from panelvar._panel.outcomes import outcome_of
from panelvar._presentation.units import LossUnit
from panelvar._report.page.evidence import Evidence
from panelvar._types import Bools, Floats, Ints

BREACH, JUMP, ANNOUNCED, HAS_GAIN, HAS_VAR, PINNED = 1, 2, 4, 8, 16, 32
# In asset-days. No page has room for more, so this bounds memory whatever the universe.
_MOST_FIGURES = 5_000_000
_FEWEST_DAYS, _FLAGS_REACH_FURTHER = 20, 12
_LARGEST_NUMBER = 2.0**50  # a browser's numbers are exact to 2**53
_SHARE_DECIMALS, _SIGNIFICANT_DIGITS = 4, 4


class AssetDays(NamedTuple):
    """The asset-days that the page holds, in the order of asset and then day."""

    flat_index: Ints
    """The asset's index times the number of days, plus the day's index."""
    flags: NDArray[np.uint8]
    gain: NDArray[Any]
    var: NDArray[Any]
    decimals: Ints
    """For each asset, the decimals to which its figures are rounded."""


@dataclass(frozen=True)
class Reach:
    """The first day whose figures are held for every asset, and the first whose flags are."""

    figures: int
    flags: int


def pack(evidence: Evidence, pinned: Mapping[int, Sequence[slice]], room: int) -> dict[str, Any]:
    """Encode as many days as fit in `room` bytes of text. An asset's `pinned` days always stay."""
    focus = evidence.focus
    time, assets = focus.daily["time"].to_numpy(), focus.daily.sizes["asset"]
    days = len(time)
    first = min(start_position(focus.settings.start, time), days - 1)

    def reach_of(held: float) -> Reach:
        held = max(int(held), _FEWEST_DAYS)
        return Reach(max(first, days - held), max(first, days - _FLAGS_REACH_FURTHER * held))

    reach = reach_of(_MOST_FIGURES / assets)
    of_chunk = partial(_asset_days, focus.units, pinned, reach)
    held_days = reduce_chunks(of_chunk, _joined, evidence.shown)
    while True:
        columns = _encoded(held_days)
        size = sum(len(plane) for planes in columns.values() for plane in planes)
        shorter = reach_of((days - reach.figures) * min(0.98 * room / max(size, 1), 1))
        if size <= room or shorter == reach:
            break
        reach, held_days = shorter, _within(held_days, shorter, days)
    return {
        "cells": len(held_days.flat_index),
        "columns": columns,
        "decimals": held_days.decimals.tolist(),
        "firstDay": first,
        "figuresFrom": reach.figures,
        "flagsFrom": reach.flags,
    }


def _asset_days(
    units: Sequence[LossUnit], pinned: Mapping[int, Sequence[slice]], reach: Reach, chunk: Chunk
) -> AssetDays:
    """Flag and round one chunk's asset-days, and keep those within reach."""
    data, offset = chunk.data, chunk.assets.start
    returns = outcome_of(data).to_numpy().astype(np.float64)
    value_at_risk = np.broadcast_to(
        data["value_at_risk"].to_numpy().astype(np.float64), returns.shape
    )
    hit, usable, _ = breach_days(returns, value_at_risk)
    flags = np.zeros(returns.shape, np.uint8)
    flags[hit] |= BREACH
    if "jump" in data:
        flags[flagged_jumps(data).to_numpy()] |= JUMP
    is_held: Bools = np.zeros(returns.shape, bool)
    is_held[:, reach.figures :] = True
    shown, decimals = np.empty((2, *returns.shape)), np.empty(len(returns), np.int64)
    for row, unit in enumerate(units[chunk.assets]):
        for span in pinned.get(offset + row, ()):
            flags[row, span] |= PINNED
        with np.errstate(over="ignore"):
            shown[:, row] = -unit.convert(-returns[row]), unit.convert(value_at_risk[row])
            decimals[row] = _decimals(unit, shown[0, row])
            shown[:, row] *= 10.0 ** decimals[row]
    is_held |= (flags & PINNED) > 0
    has = is_held & (np.abs(shown) < _LARGEST_NUMBER)
    has[1] &= usable
    flags[has[0]] |= HAS_GAIN
    flags[has[1]] |= HAS_VAR
    flags[announcement_days(data).to_numpy()] |= ANNOUNCED
    is_kept = _is_kept(flags, np.arange(returns.shape[1]), reach)
    gain, var = np.rint(np.where(has, shown, 0)[:, is_kept]).astype(np.int64)
    flat_index = np.flatnonzero(is_kept) + offset * returns.shape[1]
    return AssetDays(flat_index, flags[is_kept], _narrow(gain), _narrow(var), decimals)


def _decimals(unit: LossUnit, gains: Floats) -> int:
    """Return the tables' decimals, or for a series in its own unit enough for its median move."""
    if unit.is_share:
        return _SHARE_DECIMALS
    moves = np.abs(gains[np.isfinite(gains) & (gains != 0)])
    if unit.of_book or not len(moves):
        return unit.decimals
    return int(np.clip(_SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(np.median(moves))), 2, 12))


def _is_kept(flags: NDArray[np.uint8], day: Ints, reach: Reach) -> Bools:
    is_event = (flags & (BREACH | JUMP) > 0) & (day >= reach.flags)
    return is_event | (flags & (HAS_GAIN | HAS_VAR) > 0)


def _within(held_days: AssetDays, reach: Reach, days: int) -> AssetDays:
    day, flags = held_days.flat_index % days, held_days.flags.copy()
    flags[(day < reach.figures) & (flags & PINNED == 0)] &= BREACH | JUMP | ANNOUNCED
    kept = _is_kept(flags, day, reach)
    return AssetDays(
        held_days.flat_index[kept],
        flags[kept],
        held_days.gain[kept],
        held_days.var[kept],
        held_days.decimals,
    )


def _narrow(numbers: Ints) -> NDArray[Any]:
    return numbers.astype(np.int32) if np.abs(numbers).max(initial=0) < 2**31 else numbers


def _joined(parts: list[AssetDays]) -> AssetDays:
    return AssetDays(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _encoded(held_days: AssetDays) -> dict[str, list[str]]:
    """Compress each column. Indices and VaRs change little, so their differences are stored."""
    var = held_days.var[held_days.flags & HAS_VAR > 0].astype(np.int64)
    return {
        "place": _planes(np.diff(held_days.flat_index, prepend=0)),
        "flags": _planes(held_days.flags),
        "gain": _planes(_folded(held_days.gain[held_days.flags & HAS_GAIN > 0].astype(np.int64))),
        "var": _planes(_folded(np.diff(var, prepend=0))),
    }


def _folded(numbers: Ints) -> Ints:
    """Zigzag-encode: 0, −1, 1, −2 become 0, 1, 2, 3, so that a small number has small bytes."""
    return (numbers << 1) ^ (numbers >> 63)


def _planes(numbers: NDArray[Any]) -> list[str]:
    """Compress the numbers by byte plane, the lowest first. The high ones shrink to nothing."""
    bits = int(numbers.max(initial=0)).bit_length()
    planes = ((numbers >> shift).astype(np.uint8) for shift in range(0, bits, 8))
    # Noise has no repeats to find, and runs alone are several times quicker to look for.
    return [deflated(plane.tobytes(), zlib.Z_RLE) for plane in planes]


def deflated(data: bytes, strategy: int = zlib.Z_DEFAULT_STRATEGY) -> str:
    """Compress bytes to text that a page can hold."""
    packer = zlib.compressobj(strategy=strategy)
    return base64.b64encode(packer.compress(data) + packer.flush()).decode()
