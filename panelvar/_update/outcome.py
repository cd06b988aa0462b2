"""What an update did and found, as a record, as JSON's types and as warnings."""

import json
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.history import standing_editions
from panelvar._archive.reading import Archive, lazy_dataset
from panelvar._archive.templates import days_of, last_date_of
from panelvar._errors import FindingWarning, some_of, warn
from panelvar._forecast.horizon import Horizon
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import is_book
from panelvar._panel.labels import show_date
from panelvar._portfolio.controls import book_arguments
from panelvar._portfolio.exceptions import pnl_against_var
from panelvar._presentation.units import loss_units
from panelvar._update.comparing import AFTER_GAP, BEFORE_ARCHIVE, LONE_PRICE, NO_CHANGES
from panelvar._update.reconciling import Plan
from panelvar._update.target import Applied

OUT_OF_STEP, EARLY_REPAIR = "out_of_step", "repair_before_data"
REASONS = {
    OUT_OF_STEP: "held back, since their dates are out of step with the universe",
    AFTER_GAP: "no return is taken across a gap of more than max_gap days",
    LONE_PRICE: "a new asset's only price gives no return",
    BEFORE_ARCHIVE: "they lie before the archive's first date",
    EARLY_REPAIR: "these repairs lie before the new data; a longer file, restated, applies them",
}
_NOT_IN_JSON = ("tomorrow", "unit", "previous", "book", "stresses", "factors")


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
            before the update, and those that are held back. Of a book, those that hold something.
        forecast: How many of those have, from any model, as of the archive's last date.
        tomorrow: The archive's `next_` variables, `as_of` and `status`, in memory.
        restated_inputs: As `restatements`, for the archived inputs, with a last column `input`.
        suspects: The new moves that may be a bad print or a split: columns `asset`, `date`,
            `move` (as stored), and whether the asset was `held` back for it.
        unused: The other rows that were left out: columns `asset`, the first `date`, the `end`,
            the number of `rows`, and the `reason`.
        notices: What else was found about a book's prices and positions, or an older archive's
            figures: columns `asset` (a series or a node), `date`, the kind of `finding`, the
            `detail` in words, and whether it calls for `attention`.
        renamed: The new name of each asset that was renamed, by its old one.
        absent: The assets that were up to date, and now lack the archive's last date.
        announcements: How many rows of the calendar were added or withdrawn.
        horizons: The days that the figures in `tomorrow` span.
        unit: By asset, what its losses in `tomorrow` are, such as `log return` or `USD`.
        previous: The figures for tomorrow that stood when the archive last ended on an earlier
            date, unless a rollback has withdrawn them. None if it never did.
        book: For a book's archive, the arguments of `stress_test` that describe it now.
        pnl: For a book's archive, each portfolio's P&L since `previous` against its one-day VaR,
            as docs/fund.md describes it.
        limits: The table of `check_limits` for the limits that the archive keeps, or None.
        stresses: Likewise the result of `stress_test`.
        factors: Likewise the result of `factor_risk`.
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
    notices: pd.DataFrame
    renamed: dict[str, str]
    absent: list[Any]
    announcements: int
    horizons: list[int]
    unit: pd.Series
    previous: xr.Dataset | None
    book: dict[str, Any] | None = field(default=None, repr=False)
    pnl: pd.DataFrame | None = field(default=None, repr=False)
    limits: pd.DataFrame | None = None
    stresses: xr.Dataset | None = field(default=None, repr=False)
    factors: xr.Dataset | None = field(default=None, repr=False)

    @property
    def findings(self) -> pd.DataFrame:
        """All that was held back, restated, suspect or unused, with its kind as `finding`."""
        suspects = self.suspects["held"].map({True: "suspect_held", False: "suspect_move"})
        tables = [
            self.held_back.rename(columns={"last_archived": "date"}).assign(finding="held_back"),
            self.restatements.assign(finding="restated"),
            self.restated_inputs.assign(finding="restated_input"),
            self.suspects.assign(finding=suspects),
            self.unused.rename(columns={"reason": "finding"}).astype({"rows": "Int64"}),
            self.notices,
        ]
        found = pd.concat([t for t in tables if len(t)] or tables[:1], ignore_index=True)
        further = [name for name in ("input", "move", "end", "rows", "detail") if name in found]
        return found.reindex(columns=["finding", *self.restatements.columns, *further])

    @property
    def needs_attention(self) -> bool:
        """Whether a suspect move is held or a book's, a stress lacks a P&L, or a notice says so."""
        stresses = self.stresses
        if (
            stresses is not None
            and (stresses["pnl"].isnull() & (stresses["kind"] != "worst")).any()
        ):
            return True
        is_suspect = self.suspects["held"] | (self.book is not None)
        return bool(is_suspect.any() or self.notices["attention"].any())

    def to_dict(self) -> dict[str, Any]:
        """All but the figures and their unit, in JSON's types. A table is a list of rows."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NOT_IN_JSON}
        tables = {k: records(v) for k, v in values.items() if isinstance(v, pd.DataFrame)}
        return values | tables | {"dates": [show_date(date) for date in self.dates]}


def account(plan: Plan, applied: Applied, archive: Archive) -> Update:
    """Put a night's findings into tables of named assets and dates. `archive` is as it was."""
    old, new, found = plan.old, plan.template, plan.differences
    assets = new["asset"].to_numpy()
    held_back = {
        "asset": assets[list(found.held_back)],
        "last_archived": _dates(plan, list(found.held_back.values())),
    }
    plans = [plan, *filter(None, [applied.rates])]
    units = [unit.stored_name for unit in loss_units(applied.template)]
    editions = {edition.date: cache(edition.read) for edition in standing_editions(archive)}
    earlier = [date for date in editions if date != last_date_of(applied.template)]
    pnl = None
    if is_book(applied.template):
        before = lazy_dataset(archive)
        pnl = pnl_against_var(applied.template if applied.changed else before, editions, before)
    return Update(
        changed=applied.changed,
        dates=new.get_index("time").difference(old.get_index("time")),
        returns=plan.counts["returns"],
        listed=applied.listed,
        held_back=pd.DataFrame(held_back),
        restatements=pd.concat([_restatements(one, "returns") for one in plans], ignore_index=True),
        expected=applied.expected,
        forecast=applied.forecast,
        tomorrow=applied.tomorrow,
        restated_inputs=_restated_inputs(plan),
        suspects=pd.concat(map(_suspects, plans), ignore_index=True),
        unused=_unused(plan),
        notices=_notices(plan, applied),
        renamed=plan.new.repairs.new_names,
        absent=[name for one in plans for name in one.absent],
        announcements=applied.announcements,
        horizons=list(Horizon.of(applied.template).all_days),
        unit=pd.Series(units, applied.template.get_index("asset"), name="unit"),
        previous=editions[earlier[-1]]() if earlier else None,
        pnl=pnl,
        book=applied.book and book_arguments(applied.book),
    )


