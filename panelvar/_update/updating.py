"""The daily job: add the latest days to an archive."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal

import pandas as pd
import xarray as xr

from panelvar._archive.journal import REPAIRS, UPDATE, Origin, new_entry
from panelvar._archive.published import current_figures
from panelvar._archive.reading import Archive, as_path, load_whole_archive
from panelvar._archive.tables import Records
from panelvar._errors import InputError
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import TableLike
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._panel.arguments import one_of
from panelvar._panel.inputs import InputsLike
from panelvar._portfolio.holdings import PositionsLike
from panelvar._types import PanelLike
from panelvar._update.admitting import NewData, admit, checked_panel
from panelvar._update.announcements import changed_rows
from panelvar._update.bars import prices_and_inputs
from panelvar._update.book_record import is_book
from panelvar._update.book_updating import BookNews, update_book
from panelvar._update.committing import writing
from panelvar._update.outcome import Update, account, warn_of
from panelvar._update.planning import Plan, plan_update
from panelvar._update.reconciling import Policy
from panelvar._update.repairing import RepairTables
from panelvar._update.series_inputs import extended_series
from panelvar._update.undoing import Tables, undoable


def update(
    archive: str | os.PathLike[str],
    prices: PanelLike | xr.Dataset | None = None,
    *,
    returns: PanelLike | None = None,
    restate: bool = False,
    models: Iterable[Model] = (),
    inputs: InputsLike | None = None,
    market: xr.DataArray | xr.Dataset | pd.Series | None = None,
    announcements: AnnouncementsLike | None = None,
    events: TableLike | None = None,
    mask: TableLike | None = None,
    on_suspect: Literal["mark", "hold"] = "mark",
    positions: PositionsLike | None = None,
    exchange_rates: PanelLike | None = None,
) -> Update:
    """Add new days to an archive, with its own models and settings.

    The archived returns are the record: the result is, bit for bit, a forecast on them plus the
    new ones, with the archived inputs. A new return is taken within `prices` alone, so they must
    reach back to each asset's last archived day. The figures for tomorrow that are replaced are
    kept, and `export` gives them back. Afterwards the archive is the old one or the new one, whole.

    Args:
        archive: The file or the folder.
        prices: The last few days, or the whole history. Assets that the archive lacks are added,
            and dates before its first are ignored. A missing price is a day without a return.
            Each asset keeps its kind of change. A new one has that of its coordinate
            `change_kind`; without one it is absolute only if all the archive's are. The Dataset of
            `read_bars` gives the prices and the inputs at once.
        returns: Log returns or `changes`, instead of prices. They must leave out no day after
            the archive on which the asset is due to trade.
        restate: Replace archived returns that the new data contradict, and compute again from
            there. Otherwise they are only reported.
        models: The archive's models that are of your own classes. They must match its record.
        inputs: The inputs that the archive was made with, for the new days at least.
        market: The market on the new dates, if the archive's was not made from its own assets.
        announcements: A newer calendar. What it changes counts from tonight on.
        events: Splits, dividends and renames, as for `adjust_prices`. The archive keeps them and
            applies them to all later data, so give `prices` as they are quoted.
        mask: Days to take out, as for `adjust_prices`. The archive keeps these too.
        on_suspect: A move that may be a bad print or a split is committed, and the figures that it
            drives are marked `suspect_move`. With `"hold"`, its asset is held back instead.
        positions: For a book's archive, its positions from now on, as for `portfolio_risk`.
            Undated ones are held from the last close. Without any, the book stays as it was.
        exchange_rates: For a book in several currencies, those of the new days at least.

    Returns:
        What was done and found, with the attributes `changed`, `dates`, `returns` (a count),
        `listed`, `renamed` and `absent`; the tables `held_back`, `suspects`, `unused`,
        `restatements` and `restated_inputs`; the counts of assets that are `expected` to have
        figures for tomorrow and that got a `forecast` as of the last date; and those figures as
        the Dataset `tomorrow`. Its method `to_dict` gives all but the last in JSON's types.

    Warns:
        DataWarning: Assets or dates were held back, a move is suspect, rows were left unused, or
            restatements were found and not applied.

    Raises:
        ArchiveError: The archive is damaged, or another process is writing it.
        InputError: The data do not fit it, or it is not a forecast that can be continued.

    Examples:
        >>> import tempfile
        >>> import numpy as np
        >>> import panelvar as pv
        >>> prices = np.exp(pv.simulate.market(assets=2, days=300)["returns"].cumsum("time"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pv.save(pv.forecast(pv.log_returns(prices[:, :-2]), ["hs250"]), folder)
        ...     done = update(folder, prices[:, -5:])
        >>> len(done.dates), done.returns, done.forecast
        (2, 4, 2)
    """
    one_of("on_suspect", on_suspect, ("mark", "hold"))
    prices, inputs = prices_and_inputs(prices, inputs)
    policy, panel = Policy(bool(restate), on_suspect == "hold"), checked_panel(prices, returns)
    origin, tables = Origin(source=str(panel.attrs.get("source", ""))), RepairTables(events, mask)

    def admitted(stored: Archive) -> NewData:
        return admit(stored, panel, prices is not None, inputs, market, tables, announcements)

    if is_book(archive):
        given = (inputs, market, announcements, positions, exchange_rates)
        news = BookNews(panel, prices is not None, tables, *given)
        done = update_book(archive, news, policy, origin, models)
    elif positions is not None or exchange_rates is not None:
        raise InputError(
            f"positions and exchange rates are for a book's archive; {archive} is none"
        )
    else:
        done = update_with(archive, admitted, policy, origin, models)
    warn_of(done, policy.restate)
    return done


def update_with(
    archive: str | os.PathLike[str],
    admitted: Callable[[Archive], NewData],
    policy: Policy,
    origin: Origin,
    models: Iterable[Model] = (),
    on_commit: Callable[[], None] = lambda: None,
) -> Update:
    """`update`, without its warnings. `on_commit` is called once the archive has changed."""
    with writing(as_path(archive)) as commit:
        stored = load_whole_archive(archive)
        new = admitted(stored)
        settings = Settings.to_continue(stored.template, models)
        plan = plan_update(stored, new, settings, policy)
        publishes = any(extension.first_changed() is not None for extension in plan.extensions)
        if not publishes:  # the figures stand, though there may be repairs or dates to keep
            plan = replace(plan, keep_editions=len(stored.manifest.published))
        changed = publishes or bool(new.repairs.new or changed_rows(stored.template, plan.template))
        if changed:
            series = extended_series(stored, plan, settings, new.over_time)
            commit(stored, plan, settings, series, _records(stored, new, plan, origin))
            on_commit()
        tomorrow = current_figures(load_whole_archive(archive)) if publishes else plan.outgoing
    return account(stored.template, new, plan, tomorrow, changed)


def _records(stored: Archive, new: NewData, plan: Plan, origin: Origin) -> Records:
    old, repairs = stored.template, new.repairs
    entry = new_entry(stored.manifest.commits, UPDATE, plan.template, origin) | {
        "dates": plan.template.sizes["time"] - old.sizes["time"],
        "returns": plan.count_added(),
        "restated": plan.count_restated(),
        "listed": plan.template.sizes["asset"] - old.sizes["asset"],
        "renamed": len(repairs.new_names),
        "repairs": len(repairs.new),
        "suspects": sum(len(found.suspects) for found in plan.findings),
        "published": plan.keep_editions is None,
    }
    tables: Tables = {}
    if repairs.new:
        tables[REPAIRS] = repairs.kept.joined_by(repairs.new, entry["commit"]).table()
    return undoable(stored, plan, entry, repairs.new_names, tables)
