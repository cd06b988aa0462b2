"""The settings of a run, as one record. It alone writes and parses a result's attributes."""

import datetime
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import InputError, some_of
from panelvar._forecast.horizon import Horizon
from panelvar._forecast.records import FLAG, INTEGER, JSON, NAMES, Codec, Record, setting
from panelvar._models.protocol import Model
from panelvar._models.registry import Models, describe_models, resolve_models, restore_models
from panelvar._panel.arguments import checked_levels, one_of, whole_number
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.labels import show_date
from panelvar._panel.outputs import dataset_attrs

Start: TypeAlias = str | datetime.date | np.datetime64 | int | None

AUTO = "auto"
ANNOUNCEMENTS_ATTR = "announcements"
NEEDED_ATTRS = {"models", "max_gap"}
"""Without these a run cannot be continued."""
_POSITION_ATTR = "position"


def start_as_text(start: Start, name: str = "start") -> str | None:
    """Check the argument `start` as far as can be done without data, and give it as text."""
    if start is None:
        return None
    is_date = isinstance(start, datetime.date | np.datetime64) and not pd.isna(start)
    text = show_date(pd.Timestamp(start)) if is_date else str(start).strip()
    if not text.isdecimal():
        _date(text, name)
    return text


def _checked_hierarchy(hierarchy: str | Iterable[str] | None) -> tuple[str, ...]:
    columns = (hierarchy,) if isinstance(hierarchy, str) else tuple(map(str, hierarchy or ()))
    if len(set(columns)) < len(columns):
        raise InputError(f"the hierarchy names a column twice: {some_of(columns)}")
    return columns


def _checked_proxies(proxies: object) -> str | dict[str, str] | None:
    if isinstance(proxies, Mapping):
        return {str(asset): str(proxy) for asset, proxy in proxies.items()}
    if not isinstance(proxies, str | None):
        raise InputError(f"proxies must be a name, or a dict of names by asset; got {proxies!r}")
    return proxies


def _is_auto(market: object) -> bool:
    if isinstance(market, str) and market != AUTO:
        raise InputError(f'market must be "auto", a series over time, or None; got {market!r}')
    return isinstance(market, str)


@dataclass(frozen=True, kw_only=True)
class BookSettings(Record):
    """The settings that `portfolio_risk` has beside those of `forecast`."""

    uncovered: str = setting(
        "refuse",
        partial(
            one_of, "uncovered", choices=("refuse", "leave_out", "proxy", "proxy_or_leave_out")
        ),
        always_written=True,
    )
    correct_correlation: bool = setting(True, bool, FLAG, always_written=True)
    base_currency: str | None = setting(None)
    rates_quote: str | None = setting(None)
    amounts_in: str = setting("base", partial(one_of, "amounts_in", choices=("base", "local")))
    hierarchy: tuple[str, ...] = setting((), _checked_hierarchy, NAMES)
    proxies: str | dict[str, str] | None = setting(None, _checked_proxies, JSON)


