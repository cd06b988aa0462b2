"""The settings of a run, as one record. It alone writes and parses a result's attributes."""

import json
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._forecast.horizon import PATHS, Horizon
from panelvar._forecast.start import Start, start_as_text
from panelvar._models.protocol import Model
from panelvar._models.registry import Models, describe_models, resolve_models, restore_models
from panelvar._panel.arguments import checked_levels, one_of, whole_number
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.outputs import dataset_attrs

AUTO = "auto"
ANNOUNCEMENTS_ATTR = "announcements"
NEEDED_ATTRS = {"models", "max_gap"}
"""Without these a run cannot be continued."""
_AS_TEXT = ("uncovered", "base_currency", "rates_quote", "amounts_in")
_AS_JSON = ("hierarchy", "proxies")


@dataclass(frozen=True)
class BookSettings:
    """What a run on portfolios adds."""

    uncovered: str = "refuse"
    correct_correlation: bool = True
    hierarchy: tuple[str, ...] = ()
    proxies: str | dict[str, str] | None = None
    base_currency: str | None = None
    rates_quote: str | None = None
    amounts_in: str = "base"

    @classmethod
    def from_arguments(
        cls,
        *,
        uncovered: str = "refuse",
        correct_correlation: bool = True,
        hierarchy: str | Iterable[str] | None = None,
        proxies: str | Mapping[str, str] | None = None,
        base_currency: str | None = None,
        rates_quote: str | None = None,
        amounts_in: str = "base",
    ) -> "BookSettings":
        """Check what a user passed."""
        one_of("uncovered", uncovered, ("refuse", "leave_out", "proxy"))
        one_of("amounts_in", amounts_in, ("base", "local"))
        tiers = (hierarchy,) if isinstance(hierarchy, str) else tuple(map(str, hierarchy or ()))
        if len(set(tiers)) < len(tiers):
            raise InputError(f"the hierarchy names a column twice: {some_of(tiers)}")
        if isinstance(proxies, Mapping):
            proxies = {str(asset): str(proxy) for asset, proxy in proxies.items()}
        elif not isinstance(proxies, str | None):
            raise InputError(
                f"proxies must be a name, or a dict of names by asset; got {proxies!r}"
            )
        money = (base_currency, rates_quote, amounts_in)
        return cls(uncovered, bool(correct_correlation), tiers, proxies, *money)

    @classmethod
    def of(cls, attrs: Mapping[Hashable, Any]) -> "BookSettings":
        given = {name: attrs[name] for name in _AS_TEXT if name in attrs}
        given["correct_correlation"] = bool(attrs.get("correct_correlation", True))
        given |= {name: json.loads(attrs[name]) for name in _AS_JSON if name in attrs}
        given["hierarchy"] = tuple(given.get("hierarchy", ()))
        return cls(**given)

    def attrs(self) -> dict[str, Any]:
        attrs = {"uncovered": self.uncovered, "correct_correlation": int(self.correct_correlation)}
        for name in (*_AS_TEXT, *_AS_JSON):
            if (value := getattr(self, name)) != getattr(BookSettings, name):
                attrs[name] = json.dumps(value, sort_keys=True) if name in _AS_JSON else value
        return attrs


