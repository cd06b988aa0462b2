"""The nightly sequence: admit the new data, reconcile them with the archive, apply, and commit."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import pandas as pd
import xarray as xr

from panelvar._archive.manifest import UPDATE
from panelvar._archive.reading import load_whole_archive
from panelvar._archive.transaction import Transaction, changing
from panelvar._errors import InputError
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import TableLike
from panelvar._forecast.settings import BookSettings, Settings, is_book
from panelvar._models.protocol import Model
from panelvar._panel.arguments import one_of
from panelvar._panel.bridge import asset_names
from panelvar._panel.dataset import has_prices
from panelvar._panel.inputs import InputsLike, named_panels
from panelvar._panel.provenance import provenance_of
from panelvar._portfolio.controls import Controls, FactorChoice, LimitsLike, StressesLike
from panelvar._portfolio.holdings import PositionsLike
from panelvar._series.kinds import is_absolute
from panelvar._types import DataLike
from panelvar._update.admitting import News, admit, as_quoted
from panelvar._update.book.target import BookTarget, series_labels
from panelvar._update.comparing import Policy
from panelvar._update.controls import KeptControls, has_assets_in_nodes, latest_names
from panelvar._update.forecast import ForecastTarget
from panelvar._update.outcome import Update, account, warn_of
from panelvar._update.repairs import REPAIRS
from panelvar._update.standing import StandingBook
from panelvar._update.target import Target


def update(
    archive: str | os.PathLike[str],
    prices: DataLike | None = None,
    *,
    returns: DataLike | None = None,
    restate: bool = False,
    models: Iterable[Model] = (),
    inputs: InputsLike | None = None,
    market: xr.DataArray | xr.Dataset | pd.Series | None = None,
    announcements: AnnouncementsLike | None = None,
    events: TableLike | None = None,
    mask: TableLike | None = None,
    on_suspect: Literal["mark", "hold"] = "mark",
    positions: PositionsLike | None = None,
    exchange_rates: DataLike | None = None,
    limits: LimitsLike = None,
    stresses: StressesLike = None,
    others: Literal["follow", "stay"] = "follow",
    factors: FactorChoice = None,
) -> Update:
    """Add new days to an archive, with its own models and settings.

    The archived returns are the record: on like processors the result is, bit for bit, a forecast
    on them plus the new ones, with the archived inputs. A new return is taken within `prices`
    alone, so they must reach back to each asset's last archived day. The figures for tomorrow that
    are replaced are kept, and `export` gives them back. Afterwards the archive is the old one or
    the new one, whole.

    Args:
        archive: The file or the folder.
        prices: The last few days, or the whole history, as quoted. The Dataset of `read_panel` also
            gives the inputs and its own repairs; the archive's repairs and `max_gap` apply to its
            `quoted` prices. Assets that the archive lacks are added, and dates before its first
            are ignored. A missing price is a day without a return. Each asset keeps its kind of
            change. A new one has that of its coordinate `change_kind`; without one it is absolute
            only if all the archive's are.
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
        limits: For a book, its limits from now on, as for `save`. By default those that the
            archive keeps are measured. False removes them. Changing them needs no prices.
        stresses: Likewise its stresses, all of which these replace.
        others: For the shocks among those `stresses`, as for `stress_test`.
        factors: Likewise its factors. Newer returns of your own factors join the kept ones.

    Returns:
        What was done and found, with the attributes `changed`, `dates`, `returns` (a count),
        `listed`, `renamed` and `absent`; the tables `held_back`, `suspects`, `unused`,
        `restatements` and `restated_inputs`, and all five as one table, `findings`; the counts of
        assets that are `expected` to have figures for tomorrow and that got a `forecast` as of the
        last date; their `horizons`; those figures as the Dataset `tomorrow`, with the `unit` of
        each asset's; and `previous`, the figures that stood when the archive last ended on an
        earlier date, or None. A book's `limits`, `stresses` and `factors` are the results of
        `check_limits`, with each breach's age, of `stress_test` and of `factor_risk`, or None if it
        keeps none. Its table `pnl` has each portfolio's `pnl` on each new `date` against the
        one-day `value_at_risk`, whether that was `published`, whether it is an `exception`, and
        on the last date the `positions` behind one and those that are `unpriced`. A recent day
        whose P&L has changed comes again, as `revised`. `stress_test(**done.book)` stresses the
        book as it now stands. The method `to_dict` gives the counts, the lists and the tables but
        `findings` in JSON's types.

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
    if (
        prices is None
        and returns is None
        and any(x is not None for x in (limits, stresses, factors))
    ):
        returns, inputs = StandingBook(load_whole_archive(archive)).last_day()
    data = returns if prices is None else prices
    if data is None or (prices is not None and returns is not None):
        raise InputError(
            "update takes the new prices, or else returns=, and not both. Only a change of a "
            "book's limits, stresses or factors needs neither"
        )
    are_prices = has_prices(data) if isinstance(data, xr.Dataset) else prices is not None
    provenance = provenance_of(data).with_file_of(positions)
    panel, own_inputs = as_quoted(data, are_prices, provenance)
    news = News(
        panel=panel,
        are_prices=are_prices,
        provenance=provenance,
        policy=Policy(restate=bool(restate), hold_suspects=on_suspect == "hold"),
        inputs=own_inputs | named_panels(inputs),
        market=market,
        announcements=announcements,
        events=events,
        mask=mask,
        positions=positions,
        exchange_rates=exchange_rates,
        controls=Controls(),
    )
    with changing(archive) as transaction:
        kept = KeptControls.of(transaction.archive)
        controls = kept.in_force.changed_by(limits, stresses, others, factors, provenance.dialect)
        is_for_book = positions is not None or exchange_rates is not None or controls
        if is_for_book and not is_book(transaction.archive.template):
            raise InputError(
                "positions, exchange rates, limits, stresses and factors are for a book's "
                f"archive; {archive} is none"
            )
        target = target_of(transaction, models)
        new = admit(target, replace(news, controls=controls))
        names = latest_names(new.repairs.renames, target.labels, new.repairs.new_names)
        controls = controls.renamed(names, has_assets_in_nodes(transaction.archive.template))
        news = replace(news, controls=controls, has_new_controls=kept.is_changed_by(controls))
        plan, applied = target.take(new, news)
        # The commit comes last, so that nothing fails once the archive has changed.
        done = account(plan, applied, transaction.archive)
        risk = applied.template.assign(applied.tomorrow.data_vars)
        found = kept.measured(controls, risk, lambda: applied.book or {}, done.previous, names)
        done = replace(done, **vars(found))
        if applied.changed:
            kept.put(transaction, controls, risk, found)
            if new.repairs.new:
                repairs = target.repairs.joined_by(new.repairs.new, transaction.number)
                transaction.put_table(REPAIRS, repairs.table())
            transaction.commit(
                UPDATE,
                files=provenance.files,
                source=provenance.source,
                counts=plan.counts | {"listed": len(done.listed)},
                undo=applied.undo,
            )
    warn_of(done, news.policy.restate)
    return done


def target_of(transaction: Transaction, models: Iterable[Model]) -> Target:
    """Return the archive's `Target`. `models` are those of the user's own classes."""
    if is_book(transaction.archive.template):
        return BookTarget(transaction, models)
    return ForecastTarget(transaction, models)


@dataclass(frozen=True)
class ReadingHints:
    """What must be known of an archive to read a night's files for it."""

    absolute: list[str]
    """The series whose changes are absolute."""
    inputs: tuple[str, ...]
    book: BookSettings | None

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "ReadingHints":
        archive = load_whole_archive(path)
        settings = Settings.of(archive.template)
        labels = archive.template if settings.book is None else series_labels(archive)
        absolute = asset_names(labels).to_numpy()[is_absolute(labels).to_numpy()].tolist()
        return cls(absolute, settings.inputs, settings.book)
