"""`panelvar update`, the daily job, and `panelvar rollback`, which undoes it."""

import json
import sys
import warnings
from contextlib import redirect_stdout, suppress
from typing import Any

import xarray as xr

import panelvar as pv
from panelvar._archive.reading import load_whole_archive
from panelvar._cli.books import load_book, print_limits
from panelvar._cli.cluster import computing
from panelvar._cli.flags import (
    NOT_REPORTED,
    SUSPECTS_HELD,
    TOO_FEW_FORECASTS,
    UNKNOWN,
    Rollback,
    Update,
)
from panelvar._cli.inputs import read_calendar, read_controls, read_data, read_rates
from panelvar._cli.progress import progress, tell, tell_error
from panelvar._errors import FindingWarning, InputError, UnknownOutcomeError
from panelvar._files.vocabulary import BAR_FIELDS
from panelvar._io.writing import file_to_write, replacing, write_csv
from panelvar._report import terminal
from panelvar._update.outcome import Update as Outcome
from panelvar._update.rollback import reach
from panelvar._update.updating import ReadingHints

_BEFORE_THE_BLOCKS = 0.3
"""The share of a night's progress that comes before the archive's blocks are computed."""


def update(flags: Update) -> int:
    """Do the night. Whatever fails, the exit code and the JSON say whether the archive changed."""
    if flags.json not in (None, "-"):
        file_to_write(flags.json)
    outcome: dict[str, Any] = {"exit_code": 1, "error": None, "changed": False}
    try:
        if flags.findings not in (None, "-"):
            file_to_write(flags.findings)
        prose = sys.stderr if flags.json == "-" else sys.stdout
        with redirect_stdout(prose), computing(flags.cluster):
            done = _update(flags, outcome)
            outcome |= done.to_dict()
            if flags.findings:
                write_csv(done.findings, flags.findings)
            risk = pv.open_archive(flags.archive).assign(done.tomorrow.data_vars)
            outcome["exit_code"] = _report(done, risk, flags)
            if done.limits is not None:
                outcome["exit_code"] = print_limits(done.limits) or outcome["exit_code"]
            sys.stdout.flush()
        _write_json(outcome, flags.json)
    except (BrokenPipeError, KeyboardInterrupt) as error:
        code = 130 if isinstance(error, KeyboardInterrupt) else 141
        _write_failure(outcome, code, "interrupted", flags.json)
        raise
    except UnknownOutcomeError as error:
        _write_failure(outcome | {"changed": None}, UNKNOWN, str(error), flags.json)
        raise
    except Exception as error:
        message = str(error) if isinstance(error, InputError | OSError) else repr(error)
        code = NOT_REPORTED if outcome["changed"] else 1
        _write_failure(outcome, code, message, flags.json)
        if not outcome["changed"]:
            raise
        tell_error(f"{flags.archive} has been updated, but then: {message}")
        return code
    return int(outcome["exit_code"])


def _update(flags: Update, outcome: dict[str, Any]) -> Outcome:
    hints, files = ReadingHints.of(flags.archive), flags.files
    if hints.book is None and (flags.positions or flags.exchange_rates or flags.controls.limits):
        raise InputError(
            "--positions, --exchange-rates and --limits are for the archive of `panelvar "
            f"portfolio`, and {flags.archive} is a forecast's"
        )
    controls = read_controls(flags.controls, files)
    # The events and the mask go to `update`, which also knows the archive's names.
    data = read_data(
        flags.prices,
        files,
        warns=False,
        events=None,
        mask=None,
        bars="price" in hints.inputs,
        known_absolute=hints.absolute,
    )
    if used := [name for name in BAR_FIELDS if name in data and name in hints.inputs]:
        tell(f"the archive's models also use the bars: {', '.join(used)}")
    announcements, positions = read_calendar(flags.calendar, files), None
    rates = read_rates(flags.exchange_rates, files)
    if hints.book is not None and flags.positions:
        options = flags.book_file.options.checked()
        positions = load_book(flags.positions, options, files, hints.book.hierarchy)
    if not files.returns:
        data = data.drop_vars("returns")  # `update` takes its own, and needs the room
    with (
        progress("Updating", first_stage=_BEFORE_THE_BLOCKS),
        warnings.catch_warnings(action="ignore", category=FindingWarning),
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


def _report(done: Outcome, risk: xr.Dataset, flags: Update) -> int:
    """Print the night, and give its exit code. `risk` is the updated archive."""
    print(terminal.night(done, flags.archive, restate=flags.restate, on_suspect=flags.on_suspect))
    print()
    what = "portfolios" if "position" in done.tomorrow.dims else "assets"
    changes = what == "portfolios" or len(done.dates) > 0
    print(terminal.tomorrow(risk, flags.top, changes=changes))
    coverage = f"{done.forecast:,} of {done.expected:,} {what} have a forecast as of the last date"
    if done.forecast < flags.min_coverage * max(done.expected, 1):
        tell_error(f"only {coverage}; --min-coverage is {flags.min_coverage:g}")
        return TOO_FEW_FORECASTS
    print(f"\n{coverage}.")
    return SUSPECTS_HELD if done.suspects["held"].any() else 0


def _write_json(outcome: dict[str, Any], path: str | None) -> None:
    text = json.dumps(outcome, indent=1)
    if path == "-":
        print(text)
    elif path:
        with replacing(path) as draft:
            draft.write_text(f"{text}\n", encoding="utf-8")


def _write_failure(outcome: dict[str, Any], code: int, message: str, path: str | None) -> None:
    with suppress(OSError, InputError):  # the failure itself is what must be told
        _write_json(outcome | {"exit_code": code, "error": message}, path)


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
