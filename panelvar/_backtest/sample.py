"""One asset's judged days, their counts and scores, and the form of a test that takes them.

The scores are consistent: in expectation the true VaR and ES score lowest.
"""

import enum
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, SupportsFloat, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from panelvar._jit import kernel, unsigned
from panelvar._panel.bridge import as_slice
from panelvar._panel.outputs import Output
from panelvar._types import Bools, Floats, Ints

Derived = TypeVar("Derived")

ROUNDING = 1e-9
"""Statistics this close, relatively, are ties."""


class Reason(enum.StrEnum):
    """The `status` of a backtest or of one test: `ok`, or why a figure is missing."""

    OK = "ok"
    NO_FORECASTS = "no_forecasts"
    NO_COMMON_DAYS = "no_common_days"
    WRONG_SIGN = "wrong_sign"
    TOO_FEW_DAYS = "too_few_days"
    TOO_FEW_HITS = "too_few_hits"
    ONLY_HITS = "only_hits"
    CONSTANT = "constant"
    OTHER_LEVEL = "other_level"
    NO_ES = "no_es"
    ES_BELOW_VAR = "es_below_var"
    NO_PIT = "no_pit"
    INVALID_PIT = "invalid_pit"
    ONE_DAY_ONLY = "one_day_only"


REASON_TYPE = f"U{max(map(len, Reason))}"

COUNTS = (
    Output("observations", "days judged: those with a return and a VaR", (), np.int64),
    Output("days_without_forecast", "days with a return and no VaR", (), np.int64),
    Output("days_skipped", "those of them that follow the model's first forecast", (), np.int64),
    Output("days_set_aside", "days not judged since another model has no VaR", (), np.int64),
    Output("hits", "days on which the loss was above VaR", (), np.int64),
)
EXPECTED_HITS = Output("expected_hits", "hits expected of a correct model", ())
HIT_RATE = Output("hit_rate", "hits per day judged", ())
_IN_LOSS_UNITS = (
    Output("mean_excess", "mean of loss − VaR over the hits", ()),
    Output("largest_excess", "largest loss − VaR", ()),
    Output("pinball", "mean pinball score of VaR; lower is better", ()),
)
_FZ0 = Output("fz0", "mean FZ0 score of VaR and ES; lower is better", ())
_STATUS = Output("status", "ok, or why the days are too few to judge by", (), REASON_TYPE)
_COUNT_NAMES = tuple(output.name for output in COUNTS)


class Untestable(Exception):
    """Raised by a test whose question the sample cannot answer."""

    def __init__(self, reason: Reason) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass
class Sample:
    """One asset's judged days, in order, for one model and level."""

    losses: Floats
    value_at_risk: Floats
    expected_shortfall: Floats | None
    pit: Floats | None
    hit_days: Ints
    """Where the losses above VaR are among these days."""
    level: float
    rate: float
    """The probability of a hit under a correct model."""
    overlap: int
    """The most forecasts in a row whose periods share a day: 1 for forecasts of one day."""
    window: int
    seed: int
    series: Mapping[str, Any]
    """The asset's variables on every day, judged or not, and the masks of `sample_of`."""
    period: Ints
    """Which of those days the sample is taken from."""
    _shared: dict[object, Any] = field(default_factory=dict, init=False)
    days: int = field(init=False)
    hits: int = field(init=False)

    def __post_init__(self) -> None:
        self.days, self.hits = len(self.losses), len(self.hit_days)

    @property
    def known_pit(self) -> Floats:
        """The PITs of the days that have one."""
        return self.shared(Sample._checked_pit)

    def shared(self, derive: Callable[["Sample"], Derived]) -> Derived:
        """`derive(self)`, computed once for all the tests that ask for it."""
        if derive not in self._shared:
            self._shared[derive] = derive(self)
        derived: Derived = self._shared[derive]
        return derived

    def _checked_pit(self) -> Floats:
        if self.pit is None or not len(known := without_missing(self.pit)):
            raise Untestable(Reason.NO_PIT)
        # The PIT of the return, which some programs give, is low where that of the loss is high.
        on_hits = self.pit[self.hit_days]
        reversed_ = np.count_nonzero(on_hits < 0.5) > 0.9 * len(on_hits) and self.level >= 0.75
        if reversed_ or known.min() < 0 or known.max() > 1:
            raise Untestable(Reason.INVALID_PIT)
        return known


