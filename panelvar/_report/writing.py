"""Write the results of a run as one HTML page."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr

from panelvar._backtest.sample import hit_probability
from panelvar._errors import InputError, printable
from panelvar._io.writing import file_to_write, replacing
from panelvar._portfolio.limits import check_limits
from panelvar._report import charts, days, findings, history, notices, tables, wording
from panelvar._report.answers import answers, first_findings, gain_title
from panelvar._report.attention import REASONS, Attention, find_attention, reasons_in_words
from panelvar._report.book_answers import book_answers, checked_stresses
from panelvar._report.books import books
from panelvar._report.evidence import Evidence, gather
from panelvar._report.focus import focus_on
from panelvar._report.listing import assets_table
from panelvar._report.parts import named

MOST_BYTES = 14_500_000
_SPARE_BYTES_AN_ASSET = 3  # for its number of decimals
_SIGNATURE = b'<meta name="generator" content="panelvar">'


def report(
    risk: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    model: str | None = None,
    level: float | None = None,
    assets: Iterable[object] | str = (),
    title: str = "Market risk",
    limits: pd.DataFrame | str | os.PathLike[str] | None = None,
    stresses: xr.Dataset | None = None,
) -> None:
    """Write one HTML file, which works offline: the answers first, and then the evidence.

    A missing figure is shown as missing, with the reason. Lazy forecasts are read several times,
    chunk by chunk, so `save` a large one first and pass `open_archive`. The same results give the
    same file.

    Args:
        risk: What `forecast`, `portfolio_risk`, `read_forecasts` or `open_archive` gave.
        path: The file to write. An earlier page is replaced once the new one is whole.
        model: The model whose figures lead. By default `pooled`, then `adaptive`, then the first,
            of those that have a figure for tomorrow. All are compared.
        level: The confidence level that leads. By default the highest.
        assets: Assets to draw first, and whose whole history is held however large the universe.
        title: The page's heading.
        limits: For portfolios, a table of limits or its file, as for `check_limits`.
        stresses: For portfolios, what `stress_test` gave for the same book and date.

    Raises:
        InputError: `risk` holds no forecasts; a model, level or asset is unknown; the stresses
            are of another book or date; or `path` is a folder, or
            an existing file that is not a web page.

    Examples:
        >>> import tempfile
        >>> days = {"returns": ("time", [0.01, -0.03]), "value_at_risk": 0.02}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report(xr.Dataset(days, {"level": 0.99}), page := Path(folder, "risk.html"))
        ...     "1 breach on step 1." in page.read_text("utf-8")
        True
    """
    _check_target(path)
    focus = focus_on(risk, model, level, assets)
    stressed = checked_stresses(focus, stresses)
    checked = None if limits is None else check_limits(risk, limits, stresses=stresses)
    evidence = gather(focus)
    attention, counts = find_attention(evidence), days.day_counts(evidence)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("panelvar._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        title=title,
        leading=list(book_answers(evidence, checked, stressed)),
        **_content(evidence, attention, counts),
    )
    # The history takes the room that all else leaves.
    scripts, labels = environment.get_template("scripts.html"), _labels(evidence, attention, counts)
    taken = len((page + scripts.render(labels=labels, history={})).encode())
    room = MOST_BYTES - taken - _SPARE_BYTES_AN_ASSET * len(evidence.assets)
    page += scripts.render(labels=labels, history=history.pack(evidence, _pinned(evidence), room))
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.write(page)


def _check_target(path: str | os.PathLike[str]) -> None:
    target = file_to_write(path)
    if target.exists() and not _is_page(target):
        raise InputError(
            f"{path} exists and is not a web page, so it is left as it is; name another file, "
            "such as report.html"
        )


def _is_page(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(1000)
    return path.suffix.lower() in (".html", ".htm") or not start or _SIGNATURE in start


def _content(evidence: Evidence, attention: Attention, counts: pd.DataFrame) -> dict[str, Any]:
    names, words = evidence.assets["name"], reasons_in_words(evidence, attention)
    return {
        "focus": evidence.focus,
        "today": wording.date(evidence.today),
        "losses_are": wording.losses_are(evidence.focus),
        "universe": wording.counted(len(evidence.assets), evidence.focus.noun),
        "notices": list(notices.cautions(evidence)),
        "answers": answers(evidence, attention),
        "books": list(books(evidence)),
        "backtests": tables.backtest_table(evidence),
        "figures": list(charts.universe_figures(evidence)),
        "further_tables": [tables.comparison_table(evidence), tables.group_table(evidence)],
        "assets": assets_table(evidence, attention),
        "filters": [(key, REASONS[key], len(at)) for key, at in attention.groups.items() if at],
        "attention": attention,
        "charted": [(at, named(names[at]), words.get(at, {}).values()) for at in attention.charted],
        "worst_days": days.worst_days(evidence, counts),
        "has_jumps": evidence.jump_model is not None,
        "faults": tables.fault_table(evidence),
        "findings": findings.findings_table(evidence),
        "kinds": findings.kinds_found(evidence),
        "left_out": list(notices.left_out(evidence)),
        "settings": list(notices.settings(evidence)),
    }


def _labels(evidence: Evidence, attention: Attention, counts: pd.DataFrame) -> dict[str, Any]:
    """The words that the scripts put around the history. Assets are in the panel's order."""
    focus, assets = evidence.focus, evidence.assets.sort_index()
    units = {unit: number for number, unit in enumerate(dict.fromkeys(focus.units))}
    reasons = reasons_in_words(evidence, attention)
    return {
        "noun": focus.noun,
        "gain": gain_title(focus),
        "limit": f"{focus.confidence} VaR",
        "rate": hit_probability(focus.level),
        "today": wording.date(evidence.today),
        "days": counts.to_dict("list"),
        "hasParents": not assets["is_leaf"].all(),
        "names": [printable(name) for name in assets["name"]],
        "outlooks": [wording.outlook(focus, asset) for asset in assets.to_dict("records")],
        "reasons": {int(at): list(words.values()) for at, words in reasons.items()},
        "units": [{"isShare": u.is_share, "label": u.label if u.is_own else ""} for u in units],
        "unitOf": [units[unit] for unit in focus.units],
    }


def _pinned(evidence: Evidence) -> dict[int, list[slice]]:
    """All days of the assets that were asked for, and the days around each finding shown."""
    pinned: dict[int, list[slice]] = {}
    if evidence.findings is not None:
        shown = [evidence.findings.head(findings.MOST_FINDINGS), first_findings(evidence)]
        pinned = findings.days_around(evidence, pd.concat(shown))
    return pinned | {position: [slice(None)] for position in evidence.focus.asked}
