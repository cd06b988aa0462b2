"""A large book's checkpoints, from which its models go on, so that a night reads few inputs.

They only spare work. Each series' are kept with a CRC of all that its filters have taken in but its
own inputs, which nothing but a restatement or a rollback changes without the returns.
"""

import math
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from panelvar._archive.blocks import TUNING, is_small
from panelvar._archive.reading import Archive
from panelvar._archive.templates import days_of
from panelvar._archive.transaction import Transaction
from panelvar._errors import ArchiveError, InputError
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._models.recursive import checkpoint_name
from panelvar._panel.checkpoints import NO_CHECKPOINTS, Checkpoint, Checkpoints
from panelvar._panel.outputs import INPUT_PREFIX
from panelvar._portfolio.book import Book
from panelvar._types import Floats
from panelvar._update.book.figures import run_filters
from panelvar._update.book.tables import INPUTS, ArchivedBook
from panelvar._update.checkpoints import BlockCheckpoints

CHECKPOINTS = "book-checkpoints"
_SERIES = "series"
"""The entry of a row that has the CRC, the last day that it covers, and the series' name."""
_RECENT_DAYS = 400


def is_large(book: ArchivedBook) -> bool:
    """Whether checkpoints spare a book more than they cost."""
    return not is_small(book.panels)


def put_first_checkpoints(transaction: Transaction, book: ArchivedBook, risk: xr.Dataset) -> None:
    """Spare the first night of a run. With a model of the user's own, that night makes them."""
    if is_large(book):
        with suppress(InputError):
            book = replace(book, settings=Settings.to_continue(risk))
            run_filters(book, checkpoints := KeptCheckpoints(None, book, math.inf))
            checkpoints.put(transaction)


class KeptCheckpoints:
    """The `Resumption` of a night. Those that reach the day `restated` are dropped."""

    def __init__(self, archive: Archive | None, book: ArchivedBook, restated: float) -> None:
        self._book, stored = book, None
        if archive is not None and CHECKPOINTS in archive.manifest.tables:
            with suppress(ArchiveError):
                stored = archive.read_table(CHECKPOINTS)["state"].to_numpy().tobytes()
        kept, days = BlockCheckpoints.from_bytes(stored), book.panels.sizes["time"]
        rows = [row for row in kept.rows if row[_SERIES].last_day < restated]
        self._rows = {bytes(row[_SERIES].state): row for row in rows}
        self._is_due = not 0 <= days - kept.days < TUNING.checkpoint_days
        self._renewed_at = days if self._is_due else kept.days
        self._has_changed = len(rows) < len(kept.rows)
        self._checked: dict[int, Checkpoints] = {}
        self._checked_for: object = None
        self._inputs: dict[str, Floats] = {}
        self._inputs_begin = days_of(book.panels)[-1] + 1.0

    def __call__(
        self, book: Book, row: int, model: Model, block: range
    ) -> tuple[Mapping[str, Floats], Checkpoints]:
        if book.rows.series[row] < 0:
            return {}, NO_CHECKPOINTS
        if block[-1] < book.tomorrow:
            return self._inputs_from(-math.inf), NO_CHECKPOINTS
        if self._checked_for is not book.arrays:
            self._checked, self._checked_for = {}, book.arrays
        if row not in self._checked:
            self._checked[row] = self._still_true(book, row, block.start)
        checkpoints, observed = self._checked[row], book.observed[row]
        if not any(book.inputs[n].ndim > 1 for n in model.uses_inputs if n in book.inputs):
            return {}, checkpoints
        point = checkpoints.saved.get(checkpoint_name(model))
        first = book.days.searchsorted(point.last_day, "right") if point else 0
        # A filter goes on only from a checkpoint that leaves it a change before the block.
        if not (point and observed[first : block.start].any()):
            first = observed.argmax()
        return self._inputs_from(book.days[first]), checkpoints

    def put(self, transaction: Transaction) -> None:
        if self._has_changed:
            state = BlockCheckpoints(list(self._rows.values()), self._renewed_at).to_bytes()
            table = xr.Dataset({"state": ("byte", np.frombuffer(state, np.uint8))})
            transaction.put_table(CHECKPOINTS, table, pack=True)

    def _still_true(self, book: Book, row: int, date: int) -> Checkpoints:
        series = book.rows.series[row]
        name = f"{book.series.names[series]} {row == series}".encode(errors="replace")
        facts = f"{book.series.calendars[series]} {book.series.priced[series]}".encode()
        arrays = [book.changes[row], book.days, *(x for x in book.inputs.values() if x.ndim == 1)]

        def crc_until(day: int) -> int:
            crc, stop = zlib.crc32(facts), book.days.searchsorted(day, "right")
            for values in arrays:
                crc = zlib.crc32(np.ascontiguousarray(values[:stop]).data, crc)
            return crc

        own = self._rows.get(name, {})
        if own and own[_SERIES].returns != crc_until(own[_SERIES].last_day):
            own = {}
        if renews := self._is_due or not own:
            last = int(book.days[:date][book.observed[row, :date]].max(initial=book.days[0] - 1))
            last = max(last, own[_SERIES].last_day) if own else last
            own[_SERIES] = Checkpoint(crc_until(last), last, name)
            self._rows[name], self._has_changed = own, True
        return Checkpoints(own, renews)

    def _inputs_from(self, day: float) -> Mapping[str, Floats]:
        if day < self._inputs_begin:
            day = day if day > self._inputs_begin - _RECENT_DAYS else -math.inf
            self._book = self._book.with_inputs_from(day)
            table = self._book.tables.get(INPUTS, xr.Dataset())
            self._inputs = {str(k).removeprefix(INPUT_PREFIX): x.data for k, x in table.items()}
            self._inputs_begin = days_of(table)[0] if self._book.earlier_inputs else -math.inf
        return self._inputs
