"""A forecast's archive from night to night: how a plan is applied to it, and how that is undone."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from panelvar._archive.blocks import is_small, usual_block_size
from panelvar._archive.digests import input_variables, plain_attrs
from panelvar._archive.history import standing_editions
from panelvar._archive.manifest import RUN, Commit, Undo
from panelvar._archive.reading import Archive, lazy_dataset
from panelvar._archive.templates import blank_like, days_of, relabelled, with_wide_marks
from panelvar._archive.transaction import Arrays, Transaction
from panelvar._archive.verifying import LoadedBlock
from panelvar._errors import InputError, some_of, warn
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import NEEDED_ATTRS, Settings, is_book, recorded_models
from panelvar._forecast.variables import forecast_outputs
from panelvar._models.protocol import MARKET_ACTIVITY, Model
from panelvar._models.recursive import can_resume
from panelvar._models.shared_inputs import (
    ENOUGH_ASSETS,
    SHARED_INPUTS,
    check_market_size,
    market_size,
)
from panelvar._panel.changes import returns_output
from panelvar._panel.checkpoints import CARRIED
from panelvar._panel.chunks import chunk_slices, even_sizes
from panelvar._panel.outcomes import HORIZON, OUTCOME, daily_horizons
from panelvar._panel.quality import Status
from panelvar._series.kinds import is_absolute
from panelvar._types import Floats
from panelvar._update.admitting import AdmittedData, News
from panelvar._update.block import COMPARED_DAYS, BlockUpdate, first_state, is_alive
from panelvar._update.book.notices import OLDER_FIGURES_STAY, Finding, Notice
from panelvar._update.comparing import CHANGE, on_days
from panelvar._update.reconciling import (
    Panels,
    Plan,
    changed_announcements,
    inputs_over_time,
    reconcile,
)
from panelvar._update.repairs import KeptRepairs
from panelvar._update.target import Applied

# Late reports and new listings move a recomputed market a little; another series moves it more.
_DRIFT = 0.25


class ForecastTarget:
    """The `Target` of a forecast. Only the days that a change reaches are computed and written."""

    def __init__(self, transaction: Transaction, models: Iterable[Model]) -> None:
        self._transaction, self._archive, self._models = transaction, transaction.archive, models
        self.labels = self._archive.template
        if reason := _why_not_updatable(self.labels):
            raise InputError(f"{self._archive.path} cannot be updated: {reason}")
        self.repairs, self.unkept = KeptRepairs.of(self._archive), ()

    @cached_property
    def settings(self) -> Settings:
        return Settings.to_continue(self.labels, self._models)

    @property
    def as_of(self) -> xr.DataArray:
        return self._transaction.figures["as_of"]

    def blocks(self, assets: int) -> list[tuple[int, Delayed | None]]:
        """New listings fill up the last block, and then new ones.

        That has the block written again, so they leave alone those of a large archive's run.
        """
        sizes, commits = (
            [block.assets for block in self._archive.blocks],
            self._archive.manifest.commits,
        )
        room = max(*sizes, usual_block_size(assets, self.labels.sizes["time"]))
        is_of_run = any(c.kind == RUN and c.counts.get("listed") == sum(sizes) for c in commits)
        if is_small(self.labels) or not is_of_run:
            sizes.pop()
        sizes += even_sizes(assets - sum(sizes), room)
        loaded = dict(enumerate(self._transaction.loaded_blocks))
        return [(size, loaded.get(number)) for number, size in enumerate(sizes)]

    def returns_of(self, name: Any) -> Floats:
        return lazy_dataset(self._archive)["returns"].sel(asset=name).to_numpy()

    def take(self, new: AdmittedData, news: News) -> tuple[Plan, Applied]:
        plan = reconcile(self, new, news.policy)
        transaction, template = self._transaction, plan.template
        updates = self._block_updates(self.settings, template, plan.sizes, plan.changes)
        publishes = any(update.first_changed() is not None for update in updates)
        # Without new figures there may still be repairs or announcements to keep.
        announcements = changed_announcements(self.labels, template)
        changed = publishes or bool(plan.new.repairs.new or announcements)
        tomorrow, undo = transaction.figures, None
        if changed:
            make = partial(self._made_from_panel, updates)
            over_time = plan.extended_over_time(self._over_time, make)
            is_widened = any(x.dtype != template[name].dtype for name, x in self.labels.items())
            updates = [replace(u, over_time=over_time, is_widened=is_widened) for u in updates]
            tomorrow = transaction.put_blocks(template, updates)
            undo = self._put_undo(plan)
        if publishes:
            transaction.publish()
        expected, forecast = _coverage(plan, transaction.figures, tomorrow)
        return plan, Applied(
            changed=changed,
            template=template,
            tomorrow=tomorrow,
            expected=expected,
            forecast=forecast,
            listed=template["asset"].to_numpy()[self.labels.sizes["asset"] :].tolist(),
            announcements=announcements,
            undo=undo,
            notices=self._older_market_notices() if changed else [],
        )

    def undo(self, updates: Sequence[Commit]) -> None:
        """Cut off the new dates and assets, and put back the values that were overwritten."""
        archive, template = self._archive, with_wide_marks(self.labels)
        for update in reversed(updates):
            template = _labels_before(archive, template, update)
        days, assets = days_of(template), template.sizes["asset"]
        cells = _overwritten_cells(archive, updates)
        cells = cells[cells["day"].isin(days) & (cells["place"] < assets)]
        changes = {n: _as_changes(cells[cells["panel"] == n]) for n in input_variables(template)}
        sizes = [min(s.stop, assets) - s.start for s in archive.slices if s.start < assets]
        blocks = self._block_updates(Settings.of(self.labels), template, sizes, changes)
        if any(block.computed_since.min() < len(days) for block in blocks):  # else no model runs
            blocks = [replace(block, settings=self.settings) for block in blocks]
        over_time = {
            name: on_days(x, days_of(self.labels), days) for name, x in self._over_time.items()
        }
        earlier = [e for e in standing_editions(archive) if e.commit < updates[0].number]
        figures = earlier[-1].read()
        figures = figures.assign({n: x.astype(template[n].dtype) for n, x in figures.items()})
        for number, rows in enumerate(chunk_slices(sizes)):
            own = {str(name): x.to_numpy() for name, x in figures.isel(asset=rows).items()}
            blocks[number] = replace(blocks[number], over_time=over_time, figures=own)
        self._transaction.put_blocks(template, blocks)
        for update in updates:
            for name in (_cells_table(update.number), _labels_table(update.number)):
                self._transaction.put_table(name, None)

    @cached_property
    def _over_time(self) -> Panels:
        """The archived inputs that are one series over time, by variable."""
        layouts = self._archive.data_variables
        wanted = {name: layouts[name] for name in inputs_over_time(self.labels).values()}
        return self._archive.blocks[0].read(wanted, {})

    def _older_market_notices(self) -> list[Notice]:
        """Say if the market of an earlier release rests on a rule that was corrected since."""
        has_market = np.isfinite(self._over_time.get(MARKET_ACTIVITY, np.nan))
        if not (self._archive.manifest.has_only_older_figures and has_market.any()):
            return []
        labels, is_auto, first = self.labels, self.settings.auto_market, int(has_market.argmax())
        returns = lazy_dataset(self._archive)["returns"].isel(time=slice(first + 1))
        if is_absolute(labels).any() or (is_auto and market_size(labels) < labels.sizes["asset"]):
            fault = "was applied to absolute series, or made from them or from volatilities"
        elif is_auto and returns.notnull().any("time").sum() < ENOUGH_ASSETS:
            fault = f"began before {ENOUGH_ASSETS} assets had a return"
        else:
            return []
        detail = f"{fault}, by a rule that was corrected since. {OLDER_FIGURES_STAY}"
        return [Notice(Finding.OLDER_RULES, "market", days_of(labels)[first], detail)]

    def _block_updates(
        self, settings: Settings, template: xr.Dataset, sizes: Sequence[int], changes: Arrays
    ) -> list[BlockUpdate]:
        """Divide a new template and the changes to its panels into blocks of these sizes."""
        slices, old_assets = chunk_slices(sizes), self.labels["asset"].to_numpy()
        stored = dict(enumerate(self._archive.slices))
        by_block = {name: _split(cells, slices) for name, cells in changes.items()}
        old_days = days_of(self.labels)
        updates = [
            BlockUpdate(
                settings=settings,
                labels=template.isel(asset=rows),
                old_assets=old_assets[stored.get(number, slice(0))],
                old_days=old_days,
                changes={name: cells[number] for name, cells in by_block.items()},
                is_compact=self._archive.manifest.compact,
            )
            for number, rows in enumerate(slices)
        ]
        if OUTCOME not in template.data_vars:
            return updates
        reaches = self._beside_blocks(BlockUpdate.reach_of_outcomes, updates)
        return [replace(u, outcomes_since=days) for u, days in zip(updates, reaches, strict=True)]

    def _beside_blocks(
        self,
        method: Callable[[BlockUpdate, LoadedBlock | None], Any],
        updates: Sequence[BlockUpdate],
    ) -> Sequence[Any]:
        """Call a method of each block's update, on the worker that has read the block."""
        loaded = dict(enumerate(self._transaction.loaded_blocks))
        tasks = (
            delayed(partial(method, update), pure=False)(loaded.get(number))
            for number, update in enumerate(updates)
        )
        return list(compute(*tasks))

    def _made_from_panel(self, updates: Sequence[BlockUpdate], names: list[str]) -> Panels:
        """Make shared inputs from the updated returns, for the new days and some before them."""
        is_auto = self.settings.auto_market
        try:
            check_market_size(sum(update.labels.sizes["asset"] for update in updates))
        except InputError as error:
            raise InputError(f"{error}. Pass the market on the new dates as market=") from None
        of_blocks, made = self._beside_blocks(BlockUpdate.market_sums, updates), {}
        sums = xr.Dataset(
            {key: ("time", sum(own[key].to_numpy() for own in of_blocks)) for key in of_blocks[0]}
        )
        for name in names:
            series = SHARED_INPUTS[name].of_sums(sums, ENOUGH_ASSETS if is_auto else 0)
            made[name] = series.to_numpy()
            if not is_auto:
                days = updates[0].days[-len(made[name]) :]
                recomputed = on_days(made[name], days, days_of(self.labels))
                _warn_if_another_series(name, self._over_time[name], recomputed)
        return made

    def _put_undo(self, plan: Plan) -> Undo:
        """Keep what undoes the plan. That is little, since new dates and assets are cut off."""
        old, new, number = self.labels, plan.template, self._transaction.number
        tables = {
            _cells_table(number): _cells_to_overwrite(plan),
            _labels_table(number): _relabelled_assets(old, new),
        }
        for name, table in tables.items():
            if table.sizes["cell"]:
                self._transaction.put_table(name, table)
        then, now = plain_attrs(old.attrs), plain_attrs(new.attrs)
        return Undo(
            assets=old.sizes["asset"],
            editions=len(self._archive.manifest.published),
            days=np.setdiff1d(days_of(new), days_of(old)).tolist(),
            names={name: old_name for old_name, name in plan.new.repairs.new_names.items()},
            attrs={k: then.get(k) for k in sorted({*then, *now}) if then.get(k) != now.get(k)},
            types={
                key: old[key].dtype.str if key in old.coords else None
                for key in map(str, new.coords)
                if key != "asset" and (key not in old.coords or old[key].dtype != new[key].dtype)
            },
        )


