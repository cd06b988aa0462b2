"""Admit an archive and the new data to an update, or say why they do not fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.templates import days_of, relabelled
from panelvar._checks.adjusting import check_dated, unrepaired, with_further_repairs
from panelvar._checks.renaming import following_renames, not_yet_applied, renamed
from panelvar._checks.screening import without_codes
from panelvar._errors import InputError, some_of, warn
from panelvar._files.options import Request, option
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import Repair, TableLike
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._forecast.inputs import in_messages, recorded_inputs, variable_of
from panelvar._models.shared_inputs import SHARED_INPUTS, given_shared_inputs
from panelvar._panel.calendars import dates_in_step, spans_of_assets
from panelvar._panel.changes import RETURNS, with_kinds
from panelvar._panel.dataset import as_returns
from panelvar._panel.inputs import aligned, named_panels
from panelvar._panel.labels import as_panel, day_numbers, show_date
from panelvar._panel.provenance import Provenance, names_of, repairs_of
from panelvar._portfolio.controls import Controls
from panelvar._portfolio.holdings import PositionsLike
from panelvar._series.kinds import (
    ABSOLUTE,
    CHANGE_KIND,
    LOG,
    is_absolute,
    kind_names,
    kind_of,
    stated_kinds,
)
from panelvar._types import DataLike, PanelLike
from panelvar._update.comparing import PRICE, Policy, on_days
from panelvar._update.controls import latest_names
from panelvar._update.repairs import NightRepairs, gather_repairs, known_names
from panelvar._update.target import Target

_SAME_RETURNS = 0.002  # the median gap that rounded prices leave between two files


@dataclass(frozen=True, kw_only=True)
class News:
    """All that one night brings, as `update` was given it."""

    panel: xr.DataArray
    """Prices as quoted, or returns, over (asset, time)."""
    are_prices: bool
    provenance: Provenance
    policy: Policy
    inputs: Mapping[str, PanelLike]
    market: PanelLike | xr.Dataset | None
    announcements: AnnouncementsLike | None
    events: TableLike | None
    mask: TableLike | None
    positions: PositionsLike | None
    exchange_rates: DataLike | None
    controls: Controls
    """A book's limits, stresses and factors from now on. Their `named_series` must be kept."""
    has_new_controls: bool = False
    """Whether those differ from the archive's, which makes an edition even without new data."""


@dataclass(frozen=True, kw_only=True)
class AdmittedData:
    """The night's series, repaired, and labelled as the archive is."""

    panel: xr.DataArray
    """Prices or returns, over (asset, time)."""
    are_prices: bool
    quoted: xr.DataArray
    """The panel under its new names, before any other repair."""
    by_asset: dict[str, xr.DataArray]
    """The inputs over (asset, time) by variable, on the labels of `panel`."""
    over_time: dict[str, PanelLike]
    """The inputs that are one series, by name."""
    repairs: NightRepairs
    """The repairs that have been applied."""
    out_of_step: pd.DataFrame
    """The rows that were taken out for their dates."""
    announcements: AnnouncementsLike | None


def as_quoted(
    data: DataLike, are_prices: bool, provenance: Provenance
) -> tuple[xr.DataArray, dict[str, PanelLike]]:
    """Return the new prices or returns before any repair, and the inputs that come with them.

    They are checked as far as can be done without the archive.
    """
    inputs: dict[str, PanelLike] = {}
    if isinstance(data, xr.Dataset):
        fields = unrepaired(data, provenance)
        panel, inputs = fields["price"], named_panels(data) | (fields if are_prices else {})
    else:
        panel = as_panel(data, "prices") if are_prices else as_returns(data)
    if are_prices and panel.sizes["time"] < 2:
        raise InputError(
            f"the new prices have one date, {show_date(panel['time'].to_numpy()[0])}. A return is "
            "taken within them, so they must reach back to each asset's last archived day"
        )
    if panel.dims == ("time",) and "asset" in panel.coords:
        panel = panel.expand_dims("asset")
    if panel.dims != ("asset", "time") or "asset" not in panel.coords:
        raise InputError(f"the new data need named assets and dates, and no more; got {panel.dims}")
    return panel, inputs


