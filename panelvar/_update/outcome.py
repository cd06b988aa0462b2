"""What an update did and found, as a record, as JSON's types and as warnings."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._errors import DataWarning, some_of
from panelvar._forecast.inputs import recorded_inputs
from panelvar._panel.labels import day_numbers, show_date
from panelvar._panel.quality import Status
from panelvar._types import Bools
from panelvar._update.admitting import NewData
from panelvar._update.announcements import changed_rows
from panelvar._update.planning import Plan
from panelvar._update.reconciling import AFTER_GAP, BEFORE_ARCHIVE, LONE_PRICE, NO_CHANGES

OUT_OF_STEP, EARLY_REPAIR = "out_of_step", "repair_before_data"
REASONS = {
    OUT_OF_STEP: "held back, since their dates are out of step with the universe",
    AFTER_GAP: "no return is taken across a gap of more than max_gap days",
    LONE_PRICE: "a new asset's only price gives no return",
    BEFORE_ARCHIVE: "they lie before the archive's first date",
    EARLY_REPAIR: "these repairs lie before the new data; a longer file, restated, applies them",
}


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
        expected: How many assets should have figures for tomorrow: those that had not ended
            before the update, and those that are held back.
        forecast: How many of those have, from any model, as of the archive's last date.
        tomorrow: The archive's `next_` variables, `as_of` and `status`, in memory.
        restated_inputs: As `restatements`, for the archived inputs, with a last column `input`.
        suspects: The new moves that may be a bad print or a split: columns `asset`, `date`,
            `move` (as stored), and whether the asset was `held` back for it.
        unused: The other rows that were left out: columns `asset`, the first `date`, the `end`,
            the number of `rows`, and the `reason`.
        renamed: The new name of each asset that was renamed, by its old one.
        absent: The assets that were up to date, and now lack the archive's last date.
        announcements: How many rows of the calendar were added or withdrawn.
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
    suspects: pd.DataFrame
    unused: pd.DataFrame
    renamed: dict[str, str]
    absent: list[Any]
    announcements: int

    def to_dict(self) -> dict[str, Any]:
        """All but `tomorrow`, in JSON's types. A table is a list of rows."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "tomorrow"}
        tables = {k: _records(v) for k, v in values.items() if isinstance(v, pd.DataFrame)}
        return values | tables | {"dates": [show_date(date) for date in self.dates]}


def account(old: xr.Dataset, new: NewData, plan: Plan, state: xr.Dataset, changed: bool) -> Update:
    held_back, suspects = _held_back(plan), suspects_of(plan)
    assets, time = plan.template["asset"].to_numpy(), plan.template.get_index("time")
    listings = (0, len(assets) - old.sizes["asset"])
    waiting = np.isin(assets, [*held_back["asset"], *suspects["asset"][suspects["held"]]])
    alive = np.pad(_is_alive(plan.outgoing), listings)
    expected = (alive if alive.any() else _is_alive(state)) | waiting
    up_to_date = (state["as_of"] == time[-1]).to_numpy()
    was_up_to_date = np.pad((plan.outgoing["as_of"] == old["time"][-1]).to_numpy(), listings)
    has_figure = (state["status"] == Status.OK.value).any("model").to_numpy()
    return Update(
        changed=changed,
        dates=time.difference(old.get_index("time")),
        returns=plan.count_added(),
        listed=assets[old.sizes["asset"] :].tolist(),
        held_back=held_back,
        restatements=_restatements(plan, "returns"),
        expected=int(expected.sum()),
        forecast=int((expected & has_figure & up_to_date & ~waiting).sum()),
        tomorrow=state,
        restated_inputs=_restated_inputs(plan),
        suspects=suspects,
        unused=_unused(new, plan),
        renamed=new.repairs.new_names,
        absent=assets[was_up_to_date & ~up_to_date & ~waiting].tolist(),
        announcements=changed_rows(old, plan.template),
    )


