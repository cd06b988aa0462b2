"""The plots of `panelvar.plot`, as pictures inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import matplotlib.figure
import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from panelvar._report import wording
from panelvar._report.attention import Attention, explain
from panelvar._report.evidence import Evidence
from panelvar._report.parts import AssetCharts, Figure
from panelvar.plot import comparison, pit_deviation, returns, value_at_risk
from panelvar.plot._normal import draw_normal
from panelvar.plot._universe import draw_universe

CHART_DAYS = 500
_ASSETS_AT_ONCE = 50
# Half of a wide page, and still legible across a telephone.
_SIZE = (5.0, 3.2)
_METADATA = ("Creator", "Date", "Format", "Type")
_SETTINGS = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "panelvar",  # the same results give the same file
    "font.size": 10.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


def universe_figures(evidence: Evidence) -> Iterator[Figure]:
    focus, compared = evidence.focus, evidence.assessment.comparison
    noun, counts = focus.noun, evidence.counts
    if counts["judged"].any() or evidence.jump_model:
        reading = (
            f"Bars far above the dashed line are spells in which the {noun}s broke their VaR more "
            "often than stated. Spread evenly, breaches are luck; bunched, the model is slow."
        )
        if evidence.jump_model:
            reading += " The bars below are the share that jumped."
        yield _figure(lambda ax: draw_universe(counts, ax), reading)
    if compared is not None and compared["observations"].any():
        yield _figure(
            lambda ax: comparison(compared, level=focus.level, ax=ax),
            f"Further left is better. The diamond is the median {noun}; it is hollow if the "
            "whole panel rules out that this is the best model.",
        )
    if (curves := evidence.pit_curves) is not None and curves.notnull().any():
        yield _figure(
            lambda ax: pit_deviation(curves, ax=ax),
            "Lower is better: the height is how far the share of losses below each forecast "
            "percentile is from what was promised. VaR and ES depend on the right end.",
        )
    if (binned := evidence.binned) is not None:
        yield _figure(
            lambda ax: draw_normal(binned, ax),
            "Grey above the dashed curve is tail risk that a normal law misses. Where the solid "
            "line follows that curve, jumps account for it.",
        )


def asset_charts(evidence: Evidence, attention: Attention) -> Iterator[AssetCharts]:
    daily = evidence.focus.daily.drop_vars("pit", errors="ignore").sel(level=evidence.focus.level)
    positions = list(attention.charted)
    for start in range(0, len(positions), _ASSETS_AT_ONCE):
        batch = positions[start : start + _ASSETS_AT_ONCE]
        loaded = daily.isel(asset=sorted(batch)).compute()
        for position in batch:
            history = loaded.isel(asset=sorted(batch).index(position))
            yield _charts_of(evidence, attention, position, history)


def _charts_of(
    evidence: Evidence, attention: Attention, position: int, history: xr.Dataset
) -> AssetCharts:
    focus, asset = evidence.focus, evidence.assets.loc[[position]].iloc[0]
    asked = position in focus.asked
    reasons = [explain(evidence, position, why) for why in attention.reasons.get(position, [])]
    if asked:
        reasons.insert(0, "Asked for")
    outlook = wording.outlook(focus, asset)
    days = np.flatnonzero(history["returns"].notnull())[-CHART_DAYS:]
    recent = history.isel(time=slice(days[0], days[-1] + 1)) if len(days) else history
    reading = "Losses point up. A triangle above the solid line is a breach"
    reading += "; a ring is a jump." if evidence.jump_model else "."
    draw = partial(value_at_risk, recent, model=focus.model)
    figures = [_figure(lambda ax: draw(ax=ax), reading)]
    if asked and evidence.jump_model:
        figures.append(
            _figure(
                lambda ax: returns(history, model=evidence.jump_model, ax=ax),
                "The whole history. Most ordinary days lie inside the band; a ring is a jump.",
            )
        )
    anchor = attention.charted[position]
    return AssetCharts(anchor, asset["name"], reasons, outlook, figures)


def _figure(draw: Callable[[Axes], Axes], reading: str) -> Figure:
    picture = io.BytesIO()
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = matplotlib.figure.Figure(_SIZE, layout="constrained")
        description = draw(figure.subplots()).get_title("left").replace("\n", " ")
        figure.savefig(picture, format="svg", metadata=dict.fromkeys(_METADATA))
    encoded = base64.b64encode(picture.getvalue()).decode()
    return Figure(f"data:image/svg+xml;base64,{encoded}", description, reading)
