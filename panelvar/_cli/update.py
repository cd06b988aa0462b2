"""`panelvar update`, the daily job, and `panelvar rollback`, which undoes it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import xarray as xr

import panelvar as pv
from panelvar._archive.reading import load_whole_archive
from panelvar._cli.books import load_book
from panelvar._cli.cluster import computing
from panelvar._cli.flags import ATTENTION, TOO_FEW_FORECASTS, Rollback, Update
from panelvar._cli.inputs import read_calendar, read_controls, read_data, read_rates
from panelvar._cli.outcome import Outcome, show, with_json
from panelvar._cli.progress import progress, remark, tell_error
from panelvar._errors import FindingWarning, InputError
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._io.writing import file_to_write, write_csv
from panelvar._portfolio.controls import Measured
from panelvar._report import terminal
from panelvar._report.morning import Morning
from panelvar._update.outcome import Update as Night
from panelvar._update.rollback import reach
from panelvar._update.updating import ReadingHints

_BEFORE_THE_BLOCKS = 0.3
"""The share of a night's progress that comes before the archive's blocks are computed."""


def update(flags: Update) -> int:
    """Do the night. Whatever fails, the exit code and the JSON say whether the archive changed."""
    others = [flags.archive, *(flags.prices or ()), flags.positions, flags.controls.limits]
    return with_json(partial(_night, flags), flags.json, others, changed=False)


def _night(flags: Update, outcome: Outcome) -> int:
    if flags.findings not in (None, "-"):
        file_to_write(flags.findings)
    with computing(flags.cluster):
        done = _update(flags, outcome)
        outcome |= done.to_dict()
        if flags.findings:
            write_csv(done.findings, flags.findings)
        morning = Morning(
            risk=pv.open_archive(flags.archive).assign(done.tomorrow.data_vars),
            top=flags.top,
            verbose=flags.verbose,
            controls=Measured(done.limits, done.stresses, done.factors),
            night=done,
            archive=flags.archive,
            restate=flags.restate,
            findings=outcome["warnings"],
        )
        of_limits = show(morning, outcome)
    # A universe whose assets have all ended is a failure. A book may hold nothing.
    if done.forecast < flags.min_coverage * max(done.expected, not morning.focus.is_book):
        tell_error(
            f"only {done.forecast:,} of {done.expected:,} {morning.focus.noun}s have a forecast as "
            f"of the last date; --min-coverage is {flags.min_coverage:g}"
        )
        return of_limits or TOO_FEW_FORECASTS
    return of_limits or (ATTENTION if done.needs_attention else 0)


def _read_night(paths: list[str], flags: Update, hints: ReadingHints) -> xr.Dataset:
    # The events and the mask go to `update`, which also knows the archive's names.
    data = read_data(
        paths,
        flags.files,
        warns=False,
        events=None,
        mask=None,
        bars="price" in hints.inputs,
        known_absolute=hints.absolute,
    )
    if used := [name for name in BAR_FIELDS if name in data and name in hints.inputs]:
        remark(f"the archive's models also use the bars: {', '.join(used)}")
    # `update` takes its own returns from prices, and needs the room.
    return data if flags.files.returns else data.drop_vars("returns")


def _update(flags: Update, outcome: Outcome) -> Night:
    hints, files = ReadingHints.of(flags.archive), flags.files
    if hints.book is None and (flags.positions or flags.exchange_rates or flags.controls.limits):
        raise InputError(
            "--positions, --exchange-rates and --limits are for the archive of `panelvar "
            f"portfolio`, and {flags.archive} is a forecast's"
        )
    controls = read_controls(flags.controls, files)
    data = _read_night(flags.prices, flags, hints) if flags.prices else None
    announcements, positions = read_calendar(flags.calendar, files), None
    rates = read_rates(flags.exchange_rates, files)
    if hints.book is not None and flags.positions:
        options = flags.book_file.options.checked()
        positions = load_book(flags.positions, options, files, hints.book.hierarchy)
    with (
        progress("Updating", first_stage=_BEFORE_THE_BLOCKS),
        _findings_into(outcome["warnings"]),
    ):
        done = pv.update(
            flags.archive,
            data,
            restate=flags.restate,
            announcements=announcements,
            events=files.events,
            mask=files.mask,
            on_suspect=flags.on_suspect,
            positions=positions,
            exchange_rates=rates,
            **controls,
        )
        outcome["changed"] = done.changed  # at once, since any later failure must tell it
    return done


@contextmanager
def _findings_into(sentences: list[str]) -> Iterator[None]:
    """Keep the warnings of a night's findings for its screen, in place of stderr."""
    show_warning = warnings.showwarning

    def divert(message: Warning | str, *details: Any, **named: Any) -> None:
        if isinstance(message, FindingWarning):
            sentences.append(str(message))
        else:
            show_warning(message, *details, **named)

    with warnings.catch_warnings(action="always", category=FindingWarning):
        warnings.showwarning = divert
        yield


def rollback(flags: Rollback) -> int:
    if flags.list:
        print(terminal.commits(pv.history(flags.archive)))
        print(f"\nA rollback reaches back to {reach(load_whole_archive(flags.archive))}.")
        return 0
    with computing(flags.cluster), progress("Rolling back", first_stage=_BEFORE_THE_BLOCKS):
        undone = pv.rollback(flags.archive, flags.to)
    if undone.empty:
        print(f"No update ended after {flags.to}, and {flags.archive} is unchanged.")
    else:
        print(f"Undone in {flags.archive}:\n{terminal.commits(undone)}")
    return 0
