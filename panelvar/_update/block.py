"""What a night computes for one block of a forecast's assets, in the task that stores it."""

import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._archive.drafts import NewBlock
from panelvar._archive.encoding import JUDGED_FORECASTS
from panelvar._archive.templates import days_of
from panelvar._archive.transaction import Arrays
from panelvar._archive.verifying import LoadedBlock
from panelvar._forecast.horizon import Horizon
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.one_asset import forecast_asset
from panelvar._forecast.settings import (
    Settings,
    start_position,
)
from panelvar._forecast.variables import forecast_outputs
from panelvar._models.recursive import can_resume, checkpoint_name
from panelvar._models.shared_inputs import (
    market_sums,
)
from panelvar._panel.bridge import asset_names, calendars_of, each_series
from panelvar._panel.checkpoints import CARRIED, Checkpoints
from panelvar._panel.outcomes import OUTCOME
from panelvar._panel.quality import Status
from panelvar._series.kinds import is_absolute
from panelvar._types import Bools, Floats, Ints
from panelvar._update.checkpoints import BlockCheckpoints
from panelvar._update.comparing import with_changes
from panelvar._update.reconciling import (
    Panels,
)

# A forecast of a few days is nearly all Python, and two at once only fight over the interpreter.
_FEW_DAYS = 20
_SHORT_FORECAST = threading.Lock()
# A market that was given is made again for so many archived days, to tell whether it is the same.
COMPARED_DAYS = 250


