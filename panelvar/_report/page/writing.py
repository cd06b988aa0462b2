"""Write the results of a run as one HTML page."""

import html
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.reading import open_archive
from panelvar._errors import InputError, printable
from panelvar._io.writing import file_to_write, replacing
from panelvar._panel.chunks import log_stage
from panelvar._panel.labels import position_of
from panelvar._panel.outcomes import horizon_words
from panelvar._portfolio.factor_returns import FactorsLike
from panelvar._presentation.units import MISSING
from panelvar._report import data, formats
from panelvar._report.controls import controls_shown
from panelvar._report.focus import focus_on
from panelvar._report.page import answers, charts, nodes, notices, packing, sections
from panelvar._report.page.evidence import Evidence, gather
from panelvar._report.tomorrow import gain_title, outlook

_DAYS_AROUND_A_FINDING = 30
MOST_BYTES = 14_500_000
_SPARE_BYTES_AN_ASSET = 3  # for its number of decimals
_SIGNATURE = b'<meta name="generator" content="panelvar">'


def report(
    risk: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    model: str | None = None,
    level: float | None = None,
    horizon: int | None = None,
    assets: Iterable[object] | str = (),
    title: str = "Market risk",
    limits: pd.DataFrame | str | os.PathLike[str] | None = None,
    stresses: xr.Dataset | None = None,
    factors: FactorsLike | None = None,
) -> None:
    """Write one HTML file, which works offline: the answers first, and then the evidence.

    A missing figure is shown as missing, with the reason. Lazy forecasts are read several times,
    chunk by chunk, so `save` a large one first and pass `open_archive`. The same results give the
    same file.

    Args:
        risk: What `forecast`, `portfolio_risk`, `read_forecasts` or `open_archive` gave, or the
            path of an archive. A book's brings the limits, stresses and factors that it keeps.
        path: The file to write. An earlier page is replaced once the new one is whole.
        model: The model whose figures lead. By default `pooled`, then `adaptive`, then the first,
            of those that have a figure for tomorrow. All are compared.
        level: The confidence level that leads. By default the highest.
        horizon: Of a result with several, the one that the answers, backtests and charts are of.
            By default the shortest. Tomorrow's VaR and ES at the others stand beside it.
        assets: Assets to draw first, and whose whole history is held however large the universe.
        title: The page's heading.
        limits: For portfolios, a table of limits or its file, as for `check_limits`.
        stresses: For portfolios, what `stress_test` gave for the same book and date.
        factors: Likewise, what `factor_risk` gave; for an archive, also what that takes.

    Raises:
        InputError: `risk` holds no forecasts; a model, level, horizon or asset is unknown; the
            stresses or factors are of another book or date; or `path` is a folder, or an existing
            file that is not a web page.

    Examples:
        >>> import tempfile
        >>> days = {"returns": ("time", [0.01, -0.03]), "value_at_risk": 0.02}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report(xr.Dataset(days, {"level": 0.99}), page := Path(folder, "risk.html"))
        ...     "1 exception on step 1." in page.read_text("utf-8")
        True
    """
    _check_target(path)
    log_stage(0.05)
    risk = open_archive(risk) if isinstance(risk, str | os.PathLike) else risk
    focus = focus_on(risk, model, level, horizon)
    focus = nodes.as_shown(focus) if focus.is_book else focus
    if isinstance(assets, str) or not isinstance(assets, Iterable):
        assets = [assets]
    asked = list(dict.fromkeys(position_of(focus.daily, "asset", name) for name in assets))
    found = controls_shown(focus, limits, stresses, factors)
    evidence, templates = gather(focus, asked, found.limits), _templates()
    leading, views = _packed_views(templates, nodes.views(evidence, found.stresses))
    page = templates.get_template("report.html").render(
        title=title,
        evidence=evidence,
        focus=focus,
        leading_view=leading,
        views=views,
        **vars(found),
    )
    # The packed days take the room that all else leaves.
    scripts, labels = templates.get_template("scripts.html"), _labels(evidence, views)
    taken = len((page + scripts.render(labels=labels, packed={})).encode())
    room = MOST_BYTES - taken - _SPARE_BYTES_AN_ASSET * len(evidence.assets)
    log_stage(1.0)
    page += scripts.render(labels=labels, packed=packing.pack(evidence, _pinned(evidence), room))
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