def admit(target: Target, news: News) -> AdmittedData:
    """Fit the night's series to the archive, repair them, and set stray dates aside."""
    old, are_prices = target.labels, news.are_prices
    panel = _with_labels_like(news.panel, old)
    by_asset, over_time = _recorded_inputs(news, panel, old)
    fields = {"price": panel} | {_field_of(name): values for name, values in by_asset.items()}
    given_repairs, applied = _given_repairs(target, news, panel), news.provenance.renames
    repairs = gather_repairs(target.repairs, given_repairs, applied, panel, old, target.unkept)
    old = relabelled(old, repairs.new_names)
    fields = renamed(fields, not_yet_applied(repairs.renames, applied))
    fields = _behind_renames(target, old, fields, repairs.renames, are_prices)
    _warn_if_all_are_new(fields["price"], old)
    quoted = fields["price"] = _with_kinds_like(fields["price"], old, are_prices)
    fields = repairs.applied_to(fields, are_prices, is_universe=old.sizes["asset"] > 1)
    panel, out_of_step = _in_step(target, old, fields["price"])
    assets = panel["asset"].to_numpy()
    names = (str(name) for data in (old, panel) for name in data["asset"].to_numpy())
    return AdmittedData(
        panel=panel,
        are_prices=are_prices,
        quoted=quoted,
        by_asset={variable_of(n): fields[_field_of(n)].sel(asset=assets) for n in by_asset},
        over_time=over_time,
        repairs=repairs,
        out_of_step=out_of_step,
        announcements=following_renames(
            news.announcements, repairs.renames, names, news.provenance.dialect
        ),
    )


def _given_repairs(target: Target, news: News, panel: xr.DataArray) -> list[Repair]:
    """The repairs that were read with the panel, and those of the night's own tables.

    Only those of its series and of the archive's are returned.
    """
    if news.events is None and news.mask is None and not news.provenance.repairs:
        return []
    check_dated(panel)
    others, tables = known_names(target.labels, target.repairs), (news.events, news.mask)
    given = with_further_repairs(news.provenance, panel, *tables, others, news.are_prices)
    return repairs_of([*names_of(panel), *others], given.repairs)


def _behind_renames(
    target: Target,
    old: xr.Dataset,
    fields: dict[str, xr.DataArray],
    renames: Sequence[Repair],
    are_prices: bool,
) -> dict[str, xr.DataArray]:
    """Give its present name to a series that a file still has under an earlier one.

    That is so if the file lacks the present name, and the archived returns do not contradict it.
    `old` has the target's labels under their new names.
    """
    archived, present = names_of(old), latest_names(renames, old, {})
    for name in sorted(present.keys() & set(names_of(fields["price"]))):
        panel, names = fields["price"], np.array(names_of(fields["price"]))
        if present[name] not in archived or panel[names == present[name]].notnull().any():
            continue
        index, values = archived.index(present[name]), panel[names == name].to_numpy()[0]
        if are_prices:
            with np.errstate(divide="ignore", invalid="ignore"):
                kind = kind_of(bool(is_absolute(old)[index]))
                values = np.append(np.nan, kind.take(values[:-1], values[1:]))
        returns = target.returns_of(target.labels["asset"].to_numpy()[index])
        gaps = on_days(returns, days_of(old), days_of(panel))
        gaps = np.abs((-gaps if target.settings.short else gaps) - values)
        if not (known := np.isfinite(gaps)).any() or np.median(gaps[known]) < _SAME_RETURNS:
            rest = xr.Dataset(fields).isel(asset=names != present[name])
            fields = {key: relabelled(rest, {name: present[name]})[key] for key in fields}
    return fields


def _in_step(
    target: Target, old: xr.Dataset, panel: xr.DataArray
) -> tuple[xr.DataArray, pd.DataFrame]:
    """The panel without the values whose dates are out of step, and a table of those.

    `old` has the target's labels under their new names.
    """
    count = len(time := panel["time"].to_numpy())
    if time.dtype.kind == "M":
        as_of = pd.Series(target.as_of.to_numpy(), old.get_index("asset")).dropna()
        last_days = pd.Series(day_numbers(as_of.to_numpy()), as_of.index)
        count = dates_in_step(panel, target.settings.max_gap, last_days)
    rows = spans_of_assets(panel.isel(time=slice(count, None)))
    if count == len(time):
        return panel, rows
    panel = panel.where(panel["time"] < time[count])
    # A name that comes only with such rows is not listed for them.
    is_real = panel["asset"].isin(old["asset"].to_numpy()) | panel.notnull().any("time")
    return (panel.isel(asset=is_real.to_numpy()) if is_real.any() else panel), rows


