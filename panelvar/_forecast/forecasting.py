"""Point-in-time forecasts for a panel."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import xarray as xr

from panelvar._errors import InputError, warn
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._forecast.announcements import how_known, with_announcements
from panelvar._forecast.inputs import (
    MarketLike,
    gather_inputs,
    input_variable,
    own_names,
    unpacked,
    variable_of,
)
from panelvar._forecast.one_asset import forecast_asset, forecast_with_checkpoints
from panelvar._forecast.settings import Settings, Start, check_start, start_position
from panelvar._forecast.variables import COORD_ATTRS, forecast_outputs
from panelvar._models.protocol import Model
from panelvar._models.registry import Models
from panelvar._panel.bridge import map_series
from panelvar._panel.calendars import dates_in_step, describe_out_of_step
from panelvar._panel.changes import MAX_GAP, gap_of, returns_output, usable_returns
from panelvar._panel.checkpoints import CARRIED, Checkpoints
from panelvar._panel.dataset import as_returns
from panelvar._panel.doubts import warn_unless_daily_returns
from panelvar._panel.inputs import Inputs, InputsLike, chunked_alike
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.outcomes import HORIZON
from panelvar._panel.outputs import Output, with_labels_apart
from panelvar._panel.provenance import with_provenance
from panelvar._types import DataLike


def forecast(
    returns: DataLike,
    models: Models,
    levels: float | Iterable[float] = (0.975, 0.99),
    *,
    inputs: InputsLike | None = None,
    announcements: AnnouncementsLike | None = None,
    market: MarketLike = None,
    start: Start = None,
    horizon: int | Iterable[int] = 1,
    seed: int = 0,
    paths: int | None = None,
    short: bool = False,
    max_gap: int = MAX_GAP,
) -> xr.Dataset:
    """VaR and Expected Shortfall for every asset and day, each from the days before it alone.

    An asset is computed on its own observed days: a missing return is skipped. One that cannot be
    forecast stops no other; `status` says why, and `quality` marks doubtful figures.

    Args:
        returns: The Dataset of `read_panel`, whose other variables serve as `inputs`. Or daily
            log returns over (asset, time), or in a pandas table with the dates down; or the result
            of `changes`, for series whose figures are to be in their own unit.
        models: Names (`hs250`, `hs1000`, `filtered`, `jumping`, `ewma`, `garch`, `gjr`,
            `adaptive`, `pooled`) or model objects, such as `Jumping(window=500)`.
        levels: Confidence levels, such as 0.99.
        inputs: Further panels by name, such as the Dataset of `read_bars`, each over (asset, time)
            or over time alone. They are matched to the returns by asset and date. A model takes
            those that it names, and the result keeps these as `input_NAME`.
        announcements: The table of `read_announcements`, for the models that can use it; or an
            earlier result, to take its calendar. The result keeps it, and its attribute
            `announcements` says whether dates were taken as known.
        market: The universe's state, for the models that can use it. `"auto"` makes it from the
            series of log returns, from the date by which 30 have had one, as the command does. Or
            pass a series from `market_activity`, or an earlier result to take the market that it
            used. No absolute series uses it.
        start: The first day to forecast, such as `"2024-01-02"`, which saves the time of those
            before it. Their forecasts are missing. Their returns are still used and kept, so no
            later figure changes.
        horizon: A list, such as `[1, 10]`, gives VaR and ES the dimension `horizon`, on every day
            and for tomorrow. At each date they are for the sessions that begin with it. A single
            number is for tomorrow's figures alone, and leaves the daily history at one day. The
            coordinate `horizon_method` says how each model reaches beyond one day.
        seed: Of the paths.
        paths: Simulate tomorrow's figures beyond one day with this many paths, such as 10,000,
            as a check on the direct method. `next_value_at_risk_standard_error`, and the like for
            ES, then say how far other paths would move them.
        short: The risk of a short position: the returns are negated, and stored so.
        max_gap: An asset whose last return is more calendar days than this before the last date
            has `ended`, and gets no figure for tomorrow. Of the Dataset of `read_panel`, no return
            spans more days either, and the default is the number that it was read with.

    Returns:
        `returns`, `sigma`, `jump`, `jump_probability`, `value_at_risk`, `expected_shortfall`,
        `pit` and `quality` by day; their `next_` forms for the day after `as_of`; and `status`.
        With a list of horizons, also `outcome`: the sum of the returns that each figure spans.
        Losses are positive log returns, or falls in an absolute series' own unit. Lazy if the
        returns are.

    Raises:
        InputError: A model or level is unknown or out of a window's reach, a date or asset is
            repeated, or the values are prices. Or the Dataset of `read_panel` has too few dates
            for every one of the models.

    Warns:
        DataWarning: An asset's latest returns are not daily, or look like per cent or basis
            points. The marks `not_daily` and `suspect_unit` say the same for each day.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> losses = np.arange(-125, 125) / 1000
        >>> returns = pd.Series(-losses, pd.bdate_range("2024-01-01", periods=250))
        >>> forecast(returns, "hs250", 0.99).next_value_at_risk.item()  # the third worst
        0.122
    """
    settings = Settings.from_arguments(
        models,
        levels,
        market=market,
        horizon=horizon,
        seed=seed,
        paths=paths,
        short=short,
        max_gap=gap_of(returns, max_gap),
        start=start,
    )
    return forecast_as_set(settings, returns, inputs, announcements, market)


def forecast_as_set(
    settings: Settings,
    returns: DataLike,
    inputs: InputsLike | None,
    announcements: AnnouncementsLike | None,
    market: MarketLike,
    *,
    to_save: bool = False,
) -> xr.Dataset:
    """Do what `forecast` does. `to_save` is as for `forecast_since`."""
    given = unpacked(settings, returns, inputs, announcements)
    panel = with_announcements(as_returns(given.returns), given.announcements, settings.models)
    if isinstance(returns, xr.Dataset):
        _refuse_too_short(panel.sizes["time"], settings.models)
    settings.horizon.check_steps(settings.models, panel.size // panel.sizes["time"], "assets")
    _warn_of_strays(panel, settings.max_gap)
    warn_unless_daily_returns(panel)
    gathered = gather_inputs(settings, panel, given.inputs, market)
    check_start(settings.start, panel["time"].to_numpy())
    held = -usable_returns(panel) if settings.short else panel  # negated, prices would pass
    risk = forecast_since(settings, held, gathered, to_save=to_save)
    return with_provenance(risk, given.provenance)


def describe_too_short(days: int, models: Iterable[Model]) -> str:
    """Say which models need more returns than there are, or return "" if none does."""
    needs = [f"{model.name} needs {model.warm_up:,}" for model in models if model.warm_up > days]
    if not needs:
        return ""
    return f"the input is too short: it has {days:,} returns, and {', '.join(needs)}"


def _refuse_too_short(days: int, models: Sequence[Model]) -> None:
    if all(model.warm_up > days for model in models):
        raise InputError(describe_too_short(days, models))


def _warn_of_strays(panel: xr.DataArray, max_gap: int) -> None:
    """Warn of late dates that few assets have, which would make all the others look ended."""
    if panel.chunks is not None or panel.dims != ("asset", "time"):
        return
    count, time = dates_in_step(panel, max_gap), panel["time"].to_numpy()
    if count < len(time) and day_numbers(time)[-1] - day_numbers(time)[count - 1] > max_gap:
        warn(
            f"{describe_out_of_step(panel, count)}, and end the other assets; leave them out with "
            f".sel(time=slice({show_date(time[count - 1])!r}))"
        )


def forecast_since(
    settings: Settings,
    returns: xr.DataArray,
    inputs: Inputs,
    since: int = 0,
    *,
    checkpoints: Mapping[str, Checkpoints] | None = None,
    to_save: bool = False,
) -> xr.Dataset:
    """Forecast the dates from index `since` on as a full run would, at the cost of those alone.

    `returns` is the whole history as it is stored: negated, for a short position. Filters go on
    from the `checkpoints` of the assets that have any, by name. A lazy result that is `to_save` as
    it is carries new ones, which spares `save` a second pass of the filters.
    """
    check_free_names(returns)
    time = returns["time"].to_numpy()
    coords = {"model": [model.name for model in settings.models], "level": list(settings.levels)}
    if settings.horizon.is_list:
        coords["horizon"] = list(settings.horizon.all_days)
    outputs = forecast_outputs(time.dtype, settings.horizon, returns_output(returns))
    taken = {*coords, "horizon_method", *(o.name for o in outputs), *map(variable_of, inputs)}
    returns, inputs = chunked_alike(_with_free_labels(returns, taken), inputs)
    first = max(since, start_position(settings.start, time))
    of_asset = partial(forecast_asset, settings, time, first, checkpoints or {})
    if to_save:
        of_asset = partial(forecast_with_checkpoints, settings, time, first)
        outputs.append(Output(CARRIED, "the filters' checkpoints", (), object))
    risk = map_series(of_asset, returns, outputs, coords, since=since, inputs=inputs)
    if returns.chunks is not None:
        # A branch of its own, so that reading the returns runs no model.
        risk["returns"] = usable_returns(returns, since).variable
    used = {name: array.variable[..., since:] for name, array in inputs.items()}
    observed = risk["returns"].variable.notnull()
    for name, values in used.items():
        if "asset" in values.dims:  # no model saw the days without a return
            used[name] = xr.DataArray(values).where(observed).variable.transpose(*observed.dims)
    return described(risk, settings, used, "Value at Risk and Expected Shortfall forecasts")


def _with_free_labels(returns: xr.DataArray, taken: set[str]) -> xr.DataArray:
    """Rename the user's coordinates that are named like a variable or a dimension of the result."""
    # Once an asset is selected, a number under this name would pass for the result's horizon.
    if HORIZON in returns.coords and returns[HORIZON].dtype.kind in "iuf":
        taken = taken | {HORIZON}
    return with_labels_apart(returns, taken)


def check_free_names(returns: xr.DataArray) -> None:
    taken = {"model", "level"} & {*returns.dims, *returns.coords}
    if taken := taken or {HORIZON} & {*returns.dims}:
        raise InputError(
            f"returns has a dimension or coordinate named {taken.pop()!r}, which the result needs; "
            "rename or drop it"
        )


def described(
    risk: xr.Dataset, settings: Settings, inputs: dict[str, xr.Variable], title: str
) -> xr.Dataset:
    """Add to a result its inputs and its settings, so that it can be computed again."""
    if settings.horizon.longer:
        methods = [settings.horizon.method(model) for model in settings.models]
        risk.coords["horizon_method"] = ("model", methods)
    for name in COORD_ATTRS.keys() & risk.coords.keys():
        risk[name].attrs.update(COORD_ATTRS[name])
    for name, values in inputs.items():
        risk[variable_of(name)] = input_variable(name, values)
    own = own_names(inputs)
    made_a_market = settings.auto_market and len(own) < len(inputs)
    used = replace(settings, inputs=own, auto_market=made_a_market, announcements=how_known(risk))
    risk.attrs = used.attrs(title)
    return risk
