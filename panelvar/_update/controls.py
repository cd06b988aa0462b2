"""The limits, stresses and factors that a book's archive keeps, and the age of each breach.

Each of their tables has the number of the commit that wrote it, and only those of standing
commits count. So a rollback has nothing to undo here. docs/archive.md specifies the tables.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.reading import Archive
from panelvar._archive.templates import last_date_of
from panelvar._archive.transaction import Transaction
from panelvar._files.tables.events import Repair
from panelvar._files.tables.risk_limits import Limit
from panelvar._files.vocabulary import fold
from panelvar._forecast.settings import Settings
from panelvar._panel.provenance import names_of
from panelvar._portfolio.controls import Controls, Measured, measure, renamed_node
from panelvar._portfolio.limits import as_spelt_in, figure_key

_CONTROLS, _USES, _FACTOR_RETURNS = "controls-{}", "limit-uses-{}", "factor-returns-{}"


@dataclass(frozen=True)
class KeptControls:
    """What an archive has of its controls. That of a new archive is empty."""

    archive: Archive | None = None
    in_force: Controls = field(default_factory=Controls)
    factor_table: str = ""
    """The table with the returns of the user's own factors, if those are in force."""

    @classmethod
    def of(cls, archive: Archive) -> "KeptControls":
        for commit in reversed(archive.manifest.standing_commits):
            if (name := _CONTROLS.format(commit.number)) in archive.manifest.tables:
                record = archive.table(name).attrs
                return cls(archive, _from_record(record, archive), record["factor_returns"])
        return cls(archive)

    def is_changed_by(self, controls: Controls) -> bool:
        kept = self.in_force
        return _as_record(controls) != _as_record(kept) or not controls.has_same_factors(kept)

    def measured(
        self,
        controls: Controls,
        risk: xr.Dataset,
        arguments: Callable[[], Mapping[str, Any]],
        previous: xr.Dataset | None = None,
        new_names: Mapping[str, str] | None = None,
    ) -> Measured:
        """Measure `controls` on the book's figures in `risk`, and give each breach its age.

        The arguments are as for `measure`. `new_names` are those of the series, by their old ones.
        """
        if not controls:
            return Measured()
        standing = self.in_force.renamed(new_names or {}, has_assets_in_nodes(risk))
        found = measure(controls, risk, arguments, standing, previous)
        return self.with_ages(found, controls, risk, new_names or {})

    def with_ages(
        self, found: Measured, controls: Controls, risk: xr.Dataset, new_names: Mapping[str, str]
    ) -> Measured:
        """Give the breaches that were `found` their ages."""
        if found.limits is None:
            return found
        before = self._uses_before(last_date_of(risk))
        if before is not None and has_assets_in_nodes(risk):
            before = before.assign(node=[renamed_node(node, new_names) for node in before["node"]])
        return replace(found, limits=_with_ages(found.limits, controls.limits, risk, before))

    def put(
        self, transaction: Transaction, controls: Controls, risk: xr.Dataset, found: Measured
    ) -> None:
        """Put into a commit the controls, if they are new, and the night's use of the limits."""
        put, number = partial(transaction.put_table, pack=True), transaction.number
        if self.is_changed_by(controls):
            name, factors = self.factor_table, controls.factors
            if isinstance(factors, xr.DataArray) and not controls.has_same_factors(self.in_force):
                put(name := _FACTOR_RETURNS.format(number), factors.to_dataset(name="returns"))
            put(_CONTROLS.format(number), xr.Dataset(attrs=_as_record(controls, name)))
        if found.limits is not None:
            uses = found.limits[["utilisation", "in_breach_since", "nights_in_breach"]]
            rows = _identities(controls.limits, risk).join(uses.astype({"nights_in_breach": int}))
            columns = {
                key: ("row", np.array(cells, str if pd.api.types.is_string_dtype(cells) else None))
                for key, cells in rows.items()
            }
            put(_USES.format(number), xr.Dataset(columns))

    def _uses_before(self, date: str) -> pd.DataFrame | None:
        """The use of the limits in the last standing edition of another date, if it had any."""
        if self.archive is None:
            return None
        manifest = self.archive.manifest
        earlier = [
            commit.number for commit in manifest.standing_commits if commit.last_date != date
        ]
        name = _USES.format(max(earlier, default=0))
        return self.archive.table(name).to_dataframe() if name in manifest.tables else None


