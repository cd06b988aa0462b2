"""Apply to the new data the repairs that an archive keeps, and those that come with them."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from panelvar._archive.reading import Archive
from panelvar._archive.templates import days_of
from panelvar._checks.renaming import named_as_in, renames_until, under_new_names
from panelvar._checks.scaling import repaired_fields
from panelvar._checks.settling import LONGEST_APART
from panelvar._errors import some_of, warn
from panelvar._files.tables.corporate_actions import CONFIRMED, STATED
from panelvar._files.tables.events import Repair, with_other_names
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._panel.provenance import merged_repairs, occasion_of

REPAIRS = "repairs"
"""The name of the table in which an archive keeps its repairs."""
_BARS = ("price", f"{INPUT_PREFIX}price", *BAR_FIELDS)


@dataclass(frozen=True)
class KeptRepairs:
    """The repairs that an archive keeps.

    Each row has a repair, the commit that added it, and the commit that replaced it or else 0.
    """

    rows: tuple[tuple[Repair, int, int], ...] = ()

    @classmethod
    def of(cls, archive: Archive) -> "KeptRepairs":
        if REPAIRS not in archive.manifest.tables:
            return cls()
        table = archive.table(REPAIRS)
        if "basis" not in table:  # it is stored only if a repair has one
            table["basis"] = xr.full_like(table["new_name"], "")
        names = (
            "name",
            "action",
            "date",
            "end",
            "amount",
            "new_name",
            "basis",
            "added",
            "replaced",
        )
        columns = [table[name].to_numpy() for name in names]
        columns[2:4] = [dates.astype("M8[D]").astype(np.int64) for dates in columns[2:4]]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return cls(tuple((Repair._make(row[:-1]), row[-2], row[-1]) for row in rows))

    @property
    def in_force(self) -> list[Repair]:
        return [repair for repair, _, replaced in self.rows if not replaced]

    def new_among(self, given: Sequence[Repair]) -> list[Repair]:
        """Return the `given` repairs of the occasions for which the archive has none, or others."""
        kept = _by_occasion(self.in_force)
        differs = {key for key, said in _by_occasion(given).items() if kept.get(key) != said}
        return [repair for repair in given if occasion_of(repair) in differs]

    def joined_by(self, new: Sequence[Repair], commit: int) -> "KeptRepairs":
        """Add repairs as of a commit. They replace those of the same occasions."""
        occasions = set(map(occasion_of, new))
        rows = [
            (repair, added, replaced or (commit if occasion_of(repair) in occasions else 0))
            for repair, added, replaced in self.rows
        ]
        return KeptRepairs((*rows, *((repair, commit, 0) for repair in new)))

    def before(self, commit: int) -> "KeptRepairs":
        """Return the repairs as they stood before a commit."""
        rows = (row for row in self.rows if row[1] < commit)
        return KeptRepairs(tuple((r, added, by if by < commit else 0) for r, added, by in rows))

    def table(self) -> xr.Dataset | None:
        """Return the table that the archive stores, or None if there are no repairs."""
        if not self.rows:
            return None
        repairs, added, replaced = zip(*self.rows, strict=True)
        name, action, first, last, amount, new_name, basis, _ = map(
            np.array, zip(*repairs, strict=True)
        )
        date, end = (days.astype("M8[D]").astype("M8[s]") for days in (first, last))
        columns = {"name": name, "action": action, "date": date, "end": end, "amount": amount}
        columns |= {"new_name": new_name, "added": np.array(added), "replaced": np.array(replaced)}
        if (basis != "").any():
            columns["basis"] = basis
        return xr.Dataset({name: ("repair", values) for name, values in columns.items()})


@dataclass(frozen=True)
class NightRepairs:
    """The repairs that bear on one night's data."""

    new: list[Repair]
    """The repairs that the archive does not keep yet."""
    due: list[Repair]
    """The kept repairs and the new ones together."""
    renames: list[Repair]
    """The renames among them that have taken effect, the earliest first."""
    new_names: dict[str, str]
    """The new name of each archived series that this night renames, by its old one."""
    archived_to: int
    """The archive's last day."""

    def applied_to(
        self, fields: dict[str, xr.DataArray], are_prices: bool, is_universe: bool
    ) -> dict[str, xr.DataArray]:
        """Repair `price` and the inputs on its labels, which are all renamed already."""
        due = self.reaching(fields["price"])
        if not due:
            return fields
        bars = {name: fields[name] for name in _BARS if name in fields}
        return fields | repaired_fields(
            bars, due, are_prices, self.archived_to, is_universe=is_universe
        )

    def reaching(self, panel: xr.DataArray) -> list[Repair]:
        """The repairs of the days of a panel that is renamed already, under its names.

        Those of the months before come too, since a later one may repeat them.
        """
        names = panel["asset"].to_numpy().astype(str).tolist()
        first = days_of(panel)[0] - LONGEST_APART
        return under_new_names([r for r in self.due if r.last >= first], self.renames, names)

    def too_early_for(self, panel: xr.DataArray, are_prices: bool) -> list[Repair]:
        """Return the new repairs that lie before the panel, and so reach no archived return."""
        first = days_of(panel)[0]
        return [
            repair
            for repair in under_new_names(self.new, self.renames, ())
            if repair.last < first + (are_prices and repair.action != "blank")
        ]


