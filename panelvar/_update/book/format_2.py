"""Read a book's data from an archive of format 2, where each commit added tables of its own."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from panelvar._archive.reading import Archive
from panelvar._archive.templates import days_of
from panelvar._checks.renaming import renames_until, under_new_names
from panelvar._forecast.settings import Settings
from panelvar._panel.provenance import names_of, occasion_of
from panelvar._portfolio.holdings import (
    held_throughout,
    holdings_of,
    holdings_table,
    one_after_another,
)
from panelvar._portfolio.provenance import POSITIONS, PRICES, RATES, RETURNS
from panelvar._update.book.tables import (
    KINDS,
    RUN_SPLITS,
    UNIVERSE,
    ArchivedBook,
    with_inputs_apart,
)
from panelvar._update.book.universe import on_labels
from panelvar._update.repairs import KeptRepairs

_TABLE = re.compile(rf"book-({'|'.join(KINDS)})-(\d+)")


def tables_by_commit(archive: Archive) -> list[tuple[int, str, str]]:
    """The commit, kind and name of each such table, the oldest first."""
    matches = filter(None, map(_TABLE.fullmatch, archive.manifest.tables))
    return sorted((int(match[2]), match[1], match[0]) for match in matches)


def book_before(archive: Archive, settings: Settings, commit: int) -> ArchivedBook:
    """Join the tables of the standing commits before one. All their series are kept."""
    kinds = {name: kind for number, kind, name in tables_by_commit(archive) if number < commit}
    stored: dict[str, list[xr.Dataset]] = {}
    for name, table in archive.tables(kinds).items():
        stored.setdefault(kinds[name], []).append(table)
    of_run = {kind: archive.table(name) for name, kind in kinds.items() if name.endswith("-1")}
    run = ArchivedBook.of_run(settings, of_run, KeptRepairs.of(archive).before(commit), None)

    tables = {kind: _overlaid(stored[kind]) for kind in (RETURNS, PRICES, RATES) if kind in stored}
    tables[UNIVERSE] = on_labels(None, tables[RETURNS])
    tables[RETURNS] = tables[RETURNS].reset_coords(drop=True).assign_attrs(run.panels.attrs)
    if PRICES in tables:
        tables[PRICES] = tables[PRICES].reindex(asset=names_of(tables[RETURNS]))
    if later := list(map(holdings_of, stored[POSITIONS][1:])):
        first = held_throughout(run.holdings, run.panels["time"].to_numpy())
        tables[POSITIONS] = holdings_table(one_after_another([first, *later]))
    return ArchivedBook(settings, with_inputs_apart({**run.tables, **tables}), _with_splits_of(run))


def _overlaid(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join tables over (asset, time), of which a later one replaces its dates in those before.

    Each has all the assets so far, in order, so the last one's names count.
    """
    time = np.unique(np.concatenate([table["time"].to_numpy() for table in tables]))
    last, arrays = tables[-1], {}
    for name, like in last.data_vars.items():
        values = np.full((*like.shape[:-1], len(time)), np.nan)
        for table in tables:
            assets: list[Any] = [slice(size) for size in table[name].shape[:-1]]
            values[(*assets, time.searchsorted(table["time"].to_numpy()))] = table[name].to_numpy()
        arrays[name] = (like.dims, values)
    return xr.Dataset(arrays, {**last.drop_dims("time").coords, "time": time}, last.attrs)


def _with_splits_of(run: ArchivedBook) -> KeptRepairs:
    """Add the run's splits to the kept repairs, which lack them in this format.

    The run lists a split under the asset's name at its end, and the repairs under the one given.
    """
    repairs, names = [repair for repair, _, _ in run.repairs.rows], names_of(run.panels)
    renames = renames_until(repairs, days_of(run.panels)[-1], assets=names)
    known = set(map(occasion_of, [*repairs, *under_new_names(repairs, renames, names)]))
    lacking = [split for split in run.listed_splits(RUN_SPLITS) if occasion_of(split) not in known]
    return run.repairs.joined_by(lacking, 1)
