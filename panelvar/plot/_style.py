"""The look that the plots share. Colour never carries a meaning that shape does not carry too."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

from panelvar._errors import InputError, printable

INK, GREY, PALE = "#1c2430", "#8c95a1", "#e4e7eb"
BLUE, PALE_BLUE, RED, AMBER, OCHRE = "#14528c", "#cfe0f0", "#a8231a", "#e3a23b", "#b87a14"

# Names come from users' files: a dollar sign in one starts no formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
JUMP_MARK: dict[str, Any] = {"ls": "none", "marker": "o", "mfc": "none", "mec": INK, "mew": 0.8}

# In multiples of the font's size. A true measure would cost a drawing of the figure.
_LETTER, _BOLD_LETTER, _KEY, _GAP, _ROW = 0.53, 0.6, 1.8, 1.0, 1.6


def axes_for(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # it picks a backend, which a given figure does not need

        ax = pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; got {type(ax).__name__}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelsize="small")
    ax.grid(axis="y", color=PALE, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def head(ax: Axes, title: str, keys: Mapping[str, Artist], attrs: Mapping[Any, Any]) -> Axes:
    """Put the title and the legend above the axes, where they hide no data."""
    rows = 0
    if keys:
        columns = _legend_columns(ax, list(keys))
        rows = math.ceil(len(keys) / columns)
        legend = ax.legend(
            list(keys.values()),
            [printable(label) for label in keys],
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0.1,
            borderpad=0.2,
            columnspacing=_GAP,
            handlelength=_KEY,
            handletextpad=0.5,
        )
        for text in legend.get_texts():
            text.set(**AS_TYPED)
    title = printable(title) + (" (looks ahead)" if attrs.get("look_ahead") else "")
    title = textwrap.fill(title, max(20, int(_room(ax, "medium") / _BOLD_LETTER)))
    pad = 7 + rows * _ROW * _points("small")
    ax.set_title(title, loc="left", y=1, pad=pad, size="medium", weight="bold", **AS_TYPED)
    return ax


def say_empty(ax: Axes, title: str, why: str, attrs: Mapping[Any, Any]) -> Axes:
    """Write why there is nothing to draw, since empty axes would look like a result."""
    ax.text(0.5, 0.5, why, transform=ax.transAxes, ha="center", va="center", **AS_TYPED)
    ax.set(xticks=[], yticks=[])
    return head(ax, title, {}, attrs)


def time_axis(ax: Axes, time: NDArray[Any]) -> None:
    if time.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        ax.set_xlabel("step", size="small")
    ax.margins(x=0.015)


def value_axis(ax: Axes, label: str, *, percent: bool) -> None:
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: tick(value, percent=percent)))
    ax.set_ylabel(printable(label), size="small", **AS_TYPED)


def tick(value: float, *, percent: bool) -> str:
    """Format a tick's round number in few letters: 2.5%, or 250k."""
    value = round(value, 12) + 0.0
    if percent:
        return f"{100 * value:,.6g}%".replace("-", "−")
    power = int(np.clip(math.log10(abs(value) or 1) // 3, 0, 4))
    return f"{value / 1000**power:,.6g}{('', 'k', 'M', 'bn', 'tn')[power]}".replace("-", "−")


def _points(size: str) -> float:
    return FontProperties(size=size).get_size_in_points()


def _room(ax: Axes, size: str) -> float:
    """The axes' width in multiples of a font's size. A layout will widen them by a tenth."""
    return 1.1 * ax.bbox.width / ax.figure.dpi * 72 / _points(size)


def _legend_columns(ax: Axes, labels: list[str]) -> int:
    """The most columns in which the legend fits above the axes."""
    lengths = np.array([len(label) * _LETTER + _KEY + 0.5 + _GAP for label in labels])
    for rows in range(1, len(labels)):
        columns = np.array_split(lengths, math.ceil(len(labels) / rows))
        if sum(column.max() for column in columns) <= _room(ax, "small") + _GAP:
            return len(columns)
    return 1
