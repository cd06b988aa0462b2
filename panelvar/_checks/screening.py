"""Values that are not what a file was said to hold: codes, levels, returns and yields."""

import numpy as np
import xarray as xr

from panelvar._errors import InputError, some_of, warn
from panelvar._files.options import Request, option
from panelvar._files.packed import is_packed
from panelvar._panel.chunks import repacked
from panelvar._series.yields import looks_like_a_yield
from panelvar._types import Bools, Floats

_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999, -999999)
_CRSP_CODES = (-44, -55, -66, -77, -88)
_LARGEST_CODE = -0.98


def without_codes(
    panel: xr.DataArray, absolute: Bools, name: str, request: Request
) -> xr.DataArray:
    """Return the panel without codes for no data, such as -99.99.

    Only returns and absolute series are searched, since no price is below zero.
    """
    if not (request.returns or absolute.any()):
        return panel
    # The values may have been divided by 100 already, but -0.99 as written is a real loss.
    scaled = [code / 100 for code in _CODES if request.percent or code <= -99.99]
    codes = np.array([*_CODES, *_CRSP_CODES, *scaled] if request.returns else [])
    if is_packed(panel):  # it holds prices
        rows, whole = np.flatnonzero(absolute), panel.data.copy()
        written = panel[rows].compute(scheduler="synchronous")
        if (cleaned := without_codes(written, absolute[rows], name, request)) is written:
            return panel
        whole[rows] = cleaned.to_numpy()
        return repacked({"price": panel.copy(data=whole)})["price"]
    if panel.chunks is not None:  # with no one to tell, infinity is left for the checks to name
        if not request.returns:
            return panel
        is_code = xr.apply_ufunc(
            _is_among, panel, kwargs={"codes": codes}, dask="parallelized", output_dtypes=[bool]
        )
        return panel.where(~is_code | xr.DataArray(absolute, dims="asset"), -np.inf)
    values = panel.to_numpy()
    found = _is_among(values, codes)
    for row in np.flatnonzero(absolute):
        # A spread can pass through -99, but then it has other values nearby.
        found[row] = _is_among(values[row], np.array(_CODES))
        found[row] &= values[row] < 2 * np.nanmin(values[row][~found[row]], initial=0)
    if not found.any():
        return panel
    assets, dates = panel["asset"].to_numpy(), panel["time"].to_numpy().astype("M8[D]")
    labels = [
        f"{assets[row]} ({found[row].sum():,} from {dates[found[row].argmax()]})"
        for row in np.flatnonzero(found.any(axis=1))
    ]
    warn(
        f"{name}: codes for no data, such as -99.99 or -999, are treated as missing: "
        f"{some_of(labels)}. Declare them with {option('missing')}"
    )
    return panel.copy(data=np.where(found, np.nan, values))


def _is_among(values: Floats, codes: Floats) -> Bools:
    found = values < _LARGEST_CODE
    low = values[found]
    found[found] = np.any([np.abs(low / code - 1) < 1e-6 for code in codes], axis=0)
    return found


def prices_among(returns: xr.DataArray, absolute: Bools, name: str) -> Bools:
    """Return which series to leave out, since they are prices or an index beside the returns."""
    if returns.chunks is not None:  # a forecast names them, as it comes to each
        return np.zeros(len(absolute), bool)
    values = returns.to_numpy()
    found = ~absolute & ~(values <= 0).any(axis=1)
    found[found] = [_is_level(values[row]) for row in np.flatnonzero(found)]
    if found.any():
        shown = some_of(returns["asset"].to_numpy()[found].tolist())
        ending = "" if found.all() else ", and are left out"
        warn(f"{name}: these look like prices or index levels, not returns{ending}: {shown}")
    return found & ~found.all()


def _is_level(positive: Floats) -> bool:
    """Whether a positive series is a price, and no return.

    A rate of interest is positive and steady too, but far below 0.5% a day.
    """
    values = positive[np.isfinite(positive)]
    if len(values) < 3:
        return False
    steps = np.abs(np.diff(np.log(values)))
    is_steady = len(values) >= 8 and steps.any() and np.median(steps) < 0.1
    return bool(np.median(values) > (0.005 if is_steady else 0.5))


def refuse_returns(sample: Floats, name: str) -> None:
    """Refuse prices that look like returns.

    Prices may stay below zero for years, but they do not change sign from day to day.
    """
    if not (sample < 0).any():
        return
    values = sample[np.isfinite(sample) & (sample != 0)]
    negative = values < 0
    if len(values) < 2 or not 0.25 <= negative.mean() <= 0.8:
        return
    size, flips = np.median(np.abs(values)), np.mean(negative[1:] != negative[:-1])
    is_marker = negative.sum() > 2 and len(np.unique(values[negative])) == 1
    is_small = size < 0.2 and flips > 0.1
    if not is_marker and (is_small or (flips > 0.25 and size < 10 and len(values) >= 8)):
        raise InputError(
            f"{name}: the values look like returns, not prices: they are small, and "
            f"{negative.mean():.0%} are negative. If they are returns, say which kind with "
            "--returns log or --returns simple, and --percent if need be (read_returns in Python). "
            f"If they are levels that cross zero, use {option('absolute')}"
        )


def warn_of_yields(prices: xr.DataArray, absolute: Bools) -> None:
    """Name the series that were read as prices, and look like yields or spreads."""
    if prices.chunks is not None:  # they are named when their returns are taken
        return
    rows = zip(prices["asset"].to_numpy().tolist(), prices.to_numpy(), absolute, strict=True)
    if yields := [
        name
        for name, row, is_declared in rows
        if not is_declared and looks_like_a_yield(name, row[np.isfinite(row)])
    ]:
        warn(
            f"these look like yields or spreads, and were read as prices: {some_of(yields)}. "
            f"If they are, use {option('absolute')}"
        )
