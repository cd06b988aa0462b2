"""Apply to the new data the repairs that an archive keeps, and those that come with them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from panelvar._archive.journal import KeptRepairs
from panelvar._checks.adjusting import check_dated, read_repairs, repaired_fields
from panelvar._checks.renaming import renames_until, under_new_names
from panelvar._errors import DataWarning, some_of
from panelvar._files.options import Dialect
from panelvar._files.tables.events import Repair, TableLike, with_other_names
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.labels import day_numbers
from panelvar._panel.outputs import INPUT_PREFIX

_BARS = ("price", f"{INPUT_PREFIX}price", *BAR_FIELDS)


@dataclass(frozen=True)
class RepairTables:
    events: TableLike | None = None
    mask: TableLike | None = None
    dialect: Dialect | None = None


@dataclass(frozen=True)
class Repairs:
    kept: KeptRepairs
    new: list[Repair]
    """Those that the archive does not keep yet."""
    due: list[Repair]
    """All that apply to the new data."""
    renames: list[Repair]
    """Those among them that have taken effect."""
    new_names: dict[str, str]
    """Of the archive's assets that are renamed by this update."""

    def applied_to(
        self, fields: dict[str, xr.DataArray], are_prices: bool
    ) -> dict[str, xr.DataArray]:
        """`fields` has `price` and the inputs on its labels, all renamed already."""
        names = fields["price"]["asset"].to_numpy().astype(str).tolist()
        first = day_numbers(fields["price"]["time"].to_numpy())[0]
        due = under_new_names([r for r in self.due if r.last >= first], self.renames, names)
        if not due:
            return fields
        bars = {name: fields[name] for name in _BARS if name in fields}
        return fields | repaired_fields(bars, due, are_prices)

    def too_early_for(self, panel: xr.DataArray, are_prices: bool) -> list[Repair]:
        """New ones that the data do not reach back to, so that the archived returns lack them."""
        first = day_numbers(panel["time"].to_numpy())[0]
        return [
            repair
            for repair in under_new_names(self.new, self.renames, ())
            if repair.last < first + (are_prices and repair.action != "blank")
        ]


def gather_repairs(
    kept: KeptRepairs, tables: RepairTables, panel: xr.DataArray, are_prices: bool, old: xr.Dataset
) -> Repairs:
    assets = old["asset"].to_numpy().astype(str).tolist()
    given = []
    if tables.events is not None or tables.mask is not None:
        check_dated(panel)
        others = with_other_names(assets, kept.in_force)
        given = read_repairs(panel, tables.events, tables.mask, tables.dialect, others, are_prices)
    new, due = kept.new_among(given), kept.beside(given)
    archived_to, last = (day_numbers(data["time"].to_numpy())[-1] for data in (old, panel))
    renames = renames_until(due, max(archived_to, last))
    fresh = {(repair.asset, repair.first) for repair in new if repair.action == "rename"}
    pending = [r for r in renames if r.first > archived_to or (r.asset, r.first) in fresh]
    new_names, refused = _new_names(assets, pending)
    new, due, renames = ([r for r in some if r not in refused] for some in (new, due, renames))
    return Repairs(kept, new, due, renames, new_names)


def _new_names(assets: list[str], renames: Sequence[Repair]) -> tuple[dict[str, str], set[Repair]]:
    """The new name by the old one, and the renames that would join two archived assets."""
    was = {name: name for name in assets}
    refused = []
    for rename in renames:
        if rename.asset in was and rename.new_name in was:
            refused.append(rename)
        elif rename.asset in was:
            was[rename.new_name] = was.pop(rename.asset)
    if refused:
        warnings.warn(
            "not renamed, since the archive has both names: "
            f"{some_of([f'{r.asset} to {r.new_name}' for r in refused])}. Roll back to before "
            "the new name was listed, and update again with these events",
            DataWarning,
            stacklevel=6,
        )
    return {old: name for name, old in was.items() if name != old}, set(refused)


def relabelled(labels: xr.Dataset, new_names: dict[str, str]) -> xr.Dataset:
    if not new_names:
        return labels
    asset = labels["asset"]
    names = pd.Index([new_names.get(name, name) for name in asset.to_numpy().astype(str)])
    values = names.to_numpy().astype(asset.dtype if asset.dtype.kind in "iu" else str)
    return labels.assign_coords(asset=("asset", values, asset.attrs))
