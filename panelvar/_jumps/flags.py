"""On which days a model looked for jumps, and the one pass over a result's jumps.

`jump_events` and `cojumps` both make that pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from panelvar._errors import InputError, some_of
from panelvar._forecast.settings import Settings
from panelvar._panel.chunks import Chunk
from panelvar._panel.labels import model_names, with_checked_labels
from panelvar._panel.peers import Peers
from panelvar._types import Bools, Floats, Ints

LARGEST_PEER_MOVE = 10.0  # in σ
_NEEDED = ("returns", "sigma", "jump")


class JumpDays(NamedTuple):
    """One model's view of a chunk, over (asset, time)."""

    chunk: Chunk
    model: int
    returns: Floats
    """The asset's own, also where the result is of a short position."""
    sigma: Floats
    """NaN on the days on which no jump was looked for."""
    jump: Bools


@dataclass(frozen=True)
class JumpSums:
    """The partial sums of some assets' moves and jumps, by day, with the caller's rows."""

    model: int
    """The index of the model that was summed, or the number of models if none flags jumps."""
    moves: Ints
    """The `Peers.totals` of the moves in σ."""
    jumps: Ints
    """Over (up or down, kind, sector, time)."""
    rows: pd.DataFrame


def looked_for_jumps(data: xr.Dataset) -> xr.Variable:
    """Flag the days on which a False in `jump` means an ordinary day.

    It is also False where nobody looked, since a flag has no missing value. A day that was looked
    at has a σ and, if it is a model's, a jump probability. The probability of `detect_jumps` is of
    the days before, and tells nothing.
    """
    variables = data.variables
    looked: xr.Variable = variables["sigma"] > 0 if "sigma" in data else variables["jump"].notnull()
    if "model" in data.coords and "jump_probability" in data:
        looked = looked & variables["jump_probability"].notnull()
    return looked


def flagged_jumps(data: xr.Dataset) -> xr.Variable:
    """Where a jump was looked for and found."""
    return looked_for_jumps(data) & (data.variables["jump"] == 1)


def jump_source(days_looked: ArrayLike, preferred: int | None = None) -> int | None:
    """The index of the model whose flags are shown, given each model's days `looked_for_jumps`.

    It is `preferred` if that model looked on any day, or else the first that did.
    """
    able = np.flatnonzero(days_looked).tolist()
    if preferred in able:
        return preferred
    return int(able[0]) if able else None


def checked_jumps(result: xr.Dataset, model: str | None) -> xr.Dataset:
    """Select and check the variables that tell of jumps, over (model, asset, time). Lazy."""
    wanted = "jumps are taken from the result of forecast or detect_jumps"
    if not isinstance(result, xr.Dataset):
        raise InputError(f"{wanted}; got {type(result).__name__}")
    if lacking := [name for name in _NEEDED if name not in result.data_vars]:
        raise InputError(f"{wanted}; this Dataset lacks {' and '.join(lacking)}")
    names = [name for name in (*_NEEDED, "jump_probability") if name in result.data_vars]
    data = with_checked_labels(result[names], "the result")
    if wide := [dim for dim in data.dims if dim not in ("model", "asset", "time")]:
        raise InputError(f"jumps are counted for one {wide[0]}: choose it with .sel({wide[0]}=...)")
    if "asset" not in data.dims:
        facts = [n for n, c in data.coords.items() if not c.dims and n not in ("asset", "model")]
        data = data.expand_dims("asset")
        data = data.assign_coords({n: ("asset", data[n].data.reshape(1)) for n in facts})
    if "model" in data.coords and "model" not in data.dims:
        data = data.assign_coords(model=[data["model"].item()])
    if model is not None:
        known = model_names(data) if "model" in data.dims else []
        if model not in known:
            raise InputError(f"there is no model {model}; there is {some_of(known, 8) or 'none'}")
        data = data.isel(model=[known.index(model)])
    return data.transpose(..., "asset", "time")


def jump_summer(
    data: xr.Dataset, peers: Peers, rows: Callable[[JumpDays], pd.DataFrame]
) -> Callable[[Chunk], JumpSums]:
    """The function that reduces a chunk to `JumpSums`, with the table that `rows` makes of it."""
    return partial(_sum_chunk, peers, rows, Settings.of(data).short)


def merge_jumps(partials: list[JumpSums]) -> JumpSums:
    """Add up the sums of the first model that flags jumps in any of these chunks.

    A chunk that was summed for a later model has no flag of this one, and is left out.
    """
    model = min(sums.model for sums in partials)
    kept = [sums for sums in partials if sums.model == model]
    return JumpSums(
        model,
        np.sum([sums.moves for sums in kept], axis=0),
        np.sum([sums.jumps for sums in kept], axis=0),
        pd.concat([sums.rows for sums in kept], ignore_index=True),
    )


def flagging_model(sums: JumpSums, names: list[str]) -> str:
    """The name of the model whose jumps were summed, or "" for a result of `detect_jumps`.

    Raises `InputError` if no model looked for jumps.
    """
    if sums.model < max(len(names), 1):
        return names[sums.model] if names else ""
    why = "no asset has a σ on any day; see the result's status"
    if names:
        why = (
            f"{some_of(names, 8)} looked for none on any day. Use detect_jumps, or forecast a long "
            "enough history with a model that flags jumps, such as adaptive"
        )
    raise InputError(f"there are no jumps to count: {why}")


def _sum_chunk(
    peers: Peers, rows: Callable[[JumpDays], pd.DataFrame], short: bool, chunk: Chunk
) -> JumpSums:
    days = _jump_days(chunk, short)
    sides = (days.jump & (days.returns > 0), days.jump & (days.returns < 0))
    jumps = np.stack([peers.sums(chunk.assets, side) for side in sides])
    moves = peers.totals(chunk.assets, days.returns / days.sigma)
    return JumpSums(days.model, moves, jumps, rows(days))


def _jump_days(chunk: Chunk, short: bool) -> JumpDays:
    """The chunk as the first model that looked for jumps in it saw it."""
    is_forecast, models = "model" in chunk.data.dims, chunk.data.sizes.get("model", 1)
    for model in range(models):
        data = chunk.data.isel(model=model, missing_dims="ignore")
        returns, sigma = (data[name].to_numpy().astype(float) for name in ("returns", "sigma"))
        looked = looked_for_jumps(data).to_numpy() & np.isfinite(returns)
        if looked.any():
            break
    else:
        model = models
    sigma = np.where(looked, _of_the_eve(sigma) if is_forecast else sigma, np.nan)
    jump = looked & (data["jump"].to_numpy() == 1)
    return JumpDays(chunk, model, -returns if short else returns, sigma, jump)


def _of_the_eve(sigma: Floats) -> Floats:
    """Shift each asset's σ to the next day that has one. Its first σ stands for itself.

    A forecast's σ has taken in its own day's move, which would hide a jump's size.
    """
    before = sigma.copy()
    for row in before:
        days = np.flatnonzero(row > 0)
        row[days[1:]] = row[days[:-1]]
    return before
