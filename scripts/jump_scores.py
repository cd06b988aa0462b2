"""How good the models' jump probabilities are, against one definition of a jump."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from panelvar._backtest.forecasts import Date, checked_forecasts
from panelvar._backtest.groups import Groups, as_integers, sum_over_assets, without_coords
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.labels import model_names
from panelvar._panel.outputs import Output, derived_attrs
from panelvar._types import Bools, Floats

BIN_STARTS = (0.0, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32)
_BITS = 26
_SUMS = tuple(
    Output(name, f"sum of {name}, in whole steps", ("bin",), np.int64)
    for name in ("days", "jumps", "probabilities", "squared_errors")
)


def jump_scores(
    risk: xr.Dataset,
    *,
    flags_of: str,
    models: Sequence[str] | None = None,
    start: Date = None,
    end: Date = None,
) -> xr.Dataset:
    """Brier score and reliability table of `jump_probability`, all asset-days pooled.

    Every one of `models` (by default all, so name those that have a probability) is judged
    against the `jump` flags of `flags_of`, on the days on which all have a probability and that
    model has a σ. Over (model): `observations`, `brier`, `jump_rate`, and `brier_skill`, the gain
    on always forecasting that rate. Over (model, bin), a bin being labelled by its lowest
    probability: `bin_observations`, `bin_probability` and `bin_jump_rate`. Lazy if `risk` is.
    """
    data = checked_forecasts(risk, ("jump_probability", "jump", "sigma"), (), start, end)
    data, whole = without_coords(data), Groups.whole(data.sizes["asset"])
    names = model_names(data)
    for name in (flags_of, *(models or ())):
        one_of("a model", name, names)
    truth = data.isel(model=names.index(flags_of), drop=True)
    chosen = data["jump_probability"].isel(model=[names.index(name) for name in models or names])
    chosen = chosen.chunk(model=-1) if chosen.chunks else chosen
    block = partial(_sum_bins, np.array(BIN_STARTS))
    each = map_blocks(block, [chosen, truth["jump"], truth["sigma"]], _SUMS, {"bin": BIN_STARTS})
    days, jumps, stated, errors = (sum_over_assets(each[output.name], whole) for output in _SUMS)
    total = days.sum("bin")
    in_bin, in_all = days.where(days > 0), total.where(total > 0)
    rate = jumps.sum("bin") / in_all
    brier = errors.sum("bin") / 2.0**_BITS / in_all
    scores = {
        "observations": total,
        "brier": brier,
        "jump_rate": rate,
        "brier_skill": 1 - brier / (rate * (1 - rate)).where((rate > 0) & (rate < 1)),
        "bin_observations": days,
        "bin_probability": stated / 2.0**_BITS / in_bin,
        "bin_jump_rate": jumps / in_bin,
    }
    attrs = derived_attrs("Scores of the jump probabilities", risk, flags_of=flags_of)
    return xr.Dataset(scores, attrs=attrs)


def _sum_bins(starts: Floats, probability: Floats, jump: Bools, sigma: Floats) -> Results:
    common = ~np.isnan(probability).any(axis=0) & ~np.isnan(sigma)
    common, jump = (np.broadcast_to(array, probability.shape) for array in (common, jump))
    sums = np.zeros((len(_SUMS), *probability.shape[:-1], len(starts)))
    for index in np.ndindex(probability.shape[:-1]):
        stated, happened = probability[index][common[index]], jump[index][common[index]]
        bins = starts.searchsorted(stated, side="right") - 1
        for row, weights in enumerate((None, happened, stated, np.square(stated - happened))):
            sums[row][index] = np.bincount(bins, weights, len(starts))
    bits = (0, 0, _BITS, _BITS)
    return {o.name: as_integers(s, b) for o, s, b in zip(_SUMS, sums, bits, strict=True)}