def state_maker(risk: xr.Dataset) -> Callable[[xr.Dataset], bytes] | None:
    """Return what makes the state of each block of a run, if its updates can use one."""
    with suppress(InputError):  # models of the user's own classes come only with the update
        if not is_book(risk) and not _why_not_updatable(risk.drop_vars(CARRIED, errors="ignore")):
            settings = Settings.to_continue(risk)
            return partial(first_state, settings) if any(map(can_resume, settings.models)) else None
    return None


def _why_not_updatable(risk: xr.Dataset) -> str:
    """Say why a Dataset is no forecast that can be continued. The answer is empty if it is one."""
    if "look_ahead" in risk.attrs:
        return "its forecasts were made with hindsight"
    if HORIZON not in risk.dims and (days := daily_horizons(risk)[0]) > 1:
        return f"its horizon is no dimension; select it as a list, with .sel(horizon=[{days}])"
    inputs = recorded_inputs(risk).values()
    needed = {"returns", "status", "as_of", "asset", "time", "model", "level", *inputs}
    if lacking := sorted((needed | NEEDED_ATTRS) - {*risk.data_vars, *risk.indexes, *risk.attrs}):
        return f"it is not a whole forecast of named assets, since it lacks {some_of(lacking)}"
    outputs = forecast_outputs(risk["time"].dtype, Settings.of(risk).horizon)
    dims = {output.name: {"asset", *output.dims} for output in outputs}
    dims |= {name: {"time", *{"asset"} & set(risk[name].dims)} for name in inputs}
    foreign = [name for name, a in risk.data_vars.items() if set(a.dims) != dims.get(str(name))]
    foreign += [
        name
        for name, coord in risk.coords.items()
        if name not in risk.dims
        and {"asset", "time"} & set(coord.dims)
        and coord.dims != ("asset",)
    ]
    foreign += [name for name in ("returns", *inputs) if risk[name].dims[-1] != "time"]
    if foreign:
        return f"`forecast` does not give {some_of(foreign)} in that shape"
    if any(
        risk[name].dtype.itemsize < 8 for name in risk.data_vars if risk[name].dtype.kind == "f"
    ):
        return "its numbers have been rounded to single precision"
    if not risk.get_index("time").is_monotonic_increasing:
        return "its dates are not in order"
    if unknown := set(risk["model"].to_numpy()) - set(recorded_models(risk)):
        return f"it does not record the parameters of {some_of(sorted(unknown))}"
    return ""