def _recorded_inputs(
    news: News, panel: xr.DataArray, old: xr.Dataset
) -> tuple[dict[str, xr.DataArray], dict[str, PanelLike]]:
    """Pick the inputs that the archive records, and refuse if one of the user's is lacking.

    Returns:
        By name, those over the assets, on the labels of `panel`; and those that are one series.
    """
    recorded = recorded_inputs(old)
    offered = _with_lacking_bars(news, recorded, panel)
    own = [name for name in recorded if name not in SHARED_INPUTS]
    if lacking := [name for name in own if name not in offered]:
        raise InputError(
            f"the archive was made with the input {some_of(lacking)}, and goes on with it: pass "
            "it for the new days in inputs=, with NaN where there is no value"
        )
    by_asset: dict[str, xr.DataArray] = {}
    over_time: dict[str, PanelLike] = {}
    if news.market is not None:
        over_time |= given_shared_inputs(news.market)
        if over_time.keys() - recorded.keys():
            raise InputError("the archive was made without a market, and goes on without")
    for name in own:
        if "asset" not in old[recorded[name]].dims:
            over_time[name] = offered[name]
            continue
        values = aligned(offered[name], panel, in_messages(name), "the models")
        if values.dims != panel.dims:
            raise InputError(f"{in_messages(name)} must be over (asset, time), as it was so far")
        by_asset[name] = values.assign_coords({dim: panel[dim].variable for dim in panel.dims})
    return by_asset, over_time


def _with_lacking_bars(
    news: News, recorded: Collection[str], panel: xr.DataArray
) -> dict[str, PanelLike]:
    """Return the night's inputs, with NaN for each `recorded` field of bars that they lack."""
    inputs = dict(news.inputs)
    if PRICE not in recorded:
        return inputs
    nothing = xr.full_like(panel, np.nan)
    inputs.setdefault(PRICE, panel if news.are_prices else nothing)
    if lacking := [name for name in BAR_FIELDS if name in recorded and name not in inputs]:
        warn(
            f"the archive was made with bars, and the new data have no {', '.join(lacking)}; "
            "their days fall back on the close"
        )
    return inputs | dict.fromkeys(lacking, nothing)


def _field_of(name: str) -> str:
    """Return an input's name among the fields to repair, where `price` is the panel itself."""
    return name if name in BAR_FIELDS else variable_of(name)


def _with_labels_like(given: xr.DataArray, old: xr.Dataset) -> xr.DataArray:
    """Give the new data's assets the type of the archive's: text, or whole numbers."""
    if (given["time"].dtype.kind == "M") != (old["time"].dtype.kind == "M"):
        raise InputError(
            "of the archive and the new data, one has dates and the other step numbers"
        )
    names = given["asset"].to_numpy().astype(str)
    if old["asset"].dtype.kind not in "iu":
        return given.assign_coords(asset=names)
    if odd := [name for name in names if not name.removeprefix("-").isdecimal()]:
        raise InputError(f"the archive's assets have numbers, and these do not: {some_of(odd)}")
    return given.assign_coords(asset=names.astype(np.int64))


def _warn_if_all_are_new(given: xr.DataArray, old: xr.Dataset) -> None:
    names = given["asset"].to_numpy().tolist()
    if set(old["asset"].to_numpy().tolist()).isdisjoint(names):
        warn(
            f"none of the new data's assets ({some_of(names, 3)}) is in the archive, so all "
            "are added as new listings"
        )


def _with_kinds_like(given: xr.DataArray, old: xr.Dataset, are_prices: bool) -> xr.DataArray:
    """Give each series its archived kind of change, and refuse data that state another.

    A new listing that states none is absolute only if all the archived series are.
    """
    stated, archived = stated_kinds(given).to_numpy(), is_absolute(old).to_numpy()
    if not are_prices and given.attrs.get("long_name") == RETURNS.long_name:
        stated = np.where(stated == "", LOG.name, stated)
    indexes = old.get_index("asset").get_indexer(pd.Index(given["asset"].to_numpy()))
    usual = kind_names(np.where(indexes >= 0, archived[indexes], archived.all()))
    if (differs := (indexes >= 0) & (stated != "") & (stated != usual)).any():
        first = differs.argmax()
        raise InputError(
            f"the archive has {usual[first]} changes of {given['asset'].to_numpy()[first]}, and "
            f"the new data have {stated[first]} ones. Read them with {option('absolute')} if they "
            "are differences; another kind needs a run of its own"
        )
    absolute = np.where(stated == "", usual, stated) == ABSOLUTE.name
    if are_prices and (is_undeclared := absolute & (stated == "")).any():
        # The reader took these for prices, and so looked for no code such as -99.99 in them.
        given = without_codes(given, is_undeclared, "the new data", Request({}))
    if CHANGE_KIND in old.coords or absolute.any():
        return with_kinds(given, absolute)
    return given
