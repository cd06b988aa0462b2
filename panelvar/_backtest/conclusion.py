"""Which model to trust, and how sure that is, in words."""

import numpy as np
import xarray as xr

from panelvar._backtest.assessment import Assessment
from panelvar._backtest.forecasts import model_names
from panelvar._backtest.pooling import FEWEST_DAYS
from panelvar._backtest.sample import Reason, hit_probability

_SCORES = {"pinball": "pinball", "fz0": "FZ0"}
_DECIDING_TESTS = {
    "conditional_coverage": "the test of conditional coverage",
    "kupiec": "Kupiec's test",
}
_MOST_REJECTED = 0.1


def conclusion(assessment: Assessment, level: float | None = None) -> str:
    """The conclusion at one level, by default the highest, of an assessment with no groups."""
    summary, comparison = assessment.summary, assessment.comparison
    level = float(summary["level"].max()) if level is None else level
    summary = summary.sel(level=level)
    active = [name for name in model_names(summary) if name not in assessment.left_out]
    if not active:
        finding = "no model has a forecast for a day with a return, so there is nothing to judge"
    elif comparison is None:
        finding = f"{active[0]} {_calibration(_of(summary, active[0]), level)[1]}"
    else:
        finding = _ranking(summary, comparison.sel(level=level), level)
    sentences = [f"At {percent(level)}, {finding}."]
    if comparison is not None:
        common = int(comparison["observations"].sel(level=level).max())
        if 0 < 2 * common < (most := int(summary["observations"].max())):
            sentences.append(
                f"The ranking rests on the {common:,} of {most:,} asset-days that all models share."
            )
    if "look_ahead" in summary.attrs:
        sentences.append(str(summary.attrs["look_ahead"]))
    return " ".join(sentences)


def percent(share: float) -> str:
    """A level or a rate that was chosen, not measured: 97.5%."""
    return f"{100 * share:g}%"


def _ranking(summary: xr.Dataset, comparison: xr.Dataset, level: float) -> str:
    status = set(comparison["status"].to_numpy())
    if status == {Reason.TOO_FEW_DAYS}:
        return f"the models have under {FEWEST_DAYS} days in common, too few to choose among them"
    if status != {Reason.OK}:
        return "the models have no day in common, so they cannot be ranked"
    ranked = comparison.sortby("pooled_score_ratio")
    best, second, *_ = names = model_names(ranked)
    ratios, pvalues = (
        ranked[n].to_numpy() for n in ("pooled_score_ratio", "confidence_set_pvalue")
    )
    tied = [n for n, inside in zip(names, ranked["in_confidence_set"], strict=True) if inside]
    confidence = percent(1 - comparison.attrs["significance"])
    score = _SCORES[comparison.attrs["score"]]
    checks = {name: _calibration(_of(summary, name), level) for name in tied}
    sound, calibration = checks[best]
    if len(tied) == 1:
        pvalue = "< 0.001" if pvalues[1] < 0.001 else f"= {pvalues[1]:.3f}"
        lead = (
            f"its {score} score is {1 - ratios[0] / ratios[1]:.1%} below that of {second}, the "
            f"next best (p {pvalue}), which leaves it alone in the {confidence} model "
            "confidence set"
        )
        if sound:
            return f"trust {best}: {lead}, and it {calibration}"
        return f"{best} is the best of these models, but it {calibration}; {lead}"
    others = " and ".join(filter(None, [", ".join(tied[1:-1]), tied[-1]]))
    finding = (
        f"{best} has the lowest {score} score, but the data cannot tell it from {others} with "
        f"{confidence} confidence; it {calibration}"
    )
    safer = next((name for name in tied if checks[name][0]), None)
    if sound or safer is None:
        return finding
    return f"{finding}, so prefer {safer}, which {checks[safer][1]}"


def _calibration(summary: xr.Dataset, level: float) -> tuple[bool, str]:
    """Whether a model's hit rate is borne out, and a clause that says so."""
    stated = hit_probability(level)
    rate, low, high = (float(summary[f"hit_rate{end}"]) for end in ("", "_lower", "_upper"))
    if np.isnan(rate):
        return False, "has no day to be judged on"
    confidence = percent(1 - summary.attrs["significance"])
    found = (
        f"on {rate:.2%} of days ({confidence} interval {low:.2%} to {high:.2%}) "
        f"against the {percent(stated)} it states"
    )
    if low > stated:
        return False, f"is exceeded too often, {found}"
    if high < stated:
        return False, f"is too cautious, being exceeded {found}"
    if int(summary["breach_share"].count()) * stated < 1:
        return False, f"has too few days to be judged by, being exceeded {found}"
    if failure := _failed_test(summary):
        return False, f"{failure}, and is exceeded {found}"
    if high > 2 * stated:
        return False, f"is exceeded {found}, an interval too wide to confirm it"
    return True, f"is exceeded {found}"


def _failed_test(summary: xr.Dataset) -> str:
    """The right rate overall is no pass if the hits cluster, or fall on the same few assets."""
    for test, name in _DECIDING_TESTS.items():
        share = float(summary.get(f"{test}_rejected_fdr", np.nan))
        if share > _MOST_REJECTED:
            where = f" on {share:.0%} of assets after false-discovery control"
            return f"fails {name}{where if summary['assets'] > 1 else ''}"
    return ""


def _of(summary: xr.Dataset, model: str) -> xr.Dataset:
    return summary.isel(model=model_names(summary).index(model))