def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("panelvar._report.page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {"typeset": _typeset, "with_flags": _with_flags}
    environment.globals |= {"answers": answers, "sections": sections, "charts": charts}
    environment.globals |= {"notices": notices, "data": data, "formats": formats}
    environment.globals |= {"outlook": outlook, "zip": zip, "horizon_words": horizon_words}
    return environment


def _typeset(figure: str) -> str:
    """Give a figure a true minus sign, and a missing one a dash."""
    if figure == MISSING:
        return "–"
    return f"−{figure[1:]}" if figure.startswith("-") else figure


def _with_flags(sentence: str) -> str:
    """Escape a sentence, and set its flags as code, so that no line ends between their hyphens."""
    return re.sub(r"(?<= )--[a-z-]+", r"<code>\g<0></code>", html.escape(printable(sentence)))


def _packed_views(
    templates: jinja2.Environment, views: Iterable[nodes.NodeView]
) -> tuple[nodes.NodeView | None, dict[int, str]]:
    """Return the first view, and the compressed HTML of each. The browser unpacks one at a time."""
    first, packed = None, {}
    render = vars(templates.get_template("node.html").module)["view"]
    for view in views:
        first = first or view
        packed[view.index] = packing.deflated(render(view).encode())
    return first, packed


def _labels(evidence: Evidence, views: dict[int, str]) -> dict[str, Any]:
    """Return the words that the scripts put around the figures. Assets are in the panel's order."""
    focus, assets = evidence.focus, evidence.assets.sort_index()
    units = {unit: number for number, unit in enumerate(dict.fromkeys(focus.units))}
    span = f" over {focus.daily_horizon} days" if focus.daily_horizon > 1 else ""
    return {
        "noun": focus.noun,
        "gain": gain_title(focus) + span,
        "noGain": "no return, or its horizon is not over" if span else "no return",
        "valueAtRisk": f"{focus.confidence} VaR{span}",
        "today": evidence.last_judged,
        "days": evidence.days.to_dict("list"),
        "about": sections.about_figures(focus, focus.daily_horizon),
        "parents": assets.index[~assets["is_leaf"]].tolist(),
        "firstShown": int([*views, *evidence.attention.charted, evidence.assets.index[0]][0]),
        "views": views,
        "descriptions": [_coded(*each) for each in sections.shown_descriptions(focus).items()],
        "names": [printable(name) for name in assets["name"]],
        "outlooks": [outlook(focus, asset) for asset in assets.to_dict("records")],
        "reasons": {index: list(own.values()) for index, own in evidence.attention.reasons.items()},
        "units": [
            {"isShare": unit.is_share, "isOwn": unit.is_own, "label": unit.label, "name": unit.name}
            for unit in units
        ],
        "unitOf": [units[unit] for unit in focus.units],
    }


def _coded(title: str, labels: "pd.Series[str]") -> dict[str, Any]:
    codes, texts = pd.factorize(labels)
    return {"title": printable(title), "texts": [*map(printable, texts)], "codes": codes.tolist()}


def _pinned(evidence: Evidence) -> dict[int, list[slice]]:
    """Return the days that the page must hold, by asset: all if asked for, and around a finding."""
    faults, time = evidence.attention.faults, evidence.focus.daily["time"].to_numpy()
    shown = pd.concat(
        [evidence.findings[: sections.MOST_FINDINGS], faults[: answers.FIRST_FINDINGS]]
    )
    indices = dict(zip(evidence.assets["name"], evidence.assets.index, strict=True))
    pinned: dict[int, list[slice]] = {}
    for name, day in zip(shown["asset"], np.searchsorted(time, shown["date"]), strict=True):
        if name in indices:
            span = slice(max(day - _DAYS_AROUND_A_FINDING, 0), day + _DAYS_AROUND_A_FINDING + 1)
            pinned.setdefault(indices[name], []).append(span)
    return pinned | {index: [slice(None)] for index in evidence.asked}