@dataclass(frozen=True, kw_only=True)
class BlockUpdate:
    """What one block of a forecast's archive is to become: a `BlockBuilder`."""

    settings: Settings
    labels: xr.Dataset
    """The block's new template, with any new assets last."""
    old_assets: NDArray[Any]
    """The names of the assets that it has in the archive."""
    old_days: Ints
    changes: Arrays
    """The cells that change in each of its panels, to be made in order."""
    over_time: Panels = field(default_factory=dict)
    """The inputs that are one series over time, on all the new days."""
    figures: Arrays = field(default_factory=dict)
    """The variables without time, if they are known already, as they are to a rollback."""
    is_widened: bool = False
    """Whether `quality` gains bits, so that the figures must be written even if they stay."""
    is_compact: bool = False
    outcomes_since: Ints | None = None
    """With horizons, each asset's first day whose outcome may change: see `reach_of_outcomes`."""

    @cached_property
    def days(self) -> Ints:
        return days_of(self.labels)

    @cached_property
    def first_new_day(self) -> int:
        """The first index at which the date is not the archive's, or else the number of dates."""
        shared = min(len(self.days), len(self.old_days))
        return int(np.append(self.days[:shared] != self.old_days[:shared], True).argmax())

    @cached_property
    def since(self) -> Ints:
        """For each asset, the index of the first day whose data or forecasts change."""
        since = np.full(self.labels.sizes["asset"], self.first_new_day)
        for changes in self.changes.values():
            np.minimum.at(since, changes["row"], self.days.searchsorted(changes["day"]))
        since[len(self.old_assets) :] = 0
        return since

    @property
    def computed_since(self) -> Ints:
        """For each asset, the index of the first day that must be computed."""
        return self.since if self.outcomes_since is None else self.outcomes_since

    def reach_of_outcomes(self, loaded: LoadedBlock | None) -> Ints:
        """Find each asset's first day whose longest horizon spans a return that changes.

        A horizon counts the asset's own sessions, so a holiday or a halt makes it reach further.
        """
        since, earlier = self.since.copy(), max(self.settings.horizon.all_days) - 1
        if loaded is None or not earlier:
            return since
        has_return = np.isfinite(loaded.panels["returns"][: len(since)])
        cut_off = np.flatnonzero(has_return[:, self.first_new_day :].any(axis=1))
        for row in np.union1d(cut_off, self.changes["returns"]["row"]).tolist():
            if row < len(has_return):
                sessions = np.flatnonzero(has_return[row, : since[row]])[-earlier:]
                since[row] = sessions.min(initial=since[row])
        return since

    def first_changed(self) -> int | None:
        if not np.array_equal(self.old_assets, self.labels.variables["asset"].to_numpy()):
            return 0
        first = int(self.computed_since.min())
        if first == len(self.days) == len(self.old_days) and not (self.figures or self.is_widened):
            return None
        return first

    def build(
        self, loaded: LoadedBlock | None, archived: Arrays, first_day: int, keeps_state: bool
    ) -> NewBlock:
        returns, stored_state = self._returns(loaded), loaded.state() if loaded else None
        state = BlockCheckpoints.from_bytes(stored_state).still_true(self.days, self.since)
        renews = keeps_state and not state.days
        checkpoints = state.by_asset(self.labels, renews=renews)
        rows = self._rows_to_compute(archived)
        reach = min(first_day, self._first_input_needed(returns, state, rows))
        panels = {"returns": returns, **self._inputs(loaded, reach)}
        values = self._values(archived, panels | self.over_time, checkpoints, rows, first_day)
        block = self.labels.isel(time=slice(first_day, None)).copy(deep=False, data=values)
        if not renews:
            return NewBlock(block, first_day, panels, keeps_state=bool(state.days))
        # Without a new date not every asset is computed, so the renewal stays due.
        state = replace(state, days=len(self.days) if self.first_new_day < len(self.days) else 0)
        return NewBlock(block, first_day, panels, state.to_bytes() if any(state.rows) else None)

    def market_sums(self, loaded: LoadedBlock | None) -> xr.Dataset:
        """The block's part of the shared inputs, on the new dates and some before them."""
        held, settings = self._returns(loaded), self.settings
        # A shared input is that of the assets, whichever way they are held.
        returns = self.labels["returns"].copy(deep=False, data=-held if settings.short else held)
        compared = 1 if settings.auto_market else COMPARED_DAYS
        return market_sums(returns, max(self.first_new_day - compared, 0))

    def _returns(self, loaded: LoadedBlock | None) -> Floats:
        """The returns on all days, with the changes made."""
        archived = loaded.panels["returns"] if loaded else np.empty((0, len(self.old_days)))
        return self._changed("returns", archived)

    def _inputs(self, loaded: LoadedBlock | None, first_day: int) -> Panels:
        """The inputs from this day or an earlier one on, with the changes made."""
        nothing = {name: np.empty((0, len(self.old_days))) for name in self.changes}
        archived = loaded.inputs(first_day) if loaded else nothing
        return {n: self._changed(n, values) for n, values in archived.items() if n != "returns"}

    def _changed(self, name: str, archived: Floats) -> Floats:
        first, assets = len(self.old_days) - archived.shape[1], self.labels.sizes["asset"]
        old_days, days = self.old_days[first:], self.days[first:]
        return with_changes(archived, old_days, assets, days, self.changes[name])

    def _rows_to_compute(self, archived: Arrays) -> Ints:
        """Find the assets that a change reaches. One that had ended and has no news stays so."""
        is_reached = self.computed_since < len(self.days)
        if archived and self.first_new_day == len(self.old_days):
            of_models = self.labels.variables["status"].dims.index("model")
            has_ended = (archived["status"] == Status.ENDED.value).all(axis=of_models)
            has_news = self.since < self.first_new_day
            has_news[self.changes["returns"]["row"]] = True
            is_reached[: len(has_ended)] &= has_news[: len(has_ended)] | ~has_ended[: len(has_news)]
        return np.flatnonzero(is_reached)

    def _first_input_needed(self, returns: Floats, state: BlockCheckpoints, rows: Ints) -> int:
        """The first day whose inputs a model reads: after its checkpoint, or an asset's first."""
        given = {n for n, key in recorded_inputs(self.labels).items() if key in self.changes}
        names = [checkpoint_name(m) for m in self.settings.models if given & {*m.uses_inputs}]
        first, computed_since = len(self.days), self.computed_since
        for row, name in product(rows.tolist(), names):
            point, since = state.rows[row].get(name), computed_since[row]
            day = int(self.days.searchsorted(point.last_day, "right")) if point else 0
            # A filter goes on only from a checkpoint that leaves it a return before `since`.
            if not (point and np.isfinite(returns[row, day:since]).any()):
                known = np.isfinite(returns[row])
                day = int(known.argmax()) if known.any() else first
            first = min(first, day)
        return first

    def _values(
        self,
        archived: Arrays,
        data: Panels,
        checkpoints: Mapping[str, Checkpoints],
        computed: Ints,
        first_day: int,
    ) -> Arrays:
        """Every variable from `first_day` on: as archived, but for what the changes reach.

        `data` holds the returns and every input, up to the last day.
        """
        labels, days = self.labels, len(self.days)
        sizes, outputs, values = {**labels.sizes, "time": days - first_day}, {}, {}
        for output in forecast_outputs(labels.variables["time"].dtype, self.settings.horizon):
            if output.name in labels and output.name not in data:  # older formats lack some
                like = outputs[output.name] = labels.variables[output.name]
                shape = tuple(sizes[dim] for dim in like.dims)
                values[output.name] = replace(output, dtype=like.dtype).missing(shape)
        assets = min(len(self.old_assets), labels.sizes["asset"])
        kept = {"asset": slice(assets), "time": slice(self.first_new_day - first_day)}
        for name in outputs.keys() & archived.keys():
            where = _at(outputs[name].dims, kept)
            values[name][where] = archived[name][where]
        # Which way a compact archive rounds a VaR depends on its outcome.
        with_outcome = {OUTCOME, *(JUDGED_FORECASTS if self.is_compact else ())}
        spans = np.column_stack([self.computed_since, self.since])[computed]
        for span in np.unique(spans, axis=0):
            rows, (start, since) = computed[(spans == span).all(axis=1)], span.tolist()
            with _SHORT_FORECAST if days - start <= _FEW_DAYS else nullcontext():
                fresh = forecast_rows(self.settings, labels, data, checkpoints, rows, start)
            for name, like in outputs.items():
                first = start if name in with_outcome else since
                new = fresh[name].transpose(*like.dims).data
                where = _at(like.dims, {"asset": rows, "time": slice(first - first_day, None)})
                values[name][where] = new[_at(like.dims, {"time": slice(first - start, None)})]
        on_those_days = {n: x[..., x.shape[-1] - sizes["time"] :] for n, x in data.items()}
        return values | self.figures | on_those_days


