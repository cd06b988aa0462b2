"""Rank models by a score, and say how sure the ranking is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._backtest.forecasts import (
    Date,
    breach_days,
    checked_forecasts,
    like_input,
    warn_of_idle_models,
    warn_of_wrong_sign,
)
from panelvar._backtest.groups import (
    Groups,
    as_integers,
    bare_forecasts,
    groups_by,
    map_groups,
    sum_over_assets,
)
from panelvar._backtest.overlap import OVERLAP, overlap_of
from panelvar._backtest.pooling import (
    confidence_set_pvalues,
    diebold_mariano,
    fewest_days,
    variance_shifts,
)
from panelvar._backtest.sample import REASON_TYPE, Reason, fz0, hit_probability, pinball
from panelvar._errors import InputError
from panelvar._panel.arguments import checked_seed, number_between, one_of
from panelvar._panel.bridge import Results, as_slice, asset_names, map_blocks
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON, OUTCOME, judged_horizon
from panelvar._panel.outputs import Output, derived_attrs
from panelvar._panel.tree import leaves_of
from panelvar._types import Floats, Ints

_BITS = 24
_MOST_MODELS = 100  # the work of the confidence set grows with their cube
# With overlap an asset has few runs of hits. Scaled by its own mean score, one that was spared
# would weigh most, which favours a low VaR. So its scale is the score of calm days, unless its
# losses are so wild that it would outweigh this many others.
_MOST_OVER_CALM = 10
_EACH_ASSET = (
    Output("asset_observations", "days on which every model has a score", (), np.int64),
    Output("asset_score", "mean score on those days; lower is better", ()),
    Output("asset_score_ratio", "that score over the benchmark's", ()),
    Output("asset_diebold_mariano_statistic", "negative if better than the benchmark", ()),
    Output("asset_diebold_mariano_pvalue", "its two-sided p-value", ()),
)
_DAILY = (
    Output("steps", "the day's score, free of the asset's scale, in whole steps", dtype=np.int64),
    Output("scored", "whether the model has a score", dtype=np.bool_),
    Output("common", "whether every model has", dtype=np.bool_),
)
_DAILY_WITH_OVERLAP = (
    Output("calm", "the `steps` that the day would have had with no loss", dtype=np.int64),
    Output("hits", "whether the day is common, and a hit", dtype=np.bool_),
)
_ACROSS = (
    Output("assets", "assets with a common day", (), np.int64),
    Output("observations", "asset-days on which every model has a score", (), np.int64),
    Output("score_ratio", "median over assets of the score over the benchmark's", ()),
    Output("share_won", "share of assets with a lower score than the benchmark", ()),
)
_PANEL = (
    Output("pooled_score_ratio", "score over the benchmark's, all asset-days together", ()),
    Output("diebold_mariano_statistic", "for the panel: negative if better than the benchmark", ()),
    Output("diebold_mariano_pvalue", "its two-sided p-value", ()),
    Output("confidence_set_pvalue", "p-value for being among the best models", ()),
    Output("in_confidence_set", "1 if it may be the best model, 0 if it is ruled out", ()),
    Output("status", "ok, or why the models cannot be ranked", (), REASON_TYPE),
)


def compare(
    risk: xr.Dataset,
    *,
    benchmark: str | None = None,
    score: Literal["pinball", "fz0"] = "pinball",
    start: Date = None,
    end: Date = None,
    by: str | None = None,
    significance: float = 0.05,
    seed: int = 0,
) -> xr.Dataset:
    """Rank models by a score, on the days on which all of them have a forecast.

    For the panel, each asset's scores are freed of its scale and added up by day, so that the
    tests allow for dependence across assets and over time, and for overlapping periods. A ratio
    below 1 is better than the benchmark. FZ0 is on a log scale, so its ratio is the exponential of
    the difference.

    Args:
        risk: Forecasts of two or more models, as for `backtest`.
        benchmark: The model that the others are held against. By default the first.
        score: `"pinball"` judges VaR, and `"fz0"` VaR and ES together.
        start: The first day to use, such as `"2008"` or `"2008-09-15"`.
        end: The last day to use.
        by: `"year"`, or a coordinate over asset or time: one comparison for each group.
        significance: One minus the confidence of the model confidence set.
        seed: Of that set's simulated p-values.

    Returns:
        Over (model, level): `score_ratio` (the median asset's), `pooled_score_ratio`,
        `share_won`, `diebold_mariano_statistic`, `diebold_mariano_pvalue`,
        `confidence_set_pvalue`, `in_confidence_set`, `assets`, `observations` and `status`. Over
        the assets too: `asset_score`, `asset_score_ratio` and `asset_diebold_mariano_*`. Tests
        need 30 days, or 12 times the `horizon`, which is an attribute. They are missing for a model
        that equals the benchmark. Lazy if the forecasts are, and the same to the bit for any
        chunking.

    Raises:
        InputError: There is only one model, or none named `benchmark`.

    Warns:
        DataWarning: A model has no forecast at all, which leaves no common day. Its `status` is
            then `no_forecasts`, and that of the others `no_common_days`.

    Examples:
        >>> limits = xr.DataArray([2.0, 1.0], {"model": ["wide", "tight"]})
        >>> days = {"returns": ("time", np.zeros(50)), "value_at_risk": limits}
        >>> compare(xr.Dataset(days, {"level": 0.99}), benchmark="wide").score_ratio.values
        array([1. , 0.5])
    """
    checked = leaves_of(checked_forecasts(risk, scored_variables(score), (), start, end))
    comparer = Comparer.of(checked, benchmark, score, by, significance, seed)
    return like_input(comparer.conclude(comparer.scores(checked), checked), risk, checked)


def scored_variables(score: str) -> list[str]:
    one_of("score", score, ("pinball", "fz0"))
    return ["value_at_risk", "returns", *(["expected_shortfall"] if score == "fz0" else [])]


@dataclass(frozen=True)
class Comparer:
    """The checked arguments of `compare`, and its two steps: `scores` and `conclude`."""

    models: list[str]
    base: int
    score: str
    assets: Groups
    periods: Groups
    significance: float
    seed: int
    overlap: int
    tests_assets: bool = True
    """Whether each asset gets a Diebold-Mariano test of its own."""

    @classmethod
    def of(
        cls,
        checked: xr.Dataset,
        benchmark: str | None,
        score: str,
        by: str | None,
        significance: float,
        seed: int = 0,
    ) -> "Comparer":
        assets, periods = groups_by(checked, by)
        models = model_names(checked)
        if len(models) < 2:
            raise InputError(
                "compare needs the forecasts of two or more models; backtest judges one"
            )
        if len(models) > _MOST_MODELS:
            raise InputError(
                f"at most {_MOST_MODELS} models are compared at a time, and there are "
                f"{len(models):,}; select some with .sel(model=[...])"
            )
        benchmark = models[0] if benchmark is None else str(benchmark)
        one_of("benchmark", benchmark, models)
        significance = number_between("significance", significance, 0, 0.5)
        seed = checked_seed(seed)
        base, overlap = models.index(benchmark), overlap_of(checked)
        return cls(models, base, score, assets, periods, significance, seed, overlap)

    @property
    def ratio(self) -> Callable[[Floats, int], Floats]:
        return _quotient if self.score == "pinball" else _exponential

    @property
    def daily(self) -> tuple[Output, ...]:
        """The daily series that are summed over the assets."""
        return _DAILY if self.overlap == 1 else _DAILY + _DAILY_WITH_OVERLAP

    def scores(self, checked: xr.Dataset, part: slice = slice(None)) -> xr.Dataset:
        """Each asset's mean scores, and partial sums by day that add up over chunks.

        `checked` holds the assets that lie at `part` in the whole universe.
        """
        data, periods = bare_forecasts(checked), self.periods
        others = [data[OUTCOME]]
        others += [data["expected_shortfall"]] if self.score == "fz0" else []
        each = map_blocks(
            partial(_score_block, self),
            [data["value_at_risk"], data["level"], asset_names(data), *others],
            (*periods.added_to(_EACH_ASSET), *self.daily),
            periods.coords,
        )
        assets = self.assets.within(part)
        return each.assign({o.name: sum_over_assets(each[o.name], assets) for o in self.daily})

    def conclude(self, scores: xr.Dataset, checked: xr.Dataset) -> xr.Dataset:
        """Rank the models by the `scores` of all assets. Of `checked`, only the labels are used."""
        models, base, periods = self.models, self.base, self.periods
        gathered = [scores["asset_observations"], scores["asset_score_ratio"]]
        result = map_groups(_across_assets, gathered, _ACROSS, self.assets, "asset")
        inputs = [scores[output.name] for output in self.daily]
        inputs.insert(1, scores["level"])
        block = partial(_panel_block, self)
        result.update(map_blocks(block, inputs, periods.added_to(_PANEL), periods.coords))
        result.update(scores[[output.name for output in _EACH_ASSET]])
        if self.score == "pinball":
            result["asset_score"].attrs["units"] = checked["returns"].attrs.get("units", "1")
        settings: dict[str, str | float] = {"benchmark": models[base], "score": self.score}
        settings |= {
            "seed": str(self.seed),
            HORIZON: judged_horizon(checked),
            OVERLAP: self.overlap,
        }
        result.attrs = derived_attrs(
            "Models compared", checked, significance=self.significance, **settings
        )
        return result


def _quotient(scores: Floats, base: int) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(scores == scores[base], 1.0, scores / scores[base])


def _exponential(scores: Floats, base: int) -> Floats:
    with np.errstate(over="ignore"):
        ratios: Floats = np.exp(scores - scores[base])
    return ratios


def _score_block(
    comparer: Comparer,
    value_at_risk: Floats,
    levels: Floats,
    names: NDArray[np.str_],
    outcome: Floats,
    shortfall: Floats | None = None,
) -> Results:
    """Score a block over (model, level, …, asset, time), on each asset's common days.

    Gives the outputs `_EACH_ASSET` and `Comparer.daily`. With `shortfall` the score is FZ0, and
    otherwise pinball.
    """
    periods, overlap = comparer.periods, comparer.overlap
    hit, scored, wrong_sign = breach_days(outcome, value_at_risk)
    warn_of_wrong_sign(names, wrong_sign)
    if shortfall is not None:
        scored &= (shortfall > 0) & (shortfall < np.inf)
    common = np.asarray(scored.all(axis=0))
    losses = np.broadcast_to(-outcome, value_at_risk.shape)
    levels = np.broadcast_to(levels, value_at_risk.shape[:-1])[0]
    results = periods.missing(_EACH_ASSET, value_at_risk.shape[:-1])
    results |= {output.name: np.zeros(hit.shape, output.dtype) for output in comparer.daily}
    for group, period in periods.members():
        in_period = np.arange(value_at_risk.shape[-1])[period]
        for index in np.ndindex(levels.shape):
            if not len(days := in_period[common[index][period]]):
                continue
            row, cell = (slice(None), *index), (slice(None), *index, *group)
            at, rate = as_slice(days), hit_probability(levels[index])
            measures = [own[row][:, at] for own in (value_at_risk, shortfall) if own is not None]
            scores = _scores(losses[row][:, at], measures, rate)
            means = scores.mean(axis=1)
            results["asset_observations"][cell] = len(days)
            results["asset_score"][cell] = means
            results["asset_score_ratio"][cell] = comparer.ratio(means, comparer.base)
            shifts = np.zeros((len(means), len(means)))
            scale = means.mean()  # over all models, which favours none of them
            if overlap > 1:
                calm = _scores(np.zeros(scores.shape), measures, rate)
                hits = hit[row][:, at].astype(np.int64, "C")
                if shortfall is None:
                    scale = max(calm.mean(), scale / _MOST_OVER_CALM)
                results["calm"][row][:, at] = _as_steps(comparer, calm, scale)
                results["hits"][row][:, at] = hits
                if comparer.tests_assets and len(days) >= fewest_days(overlap):
                    ones = np.ones(len(days), np.int64)
                    shifts = variance_shifts(scores, calm, hits, ones, rate, overlap)
            results["steps"][row][:, at] = _as_steps(comparer, scores, scale)
            if comparer.tests_assets:
                statistics, pvalues = _against_base(comparer, scores, shifts)
                results["asset_diebold_mariano_statistic"][cell] = statistics
                results["asset_diebold_mariano_pvalue"][cell] = pvalues
    common = np.broadcast_to(common, value_at_risk.shape)
    return results | {"scored": scored, "common": common}


def _scores(losses: Floats, measures: list[Floats], rate: float) -> Floats:
    """Score (model, day) by VaR alone, or by VaR and ES."""
    if len(measures) == 1:  # in rows, since the order in which NumPy adds depends on the layout
        return np.ascontiguousarray(pinball(losses, measures[0], rate))
    flat, var, shortfall = (own.flatten() for own in (losses, *measures))
    return fz0(flat, var, shortfall, rate).reshape(losses.shape)


def _as_steps(comparer: Comparer, scores: Floats, scale: float) -> Ints:
    """Free an asset's scores of its scale, and round them to whole steps."""
    free = scores / (scale or 1.0) if comparer.score == "pinball" else scores - scale
    return as_integers(free, _BITS)


def _across_assets(observations: Ints, ratios: Floats) -> Results:
    """The outputs `_ACROSS`, from one value for each asset of a group."""
    ratios = ratios[observations > 0]
    figures = {"assets": len(ratios), "observations": observations.sum()}
    if len(ratios):
        figures |= {"score_ratio": np.median(ratios), "share_won": np.mean(ratios < 1)}
    return figures


def _panel_block(
    comparer: Comparer, steps: Ints, levels: Floats, scored: Ints, common: Ints, *with_overlap: Ints
) -> Results:
    """The outputs `_PANEL`, from `Comparer.daily` summed over the assets, over (model, …, time)."""
    periods, overlap = comparer.periods, comparer.overlap
    results = periods.missing(_PANEL, steps.shape[:-1])
    levels = np.broadcast_to(levels, steps.shape[:-1])[0]
    for group, period in periods.members():
        for index in np.ndindex(steps.shape[1:-1]):
            row, cell = (slice(None), *index), (slice(None), *index, *group)
            counts = common[row][0, period]
            if not len(days := np.flatnonzero(counts)):
                active = scored[row][:, period].any(axis=1)
                why = np.where(active, Reason.NO_COMMON_DAYS, Reason.NO_FORECASTS)
                results["status"][cell] = why
                continue
            sums = np.ascontiguousarray(steps[row][:, period][:, days]) / 2.0**_BITS
            counts = counts[days]
            means = sums.sum(axis=1) / counts.sum()
            results["pooled_score_ratio"][cell] = comparer.ratio(means, comparer.base)
            if len(days) < fewest_days(overlap):
                results["status"][cell] = Reason.TOO_FEW_DAYS
                continue
            shifts = np.zeros((len(sums), len(sums)))
            if with_overlap:
                calm, hits = (
                    np.ascontiguousarray(own[row][:, period][:, days]) for own in with_overlap
                )
                rate = hit_probability(levels[index])
                shifts = variance_shifts(sums, calm / 2.0**_BITS, hits, counts, rate, overlap)
            statistics, pvalues = _against_base(comparer, sums, shifts, counts)
            results["diebold_mariano_statistic"][cell] = statistics
            results["diebold_mariano_pvalue"][cell] = pvalues
            of_the_set = confidence_set_pvalues(sums, counts, comparer.seed, overlap, shifts)
            results["confidence_set_pvalue"][cell] = of_the_set
            results["in_confidence_set"][cell] = of_the_set > comparer.significance
            results["status"][cell] = Reason.OK
    has_scores = np.array([days.any() for days in scored])
    warn_of_idle_models(comparer.models, has_scores, needs_es=comparer.score == "fz0")
    return results


def _against_base(
    comparer: Comparer, scores: Floats, shifts: Floats, counts: Ints | None = None
) -> Floats:
    """Two rows over the models: the Diebold-Mariano statistics against one, and their p-values."""
    base = comparer.base
    tests = [
        diebold_mariano(own - scores[base], counts, comparer.overlap, shift)
        for own, shift in zip(scores, shifts[base], strict=True)
    ]
    return np.array(tests).T
