"""Which model to trust and why, as data. The command and the report only render it."""

import enum
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import xarray as xr

from panelvar._backtest.assessment import DECIDING_TESTS, Assessment, assess
from panelvar._backtest.forecasts import Date, checked_forecasts
from panelvar._backtest.overlap import OVERLAP
from panelvar._backtest.per_asset import TESTS
from panelvar._backtest.pooling import fewest_days
from panelvar._backtest.sample import Reason, hit_probability, is_long_enough
from panelvar._backtest.summary import discoveries
from panelvar._errors import InputError, listed, some_of
from panelvar._forecast.settings import recorded_models
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import asset_names
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON
from panelvar._panel.outputs import NOTES
from panelvar._panel.tree import leaves_of
from panelvar._presentation.outlook import lead_level
from panelvar._presentation.units import percent

_SCORES = {"pinball": "pinball", "fz0": "FZ0"}
_MOST_REJECTED = 0.1
_FEW_ASSETS = 20  # up to so many, a sentence names those that are rejected


class Decision(enum.StrEnum):
    TRUST = "trust"
    DOUBT = "doubt"
    TIE = "tie"
    UNDECIDED = "undecided"


class Calibration(enum.StrEnum):
    """What a model's own record of hits shows."""

    SOUND = "sound"
    TOO_MANY_HITS = "too_many_hits"
    TOO_FEW_HITS = "too_few_hits"
    UNEVEN = "uneven"
    UNCONFIRMED = "unconfirmed"
    TOO_FEW_DAYS = "too_few_days"
    NO_FORECASTS = "no_forecasts"


@dataclass(frozen=True)
class Verdict:
    """The result of `verdict`, which describes the fields. As text, its reasons and caveats."""

    level: float
    decision: str
    model: str | None
    contenders: tuple[str, ...]
    calibration: dict[str, str]
    reason: str
    caveats: dict[str, str]
    horizon: int = 1
    rejected: dict[str, tuple[str, ...]] = field(default_factory=dict)
    total: "Verdict | None" = None

    def __str__(self) -> str:
        of_total = [self.total.reason] if self.total else []
        return " ".join([self.reason, *of_total, *self.caveats.values()])


@dataclass(frozen=True)
class _Finding:
    """A model's calibration, and a clause that says so with the figures."""

    calibration: Calibration
    clause: str

    @property
    def is_sound(self) -> bool:
        return self.calibration == Calibration.SOUND


@dataclass(frozen=True)
class _Choice:
    """A decision, the clause that explains it, and the models that it names."""

    decision: Decision
    clause: str
    model: str | None = None
    contenders: tuple[str, ...] = ()


def verdict(
    risk: xr.Dataset,
    *,
    level: float | None = None,
    score: Literal["pinball", "fz0"] = "pinball",
    start: Date = None,
    end: Date = None,
) -> Verdict:
    """Say which model to trust, and why. It is what the command and the report conclude.

    A model is trusted if it is alone in the 95% model confidence set, or is the only model, and
    its own record of hits is sound. Lazy forecasts are computed, chunk by chunk.

    Args:
        risk: Forecasts of one model or several, as for `backtest`.
        level: The confidence level to judge. By default the highest.
        score: `"pinball"` ranks by VaR, and `"fz0"` by VaR and ES together.
        start: The first day to judge, such as `"2008"` or `"2008-09-15"`.
        end: The last day to judge.

    Returns:
        A record, which `print` shows as sentences and `dataclasses.asdict` makes ready for JSON.
        `decision` is `"trust"`; `"doubt"` if the best or only model's record is not sound; `"tie"`
        if several may be the best; or `"undecided"`. `model` is the one to use, or None if
        undecided. `contenders` are those that may be the best, the lowest score first.
        `calibration` gives each model's record: `"sound"`, `"too_many_hits"`, `"too_few_hits"`,
        `"uneven"`, `"unconfirmed"`, `"too_few_days"` or `"no_forecasts"`. `reason` is the sentence
        with the figures, `caveats` has a sentence under the name of each thing that weakens it,
        and `level` and `horizon` say what was judged. `rejected` names, for each model, the assets
        that a deciding test rejects after false-discovery control. All this is of a hierarchy's
        leaves; `total` is then the verdict on its total, and is otherwise None.

    Raises:
        InputError: As for `backtest`; or there is no such level, or a further dimension.

    Examples:
        >>> import panelvar as pv
        >>> risk = pv.forecast(pv.simulate.market(assets=3, days=900)["returns"], "hs250")
        >>> found = verdict(risk.assign(value_at_risk=risk["value_at_risk"] / 2))
        >>> found.decision, found.calibration
        ('doubt', {'hs250': 'too_many_hits'})
    """
    one_of("score", score, _SCORES)
    data = checked_forecasts(risk, ("returns", "value_at_risk"), ["expected_shortfall"], start, end)
    if score == "pinball":
        data = data.drop_vars("expected_shortfall", errors="ignore")
    if extra := [dim for dim in data.dims if dim not in ("model", "level", "asset", "time")]:
        raise InputError(f"a verdict is of one {extra[0]}: choose it with .sel({extra[0]}=...)")
    level, levels = lead_level(data) if level is None else level, data["level"].to_numpy().tolist()
    if level not in levels:
        raise InputError(f"there is no level {level!r}; there are {some_of(levels)}")
    at = levels.index(level)
    data = data.isel(level=slice(at, at + 1))
    return verdict_of(assess(data, tests=DECIDING_TESTS, score=score))