Figures: TypeAlias = Mapping[str, SupportsFloat | str]


@dataclass(frozen=True)
class Backtest:
    """One test. Its variables are named `<name>_<figure>`."""

    name: str
    title: str
    run: Callable[[Sample], Figures]
    needs: str = "value_at_risk"
    exact: bool = True
    """Whether it gives an exact or simulated p-value beside the textbook's."""
    extras: Mapping[str, str] = field(default_factory=dict)
    """Further figures, each with its description."""
    instead: tuple[Output, ...] = ()
    """The figures of a rule that has no p-value."""

    @property
    def is_for_one_day(self) -> bool:
        """Whether it judges one-day forecasts alone, as supervisors' rules and tests of PITs do."""
        return bool(self.instead) or self.needs == "pit"

    @property
    def deciding_pvalue(self) -> str:
        """The variable of the p-value to judge by: the exact one, if the test has it."""
        return f"{self.name}_exact_pvalue" if self.exact else f"{self.name}_pvalue"

    @property
    def outputs(self) -> tuple[Output, ...]:
        described = {"statistic": "statistic", "pvalue": "p-value", **self.extras}
        if self.exact:
            described["exact_pvalue"] = "exact or simulated p-value"
        figures = self.instead or tuple(
            Output(f"{self.name}_{figure}", f"{self.title}: {text}", ())
            for figure, text in described.items()
        )
        why = f"{self.title}: ok, or why there is no figure"
        return (*figures, Output(f"{self.name}_status", why, (), REASON_TYPE))


def hit_probability(level: float) -> float:
    """1 − level, without the error that puts 100 × (1 − 0.99) above 1."""
    return round(1 - float(level), 15)


def is_long_enough(days: int, rate: float, overlap: int) -> bool:
    """Whether a correct model expects a hit in these days or, if periods overlap, a run of hits.

    A random walk's runs are about as long as the root of the overlap.
    """
    return days * rate >= math.sqrt(overlap)


