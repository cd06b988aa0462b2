"""Where the figures and tables go, and how they look."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

TRUTH = {"color": "#1c2430", "lw": 1, "ls": "--", "zorder": 3}
BLUE = {"color": "#14528c", "lw": 1.4}
RED = {"color": "#c4553b", "lw": 0.9}
OCHRE = {"color": "#b87a14", "lw": 1.1, "ls": ":"}
GREY = {"color": "#8c95a1", "lw": 0.7}


class Record:
    """Writes each figure to a folder, and each table to stdout and to its results.md."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._text = ""

    @contextmanager
    def figure(self, name: str, columns: int = 1, rows: int = 1, **sharing: Any) -> Iterator[Any]:
        """The axes of a figure that is saved when the block ends."""
        figure = Figure(figsize=(10, 3.7 * rows), layout="constrained")
        yield figure.subplots(rows, columns, **sharing)
        figure.savefig(self._folder / f"{name}.png", dpi=90)
        self._write(f"![{name.replace('_', ' ')}]({name}.png)")

    def table(self, title: str, rows: Mapping[str, Mapping[str, str]]) -> None:
        columns = list(next(iter(rows.values())))
        cells = [["", *columns], *([name, *map(row.get, columns)] for name, row in rows.items())]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells]
        text = "\n".join([f"## {title}", "", *lines])
        print(text, end="\n\n", flush=True)
        self._write(text)

    def _write(self, text: str) -> None:
        self._text += text + "\n\n"
        (self._folder / "results.md").write_text(self._text, encoding="utf-8")


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> None:
    """Label axes that were not drawn by `pv.plot`, in its manner."""
    keys = len(ax.get_legend_handles_labels()[1])
    columns = 2 if ax.get_gridspec().ncols > 1 else 4
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        fontsize="small",
        frameon=False,
        borderaxespad=0.1,
    )
    pad = 8 + 14 * math.ceil(keys / columns)
    ax.set_title(title, loc="left", y=1, pad=pad, size="medium", weight="bold")
    ax.set_xlabel(xlabel, size="small")
    ax.set_ylabel(ylabel, size="small")
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)


def retitle(ax: Axes, title: str) -> None:
    """Replace the title of axes from `pv.plot`, keeping the room that it left for the legend."""
    old = ax.get_title("left")
    for child in ax.get_children():
        if isinstance(child, Text) and child.get_text() == old:
            child.set_text(title)
