"""The list of jumps, and whose each one was: the market's, its sector's or the asset's own."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._checks.detectors import Moves, find_moves
from panelvar._forecast.announcements import announcement_days
from panelvar._jumps.flags import (
    LARGEST_PEER_MOVE,
    JumpDays,
    checked_jumps,
    flagging_model,
    jump_summer,
    merge_jumps,
)
from panelvar._panel.chunks import reduce_chunks
from panelvar._panel.doubts import suspect_moves
from panelvar._panel.labels import day_numbers, model_names
from panelvar._panel.outputs import derived_attrs
from panelvar._panel.peers import Peers
from panelvar._panel.quality import LONG_GAP_DAYS, STALE_RUN
from panelvar._series.announcement_calendar import CALENDAR
from panelvar._types import Bools, Floats, Ints

SCOPES = ("market", "sector", "own")
# Peers bear a very large move out if they moved this many σ its way, and this share of it.
_BORNE_OUT_SIZE, _BORNE_OUT_SHARE = 1.5, 0.1


def jump_events(
    result: xr.Dataset, *, model: str | None = None, by: str | None = None
) -> pd.DataFrame:
    """List each jump, with its size and whether other assets shared it.

    A move in σ has three parts: the mean move of the assets outside its sector, what its sector's
    other assets moved beyond that, and the rest. The largest names the jump's `scope`.

    A list's length cannot be known beforehand, so this computes, one chunk at a time.

    Args:
        result: What `forecast` or `detect_jumps` gave, or an archive of it.
        model: Whose flags to list. By default, the first model that flags jumps.
        by: The coordinate that holds the sectors. By default `sector`, if there is one.

    Returns:
        One row per jump, in the order of time and asset. Beside those and the assets' other
        coordinates: `change`, the log return or an absolute series' difference; `sigma`, which for
        a forecast is that of the close before; `size`, their signed ratio; `scope`, one of
        `market`, `sector` and `own`, and missing if fewer than four other assets have a σ;
        `market_move` and `sector_move`, the peers' mean moves in their own σ; `announcement`,
        missing if the result has no dates for the asset; and `suspect`, whether the move may be
        bad data. `attrs["model"]` says whose flags they are.

    Raises:
        InputError: The model or coordinate is unknown, or no jump was looked for on any day.

    Examples:
        >>> import panelvar as pv
        >>> returns = pv.simulate.market(assets=40, days=300, common_jumps=0)["returns"]
        >>> returns.loc[:, "2000-11-01"] -= 0.15
        >>> events = jump_events(pv.detect_jumps(returns))
        >>> set(events["scope"][events["time"] == "2000-11-01"])
        {'market'}
    """
    data = checked_jumps(result, model)
    peers = Peers.of(data, by, LARGEST_PEER_MOVE)
    find = partial(_find, day_numbers(data["time"].to_numpy()), peers.absolute)
    sums = reduce_chunks(jump_summer(data, peers, find), merge_jumps, data)
    source = flagging_model(sums, model_names(data) if "model" in data.dims else [])
    found = sums.rows.sort_values(["time", "asset"], ignore_index=True)
    assets, days = found["asset"].to_numpy(), found["time"].to_numpy()
    size = (found["change"] / found["sigma"]).to_numpy()
    market, sector = peers.around(sums.moves, assets, days, size)
    shared = np.where(np.isnan(sector.mean), market.mean, sector.mean)
    scope = pd.Categorical.from_codes(_scopes(size, market.mean, shared), pd.Index(SCOPES))
    least = np.maximum(_BORNE_OUT_SIZE, _BORNE_OUT_SHARE * np.abs(size))
    is_borne_out = np.sign(size) * shared >= least

    table = pd.DataFrame({"time": data["time"].to_numpy()[days]})
    for name in dict.fromkeys(["asset", *data.coords]):
        if name in data.coords and name != CALENDAR and data[name].dims == ("asset",):
            table[name] = data[name].to_numpy()[assets]
    figures: dict[str, Any] = {
        "change": found["change"],
        "sigma": found["sigma"],
        "size": size,
        "scope": scope,
        "market_move": market.mean,
        "sector_move": sector.mean,
        "announcement": found["announcement"].astype("boolean"),
        "suspect": found["doubtful"] | (found["very_large"] & ~is_borne_out),
    }
    # The users' own facts may have one of these names, such as a company's size.
    table = table.rename(columns={name: f"asset_{name}" for name in figures}).assign(**figures)
    table.attrs.update(derived_attrs("Jumps", result, model=source).items())
    return table


def _scopes(size: Floats, market: Floats, shared: Floats) -> Ints:
    """Each jump's index in `SCOPES`, or −1 where there are too few peers to tell.

    All three arguments are in σ: the asset's move, the market's mean, and its sector's or else the
    market's again.
    """
    # In a crash the peers' moves are at their cap, so the asset's own must be capped too.
    is_crash = np.abs(shared) > 0.8 * LARGEST_PEER_MOVE
    size = np.where(is_crash, np.clip(size, -LARGEST_PEER_MOVE, LARGEST_PEER_MOVE), size)
    parts = np.sign(size) * [market, shared - market, size - shared]
    return np.where(np.isnan(market), -1, parts.argmax(axis=0))


def _find(calendar: Ints, absolute: Bools, days: JumpDays) -> pd.DataFrame:
    """List the jumps of one chunk, with indices in the place of assets and dates."""
    where = np.nonzero(days.jump)
    doubtful, very_large = np.zeros((2, *days.jump.shape), bool)
    for row in np.unique(where[0]):
        is_absolute = bool(absolute[days.chunk.assets][row])
        doubtful[row], very_large[row] = _doubts(days.returns[row], calendar, is_absolute)
    return pd.DataFrame(
        {
            "asset": where[0] + days.chunk.assets.start,
            "time": where[1],
            "change": days.returns[where],
            "sigma": days.sigma[where],
            "announcement": _announced(days.chunk.data)[where],
            "doubtful": doubtful[where],
            "very_large": very_large[where],
        }
    )


def _announced(data: xr.Dataset) -> Floats:
    """1 on the days that first traded on an announcement, and NaN for an asset with no dates."""
    if CALENDAR not in data.coords:
        return np.full(data["returns"].shape, np.nan)
    has_dates = data[CALENDAR].to_numpy() != ""
    return np.where(has_dates[:, None], announcement_days(data), np.nan)


def _doubts(returns: Floats, calendar: Ints, is_absolute: bool) -> tuple[Bools, Bools]:
    """Flag one asset's days that may be bad data: in any case, and unless its peers moved too.

    The first are spikes, and moves that catch up after a stale price or a long gap. The second are
    moves as large as a split.
    """
    doubtful, very_large = np.zeros((2, len(returns)), bool)
    positions = np.flatnonzero(np.isfinite(returns))
    values = returns[positions]
    for finding in find_moves(
        (Moves.of_differences if is_absolute else Moves)(values, positions, None)
    ):
        marks = doubtful if finding.kind == "spike" else very_large
        marks[[finding.first, finding.last]] = True
    very_large[positions] |= suspect_moves(values, is_absolute)
    moved = np.flatnonzero(values)
    doubtful[positions[moved[np.diff(moved, prepend=-1) > STALE_RUN]]] = True
    doubtful[positions[1:][np.diff(calendar[positions]) > LONG_GAP_DAYS]] = True
    return doubtful, very_large
