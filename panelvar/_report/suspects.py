"""The date and the size of the move behind an asset's mark `suspect_move`.

A result keeps both for tomorrow's figures, and a book's for every day. For a forecast's past days,
and in an older archive, the move is found again in the returns.
"""

import numpy as np
import xarray as xr

from panelvar._forecast.settings import Settings, recorded_models
from panelvar._panel.doubts import SURELY_DRIVES, describe_move, driving_move, suspect_moves
from panelvar._panel.quality import Quality
from panelvar._series.kinds import is_absolute

_GONE = "a return that has since been restated or withdrawn"
_ASSETS_AT_ONCE = 1000


def described_moves(
    dates: xr.DataArray, sizes: xr.DataArray, absolute: xr.DataArray
) -> xr.DataArray:
    """Describe the moves that a result keeps, with "" where there is none."""
    texts = np.full(sizes.shape, "", object)
    size, date, kind = (x.to_numpy() for x in xr.broadcast(sizes, dates, absolute))
    for index in map(tuple, np.argwhere(~np.isnan(size))):
        texts[index] = describe_move(size[index], kind[index], date[index])
    return sizes.copy(data=texts.astype(str)).drop_attrs()


def found_moves(quality: xr.DataArray, risk: xr.Dataset, dates: int) -> xr.DataArray:
    """Find and describe the move behind each of the marks in `quality`, or give "".

    The marks are of forecasts that were made from the first `dates` of the returns in `risk`. Only
    the returns of the marked assets are read.
    """
    absent = [dim for dim in ("model", "asset") if dim not in quality.dims]
    marks = quality.expand_dims(absent).transpose("model", "asset")
    is_marked = (marks.to_numpy() & Quality.SUSPECT_MOVE) != 0
    texts = np.where(is_marked, _GONE, "").astype(object)
    marked, rows = np.flatnonzero(is_marked.any(axis=0)), np.arange(marks.sizes["asset"])
    returns = risk["returns"] if "asset" in risk.dims else risk["returns"].expand_dims("asset")
    if "asset" in quality.dims and "asset" in risk.indexes:
        rows = risk.get_index("asset").get_indexer(quality.get_index("asset"))
    marked = marked[rows[marked] >= 0]

    recorded, time = recorded_models(risk), risk["time"].to_numpy()
    models = marks["model"].to_numpy().tolist()
    parameters = [recorded.get(model, {}).get("parameters", {}) for model in models]
    windows = [own.get("window", SURELY_DRIVES) for own in parameters]
    absolute = np.broadcast_to(is_absolute(risk), returns.sizes["asset"])
    sign = -1 if Settings.of(risk).short else 1
    for first in range(0, len(marked), _ASSETS_AT_ONCE):
        assets = marked[first : first + _ASSETS_AT_ONCE]
        block = returns.isel(asset=rows[assets], time=slice(dates)).transpose("asset", "time")
        for asset, values in zip(assets, block.to_numpy(), strict=True):
            seen, is_difference = np.flatnonzero(np.isfinite(values)), absolute[rows[asset]]
            changes = sign * values[seen]
            suspect = suspect_moves(changes, is_difference)
            for model in np.flatnonzero(is_marked[:, asset]):
                if move := driving_move(changes, suspect, is_difference, windows[model]):
                    texts[model, asset] = describe_move(move[1], is_difference, time[seen[move[0]]])
    return marks.copy(data=texts.astype(str)).squeeze(absent).drop_attrs()