def verdict_of(assessment: Assessment, level: float | None = None) -> Verdict:
    """The verdict at one level, by default the lead level, of an assessment with no groups."""
    level = lead_level(assessment.summary) if level is None else float(level)
    if assessment.total is None:
        return _verdict(assessment, level, "")
    of_total = _verdict(assessment.total, level, " for the total")
    return replace(_verdict(assessment, level, ""), total=of_total)


def _verdict(assessment: Assessment, level: float, subject: str) -> Verdict:
    """`verdict_of`, without that of a total. `subject` follows the level in its reason."""
    summary, comparison = assessment.summary.sel(level=level), assessment.comparison
    comparison = None if comparison is None else comparison.sel(level=level)
    rejected = _rejected(assessment, level)
    findings = {
        name: _naming(
            _finding_on(summary.isel(model=index), level), rejected[name], summary.isel(model=index)
        )
        for index, name in enumerate(model_names(summary))
    }
    active = [name for name in findings if name not in assessment.left_out]
    if not active:
        why = "no model has a forecast for a day with a return, so there is nothing to judge"
        choice = _Choice(Decision.UNDECIDED, why)
    elif comparison is None:
        choice = _only_model(active[0], findings[active[0]])
    else:
        choice = _best_model(comparison, findings)
    horizon = summary.attrs[HORIZON]
    period = f" over {horizon} days" if horizon > 1 else ""
    return Verdict(
        level,
        choice.decision.value,
        choice.model,
        choice.contenders,
        {name: finding.calibration.value for name, finding in findings.items()},
        f"At {percent(level)}{period}{subject}, {choice.clause}.",
        _caveats(summary, comparison, assessment.untested_horizon),
        horizon,
        rejected,
    )


def _rejected(assessment: Assessment, level: float) -> dict[str, tuple[str, ...]]:
    """For each model, the leaves that a deciding test rejects after false-discovery control."""
    backtests = leaves_of(assessment.backtests.sel(level=level))
    names, significance = (
        asset_names(backtests).to_numpy(),
        assessment.summary.attrs["significance"],
    )
    variables = [TESTS[test].deciding_pvalue for test in DECIDING_TESTS]
    rejected: dict[str, tuple[str, ...]] = dict.fromkeys(model_names(assessment.summary), ())
    for index, model in enumerate(model_names(backtests)):
        is_long = backtests["status"].to_numpy()[index] == Reason.OK
        is_rejected = np.zeros(len(names), bool)
        for pvalues in (
            backtests[name].to_numpy()[index] for name in variables if name in backtests
        ):
            tested = is_long & ~np.isnan(pvalues)
            is_rejected[tested] |= discoveries(pvalues[tested], significance)
        rejected[model] = tuple(names[is_rejected].tolist())
    return rejected


def _naming(finding: _Finding, rejected: tuple[str, ...], summary: xr.Dataset) -> _Finding:
    """Add to a model's finding the assets on which it is rejected, if it was judged on few."""
    if not rejected or not 1 < int(summary["assets"]) <= _FEW_ASSETS:
        return finding
    return replace(finding, clause=f"{finding.clause}; the tests reject it on {listed(rejected)}")


def _caveats(
    summary: xr.Dataset, comparison: xr.Dataset | None, untested_horizon: int | None
) -> dict[str, str]:
    """A sentence for each thing that weakens the verdict, by name. Every rendering shows them."""
    caveats = {}
    if days := untested_horizon:
        caveats["untested_horizon"] = (
            f"This judges the one-day VaR: the {days}-day VaR is for tomorrow alone. A run with "
            f"the horizons 1,{days} gives it a history to test."
        )
    if comparison is not None:
        common, most = (int(data["observations"].max()) for data in (comparison, summary))
        if 0 < 2 * common < most:
            caveats["few_common_days"] = (
                f"The ranking rests on the {common:,} of {most:,} asset-days that all models share."
            )
    if sentences := _judged_in_sample(summary):
        caveats["fitted_years"] = " ".join(sentences)
    return caveats | {name: str(summary.attrs[name]) for name in NOTES if name in summary.attrs}


def _judged_in_sample(summary: xr.Dataset) -> list[str]:
    """A sentence for each model that is judged on days that its coefficients may have seen."""
    if "breach_share" not in summary or summary["time"].dtype.kind != "M":
        return []
    sentences, recorded = [], recorded_models(summary)
    for index, name in enumerate(model_names(summary)):
        until = recorded.get(name, {}).get("parameters", {}).get("fitted_until")
        judged = summary["breach_share"].isel(model=index).notnull().to_numpy()
        days = summary["time"].to_numpy()[judged].astype("M8[D]")
        if until and (early := int((days <= np.datetime64(until)).sum())):
            sentences.append(
                f"The coefficients of {name} were fitted on markets up to {until}, and {early:,} "
                f"of the {len(days):,} days judged are from those years, which may flatter it."
            )
    return sentences


