"""Read the files that the flags name, and say what was read."""

import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import panelvar as pv
from panelvar._checks.findings import count_findings
from panelvar._cli.flags import (
    Calendar,
    CheckedFiles,
    Controls,
    Factors,
    Files,
    Forecasting,
    Stresses,
)
from panelvar._cli.progress import progress, remark, tell_warning
from panelvar._errors import FindingWarning, InputError, printable
from panelvar._files.options import Dialect, as_fallbacks
from panelvar._files.tables.risk_limits import read_limits
from panelvar._models.protocol import Model
from panelvar._panel.chunks import is_lazy
from panelvar._panel.dataset import as_returns
from panelvar._panel.provenance import provenance_of


def shared_dialect(files: Files) -> Dialect:
    """The flags of the prices that settle what a table from elsewhere leaves open."""
    return as_fallbacks(files.options.checked())


def read_data(
    paths: Sequence[str],
    files: Files,
    *,
    say: Callable[[str], None] = remark,
    warns: bool = True,
    **arguments: Any,
) -> xr.Dataset:
    """Call `read_panel` as the flags ask, and `say` what was read and repaired.

    `arguments` go to `read_panel` too, and may replace `events` and `mask`. A command that lists
    its findings in a table passes `warns=False`, so that no warning repeats them.
    """
    given: dict[str, Any] = {"events": files.events, "mask": files.mask} | arguments
    options = files.options.checked()
    with warnings.catch_warnings(action="always" if warns else "ignore", category=FindingWarning):
        data = pv.read_panel(
            paths, returns=files.returns, percent=files.percent, check=False, **given, **options
        )
    say(printable(f"read {data.attrs['source']}"))
    if given["events"] or given["mask"]:
        counts = Counter(repair.action for repair in provenance_of(data).of_assets(data).repairs)
        splits, dividends, renames = (counts.pop(n, 0) for n in ("split", "dividend", "rename"))
        masked = counts.total()
        say(f"repairs: splits {splits:,}, dividends {dividends:,}, masked findings {masked:,}")
        if renames:
            say(f"renames: {renames:,}")
    return data


def read_checked_data(
    paths: Sequence[str], files: CheckedFiles, max_gap: int, *, bars: bool
) -> xr.Dataset:
    """Read the data of a run, and count what looks wrong in them."""
    data = read_data(paths, files, max_gap=max_gap, bars=bars)
    if not files.no_check:
        findings = findings_of(data)
        advice = "; `panelvar check` lists them" if len(findings) else ""
        say = tell_warning if (findings["severity"] >= 1).any() else remark
        say(f"checked the data: {count_findings(findings)}{advice}")
    return data


def read_for_models(
    paths: Sequence[str], files: CheckedFiles, forecasting: Forecasting, models: Sequence[Model]
) -> xr.Dataset:
    """Read the returns, the quoted prices, and only such bars as the models use. Say which."""
    from panelvar._forecast.inputs import inputs_in  # it loads Numba, which `check` can spare

    users = ", ".join(model.name for model in models if model.uses_inputs)
    data = read_checked_data(paths, files, forecasting.max_gap, bars=bool(users))
    as_returns(data)  # refuses prices in place of returns, which it cannot once they are lazy
    inputs = inputs_in(data, models)
    if bars := [str(name) for name in data if name in inputs and name != "price"]:
        remark(f"{users} also uses the bars: {', '.join(bars)}")
    elif users and not files.returns:
        remark(f"{users} has closes alone; it would also use open, high, low and volume")
    return data[[name for name in data if name in ("returns", "quoted", *inputs)]]


def findings_of(data: xr.Dataset) -> pd.DataFrame:
    with progress("checking") if is_lazy(data) else nullcontext():
        return pv.check_prices(data)


def read_calendar(calendar: Calendar, files: Files) -> pd.DataFrame | None:
    if not calendar.announcements:
        return None
    options = shared_dialect(files)
    table = pv.read_announcements(calendar.announcements, close=calendar.session_close, **options)
    timings = ", ".join(f"{n:,} {timing}" for timing, n in table["timing"].value_counts().items())
    counted = f"{len(table):,} announcements of {table['asset'].nunique():,} assets"
    remark(f"read {calendar.announcements}: {counted} (timing: {timings or 'none'})")
    return table


def read_rates(path: str | None, files: Files) -> xr.DataArray | None:
    return pv.read_prices(path, **shared_dialect(files)) if path else None


def scenarios_of(flags: Stresses) -> dict[str, Any] | None:
    scenarios: dict[str, Any] = {}
    for name, scenario in (*flags.replay, *flags.shock):
        if name in scenarios:
            raise InputError(f"two scenarios are named {name!r}")
        scenarios[name] = scenario
    return scenarios or None


def read_controls(flags: Controls, files: Files) -> dict[str, Any]:
    """Return the arguments `limits`, `stresses`, `others` and `factors` of `save` and `update`."""
    dialect = shared_dialect(files)
    given: dict[str, Any] = {
        "limits": read_limits(flags.limits, dialect) if flags.limits else None,
        "stresses": scenarios_of(flags.stresses),
        "factors": read_factors(flags.by_factor, dialect),
    }
    for name, value in given.items():
        if getattr(flags, f"no_{name}", False):
            if value is not None:
                raise InputError(f"--no-{name} removes the {name}, so give no new ones with it")
            given[name] = False
    return given | {"others": flags.stresses.others}


def names_a_file(text: str) -> bool:
    """Whether a flag that takes a file or a name was given a file, even one that is missing."""
    return Path(text).is_file() or text.lower().endswith((".csv", ".xlsx", ".parquet"))


def read_factors(flags: Factors, dialect: Dialect) -> xr.DataArray | str | list[str] | None:
    """Return the argument `factors` of `factor_risk`, or None if none are asked for."""
    which, holds = flags.factors, flags.factors_hold
    if not which or which == "sector":
        return which or None
    if not names_a_file(which):
        return [name.strip() for name in which.split(",")]
    try:
        if holds == "prices":
            return pv.log_returns(pv.read_prices(which, **dialect))
        kind: Any = "log" if holds == "log" else "simple"
        return as_returns(pv.read_returns(which, kind=kind, percent=holds == "percent", **dialect))
    except InputError as error:
        advice = "For factors, use --factors-hold percent or --factors-hold prices"
        raise InputError(f"{error}. {advice}" if Path(which).is_file() else str(error)) from None
