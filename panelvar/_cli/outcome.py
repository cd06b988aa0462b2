"""End `run`, `portfolio` or `update`: print the screen, and write the outcome as JSON."""

import json
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from panelvar._backtest.verdict import verdict_of
from panelvar._cli.flags import IN_BREACH, NOT_REPORTED, UNKNOWN
from panelvar._cli.progress import tell, tell_error, warnings_told
from panelvar._errors import InputError, UnknownOutcomeError
from panelvar._forecast.settings import Settings
from panelvar._io.writing import file_to_write, replacing
from panelvar._panel.quality import quality_names
from panelvar._report.book import trade_table, what_if_table
from panelvar._report.morning import Morning
from panelvar._update.outcome import records

Outcome: TypeAlias = dict[str, Any]

_OF_TOMORROW = (
    *("next_value_at_risk", "next_expected_shortfall", "status", "next_quality"),
    *("next_suspect_move", "next_beta", "next_tracking_error", "next_relative_value_at_risk"),
)


def with_json(
    job: Callable[[Outcome], int], path: str | None, others: Iterable[str | None], **start: Any
) -> int:
    """Do a job, which adds to its outcome and gives the exit code. Write that, whatever fails.

    Once the outcome says that an archive has `changed`, a failure has an exit code of its own.
    `others` are the files that the job reads or writes, which the JSON must not replace.
    """
    if path not in (None, "-"):
        target = file_to_write(path)
        if any(Path(other).expanduser().resolve() == target for other in filter(None, others)):
            raise InputError(f"--json would replace {path}; name another file")
    outcome: Outcome = {"exit_code": 1, "error": None, **start, "warnings": []}
    try:
        with redirect_stdout(sys.stderr if path == "-" else sys.stdout):
            outcome["exit_code"] = job(outcome)
            sys.stdout.flush()
        _write(outcome, path)
    except (BrokenPipeError, KeyboardInterrupt) as error:
        code = 130 if isinstance(error, KeyboardInterrupt) else 141
        _write_failure(outcome, code, "interrupted", path)
        raise
    except UnknownOutcomeError as error:
        _write_failure(outcome | {"changed": None}, UNKNOWN, str(error), path)
        raise
    except Exception as error:
        message = str(error) if isinstance(error, InputError | OSError) else repr(error)
        _write_failure(outcome, NOT_REPORTED if outcome.get("changed") else 1, message, path)
        if not outcome.get("changed"):
            raise
        tell_error(f"the archive has been updated, but then: {message}")
        return NOT_REPORTED
    return int(outcome["exit_code"])


def _write(outcome: Outcome, path: str | None) -> None:
    if path is None:
        return
    warnings = [*warnings_told(), *outcome["warnings"]]
    text = json.dumps(outcome | {"warnings": warnings}, indent=1, allow_nan=False)
    if path == "-":
        print(text)
    else:
        with replacing(path) as draft:
            draft.write_text(f"{text}\n", encoding="utf-8")


def _write_failure(outcome: Outcome, code: int, message: str, path: str | None) -> None:
    with suppress(OSError, InputError):  # the failure itself is what must be told
        _write(outcome | {"exit_code": code, "error": message}, path)


def show(morning: Morning, outcome: Outcome | None = None) -> int:
    """Print the screen, and add what it says to an `outcome`. Give the exit code of the limits."""
    uses = morning.controls.limits
    if outcome is not None:
        outcome["warnings"] = morning.doubts
        if morning.focus.is_book:
            outcome |= _of_a_book(morning)
    print(morning.text(warnings_told()), flush=True)
    if uses is None or not (breaches := int(uses["in_breach"].sum())):
        return 0
    tell(f"panelvar: in breach, or without a figure: {breaches:,} of {len(uses):,} limits")
    return IN_BREACH


def _of_a_book(morning: Morning) -> Outcome:
    risk, controls = morning.focus.whole, morning.controls
    figures = risk[[name for name in _OF_TOMORROW if name in risk]]
    if "horizon" not in figures.dims:
        figures = figures.expand_dims(horizon=[Settings.of(risk).horizon.days])
    rows = figures.reset_coords(drop=True).to_dataframe(["asset", "model", "level", "horizon"])
    rows = rows.reset_index().rename(columns=lambda name: name.removeprefix("next_"))
    rows["quality"] = [" ".join(quality_names(int(marks))) for marks in rows["quality"]]
    found = {
        "date": morning.today,
        "unit": morning.focus.units[0].name,
        "pnl": records(morning.pnl),
        "tomorrow": records(rows),
    }
    if controls.limits is not None:
        found["limits"] = records(controls.limits)
    if controls.stresses is not None:
        found["stresses"] = _cells(controls.stresses["pnl"])
    if controls.factors is not None:
        found["factors"] = _cells(controls.factors["contribution"])
    if morning.assessment is not None:
        found["verdict"] = asdict(verdict_of(morning.assessment))
    return found


def of_trades(changes: Iterable[xr.Dataset]) -> Outcome:
    """Return the rows of the two tables of each horizon's `what_if`."""
    found: Outcome = {"what_if": [], "trades": []}
    for change in changes:
        for key, table in (("what_if", what_if_table(change)), ("trades", trade_table(change))):
            rows = table.rows[[column.key for column in table.columns if column.key != "notes"]]
            found[key] += records(rows.assign(horizon=Settings.of(change).horizon.days))
    return found


def _cells(values: xr.DataArray) -> Any:
    return records(values.to_series().reset_index())