def warn_of(done: Update, restate: bool) -> None:
    """Give one warning for each of an update's tables that has rows."""
    reach = "held back, since the new data do not reach back to the last archived day"
    found = [(reach, done.held_back, "to")]
    for what, table in (("returns", done.restatements), ("inputs", done.restated_inputs)):
        stay = f"the new data restate archived {what}, which only restate=True (--restate) applies"
        found += [] if restate else [(stay, table, "on")]
    held = done.suspects["held"]
    found.append(("suspect moves, committed and marked", done.suspects[~held], "on"))
    found.append(("suspect moves, whose assets are held back", done.suspects[held], "on"))
    for reason, rows in done.unused.groupby("reason"):
        found.append((f"unused rows ({REASONS[str(reason)]})", rows, "from"))
    for message, table, word in found:
        if len(table):
            warn(f"{message}: {_examples(table, word)}", FindingWarning)
    for (_, detail), rows in done.notices.groupby(["finding", "detail"], sort=False):
        warn(f"{_examples(rows, 'on')}: it {detail}", FindingWarning)


def _examples(table: pd.DataFrame, word: str) -> str:
    """Name the first rows of a table whose first two columns are an asset and a date."""
    first = table.iloc[:5, :2].itertuples(index=False)
    named = [f"{asset} {word} {show_date(date)}" for asset, date in first]
    return some_of([*named, *[""] * (len(table) - len(named))])


def _located(plan: Plan, cells: NDArray[Any], **columns: str) -> pd.DataFrame:
    """A table with the asset and date of each cell, and `columns`, each from the field so named."""
    labels = {
        "asset": plan.template["asset"].to_numpy()[cells["row"]],
        "date": _dates(plan, cells["day"]),
    }
    return pd.DataFrame(labels | {column: cells[name] for column, name in columns.items()})


def _suspects(plan: Plan) -> pd.DataFrame:
    found = plan.differences
    is_held = np.isin(found.suspects["row"], found.held_as_suspect)
    return _located(plan, found.suspects, move="new").assign(held=is_held)


def _notices(plan: Plan, applied: Applied) -> pd.DataFrame:
    findings, assets, days, details = (
        zip(*applied.notices, strict=True) if applied.notices else [()] * 4
    )
    columns = {
        "asset": np.array(assets, str),
        "date": _dates(plan, days),
        "finding": np.array([finding.value for finding in findings], str),
        "detail": np.array(details, str),
        "attention": np.array([finding.needs_attention for finding in findings], np.bool_),
    }
    return pd.DataFrame(columns)


def _restatements(plan: Plan, variable: str) -> pd.DataFrame:
    cells = plan.differences.restated.get(variable, NO_CHANGES)
    return _located(plan, cells, archived="old", restated="new")


def _restated_inputs(plan: Plan) -> pd.DataFrame:
    variables = recorded_inputs(plan.template) or {"": ""}  # without inputs, an empty table
    tables = [_restatements(plan, key).assign(input=name) for name, key in variables.items()]
    return pd.concat(tables, ignore_index=True)


def _unused(plan: Plan) -> pd.DataFrame:
    """Return the table `unused`, with a row for each asset and reason."""
    new = plan.new
    tables = [new.out_of_step.assign(reason=OUT_OF_STEP)]
    cells = {
        reason: _located(plan, plan.differences.unused.get(reason, NO_CHANGES))
        for reason in (AFTER_GAP, LONE_PRICE, BEFORE_ARCHIVE)
    }
    first = days_of(plan.template)[0]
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
    """Return days since 1970 as the archive's kind of label: dates, or step numbers."""
    days = np.asarray(days, np.int64).astype("datetime64[D]")
    if plan.template["time"].dtype.kind == "M":
        return days.astype("datetime64[s]")
    return np.busday_count(np.datetime64("1970-01-01"), days)


def records(table: pd.DataFrame) -> Any:
    """Return a table as a list of rows in JSON's types, with None for what is not finite."""
    dated = [name for name in ("date", "end", "last_archived", "in_breach_since") if name in table]
    texts: Any = {
        name: [None if pd.isna(d) else show_date(d) for d in table[name]] for name in dated
    }
    shown = table.assign(**texts)
    return json.loads(shown.to_json(orient="records", double_precision=15))