def _only_model(name: str, finding: _Finding) -> _Choice:
    """Decide on a model that has no rival, by its calibration alone."""
    clause = f"{name} {finding.clause}"
    if finding.calibration in (Calibration.TOO_FEW_DAYS, Calibration.NO_FORECASTS):
        return _Choice(Decision.UNDECIDED, clause)
    return _Choice(Decision.TRUST if finding.is_sound else Decision.DOUBT, clause, name, (name,))


def _best_model(comparison: xr.Dataset, findings: dict[str, _Finding]) -> _Choice:
    """Decide among several models, by their confidence set and then their calibration."""
    status = set(comparison["status"].to_numpy())
    if status == {Reason.TOO_FEW_DAYS}:
        needed = fewest_days(comparison.attrs[OVERLAP])
        why = f"the models have under {needed:,} days in common, too few to choose among them"
        return _Choice(Decision.UNDECIDED, why)
    if status != {Reason.OK}:
        why = "the models have no day in common, so they cannot be ranked"
        unscored = comparison.isel(model=comparison["status"] == Reason.NO_FORECASTS)
        if comparison.attrs["score"] == "fz0" and unscored.sizes["model"]:
            why = f"FZ0 cannot rank the models without an ES of {listed(model_names(unscored))}"
        return _Choice(Decision.UNDECIDED, why)
    ranked = comparison.sortby("pooled_score_ratio")
    best, second, *_ = names = model_names(ranked)
    tied = tuple(n for n, inside in zip(names, ranked["in_confidence_set"], strict=True) if inside)
    confidence = percent(1 - comparison.attrs["significance"])
    score, finding = _SCORES[comparison.attrs["score"]], findings[best]
    if len(tied) == 1:
        ratios, pvalue = ranked["pooled_score_ratio"], float(ranked["confidence_set_pvalue"][1])
        margin = (
            f"its {score} score is {1 - float(ratios[0] / ratios[1]):.1%} below that of {second}, "
            f"the next best (p {'< 0.001' if pvalue < 0.001 else f'= {pvalue:.3f}'}), which leaves "
            f"it alone in the {confidence} model confidence set"
        )
        if finding.is_sound:
            clause = f"trust {best}: {margin}, and it {finding.clause}"
            return _Choice(Decision.TRUST, clause, best, tied)
        clause = f"{best} is the best of these models, but it {finding.clause}; {margin}"
        return _Choice(Decision.DOUBT, clause, best, tied)
    others = listed(tied[1:])
    clause = (
        f"{best} has the lowest {score} score, but the data cannot tell it from {others} with "
        f"{confidence} confidence; it {finding.clause}"
    )
    preferred = next((name for name in tied if findings[name].is_sound), best)
    if preferred != best:
        clause += f", so prefer {preferred}, which {findings[preferred].clause}"
    return _Choice(Decision.TIE, clause, preferred, tied)


def _finding_on(summary: xr.Dataset, level: float) -> _Finding:
    """Judge one model's calibration, by the rules of docs/backtests.md in their order."""
    stated = hit_probability(level)
    rate, low, high = (float(summary[f"hit_rate{end}"]) for end in ("", "_lower", "_upper"))
    if np.isnan(rate):
        return _Finding(Calibration.NO_FORECASTS, "has no day to be judged on")
    confidence = percent(1 - summary.attrs["significance"])
    found = (
        f"on {rate:.2%} of days ({confidence} interval {low:.2%} to {high:.2%}) "
        f"against the {percent(stated)} it states"
    )
    if low > stated:
        return _Finding(Calibration.TOO_MANY_HITS, f"is exceeded too often, {found}")
    if high < stated:
        return _Finding(Calibration.TOO_FEW_HITS, f"is too cautious, being exceeded {found}")
    if not is_long_enough(int(summary["breach_share"].count()), stated, summary.attrs[OVERLAP]):
        clause = f"has too few days to be judged by, being exceeded {found}"
        return _Finding(Calibration.TOO_FEW_DAYS, clause)
    if failure := _failed_test(summary):
        return _Finding(Calibration.UNEVEN, f"{failure}, and is exceeded {found}")
    if high > 2 * stated:
        clause = f"is exceeded {found}, an interval too wide to confirm it"
        return _Finding(Calibration.UNCONFIRMED, clause)
    return _Finding(Calibration.SOUND, f"is exceeded {found}")


def _failed_test(summary: xr.Dataset) -> str:
    """A clause on the first deciding test that rejects too many assets, or "" if none does.

    The right rate overall is no pass if the hits cluster, or fall on the same few assets.
    """
    for test, name in DECIDING_TESTS.items():
        share = float(summary.get(f"{test}_rejected_fdr", np.nan))
        if share > _MOST_REJECTED:
            where = f" on {share:.0%} of assets after false-discovery control"
            return f"fails {name}{where if summary['assets'] > 1 else ''}"
    return ""
