"""A book's archive: read what its standing commits gave, compute the book from it, and commit."""

import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.blocks import block_sizes
from panelvar._archive.folder import Folder
from panelvar._archive.journal import REPAIRS, KeptRepairs, standing_updates
from panelvar._archive.manifest import BlockRecord, describe
from panelvar._archive.published import current_date, current_figures
from panelvar._archive.reading import Archive, as_path, load_archive, load_manifest
from panelvar._archive.single import Contents, write_file
from panelvar._archive.storage import Location
from panelvar._archive.tables import Records, read_table
from panelvar._errors import InputError
from panelvar._files.tables.events import Repair
from panelvar._forecast.inputs import recorded_inputs
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._models.shared_inputs import SHARED_INPUTS
from panelvar._panel.chunks import chunk_slices
from panelvar._panel.labels import day_numbers
from panelvar._portfolio.holdings import Holdings, held_throughout, holdings_of, one_after_another
from panelvar._portfolio.market import Splits
from panelvar._portfolio.risk import portfolio_risk
from panelvar._portfolio.sources import (
    BENCHMARK,
    MOST_CELLS,
    POSITIONS,
    PRICES,
    RATES,
    RETURNS,
    table_name,
)
from panelvar._series.announcement_calendar import CALENDAR, as_table, rows_of
from panelvar._update.committing import as_writer

_SOURCE = re.compile(rf"book-({RETURNS}|{PRICES}|{RATES}|{POSITIONS}|{BENCHMARK})-(\d+)")


def is_book(archive: str | os.PathLike[str]) -> bool:
    path = as_path(archive)
    if "position" not in load_manifest(path)[0].sizes:  # spares a forecast a second reading
        return False
    return Settings.of(load_archive(path).template).book is not None


@dataclass(frozen=True)
class BookRecord:
    settings: Settings
    tables: Mapping[str, Sequence[xr.Dataset]]
    """By kind, the oldest first."""
    repairs: KeptRepairs

    @classmethod
    def of(
        cls, archive: Archive, models: Iterable[Model] = (), before: float = np.inf
    ) -> "BookRecord":
        """As it stands, or as it stood before a commit."""
        if table_name(RETURNS, 1) not in archive.manifest.tables:
            raise InputError(
                f"{archive.path} cannot be updated: it is a portfolio's result without the returns "
                "and positions behind it. Release 0.1.0 kept none, and none are kept for a part or "
                f"a copy of a result, or for returns of over {MOST_CELLS:,} cells. Compute the "
                "book again, and save it whole"
            )
        tables: dict[str, list[xr.Dataset]] = {}
        found = filter(None, map(_SOURCE.fullmatch, archive.manifest.tables))
        for match in sorted(found, key=lambda match: int(match[2])):
            if int(match[2]) < before:
                tables.setdefault(match[1], []).append(read_table(archive, match[0]))
        repairs = KeptRepairs.of(archive)
        if before < np.inf:
            repairs = repairs.before(int(before))
        return cls(Settings.to_continue(archive.template, models), tables, repairs)

    def joined_by(self, tables: Mapping[str, xr.Dataset], repairs: KeptRepairs) -> "BookRecord":
        longer = {kind: [*self.tables.get(kind, ()), table] for kind, table in tables.items()}
        return BookRecord(self.settings, {**self.tables, **longer}, repairs)

    @cached_property
    def panels(self) -> xr.Dataset:
        """The returns and the inputs, under the names that a forecast gives them."""
        return overlaid(self.tables[RETURNS])

    def levels(self, kind: str) -> xr.DataArray | None:
        return overlaid(self.tables[kind])["level"] if kind in self.tables else None

    @cached_property
    def splits(self) -> list[Repair]:
        """In the prices as they were given: the run's `events`, and those of the updates."""
        first = json.loads(self.panels.attrs.get("splits", "[]"))
        ratios = {(asset, day): ratio for asset, day, ratio in first}
        for repair, added, replaced in self.repairs.rows:
            if repair.action == "split" and added > 1 and not replaced:
                ratios[repair.asset, repair.first] = repair.amount
        return [Repair(a, "split", day, day, x, is_recalled=True) for (a, day), x in ratios.items()]

    @cached_property
    def holdings(self) -> Holdings:
        first, *later = map(holdings_of, self.tables[POSITIONS])
        time = self.tables[RETURNS][0]["time"].to_numpy()
        splits: Splits = {}
        for split in self.splits:
            splits.setdefault(split.asset, []).append((split.first, split.amount))
        then, now = day_numbers(time)[-1], day_numbers(self.panels["time"].to_numpy())[-1]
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
            "prices": self.levels(PRICES),
            "exchange_rates": self.levels(RATES),
            "inputs": inputs or None,
            "market": "auto" if settings.auto_market else shared or None,
            "horizon": settings.horizon.days,
            "seed": settings.horizon.seed,
            "paths": settings.horizon.paths,
            "max_gap": settings.max_gap,
            **vars(settings.book),
        }
        if self.splits or "splits" in panels.attrs:
            rows = [(s.asset, np.datetime64(s.first, "D"), s.amount) for s in self.splits]
            given["events"] = pd.DataFrame(rows, columns=["asset", "date", "split_ratio"])
        if CALENDAR in panels.coords:
            texts = panels[CALENDAR].to_series()
            given["announcements"] = as_table({str(a): rows_of(t) for a, t in texts.items()})
        for table in self.tables.get(BENCHMARK, ()):
            given["benchmark"] = table["named"].item() if "named" in table else holdings_of(table)
        return given

    def result(self) -> xr.Dataset:
        """A full run."""
        lazy = portfolio_risk(**self.arguments | {"returns": self.arguments["returns"].chunk()})
        return lazy.compute()


