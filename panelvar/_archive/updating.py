"""The daily job: add the latest days to an archive."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.committing import update_file, update_folder
from panelvar._archive.disk import explaining_failure
from panelvar._archive.extending import Forecaster
from panelvar._archive.folder import writing_folder
from panelvar._archive.opening import Archive, as_path, load_manifest
from panelvar._archive.planning import Plan, plan_update
from panelvar._archive.published import current_figures
from panelvar._archive.reading import load_whole_archive
from panelvar._archive.reconciling import Rules
from panelvar._archive.settings import archived_models, check_updatable, extended_market
from panelvar._archive.single import writing_file
from panelvar._errors import DataWarning, InputError, some_of
from panelvar._models.protocol import Model
from panelvar._panel.bridge import as_returns
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._panel.quality import Status
from panelvar._types import PanelLike


@dataclass(frozen=True)
class Update:
    """What `update` did and found.

    Attributes:
        changed: Whether the archive is another than before.
        dates: The dates that it gained.
        returns: How many returns it gained.
        listed: The assets that it gained.
        held_back: The assets whose new days were left out, since the new data do not reach back
            to their last archived day: columns `asset` and `last_archived`.
        restatements: Where the new data differ from the archived returns by more than rounding:
            columns `asset`, `date`, `archived` and `restated`, the last two as stored.
        expected: How many assets should have figures for tomorrow: all that have not ended.
        forecast: How many of those have, from any model, as of the archive's last date.
        tomorrow: The archive's `next_` variables, `as_of` and `status`, in memory.
    """

    changed: bool
    dates: pd.Index
    returns: int
    listed: list[Any]
    held_back: pd.DataFrame
    restatements: pd.DataFrame
    expected: int
    forecast: int
    tomorrow: xr.Dataset


def update(
    archive: str | os.PathLike[str],
    prices: PanelLike | None = None,
    *,
    returns: PanelLike | None = None,
    restate: bool = False,
    models: Iterable[Model] = (),
    market: xr.DataArray | pd.Series | None = None,
) -> Update:
    """Add new days to an archive, with its own models and settings.

    The archived returns are the record: the result is, bit for bit, a forecast on them plus the
    new ones, with the archived market. A new return is taken within `prices` alone, so they must
    reach back to each asset's last archived day. The figures for tomorrow that are replaced are
    kept, and `export` gives them back. Afterwards the archive is the old one or the new one, whole.

    Args:
        archive: The file or the folder.
        prices: The last few days, or the whole history. Assets that the archive lacks are added,
            and dates before its first are ignored. A missing price is a day without a return.
        returns: Log returns, instead of prices. They must leave no weekday out after the archive.
        restate: Replace archived returns that the new data contradict, and compute again from
            there. Otherwise they are only reported.
        models: The archive's models that are of your own classes. They must match its record.
        market: The market on the new dates, if the archive's is not from `market_activity`.

    Returns:
        What was done and found, with the attributes `changed`, `dates`, `returns` (a count),
        `listed`, `held_back` and `restatements` (tables), the counts of assets that are
        `expected` to have figures for tomorrow and that got a `forecast` as of the last date, and
        those figures as the Dataset `tomorrow`.

    Warns:
        DataWarning: Assets were held back, or restatements were found and not applied.

    Raises:
        ArchiveError: The archive is damaged, or another process is writing it.
        InputError: The data do not fit it, or it is not a forecast that can be continued.

    Examples:
        >>> import tempfile
        >>> import panelvar as pv
        >>> prices = np.exp(pv.simulate.merton(assets=2, days=300)["returns"].cumsum("time"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pv.save(pv.forecast(pv.log_returns(prices[:, :-2]), ["hs250"]), folder)
        ...     done = update(folder, prices[:, -5:])
        >>> len(done.dates), done.returns, done.forecast
        (2, 4, 2)
    """
    given = _given(prices, returns)
    with _writing(as_path(archive)) as commit:
        stored = load_whole_archive(archive)
        check_updatable(stored)
        old = stored.template
        own_models = archived_models(old, models)
        rules = Rules(
            days=day_numbers(old["time"].to_numpy()),
            max_gap=int(old.attrs["max_gap"]),
            short=old.attrs.get("position") == "short",
            restate=bool(restate),
        )
        plan = plan_update(stored, _named(given, old), prices is not None, rules)
        days = plan.template.sizes["time"]
        changed = any(extension.since().min() < days for extension in plan.extensions)
        if changed:
            levels = tuple(old["level"].to_numpy().tolist())
            horizon, seed = int(old.attrs.get("horizon", 1)), int(old.attrs.get("seed", 0))
            activity = extended_market(stored, plan, market)
            forecaster = Forecaster(own_models, levels, rules.max_gap, horizon, seed, activity)
            commit(stored, plan, forecaster)
        tomorrow = current_figures(load_whole_archive(archive)) if changed else plan.outgoing
    done = _account(old, plan, tomorrow, changed)
    _warn_of(done, restate)
    return done


def _given(prices: PanelLike | None, returns: PanelLike | None) -> xr.DataArray:
    if returns is not None and prices is None:
        return as_returns(returns)
    if prices is None or returns is not None:
        raise InputError("update takes the new prices, or else returns=, and not both")
    panel = as_panel(prices, "prices")
    if panel.sizes["time"] < 2:
        raise InputError(
            f"the new prices have one date, {show_date(panel['time'].to_numpy()[0])}. A return is "
            "taken within them, so they must reach back to each asset's last archived day"
        )
    return panel


def _named(given: xr.DataArray, old: xr.Dataset) -> xr.DataArray:
    if given.dims == ("time",) and "asset" in given.coords:
        given = given.expand_dims("asset")
    if given.dims != ("asset", "time") or "asset" not in given.coords:
        raise InputError(f"the new data need named assets and dates, and no more; got {given.dims}")
    names = set(old["asset"].to_numpy().astype(str))
    if names.isdisjoint(given["asset"].to_numpy().astype(str)):
        warnings.warn(
            f"none of the new data's assets ({some_of(list(given['asset'].to_numpy()), 3)}) is in "
            "the archive, so all are added as new listings",
            DataWarning,
            stacklevel=3,
        )
    return given


@contextmanager
def _writing(path: Path) -> Iterator[Callable[[Archive, Plan, Forecaster], None]]:
    is_single = load_manifest(path)[1] is not None  # and no lock is left on what is not ours
    with explaining_failure(path):
        if is_single:
            with writing_file(path) as scratch:
                yield partial(update_file, scratch)
        else:
            with writing_folder(path) as folder:
                yield partial(update_folder, folder)


def _account(old: xr.Dataset, plan: Plan, state: xr.Dataset, changed: bool) -> Update:
    held_back, restatements = _tables(plan)
    time = plan.template.get_index("time")
    waiting = state["asset"].isin(held_back["asset"].to_numpy())
    gone = state["status"].isin([Status.ENDED.value, Status.NO_DATA.value]).all("model")
    current = (state["status"] == Status.OK.value).any("model") & (state["as_of"] == time[-1])
    return Update(
        changed=changed,
        dates=time.difference(old.get_index("time")),
        returns=sum(len(found.added) for found in plan.findings),
        listed=plan.template["asset"].to_numpy()[old.sizes["asset"] :].tolist(),
        held_back=held_back,
        restatements=restatements,
        expected=int((~gone | waiting).sum()),
        forecast=int((current & ~waiting).sum()),
        tomorrow=state,
    )


def _tables(plan: Plan) -> tuple[pd.DataFrame, pd.DataFrame]:
    def dates(days: Any) -> Any:
        days = np.asarray(days, np.int64).astype("datetime64[D]")
        if plan.template["time"].dtype.kind == "M":
            return days.astype("datetime64[s]")
        return np.busday_count(np.datetime64("1970-01-01"), days)

    names = [extension.labels["asset"].to_numpy() for extension in plan.extensions]
    blocks = list(zip(names, plan.findings, strict=True))
    waiting = {name[row]: day for name, found in blocks for row, day in found.held_back.items()}
    restated = np.concatenate([found.restated for found in plan.findings])
    return (
        pd.DataFrame({"asset": list(waiting), "last_archived": dates(list(waiting.values()))}),
        pd.DataFrame(
            {
                "asset": np.concatenate([name[found.restated["row"]] for name, found in blocks]),
                "date": dates(restated["day"]),
                "archived": restated["old"],
                "restated": restated["new"],
            }
        ),
    )


def _warn_of(done: Update, restate: bool) -> None:
    def examples(table: pd.DataFrame, word: str) -> str:
        first = table.iloc[:5, :2].itertuples(index=False)
        named = [f"{asset} {word} {show_date(date)}" for asset, date in first]
        return some_of([*named, *[""] * (len(table) - len(named))])

    if len(done.held_back):
        warnings.warn(
            "held back, since the new data do not reach back to the last archived day: "
            + examples(done.held_back, "to"),
            DataWarning,
            stacklevel=3,
        )
    if len(done.restatements) and not restate:
        warnings.warn(
            "the new data restate archived returns, which stay as they are unless restate=True: "
            + examples(done.restatements, "on"),
            DataWarning,
            stacklevel=3,
        )
