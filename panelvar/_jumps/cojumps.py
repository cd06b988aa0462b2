"""How many assets jumped together on each day, and how much of their variance jumps make."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri, stdtr

from panelvar._jumps.flags import (
    LARGEST_PEER_MOVE,
    JumpDays,
    JumpSums,
    checked_jumps,
    flagging_model,
    jump_summer,
    merge_jumps,
)
from panelvar._panel.arguments import checked_tolerance
from panelvar._panel.chunks import reduce_to_arrays
from panelvar._panel.labels import model_names
from panelvar._panel.outputs import Output, derived_attrs
from panelvar._panel.peers import Moments, Peers
from panelvar._types import Floats, Ints

_DAILY = (
    Output("assets", "number of assets in which a jump was looked for", dtype=np.int64),
    Output("share_up", "share of the assets that jumped up"),
    Output("share_down", "share of the assets that jumped down"),
    Output("p_value", "chance that ordinary co-movement makes so many jump together"),
    Output("cojump", "whether p_value is below the tolerance", dtype=np.bool_),
)
_FEWEST_DAYS_IN_A_YEAR = 20
_FROM_JUMPS = "share of the variance that comes from jumps"
_OUTPUTS = (
    *_DAILY,
    *(Output(f"sector_{o.name}", o.long_name, ("sector", "time"), o.dtype) for o in _DAILY),
    Output("variance_share", _FROM_JUMPS, ()),
    *(Output(f"{dim}_variance_share", _FROM_JUMPS, (dim,)) for dim in ("asset", "sector", "year")),
    Output("jump_model", "the model whose flags are counted", (), object),
)

_DECAY, _FIRST_DAYS, _CAP = 0.98, 20, 9.0
_DEGREES = 15
_LEAST_VARIANCE = 1e-6
_FARTHEST_THRESHOLD = 50.0


def cojumps(
    result: xr.Dataset, *, model: str | None = None, by: str | None = None, tolerance: float = 0.01
) -> xr.Dataset:
    """The share of the assets that jumped on each day, and whether that was more than usual.

    Assets that move together also cross a threshold together, so the test allows for their recent
    co-movement. It learns the threshold from the whole sample: it is for a study of the past.

    Args:
        result: What `forecast` or `detect_jumps` gave, or an archive of it.
        model: Whose flags to count. By default, the first model that flags jumps.
        by: The coordinate that holds the sectors. By default `sector`, if there is one.
        tolerance: The chance of a false alarm on a day.

    Returns:
        Over time: the number of `assets` with a σ, `share_up`, `share_down`, `p_value` and
        `cojump`, which is False where `p_value` is missing: on the first 20 days, and with fewer
        than four assets. With sectors, the same over (sector, time), as `sector_share_up` and so
        on. `asset_variance_share` is the part of an asset's squared returns that fell on its jump
        days; `sector_variance_share`, `year_variance_share` and `variance_share` are means over
        assets, weighted by their days; a year needs 20. `jump_model` says whose flags they
        are. Lazy if the result is: call `.compute()` once, since all come from one pass.

    Raises:
        InputError: The model or coordinate is unknown, or no jump was looked for on any day.

    Examples:
        >>> import panelvar as pv
        >>> returns = pv.simulate.market(assets=40, days=300, common_jumps=0)["returns"]
        >>> returns.loc[:, "2000-11-01"] -= 0.15
        >>> day = cojumps(pv.detect_jumps(returns)).sel(time="2000-11-01")
        >>> day["share_down"].item(), day["cojump"].item()
        (1.0, True)
    """
    tolerance = checked_tolerance(tolerance)
    data = checked_jumps(result, model)
    peers = Peers.of(data, by, LARGEST_PEER_MOVE)
    time = data["time"].to_numpy()
    coords = {"time": time, "asset": data["asset"].to_numpy()}
    year_of_day = np.zeros(len(time), np.int64)
    if time.dtype.kind == "M":
        coords["year"], year_of_day = np.unique(data["time"].dt.year, return_inverse=True)
    if len(peers.sectors):
        coords["sector"] = peers.sectors
    outputs = [output for output in _OUTPUTS if set(output.dims) <= set(coords)]
    sum_chunk = jump_summer(data, peers, partial(_yearly_squares, year_of_day))
    models = model_names(data) if "model" in data.dims else []
    finish = partial(_figures, peers, models, int(year_of_day[-1]) + 1, tolerance)
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    variables = reduce_to_arrays(sum_chunk, merge_jumps, finish, data, outputs, sizes)
    attrs = derived_attrs("Jumps across assets", result, tolerance=tolerance)
    return xr.Dataset(variables, coords, attrs)


def _yearly_squares(year_of_day: Ints, days: JumpDays) -> pd.DataFrame:
    """A row for each asset and year: its days with a σ, and their sums of squared returns."""
    years = int(year_of_day[-1]) + 1
    rows, columns = np.nonzero(~np.isnan(days.sigma))
    cells, squares = rows * years + year_of_day[columns], days.returns[rows, columns] ** 2
    # `bincount` adds in order, so an asset's sums do not depend on the rest of its chunk.
    add = partial(np.bincount, cells, minlength=len(days.sigma) * years)
    table = pd.DataFrame(
        {"days": add(), "all": add(squares), "jumps": add(squares * days.jump[rows, columns])}
    )
    return table.assign(cell=table.index + days.chunk.assets.start * years)


def _figures(
    peers: Peers, models: list[str], years: int, tolerance: float, sums: JumpSums
) -> dict[str, NDArray[Any]]:
    """All the variables of `cojumps`, from the merged sums of all assets."""
    figures = {"jump_model": np.array(flagging_model(sums, models), object)}
    moves, jumps = sums.moves.sum(axis=1), sums.jumps.sum(axis=1)
    figures |= _daily(moves.sum(axis=1), jumps.sum(axis=1), tolerance)
    sectors = [_daily(moves[:, n], jumps[:, n], tolerance) for n in range(len(peers.sectors))]
    for output in _DAILY:
        figures[f"sector_{output.name}"] = np.array([sector[output.name] for sector in sectors])
    return figures | _variance_shares(peers, years, sums.rows)


def _daily(totals: Ints, jumps: Ints, tolerance: float) -> dict[str, NDArray[Any]]:
    """The outputs `_DAILY` of one group of assets, from its sums of moves and of jumps."""
    moves, (up, down) = Moments.of(totals), jumps
    p_value = cojump_p_values(moves, up, down)
    return {
        "assets": moves.assets,
        "share_up": _ratio(up, moves.assets),
        "share_down": _ratio(down, moves.assets),
        "p_value": p_value,
        "cojump": p_value < tolerance,
    }


def _variance_shares(peers: Peers, years: int, rows: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """The share of variance that comes from jumps, by asset, sector and year.

    Shares are averaged, and squares never added across assets: they differ in unit, and one bad
    print is huge.
    """
    sums = np.zeros((3, len(peers.codes) * years))
    sums[:, rows["cell"]] = rows[["days", "all", "jumps"]].to_numpy().T
    days, squares, jumps = sums.reshape(3, -1, years)
    own, own_days = _ratio(jumps.sum(axis=1), squares.sum(axis=1)), days.sum(axis=1)
    members = (peers.codes == code for code in range(len(peers.sectors)))
    return {
        "variance_share": _mean(own, own_days),
        "asset_variance_share": own,
        "sector_variance_share": np.array([_mean(own[m], own_days[m]) for m in members]),
        "year_variance_share": _mean(
            _ratio(jumps, squares), days * (days >= _FEWEST_DAYS_IN_A_YEAR)
        ),
    }


def _mean(shares: Floats, days: Floats) -> Floats:
    return _ratio(np.nansum(shares * days, axis=0), (days * ~np.isnan(shares)).sum(axis=0))


def _ratio(part: NDArray[Any], whole: NDArray[Any]) -> Floats:
    return np.asarray(part / np.where(whole > 0, whole, np.nan))


def cojump_p_values(moves: Moments, up: Ints, down: Ints) -> Floats:
    """For each day, the two-sided chance of so many jumps in one direction, or NaN.

    On an ordinary day each asset moves, in its own σ, by a common part plus a part of its own, and
    is flagged beyond a threshold. So k of n assets jump if the common part, plus the k-th largest
    of n own parts, is beyond the threshold. docs/evidence/jumps.md gives the equations.
    """
    p_values = np.full(len(up), np.nan)
    days = np.flatnonzero(moves.mean_square > 0)  # a holiday that repeats every close tells nothing
    if len(days) <= _FIRST_DAYS:
        return p_values
    assets, common = moves.assets[days], moves.mean[days]
    spread = np.maximum(moves.variance[days], _LEAST_VARIANCE)
    own_variance = spread * assets / (assets - 1)
    usual_own, usual_common = _usual(own_variance), _usual(common**2)
    chances = []
    for sign, jumps in ((1, up[days]), (-1, down[days])):
        threshold = _threshold(sign * common, np.sqrt(usual_own), assets, jumps)
        # The mean and variance of the k-th largest of n normal values, after Blom.
        share = (np.maximum(jumps, 1) - 0.375) / (assets + 0.25)
        kth = -ndtri(share)
        kth_variance = share * (1 - share) / (assets + 2) * 2 * np.pi * np.exp(kth**2)
        needed = threshold - kth * np.sqrt(usual_own)
        # The day's mean move has the variance of a mean of own parts in it already.
        scale = np.sqrt(usual_common + usual_own * (kth_variance - 1 / assets))
        chances.append(np.where(jumps > 1, stdtr(_DEGREES, -needed / scale), 1))
    p_values[days] = np.minimum(2 * np.minimum(*chances), 1)
    p_values[days[:_FIRST_DAYS]] = np.nan
    return p_values


def _usual(squares: Floats) -> Floats:
    """A moving average of the days before each day, in which a jump counts for little."""
    usual = np.empty(len(squares))
    level = float(squares[:_FIRST_DAYS].mean())
    for day, square in enumerate(squares.tolist()):
        usual[day] = level
        level += (1 - _DECAY) * ((min(square, _CAP * level) if level else square) - level)
    return usual


def _threshold(common: Floats, own: Floats, assets: Ints, jumps: Ints) -> float:
    """The threshold in σ at which ordinary days would give as many flags as there were."""

    def excess(threshold: float) -> float:
        return float((assets * ndtr((common - threshold) / own)).sum() - max(jumps.sum(), 0.5))

    if excess(0) <= 0 or excess(_FARTHEST_THRESHOLD) >= 0:
        return np.nan
    return float(brentq(excess, 0, _FARTHEST_THRESHOLD))
