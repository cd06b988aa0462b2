"""What `run` prints, gathered while the archive is written, so that it is not read again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import xarray as xr

from panelvar._backtest.assessment import Tally, brief_tally, merge_parts
from panelvar._cli.outlook import count_marks
from panelvar._panel.chunks import Chunk, chunk_sizes

# Each block's tally is kept until the last is written, and holds some sums for every day.
_MOST_BLOCKS = 100


@dataclass(frozen=True)
class RunTally:
    figures: xr.Dataset
    """The variables without time."""
    marks: xr.Dataset
    backtest: Tally


def block_tally(risk: xr.Dataset, start: str | None) -> Callable[[Chunk], Tally] | None:
    """What to call on each block as it is written. None if the results would pile up."""
    if len(chunk_sizes(risk)) > _MOST_BLOCKS:
        return None
    return partial(_tally, brief_tally(risk, start))


def merged_tallies(blocks: list[Tally | None]) -> RunTally | None:
    """None unless every block was tallied: a resumed run passes over those that are there."""
    found = [block for block in blocks if block is not None]
    if not found or len(found) < len(blocks):
        return None
    whole = merge_parts(found)
    return RunTally(whole.pop("figures"), whole.pop("marks"), whole)


def _tally(backtest: Callable[[Chunk], Tally], chunk: Chunk) -> Tally:
    figures = chunk.data.drop_dims("time").reset_coords(drop=True)
    return {"figures": figures, "marks": count_marks(chunk), **backtest(chunk)}