def _split(changes: NDArray[Any], slices: Sequence[slice]) -> list[NDArray[Any]]:
    """The changes of each block, in their order, with rows counted from the block's first."""
    changes = changes[np.argsort(changes["row"], kind="stable")]
    starts = [rows.start for rows in slices]
    of_blocks = np.split(changes, changes["row"].searchsorted(starts[1:]))
    for own, start in zip(of_blocks, starts, strict=True):
        own["row"] -= start
    return of_blocks


def _coverage(plan: Plan, before: xr.Dataset, after: xr.Dataset) -> tuple[int, int]:
    """Count the assets that should have figures for tomorrow, and those of them that have."""
    expected = np.pad(is_alive(before), (0, after.sizes["asset"] - before.sizes["asset"]))
    if not expected.any():
        expected = is_alive(after)
    has_figure = (after["status"] == Status.OK.value).any("model").to_numpy()
    is_forecast = expected & has_figure & plan.is_current & ~plan.is_waiting
    return int((expected | plan.is_waiting).sum()), int(is_forecast.sum())


def _warn_if_another_series(name: str, archived: Floats, recomputed: Floats) -> None:
    """Warn if the market that the returns give is mostly far from the archived one."""
    old, new = archived[-COMPARED_DAYS:], recomputed[-COMPARED_DAYS:]
    known = np.isfinite(old)
    far = ~(np.abs(new - old)[known] <= _DRIFT * np.abs(old[known]))
    if known.any() and far.mean() > 0.5:
        warn(
            f"the archived market is not the {name} of the archived returns, from which "
            "it has now been extended; to go on with another series, pass market= to update"
        )


