"""Apply the repairs that a user asks for: splits, dividends, renames and masked days."""

from collections.abc import Sequence
from dataclasses import replace
from typing import overload

import xarray as xr

from panelvar._checks.findings import MASK_ACTIONS
from panelvar._checks.renaming import (
    named_as_in,
    not_yet_applied,
    renamed,
    renames_until,
    under_new_names,
)
from panelvar._checks.scaling import (
    MASKS,
    Fields,
    repaired_fields,
    unscaled_bars,
    without_masked_days,
)
from panelvar._errors import FindingWarning, InputError
from panelvar._files.options import Dialect, as_fallbacks, checked
from panelvar._files.packed import is_packed
from panelvar._files.tables.events import (
    READ_ATTR,
    Repair,
    TableLike,
    read_events,
    read_mask,
    with_other_names,
)
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.changes import changes_on_all_dates, gap_of
from panelvar._panel.chunks import repacked
from panelvar._panel.dataset import as_returns, attrs_of_dates, has_prices, with_strays
from panelvar._panel.labels import as_panel, as_prices, day_numbers, zone_of
from panelvar._panel.provenance import (
    Provenance,
    merged_repairs,
    names_of,
    provenance_of,
    repairs_of,
)
from panelvar._types import PanelLike


@overload
def adjust_prices(
    prices: xr.Dataset,
    events: TableLike | None = None,
    *,
    mask: TableLike | None = None,
    timezone: str | None = None,
) -> xr.Dataset: ...
@overload
def adjust_prices(
    prices: PanelLike,
    events: TableLike | None = None,
    *,
    mask: TableLike | None = None,
    timezone: str | None = None,
) -> xr.DataArray: ...
def adjust_prices(
    prices: PanelLike | xr.Dataset,
    events: TableLike | None = None,
    *,
    mask: TableLike | None = None,
    timezone: str | None = None,
) -> xr.DataArray | xr.Dataset:
    """Adjust prices for splits and dividends, and take out the days that you distrust.

    The latest prices stay as they are. Earlier ones are scaled so that the return on an event's
    day is ln(ratio × (price + dividend) / price before). An event on a day with no price counts
    on the next day that has one.

    Args:
        prices: Prices as quoted, over (asset, time), or a pandas table with the dates down. Or
            the bars of `read_bars`: open, high and low are then scaled as the price is, volume
            inversely and for splits only, and a masked day is taken out of them all. Or
            the Dataset of `read_panel`, whose repairs these join; none is applied twice.
        events: A file or a DataFrame with `asset`, the ex-`date`, and `split_ratio` (new shares
            for one old: 2, 0.1 or "3:2"), `dividend` (money per share, after that day's split) or
            both; or a vendor's table, with a type for each row. A row with a `new_name` renames
            the asset from that date on, and its earlier prices follow the new name. One whose
            `basis` is `confirmed` is applied as written, whatever the prices show.
        mask: A file or a DataFrame with `asset`, `date` and perhaps `end`, such as the rows of
            `check_prices` that you agree with. Those days become NaN; with no asset, for every
            asset. A row with a `split_ratio` is applied as a split instead, and for a
            `large_move` the day's return is taken out, since a blank would only put it off.
        timezone: The market's zone, for tables whose times are given in another. By default it
            is that of the prices' time labels, or the one that they were read with.

    Returns:
        The adjusted prices or bars. Lazy if the prices are.

    Raises:
        InputError: A table lacks a column, has a cell that cannot be used, or has a column or a
            type that could change a price and is not understood. Or it gives a split or a dividend
            to a series of absolute changes, or a split that the prices leave in doubt.

    Warns:
        DataWarning: A table names an asset that the prices lack, or the prices overrule it. A
            split then counts the way round and on the day that they show, an event that is listed
            twice counts once, and a large one that they do not show is left out.

    Examples:
        >>> import pandas as pd
        >>> prices = pd.DataFrame({"AAA": [100, 102, 52]}, pd.bdate_range("2024-01-01", periods=3))
        >>> events = pd.DataFrame({"asset": ["AAA"], "date": ["2024-01-03"], "split_ratio": [2]})
        >>> adjust_prices(prices, events).values
        array([[50., 51., 52.]])
    """
    if events is None and mask is None:
        raise InputError("adjust_prices needs a table of events, a mask, or both")
    timezone = timezone or zone_of(prices)
    dialect = checked(Dialect(timezone=timezone), Dialect)
    if not isinstance(prices, xr.Dataset):
        panel = as_panel(prices, "prices")
        return _adjusted({"price": panel}, _read_repairs(panel, events, mask, dialect))["price"]
    if READ_ATTR in prices.attrs:
        return _adjusted_further(prices, events, mask, dialect)
    fields = fields_of(prices)
    others = {name: prices[name] for name in prices.data_vars if name not in fields}
    fields = _adjusted(fields, _read_repairs(fields["price"], events, mask, dialect))
    return xr.Dataset(fields, attrs=prices.attrs).assign(others)