def warn_of(done: Update, restate: bool) -> None:
    reach = "held back, since the new data do not reach back to the last archived day"
    found = [(reach, done.held_back, "to")]
    for what, table in (("returns", done.restatements), ("inputs", done.restated_inputs)):
        stay = f"the new data restate archived {what}, which stay as they are unless restate=True"
        found += [] if restate else [(stay, table, "on")]
    held = done.suspects["held"]
    found.append(("suspect moves, committed and marked", done.suspects[~held], "on"))
    found.append(("suspect moves, whose assets are held back", done.suspects[held], "on"))
    for reason, rows in done.unused.groupby("reason"):
        found.append((f"unused rows ({REASONS[str(reason)]})", rows, "from"))
    for message, table, word in found:
        if len(table):
            warnings.warn(f"{message}: {examples(table, word)}", DataWarning, stacklevel=3)


def examples(table: pd.DataFrame, word: str) -> str:
    """Of a table that begins with an asset and a date."""
    first = table.iloc[:5, :2].itertuples(index=False)
    named = [f"{asset} {word} {show_date(date)}" for asset, date in first]
    return some_of([*named, *[""] * (len(table) - len(named))])


def _is_alive(figures: xr.Dataset) -> Bools:
    gone = figures["status"].isin([Status.ENDED.value, Status.NO_DATA.value]).all("model")
    return ~gone.to_numpy()


def _held_back(plan: Plan) -> pd.DataFrame:
    waiting = {
        extension.labels["asset"].to_numpy()[row]: day
        for extension, found in zip(plan.extensions, plan.findings, strict=True)
        for row, day in found.held_back.items()
    }
    return pd.DataFrame(
        {"asset": list(waiting), "last_archived": _dates(plan, [*waiting.values()])}
    )


def _located(plan: Plan, by_block: Sequence[NDArray[Any]], **columns: str) -> pd.DataFrame:
    """The asset and date of each block's cells, and `columns`, each from the field so named."""
    names = [
        extension.labels["asset"].to_numpy()[cells["row"]]
        for extension, cells in zip(plan.extensions, by_block, strict=True)
    ]
    cells = np.concatenate(by_block)
    place = {"asset": np.concatenate(names), "date": _dates(plan, cells["day"])}
    return pd.DataFrame(place | {column: cells[field] for column, field in columns.items()})


def _restatements(plan: Plan, variable: str) -> pd.DataFrame:
    by_block = [found.restated.get(variable, NO_CHANGES) for found in plan.findings]
    return _located(plan, by_block, archived="old", restated="new")


def _restated_inputs(plan: Plan) -> pd.DataFrame:
    variables = recorded_inputs(plan.template) or {"": ""}
    tables = [_restatements(plan, key).assign(input=name) for name, key in variables.items()]
    return pd.concat(tables, ignore_index=True)


def suspects_of(plan: Plan) -> pd.DataFrame:
    held = np.concatenate([np.isin(f.suspects["row"], f.held_as_suspect) for f in plan.findings])
    return _located(plan, [found.suspects for found in plan.findings], move="new").assign(held=held)


def _unused(new: NewData, plan: Plan) -> pd.DataFrame:
    tables = [new.out_of_step.assign(reason=OUT_OF_STEP)]
    cells = {
        reason: _located(plan, [found.unused.get(reason, NO_CHANGES) for found in plan.findings])
        for reason in (AFTER_GAP, LONE_PRICE, BEFORE_ARCHIVE)
    }
    first = day_numbers(plan.template["time"].to_numpy())[0]
    early = [r for r in new.repairs.too_early_for(new.panel, new.are_prices) if r.last >= first]
    dates = _dates(plan, [repair.first for repair in early])
    cells[EARLY_REPAIR] = pd.DataFrame({"asset": [repair.asset for repair in early], "date": dates})
    for reason, table in cells.items():
        if len(table):
            spans = table.groupby("asset", sort=False)["date"].agg(["min", "max", "size"])
            named = spans.set_axis(["date", "end", "rows"], axis=1)
            tables.append(named.reset_index().assign(reason=reason))
    return pd.concat([table for table in tables if len(table)] or tables, ignore_index=True)


def _dates(plan: Plan, days: Any) -> Any:
    days = np.asarray(days, np.int64).astype("datetime64[D]")
    if plan.template["time"].dtype.kind == "M":
        return days.astype("datetime64[s]")
    return np.busday_count(np.datetime64("1970-01-01"), days)


def _records(table: pd.DataFrame) -> Any:
    dated = [name for name in ("date", "end", "last_archived") if name in table]
    shown = table.assign(**{name: [show_date(date) for date in table[name]] for name in dated})
    return json.loads(shown.to_json(orient="records", double_precision=15))
