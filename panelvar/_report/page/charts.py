"""The plots of `panelvar.plot` that sum up the models, as pictures inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import matplotlib.figure
import matplotlib.style
import xarray as xr
from matplotlib.axes import Axes

from panelvar._report.page.evidence import Evidence
from panelvar.plot import comparison, pit_deviation
from panelvar.plot._normal import draw_normal

_TAIL = 90
# Half of a wide page, and still legible across a telephone.
_SIZE = (5.0, 3.2)
_METADATA = ("Creator", "Date", "Format", "Type")
_SETTINGS = {
    "svg.fonttype": "none",  # the browser draws the text, in any script
    "svg.hashsalt": "panelvar",  # the same results give the same file
    "font.size": 10.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


class Picture(NamedTuple):
    """A picture as a data address, its text for a screen reader, and how to read it."""

    source: str
    description: str
    reading: str


def pictures(evidence: Evidence) -> Iterator[Picture]:
    focus = evidence.focus
    if (ranking := evidence.ranking) is not None:
        yield _picture(
            lambda ax: comparison(ranking, level=focus.level, ax=ax),
            f"Further left is better. The diamond is the median {focus.noun}; it is hollow if "
            "the whole panel rules out that this is the best model.",
        )
    if (curves := evidence.pit_curves) is not None and curves.notnull().any():
        yield _picture(lambda ax: _draw_tail(curves, ax), _reading_of_pits(evidence, curves))
    if (histogram := evidence.histogram) is not None:
        yield _picture(
            lambda ax: draw_normal(histogram, ax),
            "Grey above the dashed curve is tail risk that a normal law misses. Where the solid "
            "line follows that curve, jumps account for it.",
        )


def _draw_tail(curves: xr.DataArray, ax: Axes) -> Axes:
    """Draw the PITs of the largest losses alone, which the middle of the curve would dwarf."""
    ax = pit_deviation(curves.sel(percentile=slice(_TAIL, None)), ax=ax)
    ax.set_xlim(_TAIL, 99)
    return ax


def _reading_of_pits(evidence: Evidence, curves: xr.DataArray) -> str:
    reading = (
        "A PIT is the percentile at which a day's loss fell in its forecast, and a sound model's "
        "are spread evenly. The height is how far they are from that in the worst tenth of losses. "
        "It checks how often losses came, and not when, so it does not rank the models."
    )
    closest = curves.sel(percentile=slice(_TAIL, None)).mean("percentile").idxmin("model").item()
    contenders = evidence.verdicts[evidence.focus.level].contenders
    if contenders and closest not in contenders:
        reading += (
            f" {closest} lies lowest and is ruled out all the same: the score also asks whether "
            "VaR was high on the days that needed it."
        )
    return reading


def _picture(draw: Callable[[Axes], Axes], reading: str) -> Picture:
    picture = io.BytesIO()
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = matplotlib.figure.Figure(_SIZE, layout="constrained")
        description = draw(figure.subplots()).get_title("left").replace("\n", " ")
        figure.savefig(picture, format="svg", metadata=dict.fromkeys(_METADATA))
    encoded = base64.b64encode(picture.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", description, reading)