@dataclass(frozen=True, kw_only=True)
class Settings(Record):
    """The settings of a run: all that is needed, beside its data, to compute a result again."""

    models: tuple[Model, ...] = ()
    levels: tuple[float, ...] = ()
    horizon: Horizon = field(default_factory=Horizon)
    book: BookSettings | None = None

    max_gap: int = setting(
        MAX_GAP, partial(whole_number, "max_gap", least=1), INTEGER, always_written=True
    )
    auto_market: bool = setting(
        False,
        _is_auto,
        Codec(lambda _: AUTO, lambda text: text == AUTO),
        argument="market",
        attribute="market",
    )
    """Whether the shared inputs are made from the panel itself."""
    start: str | None = setting(None, start_as_text)
    """The first day that is forecast."""
    announcements: str = setting("", attribute=ANNOUNCEMENTS_ATTR)
    """With a calendar: `taken_as_known` if any date had no `known_from`, or `point_in_time`."""
    inputs: tuple[str, ...] = setting((), codec=NAMES)
    """The names of the user's inputs that a model took."""
    short: bool = setting(
        False,
        bool,
        Codec(lambda short: "short" if short else "long", lambda text: text == "short"),
        attribute=_POSITION_ATTR,
        always_written=True,
    )

    @classmethod
    def from_arguments(
        cls,
        models: Models,
        levels: float | Iterable[float],
        *,
        book: BookSettings | None = None,
        **arguments: Any,
    ) -> "Settings":
        """Check what a user passed. `arguments` are those of this record and of its `Horizon`."""
        resolved, levels = resolve_models(models), checked_levels(levels)
        for model in resolved:
            _check_reach(model, max(levels))
        of_horizon = {
            name: arguments.pop(name) for name in Horizon.arguments() if name in arguments
        }
        horizon = Horizon.checked(**of_horizon)
        horizon.check(max(levels), any(model.has_paths for model in resolved))
        settings = cls.checked(**arguments)
        return replace(settings, models=resolved, levels=levels, horizon=horizon, book=book)

    @classmethod
    def of(cls, risk: xr.Dataset) -> "Settings":
        """The settings that any result records, even one made elsewhere, without its models."""
        levels = risk["level"].to_numpy().ravel().tolist() if "level" in risk.coords else []
        return replace(
            cls.from_attrs(risk.attrs),
            levels=tuple(levels),
            horizon=Horizon.of(risk),
            book=BookSettings.from_attrs(risk.attrs) if is_book(risk) else None,
        )

    @classmethod
    def to_continue(cls, risk: xr.Dataset, given: Models = (), by: str = "update") -> "Settings":
        """The settings of a result with its models rebuilt, to compute more of it.

        Models of a user's own class must be `given`, and must match the record. `by` names the
        function that takes them, for the message.
        """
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
        """Write the settings as the attributes of a result."""
        attrs = dataset_attrs(title, models=describe_models(self.models)) | self.to_attrs()
        if self.horizon.asked != 1:
            attrs |= self.horizon.to_attrs()
        if self.book is not None:
            del attrs[_POSITION_ATTR]  # each position of a book has its own side
            attrs |= self.book.to_attrs()
        return attrs


def is_book(risk: xr.Dataset) -> bool:
    """Whether a result is of portfolios: it has the attributes that every book records."""
    return BookSettings().to_attrs().keys() <= risk.attrs.keys()


def recorded_models(risk: xr.Dataset) -> dict[str, Any]:
    """Return each model's class and parameters, by label.

    Forecasts made elsewhere have none, whatever they keep in an attribute of that name.
    """
    try:
        records = json.loads(risk.attrs.get("models", "{}"))
        return {label: dict(record) for label, record in records.items()}
    except (AttributeError, TypeError, ValueError):
        return {}


def _check_reach(model: Model, level: float) -> None:
    """Refuse a level so high that less than one of the model's scenarios lies beyond it."""
    if (model.window + 1) * (1 - level) < 1 - 1e-12:
        needed = math.ceil(round(1 / (1 - level), 6)) - 1
        raise InputError(
            f"the level {level} is beyond the reach of {model.name}, which has {model.window} "
            f"scenarios; it needs a window of at least {needed}"
        )


def start_position(start: str | None, time: NDArray[Any]) -> int:
    """The index on the time axis of the first day from `start` on."""
    if start is None:
        return 0
    label = time_label(start, time, "start")
    return int(np.searchsorted(time.astype(label.dtype), label))


def time_label(text: str, time: NDArray[Any], name: str) -> np.datetime64 | np.int64:
    """Parse the argument `name` as a day, or as a whole number if `time` has those."""
    if time.dtype.kind == "M":
        return _date(text, name)
    if not text.isdecimal() or len(text) > 18:
        raise InputError(f"{name} must be a whole number, as time is here; got {text!r}")
    return np.int64(text)


def check_start(start: str | None, time: NDArray[Any]) -> None:
    """Refuse a start that lies after the last date."""
    if start_position(start, time) == len(time):
        raise InputError(f"start is {start}, but the last return is of {show_date(time[-1])}")


def _date(text: str, name: str) -> np.datetime64:
    """Parse a date or a year. The year comes first, since 03/04/2020 could be either day."""
    date = pd.to_datetime(text, format="ISO8601", errors="coerce") if text[:4].isdecimal() else None
    if date is None or pd.isna(date):
        raise InputError(f"{name} must be a date such as 2024-01-02, or a year; got {text!r}")
    return np.datetime64(date.date())
