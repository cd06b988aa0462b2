"""Bars from night to night: a file may lack them, or have them on another scale than before.

Vendors rescale a history after each dividend and split. No model depends on the scale, but on its
being the same from day to day, so new days are brought to the archive's.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of, warn
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.inputs import InputsLike, named_panels
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._types import Bools, Floats, Ints, PanelLike

PRICE = "price"
_PRICE, _VOLUME = INPUT_PREFIX + PRICE, INPUT_PREFIX + "volume"
_PRICES = [INPUT_PREFIX + name for name in (PRICE, "open", "high", "low")]
_CENT, _ROUNDING = 0.01, 1e-3
_LEAST_SPLIT = 1.2


def prices_and_inputs(
    prices: PanelLike | xr.Dataset | None, inputs: InputsLike | None
) -> tuple[PanelLike | None, InputsLike | None]:
    """The Dataset of `read_bars` gives both."""
    if not isinstance(prices, xr.Dataset):
        return prices, inputs
    if PRICE not in prices:
        raise InputError(
            f"a Dataset of bars needs the variable 'price'; this has {some_of(list(prices))}"
        )
    return prices[PRICE], named_panels(prices) | named_panels(inputs)


def with_lacking_bars(
    offered: Mapping[str, PanelLike], recorded: Iterable[str], panel: xr.DataArray, are_prices: bool
) -> dict[str, PanelLike]:
    """Fields of the archive's bars that tonight's data lack are missing on the new days."""
    recorded, filled = list(recorded), dict(offered)
    if PRICE not in recorded:
        return filled
    nothing = xr.full_like(panel, np.nan)
    filled.setdefault(PRICE, panel if are_prices else nothing)
    if lacking := [name for name in BAR_FIELDS if name in recorded and name not in offered]:
        warn(
            f"the archive was made with bars, and the new data have no {', '.join(lacking)}; "
            "their days fall back on the close"
        )
    return filled | dict.fromkeys(lacking, nothing)


def on_archived_scale(
    inputs: Mapping[str, Floats],
    days: Ints,
    rows: Ints,
    absolute: Bools,
    archived: Mapping[str, Floats],
    archived_days: Ints,
    restated: NDArray[Any],
) -> dict[str, Floats]:
    """The new `inputs`, of these `rows` of a block, with their bars rescaled.

    On an archived day, a value that differs by no more than rounding becomes the archived one.
    `restated` holds the changes to archived returns that are being made.
    """
    scaled = dict(inputs)
    _, then, now = np.intersect1d(archived_days, days, return_indices=True)
    if _PRICE not in inputs or not len(now):
        return scaled
    old = {}
    for name in inputs.keys() & {*_PRICES, _VOLUME}:
        old[name] = np.full(inputs[name].shape, np.nan)
        old[name][:, now] = archived[name][np.ix_(rows, then)]
    restated_from = np.full(len(rows), days[-1] + 1)
    np.minimum.at(restated_from, np.searchsorted(rows, restated["row"]), restated["day"])
    ratios = _ratios(old[_PRICE], inputs[_PRICE])
    ratios[(days >= restated_from[:, np.newaxis]) | absolute[:, np.newaxis]] = np.nan
    factors = _carried_on(ratios)
    for name in old.keys() - {_VOLUME}:
        scaled[name] = _rescaled(inputs[name], old[name], factors, _CENT)
    if _VOLUME in old:
        per_share = _volume_factors(_ratios(old[_VOLUME], inputs[_VOLUME]), factors[:, -1])
        scaled[_VOLUME] = _rescaled(inputs[_VOLUME], old[_VOLUME], per_share[:, np.newaxis], 1)
    return scaled


def _ratios(old: Floats, new: Floats) -> Floats:
    usable = (old > 0) & (new > 0) & np.isfinite(old + new)
    ratios: Floats = np.divide(old, new, where=usable, out=np.full(old.shape, np.nan))
    return ratios


def _carried_on(ratios: Floats) -> Floats:
    """Each day's own ratio, or else the latest before it, or else the first, or else 1."""
    known = ~np.isnan(ratios)
    places = np.where(known, np.arange(ratios.shape[1]), known.argmax(axis=1, keepdims=True))
    latest = np.take_along_axis(ratios, np.maximum.accumulate(places, axis=1), axis=1)
    return np.nan_to_num(latest, nan=1.0)


def _volume_factors(ratios: Floats, of_prices: Floats) -> Floats:
    """Vendors revise the last day's volume, which must not pass for another scale."""
    is_split = np.abs(np.log(of_prices)) > np.log(_LEAST_SPLIT)
    factors = np.where(is_split, 1 / of_prices, 1.0)
    for row, of_days in enumerate(ratios):
        known = of_days[~np.isnan(of_days)]
        if len(known) > 1:
            factors[row] = np.median(known[:-1][-20:])
        elif len(known) and not _is_revision(known[0], factors[row], of_prices[row]):
            factors[row] = known[0]
    return factors


def _is_revision(ratio: float, expected: float, of_price: float) -> bool:
    """Judged from one day: a small change that the price does not mirror, with no split before."""
    is_small = 1 / _LEAST_SPLIT < ratio < _LEAST_SPLIT
    return is_small and expected == 1 and abs(ratio * of_price - 1) > _ROUNDING


def _rescaled(new: Floats, old: Floats, factors: Floats, tick: float) -> Floats:
    scaled = new * factors
    slack = np.maximum(_ROUNDING * np.abs(old), tick * (1 + factors))
    return np.where((factors != 1) & (np.abs(scaled - old) <= slack), old, scaled)
