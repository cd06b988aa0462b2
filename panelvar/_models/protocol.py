"""What a model is: something that says what its scenarios for the next loss are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from panelvar._errors import InputError
from panelvar._panel.announced import Announcements
from panelvar._panel.arguments import one_of, whole_number
from panelvar._types import Bools, Floats, Ints, Masks

Fit = TypeVar("Fit")
Quantile = Literal["inverted_cdf", "weibull"]

MARKET_ACTIVITY = "market_activity"
"""The input that `Model.uses_market` asks for, and that `History.market` holds."""
MARKET_DIRECTION = "market_direction"
"""A shared input that a model may list in `uses_inputs`."""
NO_MARKET = np.uint64(0x7FFD << 48).view(np.float64)
"""The NaN of a shared input on a day that has no market, unlike one whose market is unknown."""


@dataclass(frozen=True)
class History:
    """One asset's observed days, numbered from 0. Day `len(returns)` is tomorrow.

    Attributes:
        returns: The log returns, or an absolute series' changes, none missing. Read-only.
        days: The date of each return, in calendar days since 1970.
        start: The first day for which a forecast is wanted. Earlier ones are ignored.
        market: The market's activity on each day, if the run has one. It is NaN where unknown,
            before there were enough assets, and throughout for an absolute series.
        inputs: Those of the model's `uses_inputs` that the run has, by name. Each holds one value
            per return, of the same day, and NaN where there is none. Read-only.
        announcements: For a model that sets `uses_announcements`, if the asset has any: `due` for
            each day and tomorrow, `reacted` for each day, and `ahead(sessions)` for a horizon.
        short: Whether the returns are negated, for a short position. The inputs never are.
        absolute: Whether the returns are differences of levels, and not log returns.
        horizons: For a model that sets `uses_horizons`: the run's horizons above one day, rising.
    """

    returns: Floats
    days: Ints
    start: int
    market: Floats | None = None
    inputs: Mapping[str, Floats] = field(default_factory=dict)
    announcements: Announcements | None = None
    short: bool = False
    absolute: bool = False
    horizons: tuple[int, ...] = ()
    _fits: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)

    def shared(self, key: Hashable, fit: Callable[[], Fit]) -> Fit:
        """The result of `fit()`, computed once for all the models that ask with this key."""
        key = (self.start, key)
        if key not in self._fits:
            self._fits[key] = fit()
        result: Fit = self._fits[key]
        return result


@dataclass(frozen=True, kw_only=True)
class Scenarios:
    """The scenarios of a run of consecutive days: for each day, its losses times its scale.

    `scale`, and each other array "per day", has one value for each day that is forecast, made
    from the days before it alone.

    Attributes:
        losses: Either one loss per past day, ending on the eve of the last day that is forecast,
            of which each day takes the model's `window` before it; or a row of `window` losses
            per day, the oldest first. A loss that is NaN is dropped.
        prior: `window` losses of no date, whose last ones fill the window while the past days are
            too few. A portfolio does without them.
        scale: Per day. Where it is NaN or not positive, there is no forecast.
        last: The last day that is forecast. By default, tomorrow.
        weights: `window` weights, the oldest first, or a row of them per day. By default, equal.
        jump_scenarios: Instead of `weights`: a row of flags per day. The flagged losses share
            `jump_probability`, and the others the rest.
        jump_probability: Per day.
        sigma: Per day: the volatility as known on its eve.
        jump: Per day: whether its eve was a jump.
        quality: Per day: bits of `quality` to set.
        horizon_factor: A row for each of `History.horizons`, with a value per day: by how much
            the day's scenarios are multiplied to span that many sessions. By default, by the root
            of the horizon.
        paths: For a run that is given `paths=`: takes losses drawn from the last day's, shaped
            (path, day), and gives the log losses that they lead to as the scale responds.
        factors: For `explain`: by how much `"market"` and `"calendar"` (an announcement or an
            anniversary) each multiply the scale, ending on the run's last day. The rest of the
            scale is put down to the asset's own moves. `next_sigma` is the last `sigma` times the
            calendar's factor.
    """

    losses: Floats
    scale: Floats
    last: int | None = None
    prior: Floats | None = None
    weights: Floats | None = None
    jump_scenarios: Bools | None = None
    jump_probability: Floats | None = None
    sigma: Floats | None = None
    jump: Bools | None = None
    quality: Masks | None = None
    horizon_factor: Floats | None = None
    paths: Callable[[Floats], Floats] | None = None
    factors: Mapping[str, Floats] | None = None


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """The base of every model: a frozen dataclass whose fields are its parameters.

    To write your own, subclass it and define `scenarios`. Fields must be numbers, text, or
    tuples of those, since the result records them.

    Attributes:
        window: The number of scenarios.
        quantile: How VaR is read off the scenarios. `"inverted_cdf"` takes the smallest scenario
            whose cumulative weight reaches the level. `"weibull"` interpolates, and is exceeded
            at the stated rate.
        label: The model's name in the result. By default, the class's name in lower case,
            followed by any parameters that differ from their defaults.
        uses_market: Whether `History.market` is wanted.
        uses_inputs: The names that it can use, of those that a run is given as `inputs=`.
        uses_announcements: Whether `History.announcements` is wanted.
        uses_horizons: Whether `History.horizons` is wanted, to give a `horizon_factor`.
        has_paths: Whether the scenarios come with `paths`.
    """

    window: int = 250
    quantile: Quantile = "weibull"
    label: str | None = None

    uses_market: ClassVar[bool] = False
    uses_inputs: ClassVar[tuple[str, ...]] = ()
    uses_announcements: ClassVar[bool] = False
    uses_horizons: ClassVar[bool] = False
    has_paths: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for parameter in fields(self):
            value = getattr(self, parameter.name)
            if isinstance(value, np.generic):
                object.__setattr__(self, parameter.name, value.item())
        whole_number("window", self.window, least=2, most=100_000)
        one_of("quantile", self.quantile, ("inverted_cdf", "weibull"))
        if self.label is not None and not (isinstance(self.label, str) and self.label):
            raise InputError(f"label must be text; got {self.label!r}")
        if isinstance(self.uses_inputs, str):
            raise InputError(f"uses_inputs must be a tuple of names: ({self.uses_inputs!r},)")

    @property
    def warm_up(self) -> int:
        """The number of returns needed for the first forecast. By default, `window`."""
        return self.window

    @property
    def joint_warm_up(self) -> int:
        """The number of returns that an asset needs in a portfolio. By default, `warm_up`."""
        return self.warm_up

    @abstractmethod
    def scenarios(self, history: History) -> Iterable[Scenarios]:
        """Yield the scenarios of every day from `history.start` to tomorrow, in runs, in order."""

    @property
    def name(self) -> str:
        """The label, given or made."""
        return self.label or default_label(self, type(self).__name__.lower())


def input_names(model: Model) -> tuple[str, ...]:
    """Every input that a model can use, the market's activity among them."""
    market = (MARKET_ACTIVITY,) if model.uses_market else ()
    return (*model.uses_inputs, *market)


def default_label(model: Model, stem: str, *in_stem: str) -> str:
    """`stem`, then the parameters that differ from their defaults, except those `in_stem`."""
    changed = [
        f"{parameter.name}={getattr(model, parameter.name)}"
        for parameter in fields(model)
        if getattr(model, parameter.name) != parameter.default and parameter.name not in in_stem
    ]
    return f"{stem}({', '.join(changed)})" if changed else stem