@dataclass(frozen=True)
class Settings:
    """All but the data that is needed to compute a result again."""

    models: tuple[Model, ...] = ()
    levels: tuple[float, ...] = ()
    horizon: Horizon = field(default_factory=Horizon)
    max_gap: int = MAX_GAP
    short: bool = False
    auto_market: bool = False
    """Whether the shared inputs are made from the panel itself."""
    inputs: tuple[str, ...] = ()
    """The names of the user's inputs that a model took."""
    book: BookSettings | None = None
    start: str | None = None
    """The first day that is forecast."""
    announcements: str = ""
    """With a calendar: `taken_as_known` if any date had no `known_from`, or `point_in_time`."""

    @classmethod
    def from_arguments(
        cls,
        models: Models,
        levels: float | Iterable[float],
        *,
        market: object = None,
        horizon: int = 1,
        seed: int = 0,
        paths: int = PATHS,
        short: bool = False,
        max_gap: int = MAX_GAP,
        book: BookSettings | None = None,
        start: Start = None,
    ) -> "Settings":
        """Check what a user passed."""
        if isinstance(market, str) and market != AUTO:
            raise InputError(f'market must be "auto", a series over time, or None; got {market!r}')
        resolved, checked = resolve_models(models), checked_levels(levels)
        for model in resolved:
            _check_reach(model, max(checked))
        ahead = Horizon(horizon, seed, paths)
        ahead.check(max(checked), any(model.has_paths for model in resolved))
        return cls(
            resolved,
            checked,
            ahead,
            whole_number("max_gap", max_gap, least=1),
            bool(short),
            auto_market=isinstance(market, str),
            book=book,
            start=start_as_text(start),
        )

    @classmethod
    def of(cls, risk: xr.Dataset) -> "Settings":
        """What any result records, even one made elsewhere. Its models are not rebuilt."""
        attrs = risk.attrs
        book = BookSettings.of(attrs) if "uncovered" in attrs else None
        ahead = (("horizon", 1), ("seed", 0), ("paths", PATHS))
        levels = risk["level"].to_numpy().ravel().tolist() if "level" in risk.coords else []
        return cls(
            levels=tuple(levels),
            horizon=Horizon(*(int(attrs.get(name, default)) for name, default in ahead)),
            max_gap=int(attrs.get("max_gap", MAX_GAP)),
            short=attrs.get("position") == "short",
            auto_market=attrs.get("market") == AUTO,
            inputs=tuple(json.loads(attrs.get("inputs", "[]"))),
            book=book,
            start=attrs.get("start"),
            announcements=attrs.get(ANNOUNCEMENTS_ATTR, ""),
        )

    @classmethod
    def to_continue(cls, risk: xr.Dataset, given: Models = (), by: str = "update") -> "Settings":
        """With the result's models, in its order. Any that are given must be those recorded."""
        recorded, names = recorded_models(risk), risk["model"].to_numpy().tolist()
        if unknown := [name for name in names if name not in recorded]:
            raise InputError(f"the result does not record the settings of {some_of(unknown)}")
        listed = [given] if isinstance(given, Model | str) else list(given)
        own = {model.name: model for model in (resolve_models(listed) if listed else ())}
        for name, model in own.items():
            if name not in names or json.loads(describe_models([model]))[name] != recorded[name]:
                raise InputError(
                    f"the model {name!r} is not the archive's, which records "
                    f"{recorded[name] if name in names else some_of(names)}; other settings need a "
                    "run of their own"
                )
        others = json.dumps({name: recorded[name] for name in names if name not in own})
        try:
            own |= {model.name: model for model in restore_models(others)}
        except InputError as error:
            raise InputError(f"{error}, from Python: panelvar.{by}(..., models=[...])") from None
        return replace(cls.of(risk), models=tuple(own[name] for name in names))

    def attrs(self, title: str) -> dict[str, Any]:
        """A setting that a release lacked is left out while it has its default."""
        attrs = dataset_attrs(title, models=describe_models(self.models), max_gap=self.max_gap)
        if self.horizon.days > 1:
            attrs |= {"horizon": self.horizon.days, "seed": str(self.horizon.seed)}
            if self.horizon.paths != PATHS:
                attrs["paths"] = self.horizon.paths
        if self.auto_market:
            attrs["market"] = AUTO
        if self.start is not None:
            attrs["start"] = self.start
        if self.announcements:
            attrs[ANNOUNCEMENTS_ATTR] = self.announcements
        if self.inputs:
            attrs["inputs"] = json.dumps(self.inputs)
        if self.book is None:
            attrs["position"] = "short" if self.short else "long"
        else:
            attrs |= self.book.attrs()
        return attrs


def recorded_models(risk: xr.Dataset) -> dict[str, Any]:
    """Each label's class and parameters. Forecasts made elsewhere have none."""
    records: dict[str, Any] = json.loads(risk.attrs.get("models", "{}"))
    return records


def _check_reach(model: Model, level: float) -> None:
    if (model.window + 1) * (1 - level) < 1 - 1e-12:
        needed = math.ceil(round(1 / (1 - level), 6)) - 1
        raise InputError(
            f"the level {level} is beyond the reach of {model.name}, which has {model.window} "
            f"scenarios; it needs a window of at least {needed}"
        )
