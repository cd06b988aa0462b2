"""What the page is made of. All text here is plain: the template escapes it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from panelvar._errors import printable


class Cell(NamedTuple):
    text: str
    tone: str = ""
    """"bad", "warn" or "good". The text must say the same, for a reader who sees no colour.
    Or "unranked", for a figure that sorts last."""
    link: str = ""
    bar: float = 0.0
    """The length of a bar beside the number, from 0 to 1."""
    indent: int = 0
    """A node's depth in a book's tree."""


def link_to(asset: str | None = None, day: str | None = None) -> str:
    """What follows the # in the address of an asset's chart, of a day, or of the chart at a day."""
    given = {"asset": asset, "day": day}
    return "&".join(
        f"{k}={quote(printable(v), safe='')}" for k, v in given.items() if v is not None
    )


def named(asset: str) -> Cell:
    """An asset's name, which leads to its chart."""
    return Cell(asset, link=link_to(asset))


class Column(NamedTuple):
    title: str
    kind: str = "number"
    """Or "name", "word" or "sentence"."""
    is_loss: bool = False
    """Whether its figures are in each row's unit, so that some rows cannot be sorted by it."""


class Row(NamedTuple):
    cells: Sequence[Cell | str]
    tags: str = ""
    """What a table's filter looks at."""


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
class Book:
    name: str
    outlook: str
    remarks: Sequence[str]
    tables: Sequence[Table]
