"""What a book's archive keeps of each commit's data, and the book that follows from all of it."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.reading import Archive
from panelvar._checks.renaming import renames_until, under_new_names
from panelvar._errors import InputError
from panelvar._files.tables.events import Repair
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.provenance import occasion_of
from panelvar._portfolio.holdings import Holdings, held_throughout, holdings_of, one_after_another
from panelvar._portfolio.market import Splits
from panelvar._portfolio.risk import portfolio_risk
from panelvar._portfolio.sources import BENCHMARK, MOST_CELLS, POSITIONS, PRICES, RATES, RETURNS
from panelvar._series.announcement_calendar import CALENDAR, as_table, rows_of
from panelvar._update.planning import days_of
from panelvar._update.repairing import KeptRepairs

_SOURCE = re.compile(rf"book-({RETURNS}|{PRICES}|{RATES}|{POSITIONS}|{BENCHMARK})-(\d+)")


def source_tables(archive: Archive) -> list[tuple[int, str, str]]:
    """The commit, kind and name of each table of a book's data, the oldest first."""
    matches = filter(None, map(_SOURCE.fullmatch, archive.manifest.tables))
    found = sorted((int(match[2]), match[1], match[0]) for match in matches)
    if not found:
        raise InputError(
            f"{archive.path} cannot be updated: it is a portfolio's result without the returns "
            "and positions behind it. Release 0.1.0 kept none, and none are kept for a part or "
            "a copy of a result, for one whose values were altered, or for returns of over "
            f"{MOST_CELLS:,} cells. Compute the book again, and save it whole"
        )
    return found


def series_labels(archive: Archive) -> xr.Dataset:
    """The coordinates of a book's series, with none of their values read."""
    names = [name for _, kind, name in source_tables(archive) if kind == RETURNS]
    return archive.table_labels(names[-1])


@dataclass(frozen=True)
class BookRecord:
    """All that some commits were given."""

    settings: Settings
    tables: Mapping[str, Sequence[xr.Dataset]]
    """By kind, the oldest first."""
    repairs: KeptRepairs

    @classmethod
    def of(cls, archive: Archive, settings: Settings, before: int) -> "BookRecord":
        """Read the tables of the standing commits before the one of that number."""
        kinds = {name: kind for commit, kind, name in source_tables(archive) if commit < before}
        tables: dict[str, list[xr.Dataset]] = {}
        for name, table in archive.tables(kinds).items():
            tables.setdefault(kinds[name], []).append(table)
        return cls(settings, tables, KeptRepairs.of(archive).before(before))

    def joined_by(self, tables: Mapping[str, xr.Dataset], repairs: KeptRepairs) -> "BookRecord":
        longer = {kind: [*self.tables.get(kind, ()), table] for kind, table in tables.items()}
        return BookRecord(self.settings, {**self.tables, **longer}, repairs)

    @cached_property
    def panels(self) -> xr.Dataset:
        """The returns and the inputs, under the names that a forecast gives them."""
        return overlaid(self.tables[RETURNS])

    def levels(self, kind: str) -> xr.Dataset | None:
        """The prices or the exchange rates, as the variable `level`."""
        return overlaid(self.tables[kind]) if kind in self.tables else None

    @cached_property
    def run_splits(self) -> list[Repair]:
        """The splits with which the run valued its quantities."""
        listed = json.loads(self.tables[RETURNS][0].attrs.get("splits", "[]"))
        return [Repair(a, "split", day, day, ratio, is_recalled=True) for a, day, ratio in listed]

    @cached_property
    def splits(self) -> list[Repair]:
        """The splits in the prices as quoted: those of the run, and those that came later.

        The run's other repairs count from its last day on, so that its own figures stay.
        """
        run_ended, last_day = days_of(self.tables[RETURNS][0])[-1], days_of(self.panels)[-1]
        later = [
            repair
            for repair, added, replaced in self.repairs.rows
            if repair.action == "split" and not replaced
            if added > 1 or run_ended < repair.first <= last_day
        ]
        names = self.panels["asset"].to_numpy().tolist()
        later = under_new_names(later, renames_until(self.repairs.in_force, last_day), names)
        splits = {occasion_of(split): split for split in (*self.run_splits, *later)}
        known = set(names)
        return [split for split in splits.values() if split.asset in known]

    @cached_property
    def benchmark(self) -> str | Holdings | None:
        if BENCHMARK not in self.tables:
            return None
        table = self.tables[BENCHMARK][-1]
        return str(table["named"].item()) if "named" in table else holdings_of(table)

    @cached_property
    def holdings(self) -> Holdings:
        first, *later = map(holdings_of, self.tables[POSITIONS])
        time = self.tables[RETURNS][0]["time"].to_numpy()
        splits: Splits = {}
        for split in self.splits:
            splits.setdefault(split.asset, []).append((split.first, split.amount))
        then, now = days_of(self.tables[RETURNS][0])[-1], days_of(self.panels)[-1]
        if not later and not any(then < split.first <= now for split in self.splits):
            return first
        return one_after_another([held_throughout(first, time, splits), *later])

    @cached_property
    def arguments(self) -> dict[str, Any]:
        """Those of `portfolio_risk`."""
        settings, panels = self.settings, self.panels
        assert settings.book is not None
        inputs = {name: panels[variable] for name, variable in recorded_inputs(panels).items()}
        shared = xr.Dataset({name: inputs.pop(name) for name in SHARED_INPUTS if name in inputs})
        given = {
            "returns": panels["returns"],
            "positions": self.holdings,
            "models": settings.models,
            "levels": settings.levels,
            "benchmark": self.benchmark,
            "inputs": inputs or None,
            "market": "auto" if settings.auto_market else shared or None,
            "horizon": settings.horizon.days,
            "seed": settings.horizon.seed,
            "paths": settings.horizon.paths,
            "max_gap": settings.max_gap,
            **vars(settings.book),
        }
        for name, kind in (("prices", PRICES), ("exchange_rates", RATES)):
            if (levels := self.levels(kind)) is not None:
                given[name] = levels["level"]
        if self.splits or "splits" in panels.attrs:
            rows = [(s.asset, np.datetime64(s.first, "D"), s.amount) for s in self.splits]
            given["events"] = pd.DataFrame(rows, columns=["asset", "date", "split_ratio"])
        if CALENDAR in panels.coords:
            texts = panels[CALENDAR].to_series()
            given["announcements"] = as_table({str(a): rows_of(t) for a, t in texts.items()})
        return given

    def result(self) -> xr.Dataset:
        """A full run."""
        lazy = portfolio_risk(**self.arguments | {"returns": self.arguments["returns"].chunk()})
        return lazy.drop_encoding().compute()


def overlaid(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Each table has all the assets so far, in order, and replaces its dates in those before."""
    if len(tables) == 1:
        return tables[0]
    time = np.unique(np.concatenate([table["time"].to_numpy() for table in tables]))
    last, arrays = tables[-1], {}
    for name, like in last.data_vars.items():
        values = np.full((*like.shape[:-1], len(time)), np.nan)
        for table in tables:
            assets: list[Any] = [slice(size) for size in table[name].shape[:-1]]
            values[(*assets, time.searchsorted(table["time"].to_numpy()))] = table[name].to_numpy()
        arrays[name] = (like.dims, values)
    return xr.Dataset(arrays, {**last.drop_dims("time").coords, "time": time}, last.attrs)