def forecast_rows(
    settings: Settings,
    labels: xr.Dataset,
    data: Mapping[str, Floats],
    checkpoints: Mapping[str, Checkpoints],
    rows: Ints,
    since: int,
) -> dict[str, xr.Variable]:
    """Forecast some `rows` of a block, for the days from the index `since` on.

    This is `forecast` without the labelled arrays, which would cost more than a night's models.
    """
    time, inputs = labels.variables["time"].to_numpy(), recorded_inputs(labels)
    outputs = forecast_outputs(time.dtype, settings.horizon)
    first = max(since, start_position(settings.start, time))
    about = (of(labels).to_numpy() for of in (asset_names, is_absolute, calendars_of))
    returns, *given = (data[name] for name in ("returns", *inputs.values()))
    found = each_series(
        partial(forecast_asset, settings, time, first, checkpoints),
        tuple(outputs),
        {str(dim): size for dim, size in labels.sizes.items()} | {"time": len(time) - since},
        time,
        tuple(inputs),
        returns[rows],
        *(np.broadcast_to(values, len(returns))[rows] for values in about),
        *(values[rows] if values.ndim > 1 else values for values in given),
    )
    return {o.name: xr.Variable(("asset", *o.dims), found[o.name]) for o in outputs}


def first_state(settings: Settings, block: xr.Dataset) -> bytes:
    """Make the checkpoints of a block of a run, so that its first night is as quick as any."""
    days, resumed = block.sizes["time"], tuple(filter(can_resume, settings.models))
    if CARRIED in block:
        return BlockCheckpoints([own or {} for own in block[CARRIED].to_numpy()], days).to_bytes()
    state = BlockCheckpoints([{} for _ in range(block.sizes["asset"])], days)
    checkpoints = state.by_asset(block, renews=True)
    data = {name: block[name].to_numpy() for name in ("returns", *recorded_inputs(block).values())}
    filters = replace(settings, models=resumed, horizon=Horizon())
    sized = block.isel(model=slice(len(resumed)))
    forecast_rows(filters, sized, data, checkpoints, np.flatnonzero(is_alive(block)), days - 1)
    return state.to_bytes()


def _at(dims: Sequence[Hashable], place: Mapping[str, Any]) -> tuple[Any, ...]:
    return tuple(place.get(str(dim), slice(None)) for dim in dims)


def is_alive(figures: xr.Dataset) -> Bools:
    gone = figures["status"].isin([Status.ENDED.value, Status.NO_DATA.value]).all("model")
    return ~gone.to_numpy()