def overlaid(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Each table has all the assets so far, in order, and replaces its dates in those before."""
    time = np.unique(np.concatenate([table["time"].to_numpy() for table in tables]))
    last, arrays = tables[-1], {}
    for name, like in last.data_vars.items():
        values = np.full((*like.shape[:-1], len(time)), np.nan)
        for table in tables:
            assets: list[Any] = [slice(size) for size in table[name].shape[:-1]]
            values[(*assets, time.searchsorted(table["time"].to_numpy()))] = table[name].to_numpy()
        arrays[name] = (like.dims, values)
    return xr.Dataset(arrays, {**last.drop_dims("time").coords, "time": time}, last.attrs)


def figures_name(commit: int) -> str:
    """The table of what a commit published, once another has replaced it."""
    return table_name("figures", commit)


def standing_commits(archive: Archive) -> list[dict[str, Any]]:
    return [*archive.manifest.commits[:1], *standing_updates(archive.manifest.commits)]


def published_before(archive: Archive) -> xr.Dataset | None:
    """The last figures of the night before, if the archive had one."""
    earlier = [c for c in standing_commits(archive) if c["last_date"] != current_date(archive)]
    return read_table(archive, figures_name(earlier[-1]["commit"])) if earlier else None


def with_outgoing(archive: Archive, records: Records) -> Records:
    """Keep the figures that now stand, unless they were kept when they were first replaced."""
    name = figures_name(standing_commits(archive)[-1]["commit"])
    if name in archive.manifest.tables:
        return records
    return replace(records, tables={**records.tables, name: current_figures(archive)})


def rewriting(
    path: Location,
) -> AbstractContextManager[Callable[[Archive, xr.Dataset, Records], None]]:
    """Become the writer of an archive whose Dataset is replaced whole, and whose tables stay."""
    return as_writer(path, _rewrite_file, _rewrite_folder)


def _rewrite_file(
    path: Path, scratch: Path, archive: Archive, risk: xr.Dataset, records: Records
) -> None:
    old = archive.manifest
    assert archive.single is not None
    kept = {name: read_table(archive, name) for name in old.tables if name not in records.tables}
    archive.single.release()
    records = replace(records, tables={**kept, **records.tables})
    write_file(path, scratch, risk, Contents(block_sizes(risk), old.compact, records))


def _rewrite_folder(folder: Folder, archive: Archive, risk: xr.Dataset, records: Records) -> None:
    old = archive.manifest
    folder = replace(folder, compact=old.compact)
    try:
        parts = [risk.isel(asset=assets) for assets in chunk_slices(block_sizes(risk))]
        blocks = [
            replace(BlockRecord.of(part), parts=(folder.add_part(number, part),))
            for number, part in enumerate(parts)
        ]
        tables = {name: table for name, table in old.tables.items() if name not in records.tables}
        manifest = describe(
            risk,
            blocks,
            folder.add_index(risk),
            commits=records.commits,
            tables=tables | folder.add_tables(records),
            compact=old.compact,
        )
    except BaseException:
        folder.tidy(old)
        raise
    folder.commit(manifest, old)


def withdrawing(archive: Archive, record: BookRecord, first: int) -> dict[str, xr.Dataset | None]:
    """The tables that change when the commits from `first` on are undone."""
    found = filter(None, map(_SOURCE.fullmatch, archive.manifest.tables))
    return {match[0]: None for match in found if int(match[2]) >= first} | {
        REPAIRS: record.repairs.table()
    }