def known_names(labels: xr.Dataset, kept: KeptRepairs) -> list[str]:
    """The names of an archive's series, and all that its renames say they were or will be."""
    return with_other_names(labels["asset"].to_numpy().astype(str).tolist(), kept.in_force)


def gather_repairs(
    kept: KeptRepairs,
    given: Sequence[Repair],
    applied: Sequence[Repair],
    panel: xr.DataArray,
    old: xr.Dataset,
    spare: Collection[str],
) -> NightRepairs:
    """Join the archive's repairs to those `given` with the new `panel`. `old` has its labels.

    The panel's names follow the renames that are `applied` already. The `spare` series, of which
    the archive has no history, give way to one that takes their name.
    """
    assets = old["asset"].to_numpy().astype(str).tolist()
    new = kept.new_among(named_as_in(kept.in_force, given))
    due = list(merged_repairs(kept.in_force, new))
    archived_to, last = days_of(old)[-1], days_of(panel)[-1]
    renames = renames_until(due, max(archived_to, last), applied, assets)
    fresh = {(repair.asset, repair.first) for repair in new if repair.action == "rename"}
    pending = [r for r in renames if r.first > archived_to or (r.asset, r.first) in fresh]
    new_names, refused = _new_names(assets, pending, spare)
    new, due, renames = ([r for r in some if r not in refused] for some in (new, due, renames))
    return NightRepairs(new, due, renames, new_names, int(archived_to))


def _new_names(
    assets: list[str], renames: Sequence[Repair], spare: Collection[str]
) -> tuple[dict[str, str], set[Repair]]:
    """The new name by the old one, and the renames that would join two archived assets."""
    was = {name: name for name in assets}
    refused = []
    for rename in renames:
        if (
            rename.asset in was
            and was.get(rename.new_name) in spare
            and was[rename.asset] not in spare
        ):
            was[f"{rename.new_name} (as first listed)"] = was.pop(rename.new_name)
        if rename.asset in was and rename.new_name in was:
            refused.append(rename)
        elif rename.asset in was:
            was[rename.new_name] = was.pop(rename.asset)
    if refused:
        warn(
            "not renamed, since the archive has both names: "
            f"{some_of([f'{r.asset} to {r.new_name}' for r in refused])}. Roll back to before "
            "the new name was listed, and update again with these events"
        )
    return {old: name for name, old in was.items() if name != old}, set(refused)


def _by_occasion(repairs: Iterable[Repair]) -> dict[tuple[str, str, int], list[str]]:
    grouped: dict[tuple[str, str, int], list[str]] = {}
    for repair in repairs:
        said = f"{repair.action} {repair.last} {float(repair.amount)} {repair.new_name}"
        said += repair.basis if repair.basis in (CONFIRMED, STATED) else ""
        grouped.setdefault(occasion_of(repair), []).append(said)
    return grouped