def in_rows(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    """Broadcast an array with each row contiguous and read-only, so a kernel has one signature."""
    return np.broadcast_to(np.ascontiguousarray(array), shape)


def without_missing(values: Floats) -> Floats:
    is_missing = np.isnan(values)
    return values[~is_missing] if np.count_nonzero(is_missing) else values


def require(condition: object, otherwise: Reason) -> None:
    """Stop a test that this sample cannot answer, giving the reason as its status."""
    if not condition:
        raise Untestable(otherwise)


def pinball(losses: Floats, value_at_risk: Floats, rate: float) -> Floats:
    """Each day's pinball score of VaR, where `rate` is 1 − level."""
    excess = losses - value_at_risk
    return np.maximum(excess * (1 - rate), excess * -rate)


def fz0(losses: Floats, value_at_risk: Floats, shortfall: Floats, rate: float) -> Floats:
    """Each day's FZ0 score of VaR and ES. It is missing where ES is missing or not positive."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scores: Floats = np.log(shortfall)
    _complete_fz0(losses, value_at_risk, shortfall, rate, scores)
    return scores


@kernel
def _complete_fz0(
    losses: Floats, value_at_risk: Floats, shortfall: Floats, rate: float, logs: Floats
) -> None:
    for day in range(len(logs)):
        var, es = value_at_risk[day], shortfall[day]
        score = (max(losses[day] - var, 0.0) / rate + var) / es + logs[day] - 1
        logs[day] = score if 0 < es < np.inf else np.nan


def plain_outputs(units: str) -> tuple[Output, ...]:
    """The variables of a backtest that belong to no test. `units` are those of the losses."""
    in_units = (replace(output, units=units) for output in _IN_LOSS_UNITS)
    return (*COUNTS, EXPECTED_HITS, HIT_RATE, *in_units, _FZ0, _STATUS)


def sample_of(
    series: dict[str, Any], period: Ints, level: float, overlap: int, window: int, seed: int
) -> tuple[Sample, dict[str, Any]]:
    """Cut the sample of one asset's judged days in `period`, and give its `plain_outputs`.

    `series` holds the asset's variables on all days, and the masks `usable` (it has an outcome and
    a VaR), `judged` (so do the other models, if days must be common) and `hit`.
    """
    rate = hit_probability(level)
    indices, pair = np.empty((2, len(period)), np.int64), np.empty((2, len(period)))
    masks = series["usable"], series["judged"], series["hit"]
    *counts, total_score, excess, largest = _scan(
        series["outcome"], series["value_at_risk"], *masks, period, rate, indices, pair
    )
    days, _, _, set_aside, hits = counts
    judged = as_slice(indices[0, :days])
    shortfall = (
        series["expected_shortfall"][judged].copy() if "expected_shortfall" in series else None
    )
    pit = series["pit"][judged] if "pit" in series else None
    losses, value_at_risk = pair[0, :days], pair[1, :days]
    sample = Sample(
        losses,
        value_at_risk,
        shortfall,
        pit,
        indices[1, :hits],
        level,
        rate,
        overlap,
        window,
        seed,
        series,
        period,
    )
    figures: dict[str, Any] = dict(zip(_COUNT_NAMES, counts, strict=True))
    figures["expected_hits"] = days * rate
    if not days:
        figures["status"] = Reason.NO_COMMON_DAYS if set_aside else Reason.NO_FORECASTS
        return sample, figures
    figures["status"] = Reason.OK if is_long_enough(days, rate, overlap) else Reason.TOO_FEW_DAYS
    figures["hit_rate"], figures["pinball"] = hits / days, total_score / days
    if hits:
        figures["mean_excess"], figures["largest_excess"] = excess / hits, largest
    if shortfall is not None:
        scores = without_missing(fz0(losses, value_at_risk, shortfall, rate))
        if len(scores):
            figures["fz0"] = scores.sum() / len(scores)
    return sample, figures


@kernel
def _scan(
    outcome: Floats,
    value_at_risk: Floats,
    usable: Bools,
    judged: Bools,
    hit: Bools,
    period: Ints,
    rate: float,
    indices: Ints,
    pair: Floats,
) -> tuple[int, int, int, int, int, float, float, float]:
    """Count and score the judged days of a period, in one pass.

    Fills `pair` with their losses and VaRs, `indices[0]` with their indices in the series, and
    `indices[1]` with the hits' indices among them. Returns the `COUNTS`, the total pinball score,
    and the sum and the largest of the hits' excesses.
    """
    first = 0
    while first < len(usable) and not usable[first]:
        first += 1
    days = without = skipped = set_aside = hits = 0
    room = excess = largest = 0.0
    for position in period:
        day = unsigned(position)
        if judged[day]:
            loss, var = -outcome[day], value_at_risk[day]
            at = unsigned(days)
            indices[0, at], pair[0, at], pair[1, at] = day, loss, var
            if hit[day]:
                indices[1, hits] = days
                hits += 1
                excess += loss - var
                largest = loss - var if loss - var > largest else largest
            else:
                room += var - loss
            days += 1
        elif usable[day]:
            set_aside += 1
        elif abs(outcome[day]) < np.inf:
            without += 1
            skipped += position > first
    total_pinball = (1 - rate) * excess + rate * room
    return days, without, skipped, set_aside, hits, total_pinball, excess, largest