def _read_repairs(
    panel: xr.DataArray | xr.Dataset,
    events: TableLike | None,
    mask: TableLike | None,
    dialect: Dialect | None = None,
    others: Sequence[str] = (),
    are_prices: bool = True,
) -> list[Repair]:
    """Return all the repairs that the events and the mask ask for.

    A warning names those that are neither of the panel's assets nor of `others`, such as an
    archive's. `dialect` is that of the prices, and settles only what a table leaves open.
    """
    assets, dialect = names_of(panel), as_fallbacks(dialect or {})
    known = (
        [] if events is None else read_events(events, assets, dialect, others, _currencies(panel))
    )
    others = with_other_names([*assets, *others], known)
    if not are_prices and any(event.action != "rename" for event in repairs_of(others, known)):
        raise InputError(
            "--events adjusts prices, and cannot be used with --returns, but to rename"
        )
    masked = [] if mask is None else read_mask(mask, assets, MASK_ACTIONS, dialect, others)
    # A split that is both a known event and a finding happened once.
    splits = {(event.asset, event.first) for event in known if event.action == "split"}
    return known + [
        r for r in masked if r.action not in ("split", "level") or (r.asset, r.first) not in splits
    ]


def _currencies(panel: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """Return the currencies that the metadata give, by asset."""
    if "currency" not in panel.coords or panel["currency"].dims != ("asset",):
        return {}
    codes = panel["currency"].to_numpy().tolist()
    pairs = zip(names_of(panel), codes, strict=True)
    return {name: code for name, code in pairs if isinstance(code, str)}


def with_further_repairs(
    provenance: Provenance,
    panel: xr.DataArray | xr.Dataset,
    events: TableLike | None,
    mask: TableLike | None = None,
    others: Sequence[str] = (),
    are_prices: bool = True,
) -> Provenance:
    """Add the repairs of `events` and `mask` to a panel's provenance.

    Where both give a repair of the same kind, asset and day, that of the tables counts, under
    whichever of the asset's names.
    """
    if events is None and mask is None:
        return provenance
    others = with_other_names([*names_of(panel), *others], provenance.repairs)
    further = _read_repairs(panel, events, mask, provenance.dialect, others, are_prices)
    further = named_as_in(provenance.repairs, further)
    return replace(provenance, repairs=merged_repairs(provenance.repairs, further))


def fields_of(bars: xr.Dataset) -> Fields:
    """Return `price` and the other fields of some bars, each checked as a panel."""
    fields = {"price": as_prices(bars, "prices")}
    for name in filter(bars.data_vars.__contains__, BAR_FIELDS):
        fields[name] = field = as_panel(bars[name], name)
        if field.dims != fields["price"].dims:
            raise InputError(f"{name} is over {field.dims}, and price over {fields['price'].dims}")
    return fields


def _adjusted(fields: Fields, repairs: Sequence[Repair]) -> Fields:
    check_dated(fields["price"])
    fields, _, due = _with_new_names(fields, repairs, fields["price"].sizes["time"])
    return repaired_fields(fields, due, are_prices=True)


def _with_new_names(
    fields: Fields, repairs: Sequence[Repair], dates: int, applied: Sequence[Repair] = ()
) -> tuple[Fields, list[Repair], list[Repair]]:
    """Apply the renames of the first so many `dates`, but for those that are `applied` already.

    Returns:
        The renamed fields, all the renames that they follow, and their other repairs.
    """
    repairs = repairs_of(names_of(fields["price"]), repairs)
    last_day = day_numbers(fields["price"]["time"].to_numpy())[dates - 1]
    renames = renames_until(repairs, last_day, applied)
    fields = renamed(fields, not_yet_applied(renames, applied))
    return fields, renames, under_new_names(repairs, renames, names_of(fields["price"]))


def repaired_dataset(
    fields: Fields, are_prices: bool, provenance: Provenance, dates: int, max_gap: int
) -> xr.Dataset:
    """Make the Dataset of `read_panel` from values as quoted, and the repairs of the `provenance`.

    `fields` has the prices or returns as `price`. Only its first so many `dates` are in step.
    """
    kept = repacked if is_packed(fields["price"]) else dict
    fields, renames, due = _with_new_names(fields, provenance.repairs, dates, provenance.renames)
    strays = {name: field.isel(time=slice(dates, None)) for name, field in fields.items()}
    fields = {name: field.isel(time=slice(dates)) for name, field in fields.items()}
    if strays["price"].size:
        strays = without_masked_days(strays, due)
    is_universe = fields["price"].sizes.get("asset", 1) > 1
    adjusted = repaired_fields(fields, due, are_prices, is_universe=is_universe) if due else fields
    adjusted = kept(adjusted)
    if are_prices:
        only_masks = all(repair.action in MASKS for repair in due)
        quoted = adjusted if only_masks else without_masked_days({"price": fields["price"]}, due)
        returns = changes_on_all_dates(adjusted["price"], max_gap, FindingWarning)
        panels = {"returns": returns, **adjusted, "quoted": kept(quoted)["price"]}
    else:
        panels, strays = {"returns": adjusted["price"]}, {"returns": strays["price"]}

    labels = adjusted["price"]
    # A column of the metadata may have the name of a variable.
    labels = labels.rename({name: f"asset_{name}" for name in panels if name in labels.coords})
    data = xr.Dataset({name: panel.variable for name, panel in panels.items()}, labels.coords)
    attrs = replace(provenance, renames=tuple(renames)).to_attrs(labels)
    return data.assign_attrs(attrs, max_gap=max_gap, **attrs_of_dates(data, strays))


def _adjusted_further(
    data: xr.Dataset, events: TableLike | None, mask: TableLike | None, dialect: Dialect
) -> xr.Dataset:
    """Repair the Dataset of `read_panel` anew, with its own repairs and those of these tables."""
    provenance, are_prices = provenance_of(data), has_prices(data)
    provenance = replace(provenance, dialect=provenance.dialect | dialect)
    fields = unrepaired(data, provenance)
    provenance = with_further_repairs(provenance, data, events, mask, are_prices=are_prices)
    dates = int((fields["price"]["time"] <= data["time"].max()).sum())
    again = repaired_dataset(fields, are_prices, provenance, dates, gap_of(data))
    return again.assign({name: data[name] for name in data.data_vars if name not in again})


def unrepaired(data: xr.Dataset, provenance: Provenance) -> Fields:
    """The values of a Dataset as they were quoted, with its stray dates, for repairing them anew.

    Its prices, or else its returns, come as `price`. New names and masked days stay as they are.
    """
    due = under_new_names(provenance.repairs, provenance.renames, names_of(data))
    scalings = [repair for repair in due if repair.action not in MASKS]
    if not has_prices(data):
        fields = {"price": as_returns(with_strays(data))}
        splits = [r._replace(amount=1 / r.amount) for r in scalings if r.action == "split"]
        last_day = day_numbers(data["time"].to_numpy()).max()
        splits = [split for split in splits if split.first <= last_day]
        return repaired_fields(fields, splits, are_prices=False) if splits else fields
    fields = fields_of(data)
    if "quoted" in data.data_vars:
        quoted = as_prices(data, "prices", quoted=True)
        data = data.assign({**unscaled_bars(fields, quoted, scalings), "price": quoted})
    elif repairs_of(names_of(data), scalings):
        raise InputError("these prices are adjusted, so keep the variable 'quoted' beside them")
    return fields_of(with_strays(data))


def check_dated(panel: xr.DataArray) -> None:
    """Refuse a panel whose time labels are no dates."""
    if panel["time"].dtype.kind != "M":
        raise InputError("events and masks go by date, and these time labels are whole numbers")
