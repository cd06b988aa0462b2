"""What a backtest is given, and what it gives back."""

import enum
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsFloat, TypeAlias, TypeVar

import numpy as np

from panelvar._panel.outputs import Output
from panelvar._types import Floats, Ints

Derived = TypeVar("Derived")

ROUNDING = 1e-9
"""Statistics this close, relatively, are ties."""


class Reason(enum.StrEnum):
    """Why a figure is missing."""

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


REASON_TYPE = f"U{max(map(len, Reason))}"


class Untestable(Exception):
    """This sample cannot answer a test's question."""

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
    window: int
    seed: int
    series: Mapping[str, Any]
    """The asset's variables on every day, judged or not, and the masks `usable` and `judged`."""
    period: Ints
    """Which of those days the sample is taken from."""
    _shared: dict[object, Any] = field(default_factory=dict)

    @property
    def days(self) -> int:
        return len(self.losses)

    @property
    def hits(self) -> int:
        return len(self.hit_days)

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
    def deciding_pvalue(self) -> str:
        """The variable that verdicts go by."""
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


def without_missing(values: Floats) -> Floats:
    is_missing = np.isnan(values)
    return values[~is_missing] if np.count_nonzero(is_missing) else values


def require(condition: object, otherwise: Reason) -> None:
    if not condition:
        raise Untestable(otherwise)
