"""`panelvar backtest`: judge the forecasts of an archive, or someone else's."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

import panelvar as pv
from panelvar._backtest.assessment import DECIDING_TESTS, Assessment, assess
from panelvar._backtest.basel import ROLLING
from panelvar._cli.cluster import computing
from panelvar._cli.flags import Backtest, Judged
from panelvar._cli.parsing import spelled
from panelvar._cli.progress import progress, tell
from panelvar._errors import InputError, listed, some_of
from panelvar._forecast.settings import Settings
from panelvar._io.buckets import is_address
from panelvar._panel.chunks import log_stage
from panelvar._panel.labels import model_names
from panelvar._panel.outcomes import HORIZON, daily_horizons, horizon_words
from panelvar._report import terminal
from panelvar._report.backtest_files import assessment_table, write_backtest_table

_UNITS = "--unit log, simple, percent, or a money such as EUR"


class _Destination(NamedTuple):
    path: str
    format: str
    table: str


def backtest(flags: Backtest) -> int:
    judged, output = flags.judged, _destination(flags)
    if ROLLING in (judged.tests or ()):
        raise InputError(
            f"{ROLLING} is a daily series of each asset: get it from panelvar.backtest"
        )
    source = f"{flags.source} with {flags.against}" if flags.against else flags.source
    choices = {"level": judged.levels, "asset": judged.assets}
    risk, rivals = _forecasts(flags)
    if judged.models:  # the table's own are ranked too, unless some of them are named
        choices["model"] = judged.models + (rivals if set(rivals).isdisjoint(judged.models) else [])
    risk = _chosen(_at_horizon(risk, judged.horizon, source), choices, source)
    options: dict[str, Any] = {
        "tests": judged.tests,
        "benchmark": judged.benchmark,
        "score": judged.score,
        "common_days": judged.common_days,
        "start": judged.start,
        "end": judged.end,
        "pit_deviation": output is not None and output.table == "summary",
    }
    with computing(flags.cluster):
        with progress("backtesting", first_stage=0.7 if judged.by else 1.0):
            # `backtest`, `summarize`, `compare` and `verdict`, in one pass over the forecasts.
            shown = whole = assess(risk, by=judged.by, **options)
            if judged.by:
                log_stage(1.0)
                options["tests"] = DECIDING_TESTS
                unused = ["pit"] if judged.score == "fz0" else ["pit", "expected_shortfall"]
                whole = assess(risk.drop_vars(unused, errors="ignore"), **options)
        if output is not None:
            _write(output, risk, shown, whole, judged)
    if output is None or output.path != "-":
        every_test = bool(judged.tests) or not judged.by
        print(terminal.backtests(shown, whole=whole, every_test=every_test))
    return 0


def _destination(all_flags: Backtest) -> _Destination | None:
    """Return the file and the table that the flags ask for, or refuse them before any work."""
    flags = all_flags.written
    if flags.output is None and not (flags.format or flags.table):
        return None
    path = "-" if flags.output is None else flags.output
    target = Path(path).expanduser().resolve()
    endings = [end for end in ("csv", "json") if f".{end}" in map(str.lower, target.suffixes)]
    form = flags.format or (endings[0] if endings else "csv" if path == "-" else None)
    if path != "-":
        for source in filter(None, (all_flags.source, all_flags.against)):
            if target.is_relative_to(Path(source).expanduser().resolve()):
                raise InputError(f"writing {path} would change {source}; name another file")
        if form is None:
            raise InputError(f"name {path} .csv or .json, or say which it is with --format")
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"cannot write {path}: name a file in a folder that exists")
    return _Destination(path, str(form), flags.table or "assets")


def _write(
    output: _Destination, risk: xr.Dataset, shown: Assessment, whole: Assessment, judged: Judged
) -> None:
    if output.table == "breaches":
        with progress("listing breaches"):
            rows = pv.breaches(risk, start=judged.start, end=judged.end)
    else:
        rows = assessment_table(shown, output.table)
    write_backtest_table(rows, risk, whole, output.path, name=output.table, form=output.format)
    if output.path != "-":
        tell(f"wrote {len(rows):,} rows to {output.path}")


def _forecasts(flags: Backtest) -> tuple[xr.Dataset, list[str]]:
    """Return the forecasts to judge, and the models among them that `--against` added."""
    source, is_remote = Path(flags.source).expanduser(), is_address(flags.source)
    if not (is_remote or source.exists()):
        raise InputError(f"there is no file or folder {flags.source}")
    options, judged = asdict(flags.table), flags.judged
    read = partial(pv.read_forecasts, horizon=judged.horizon, **options, **flags.dialect.checked())
    if not (is_remote or source.is_dir() or source.suffix.lower() in (".nc", ".nc4")):
        if flags.against:
            raise InputError(f"--against ranks a table with an archive, and {flags.source} is none")
        if flags.table.unit is None:
            raise InputError(
                f"{flags.source} is no archive, so it is read as a table of returns and VaR. State "
                f"their unit: {_UNITS}. (To forecast from prices, use panelvar run.)"
            )
        return read(path=source), []
    if not flags.against:
        if given := [name for name, value in options.items() if value not in (None, False)]:
            hint = "; choose among its levels with --levels" if given[0] == "level" else ""
            flag = spelled(given[0])
            raise InputError(f"{flag} is for a table of forecasts, not for an archive{hint}")
        return pv.open_archive(flags.source), []
    if flags.table.unit is None:
        raise InputError(f"state the unit of {flags.against}: {_UNITS}")
    # These choices come first, so that the table need match only what is judged.
    risk = pv.open_archive(flags.source)
    if judged.horizon is not None:
        risk = _at_horizon(risk, judged.horizon, flags.source)
    risk = _chosen(risk, {"asset": judged.assets}, flags.source)
    both = read(path=flags.against, against=risk)
    return both, [name for name in model_names(both) if name not in model_names(risk)]


def _at_horizon(risk: xr.Dataset, days: int | None, source: str) -> xr.Dataset:
    """Select the horizon that is asked for, or else the shortest."""
    horizons = daily_horizons(risk)
    if days is None:
        days = min(horizons)
        if len(horizons) > 1:
            tell(
                f"{source} has the horizons {listed([str(own) for own in horizons])}. This judges "
                f"the {horizon_words(days)} VaR, and --horizon chooses another."
            )
    if days not in horizons:
        remedy = ""
        if HORIZON not in risk.coords and Settings.of(risk).horizon.all_days == (days,):
            remedy = (
                f". Its {days}-day VaR is for tomorrow alone: run again with --horizon 1,{days}"
            )
        raise InputError(
            f"{source} has no history of a {horizon_words(days)} VaR, only of "
            f"{listed([horizon_words(own) for own in horizons])} forecasts{remedy}"
        )
    return risk.isel({HORIZON: horizons.index(days)}) if HORIZON in risk.dims else risk


def _chosen(risk: xr.Dataset, choices: Mapping[str, list[str] | None], source: str) -> xr.Dataset:
    """Select along each dimension the labels that a flag names, as text."""
    for dim, wanted in choices.items():
        if wanted is None:
            continue
        labels = [str(label) for label in risk[dim].to_numpy()] if dim in risk.dims else []
        indices = {label: index for index, label in enumerate(labels)}
        if dim == "level":
            wanted = [name.rstrip("0") if name.startswith("0.") else name for name in wanted]
        if unknown := [name for name in wanted if name not in indices]:
            raise InputError(
                f"{source} has no {dim} {some_of(unknown)}; it has {some_of(labels, 10) or 'none'}"
            )
        risk = risk.isel({dim: [indices[name] for name in dict.fromkeys(wanted)]})
    return risk