def has_assets_in_nodes(risk: xr.Dataset) -> bool:
    book = Settings.of(risk).book
    return book is not None and "asset" in map(fold, book.hierarchy)


def latest_names(
    renames: Sequence[Repair], series: xr.Dataset, tonight: Mapping[str, str]
) -> dict[str, str]:
    """Return what each former name of the `series` now is, once those of `tonight` are renamed.

    A name that another series has taken since is that one's.
    """
    latest: dict[str, str] = {}
    for rename in reversed(renames):
        latest[rename.asset] = latest.get(rename.new_name, rename.new_name)
    in_use = set(names_of(series))
    return {old: new for old, new in latest.items() if old not in in_use} | dict(tonight)


# The age of a breach


def _identities(limits: Sequence[Limit], risk: xr.Dataset) -> pd.DataFrame:
    """Return what each limit is known by from night to night."""
    rows = [(one.node, figure_key(one, risk), one.size) for one in as_spelt_in(risk, limits)]
    return pd.DataFrame(rows, columns=["node", "figure", "size"])


def _with_ages(
    uses: pd.DataFrame, limits: Sequence[Limit], risk: xr.Dataset, before: pd.DataFrame | None
) -> pd.DataFrame:
    """Carry on the breaches of the night `before`, and count the others from tonight.

    A limit is the same if it is on the same figure, whatever its size. Of several that were, it is
    the one that is nearest in size.
    """
    today, breached = risk["time"].to_numpy()[-1], uses["in_breach"]
    nights, since = pd.Series(0, uses.index), pd.Series(today, uses.index)
    earlier = uses["previous_utilisation"].copy()
    if before is not None:
        pairs = _identities(limits, risk).reset_index().merge(before, on=["node", "figure"])
        apart = np.abs(np.log(pairs["size_x"] / pairs["size_y"]))
        same = pairs.iloc[np.argsort(apart, kind="stable")].drop_duplicates("index")
        same = same.set_index("index")
        nights[same.index], earlier[same.index] = same["nights_in_breach"], same["utilisation"]
        since = since.where(nights == 0, same["in_breach_since"])
    nights = (nights + 1).where(breached, 0)
    return uses.assign(
        previous_utilisation=earlier,
        newly_in_breach=nights == 1,
        in_breach_since=since.where(breached).convert_dtypes(),
        nights_in_breach=nights.astype("Int64"),
    )


# The controls as JSON's types


def _as_record(controls: Controls, factor_returns: str = "") -> dict[str, Any]:
    """Describe the controls. `factor_returns` names the table of a user's own factors."""
    has_own = isinstance(controls.factors, xr.DataArray)
    limits = [
        {key: value for key, value in asdict(limit).items() if key != "where" and _is_given(value)}
        for limit in controls.limits
    ]
    scenarios = [
        [name, [one.start, one.stop] if isinstance(one, slice) else one]
        for name, one in controls.scenarios.items()
    ]
    return {
        "limits": limits,
        "scenarios": scenarios,
        "others": controls.others,
        "factors": None if has_own else controls.factors,
        "factor_returns": factor_returns if has_own else "",
    }


def _is_given(value: str | float) -> bool:
    return bool(value) if isinstance(value, str) else not math.isnan(value)


def _from_record(record: Mapping[str, Any], archive: Archive) -> Controls:
    limits = tuple(Limit(f"the limit on {row['node']}", **row) for row in record["limits"])
    scenarios = {
        name: slice(*one) if isinstance(one, list) else one for name, one in record["scenarios"]
    }
    table = record["factor_returns"]
    factors = archive.table(table)["returns"] if table else record["factors"]
    return Controls(limits, scenarios, record["others"], factors)