# What an update keeps so that it can be undone


def _cells_table(commit: int) -> str:
    return f"undo-{commit}"


def _labels_table(commit: int) -> str:
    return f"undo-{commit}-labels"


def _cells_to_overwrite(plan: Plan) -> xr.Dataset:
    """The table of the archived values that the plan replaces, missing ones among them."""
    found = []
    for variable, changes in plan.changes.items():
        had_asset = changes["row"] < plan.old.sizes["asset"]
        cells = changes[had_asset & np.isin(changes["day"], days_of(plan.old))]
        found.append((np.full(len(cells), variable), cells["row"], cells["day"], cells["old"]))
    columns = map(np.concatenate, zip(*found, strict=True))
    named = zip(("panel", "place", "day", "value"), columns, strict=True)
    return xr.Dataset({name: ("cell", values) for name, values in named})


def _overwritten_cells(archive: Archive, updates: Sequence[Commit]) -> pd.DataFrame:
    """The values that these updates replaced: the newest first, so that the oldest is put last."""
    names = [_cells_table(update.number) for update in reversed(updates)]
    tables = archive.tables(name for name in names if name in archive.manifest.tables)
    if not tables:
        return pd.DataFrame(columns=["panel", "place", "day", "value"])
    return pd.concat(table.to_dataframe() for table in tables.values())


def _as_changes(cells: pd.DataFrame) -> NDArray[Any]:
    changes = np.zeros(len(cells), CHANGE)
    changes["row"], changes["day"], changes["new"] = cells["place"], cells["day"], cells["value"]
    return changes


def _relabelled_assets(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """Return a table of the old labels, such as calendars, of the assets whose labels change."""
    assets, labels = old.sizes["asset"], {}
    differs = np.zeros(assets, np.bool_)
    for name, coord in old.coords.items():
        if coord.dims == ("asset",) and name != "asset":
            then, now = coord.to_numpy(), new[name].to_numpy()[:assets]
            if (changed := (then != now) & ~pd.isna(then)).any():
                labels[f"old_{name}"], differs = then, differs | changed
    columns = labels | {"place": np.arange(assets)}
    return xr.Dataset({name: ("cell", values[differs]) for name, values in columns.items()})


def _labels_before(archive: Archive, template: xr.Dataset, update: Commit) -> xr.Dataset:
    """Return the template as it was before an update, given the one that the update left."""
    undo, table = update.undo, _labels_table(update.number)
    assert undo is not None
    labels = xr.Dataset(coords=template.coords).isel(
        asset=slice(undo.assets), time=~np.isin(days_of(template), undo.days)
    )
    if table in archive.manifest.tables:
        kept = archive.table(table)
        for key, then in kept.drop_vars("place").items():
            coord = labels[name := str(key).removeprefix("old_")].variable
            values = coord.to_numpy().astype(np.result_type(coord.dtype, then.dtype))
            values[kept["place"].to_numpy()] = then.to_numpy()
            labels = labels.assign_coords({name: coord.copy(data=values)})
    for name, dtype in undo.types.items():
        if dtype is None:
            labels = labels.drop_vars(name)
        else:
            labels = labels.assign_coords({name: labels[name].variable.astype(dtype)})
    attrs = {k: value for k, value in (template.attrs | undo.attrs).items() if value is not None}
    before = blank_like(template, relabelled(labels, undo.names).coords.variables, attrs)
    if is_absolute(template).any() and not is_absolute(before).any():
        before["returns"].attrs.update(returns_output(before).attrs)
    return before
