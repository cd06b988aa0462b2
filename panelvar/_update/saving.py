"""Save a result as an archive, with what it was made from: the first of an archive's commits."""

import logging
import os
from typing import Literal

import xarray as xr

from panelvar._archive.manifest import RUN
from panelvar._archive.netcdf import as_storable
from panelvar._archive.transaction import check_target, creating
from panelvar._checks.adjusting import with_further_repairs
from panelvar._errors import InputError
from panelvar._files.tables.events import TableLike
from panelvar._forecast.settings import Settings
from panelvar._panel.provenance import Provenance, provenance_of
from panelvar._portfolio.controls import Controls, FactorChoice, LimitsLike, Measured, StressesLike
from panelvar._portfolio.provenance import RETURNS
from panelvar._update.book.resuming import put_first_checkpoints
from panelvar._update.book.tables import ArchivedBook
from panelvar._update.controls import KeptControls, has_assets_in_nodes, latest_names
from panelvar._update.forecast import state_maker
from panelvar._update.repairs import REPAIRS, KeptRepairs

LOGGER = logging.getLogger("panelvar.save")


def save(
    risk: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    compact: bool = False,
    events: TableLike | None = None,
    mask: TableLike | None = None,
    limits: LimitsLike = None,
    stresses: StressesLike = None,
    others: Literal["follow", "stay"] = "follow",
    factors: FactorChoice = None,
) -> None:
    """Compute a result and write it as an archive: one netCDF file, or a folder of them.

    Whatever happens meanwhile, the path afterwards holds the old archive or the new one, whole.
    A lazy Dataset is computed once, a chunk at a time, on the active Dask client if there is one;
    its market is made first, in a pass of its own over the returns. Saving the same computation to
    the same folder again writes only the parts that are lacking.

    A book's result is saved with its positions and the series that it needs, for its updates, if
    it is whole: with all its variables, shapes and coordinates.

    Args:
        risk: A forecast, any subset of one, a portfolio's result, or another Dataset.
        path: A single file, such as `risk.nc`; or a folder, if it is one already, ends with a
            slash, or has no extension.
        overwrite: Replace even an archive that has been updated, and lose its record of what was
            published each night. Any other archive is replaced unasked.
        compact: Compress, and round the daily forecasts to single precision. The returns, the
            inputs, the hits and the figures for tomorrow stay exact. Updates keep the choice.
        events: The splits, dividends and renames for which the prices were adjusted, unless
            `read_panel` did that: its own are kept unasked. They change no figure here. The
            archive keeps them, and `update` applies them to later prices.
        mask: Likewise, the days that were taken out.
        limits: For a book, a table of limits or its file, as for `check_limits`. The archive keeps
            them, and every `update` measures them and counts the nights of each breach.
        stresses: Likewise periods and shocks by name, as the `scenarios` of `stress_test`.
        others: For the shocks among those, as for `stress_test`.
        factors: Likewise the `factors` of `factor_risk`.

    Raises:
        ArchiveError: The path holds something that is not an archive, another process is writing
            it, or the disk refuses.
        InputError: The Dataset holds a value or an attribute that netCDF cannot, or a limit, a
            stress or the factors cannot be measured.

    Examples:
        >>> import tempfile
        >>> risk = xr.Dataset({"returns": (("asset", "time"), [[0.01, -0.02]])})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(risk, f"{folder}/risk.nc")
        ...     xr.load_dataset(f"{folder}/risk.nc")["returns"].values
        array([[ 0.01, -0.02]])
    """
    controls = Controls().changed_by(limits, stresses, others, factors, provenance_of(risk).dialect)
    save_and_measure(
        risk, path, controls, overwrite=overwrite, compact=compact, events=events, mask=mask
    )


def save_and_measure(
    risk: xr.Dataset,
    path: str | os.PathLike[str],
    controls: Controls,
    *,
    overwrite: bool,
    compact: bool = False,
    events: TableLike | None = None,
    mask: TableLike | None = None,
) -> Measured:
    """Do what `save` does, and give the figures of the controls."""
    dataset = as_storable(risk)
    provenance = provenance_of(risk)
    if provenance.book is not None and not provenance.book.is_whole(risk):
        provenance = Provenance()  # a part of a book tells nothing of the rest
    tables = provenance.book.tables if provenance.book else {}
    series = tables.get(RETURNS, dataset)
    repairs = with_further_repairs(provenance, series, events, mask).of_assets(series).repairs
    kept_repairs = KeptRepairs().joined_by(repairs, 1)
    check_target(path, overwrite=overwrite)
    if controls:
        if not tables:
            raise InputError(
                "limits, stresses and factors are kept with the whole result of portfolio_risk, "
                "and this is none that could be updated"
            )
        dataset = dataset.compute()
        names = latest_names(provenance.renames, series, {})
        controls = controls.renamed(names, has_assets_in_nodes(dataset))
    if tables:
        book = ArchivedBook.of_run(Settings.of(dataset), tables, kept_repairs, controls)
    found = KeptControls().measured(controls, dataset, lambda: book.arguments_for(controls))
    with creating(path, overwrite=overwrite, compact=bool(compact)) as transaction:
        kept, parts = transaction.put_dataset(dataset, state_maker(dataset))
        if kept:
            LOGGER.info("%d of %d parts were there", kept, parts)
        if tables:
            put_first_checkpoints(transaction, book, dataset)
            for name, table in book.stored():
                transaction.put_table(name, table, pack=True)
        transaction.put_table(REPAIRS, kept_repairs.table())
        KeptControls().put(transaction, controls, dataset, found)
        counts = {"dates": dataset.sizes.get("time", 0), "listed": dataset.sizes.get("asset", 0)}
        transaction.commit(
            RUN,
            files=provenance.files,
            source=provenance.source,
            counts=counts | {"repairs": len(repairs)},
        )
    return found
