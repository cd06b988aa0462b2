"""The daily job: add the latest days to an archive."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.published import current_figures
from panelvar._archive.reading import as_path, load_whole_archive
from panelvar._archive.tables import Records
from panelvar._errors import DataWarning, some_of
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._panel.inputs import InputsLike
from panelvar._panel.labels import show_date
from panelvar._panel.quality import Status
from panelvar._types import PanelLike
from panelvar._update.admitting import admit, checked_panel
from panelvar._update.committing import writing
from panelvar._update.planning import Plan, plan_update
from panelvar._update.reconciling import NO_CHANGES
from panelvar._update.series_inputs import extended_series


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
        restated_inputs: As `restatements`, for the archived inputs, with a last column `input`.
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
    restated_inputs: pd.DataFrame


def update(
    archive: str | os.PathLike[str],
    prices: PanelLike | None = None,
    *,
    returns: PanelLike | None = None,
    restate: bool = False,
    models: Iterable[Model] = (),
    inputs: InputsLike | None = None,
    market: xr.DataArray | xr.Dataset | pd.Series | None = None,
) -> Update:
    """Add new days to an archive, with its own models and settings.

    The archived returns are the record: the result is, bit for bit, a forecast on them plus the
    new ones, with the archived inputs. A new return is taken within `prices` alone, so they must
    reach back to each asset's last archived day. The figures for tomorrow that are replaced are
    kept, and `export` gives them back. Afterwards the archive is the old one or the new one, whole.

    Args:
        archive: The file or the folder.
        prices: The last few days, or the whole history. Assets that the archive lacks are added,
            and dates before its first are ignored. A missing price is a day without a return.
            Each asset keeps its kind of change. A new one has that of its coordinate
            `change_kind`; without one it is absolute only if all the archive's are.
        returns: Log returns or `changes`, instead of prices. They must leave no weekday out after
            the archive.
        restate: Replace archived returns that the new data contradict, and compute again from
            there. Otherwise they are only reported.
        models: The archive's models that are of your own classes. They must match its record.
        inputs: The inputs that the archive was made with, for the new days at least.
        market: The market on the new dates, if the archive's was not made from its own assets.

    Returns:
        What was done and found, with the attributes `changed`, `dates`, `returns` (a count),
        `listed`, `held_back`, `restatements` and `restated_inputs` (tables), the counts of assets
        that are `expected` to have figures for tomorrow and that got a `forecast` as of the last
        date, and those figures as the Dataset `tomorrow`.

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
    panel = checked_panel(prices, returns)
    with writing(as_path(archive)) as commit:
        stored = load_whole_archive(archive)
        new = admit(stored, panel, prices is not None, inputs, market)
        old = stored.template
        settings = Settings.to_continue(old, models)
        plan = plan_update(stored, new, settings, bool(restate))
        days = plan.template.sizes["time"]
        changed = any(extension.since().min() < days for extension in plan.extensions)
        if changed:
            series = extended_series(stored, plan, settings, new.over_time)
            commit(stored, plan, settings, series, Records(stored.manifest.commits))
        tomorrow = current_figures(load_whole_archive(archive)) if changed else plan.outgoing
    done = _account(old, plan, tomorrow, changed)
    _warn_of(done, restate)
    return done


def _account(old: xr.Dataset, plan: Plan, state: xr.Dataset, changed: bool) -> Update:
    held_back = _held_back(plan)
    time = plan.template.get_index("time")
    waiting = state["asset"].isin(held_back["asset"].to_numpy())
    gone = state["status"].isin([Status.ENDED.value, Status.NO_DATA.value]).all("model")
    current = (state["status"] == Status.OK.value).any("model") & (state["as_of"] == time[-1])
    return Update(
        changed=changed,
        dates=time.difference(old.get_index("time")),
        returns=sum(
            int(np.isfinite(f.changes("returns", False)["new"]).sum()) for f in plan.findings
        ),
        listed=plan.template["asset"].to_numpy()[old.sizes["asset"] :].tolist(),
        held_back=held_back,
        restatements=_restatements(plan, "returns"),
        expected=int((~gone | waiting).sum()),
        forecast=int((current & ~waiting).sum()),
        tomorrow=state,
        restated_inputs=_restated_inputs(plan),
    )


def _held_back(plan: Plan) -> pd.DataFrame:
    waiting = {
        extension.labels["asset"].to_numpy()[row]: day
        for extension, found in zip(plan.extensions, plan.findings, strict=True)
        for row, day in found.held_back.items()
    }
    return pd.DataFrame(
        {"asset": list(waiting), "last_archived": _dates(plan, [*waiting.values()])}
    )


def _restatements(plan: Plan, variable: str) -> pd.DataFrame:
    by_block = [found.restated.get(variable, NO_CHANGES) for found in plan.findings]
    names = [
        extension.labels["asset"].to_numpy()[changes["row"]]
        for extension, changes in zip(plan.extensions, by_block, strict=True)
    ]
    restated = np.concatenate(by_block)
    return pd.DataFrame(
        {
            "asset": np.concatenate(names),
            "date": _dates(plan, restated["day"]),
            "archived": restated["old"],
            "restated": restated["new"],
        }
    )


def _restated_inputs(plan: Plan) -> pd.DataFrame:
    variables = recorded_inputs(plan.template) or {"": ""}
    tables = [_restatements(plan, key).assign(input=name) for name, key in variables.items()]
    return pd.concat(tables, ignore_index=True)


def _dates(plan: Plan, days: Any) -> Any:
    days = np.asarray(days, np.int64).astype("datetime64[D]")
    if plan.template["time"].dtype.kind == "M":
        return days.astype("datetime64[s]")
    return np.busday_count(np.datetime64("1970-01-01"), days)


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
    for what, table in (("returns", done.restatements), ("inputs", done.restated_inputs)):
        if len(table) and not restate:
            warnings.warn(
                f"the new data restate archived {what}, which stay as they are unless "
                f"restate=True: {examples(table, 'on')}",
                DataWarning,
                stacklevel=3,
            )
