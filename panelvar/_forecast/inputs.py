"""Gather what a run's models ask for besides the returns, and keep it in the result.

A user's inputs come from `inputs=`. Shared ones are prepared from the whole panel, or come from
`market=`. From here on both are simply named arrays on the labels of the returns.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias

import xarray as xr

from panelvar._checks.renaming import following_renames
from panelvar._errors import InputError, some_of, warn
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model, input_names
from panelvar._models.shared_inputs import (
    ENOUGH_ASSETS,
    SHARED_INPUTS,
    given_shared_inputs,
    made_from,
    market_size,
)
from panelvar._panel.dataset import as_returns
from panelvar._panel.inputs import Inputs, InputsLike, aligned, named_panels
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._panel.provenance import Provenance, names_of, provenance_of
from panelvar._types import DataLike, PanelLike

MarketLike: TypeAlias = PanelLike | xr.Dataset | Literal["auto"] | None


class Unpacked(NamedTuple):
    """A run's arguments `returns`, `inputs` and `announcements`, and what they were made from."""

    returns: PanelLike
    inputs: InputsLike | None
    announcements: AnnouncementsLike | None
    provenance: Provenance


def unpacked(
    settings: Settings,
    data: DataLike,
    inputs: InputsLike | None,
    announcements: AnnouncementsLike | None,
) -> Unpacked:
    """Take the Dataset of `read_panel` apart. A panel of returns passes as it is.

    The announcements follow the Dataset's renames, and `inputs` replace its own of the same name.
    """
    provenance = provenance_of(data)
    if not isinstance(data, xr.Dataset):
        return Unpacked(data, inputs, announcements, provenance)
    returns = as_returns(data, settings.max_gap)
    inputs = inputs_in(data, settings.models) | named_panels(inputs)
    announcements = following_renames(
        announcements, provenance.renames, names_of(data), provenance.dialect
    )
    return Unpacked(returns, inputs, announcements, provenance.of_assets(data))


def inputs_in(data: xr.Dataset, models: Iterable[Model]) -> dict[str, PanelLike]:
    """The variables of a Dataset that the models can use as inputs."""
    found: dict[str, PanelLike] = {}
    for model in models:
        wanted = set(model.uses_inputs) - SHARED_INPUTS.keys()
        given = wanted & data.data_vars.keys()
        # To a model of bars, closes alone say no more than the returns do.
        if given != {"price"} or wanted.isdisjoint(BAR_FIELDS):
            found |= {name: data[name] for name in sorted(given)}
    return found


def gather_inputs(
    settings: Settings, returns: xr.DataArray, inputs: InputsLike | None, market: MarketLike
) -> Inputs:
    """Collect the user's inputs and the shared ones, on the labels of the returns.

    They are lazy where the data are. `returns` are never negated here, even for a short position.
    """
    offered = named_panels(inputs)
    if misplaced := sorted(offered.keys() & SHARED_INPUTS.keys()):
        raise InputError(f"{misplaced[0]} is made from the whole universe: pass it as market=")
    given = {name: offered[name] for name in sorted(offered) if users_of(name, settings.models)}
    if offered and not given:
        _warn_that_none_is_used(list(offered), settings.models)
    if market is not None and not isinstance(market, str):
        given |= given_shared_inputs(market)
    gathered = {}
    for name, panel in given.items():
        users = some_of(users_of(name, settings.models))
        gathered[name] = aligned(panel, returns, in_messages(name), users)
    names = shared_names(settings.models)
    if names and settings.auto_market and market_size(returns) >= ENOUGH_ASSETS:
        made = made_from(returns, names, ENOUGH_ASSETS)
        gathered |= {name: aligned(series, returns, name) for name, series in made.items()}
    return gathered


def users_of(name: str, models: Iterable[Model]) -> list[str]:
    return [model.name for model in models if name in input_names(model)]


def shared_names(models: Iterable[Model]) -> list[str]:
    """The shared inputs that any of the models asks for."""
    wanted = {name for model in models for name in input_names(model)}
    return [name for name in SHARED_INPUTS if name in wanted]


def own_names(inputs: Iterable[str]) -> tuple[str, ...]:
    """Pick the names that the user gave as `inputs=`, leaving out the shared inputs."""
    return tuple(name for name in inputs if name not in SHARED_INPUTS)


def in_messages(name: str) -> str:
    """Name an input as the user knows it, for a message."""
    return "market" if name in SHARED_INPUTS else f"the input {name!r}"


def variable_of(name: str) -> str:
    """An input's name in a result, where it must overwrite no figure."""
    return name if name in SHARED_INPUTS else INPUT_PREFIX + name


def recorded_inputs(risk: xr.Dataset) -> dict[str, str]:
    """The variable that holds each input of a result."""
    shared = [name for name in SHARED_INPUTS if name in risk.data_vars]
    return {name: variable_of(name) for name in (*Settings.of(risk).inputs, *shared)}


def input_variable(name: str, values: xr.Variable) -> xr.Variable:
    shared = SHARED_INPUTS.get(name)
    attrs = shared.output.attrs if shared else {"long_name": f"the input {name}, as it was used"}
    return xr.Variable(values.dims, values.data, attrs)


def _warn_that_none_is_used(offered: list[str], models: Iterable[Model]) -> None:
    wanted = sorted({name for m in models for name in input_names(m)} - SHARED_INPUTS.keys())
    if wanted:  # then the names are most likely misspelt
        warn(f"no model uses the inputs {some_of(offered)}; they ask for {some_of(wanted)}")
