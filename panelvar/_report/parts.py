"""What the page is made of. All text here is plain: the template escapes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Cell(NamedTuple):
    text: str
    tone: str = ""
    """"bad", "warn" or "good". The text must say the same, for a reader who sees no colour."""
    link: str = ""
    bar: float = 0.0
    """The length of a bar beside the number, from 0 to 1."""


class Column(NamedTuple):
    title: str
    kind: str = "number"
    """Or "name", "word" or "sentence"."""
    is_loss: bool = False
    """Whether its figures are in each row's unit, so that some rows cannot be sorted by it."""


class Row(NamedTuple):
    cells: Sequence[Cell | str]
    tags: str = ""
    """What the filter of the table of assets looks at."""


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    rows: Iterable[Row]
    note: str = ""
    title: str = ""


@dataclass(frozen=True)
class Answer:
    anchor: str
    question: str
    answer: str
    details: Sequence[str] = ()
    table: Table | None = None
    more: tuple[str, str] | None = None
    """The text and target of a link to the evidence."""


@dataclass(frozen=True)
class Figure:
    source: str
    """The picture itself, as a data address."""
    description: str
    reading: str


@dataclass(frozen=True)
class AssetCharts:
    anchor: str
    name: str
    reasons: Sequence[str]
    outlook: str
    figures: Sequence[Figure]


@dataclass(frozen=True)
class Book:
    name: str
    outlook: str
    remarks: Sequence[str]
    tables: Sequence[Table]
