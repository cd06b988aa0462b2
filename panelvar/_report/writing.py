"""Write the results of a run as one HTML page."""

import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from panelvar._errors import InputError, printable
from panelvar._files.replacing import file_to_write, replacing
from panelvar._report import charts, notices, tables, wording
from panelvar._report.answers import answers
from panelvar._report.attention import REASONS, find_attention
from panelvar._report.books import books
from panelvar._report.evidence import Evidence, gather
from panelvar._report.focus import focus_on
from panelvar._report.listing import assets_table

_SIGNATURE = b'<meta name="generator" content="panelvar">'


def report(
    risk: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    model: str | None = None,
    level: float | None = None,
    assets: Iterable[object] | str = (),
    title: str = "Market risk",
) -> None:
    """Write one HTML file, which works offline: the answers first, and then the evidence.

    A missing figure is shown as missing, with the reason. Lazy forecasts are read several times,
    chunk by chunk, so `save` a large one first and pass `open_archive`. The same results give the
    same file.

    Args:
        risk: What `forecast`, `portfolio_risk`, `read_forecasts` or `open_archive` gave.
        path: The file to write. An earlier page is replaced once the new one is whole.
        model: The model whose figures lead. By default `adaptive`, or else the first that has a
            figure for tomorrow. All are compared.
        level: The confidence level that leads. By default the highest.
        assets: Assets to draw, besides those that need attention.
        title: The page's heading.

    Raises:
        InputError: `risk` holds no forecasts; a model, level or asset is unknown; or `path` is a
            folder, or an existing file that is not a web page.

    Examples:
        >>> import tempfile
        >>> days = {"returns": ("time", [0.01, -0.03]), "value_at_risk": 0.02}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report(xr.Dataset(days, {"level": 0.99}), page := Path(folder, "risk.html"))
        ...     "1 breach on step 1." in page.read_text("utf-8")
        True
    """
    _check_target(path)
    content = _content(gather(focus_on(risk, model, level, assets)))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("panelvar._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").generate(title=title, **content)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(page)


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


def _content(evidence: Evidence) -> dict[str, Any]:
    attention, findings = find_attention(evidence), evidence.findings
    data_tables = [tables.fault_table(evidence)]
    if findings is not None and len(findings):
        table = tables.findings_table(evidence, attention, findings.head(tables.MOST_FINDINGS))
        note = "An archive holds returns only. panelvar check sees the prices, and may find more."
        title = f"{wording.counted(len(findings), 'finding')} in the returns, worst first"
        data_tables.append(replace(table, title=title, note=note))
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
        "charts": charts.asset_charts(evidence, attention),
        "data_tables": [table for table in data_tables if table],
        "left_out": list(notices.left_out(evidence, attention)),
        "settings": list(notices.settings(evidence)),
    }
