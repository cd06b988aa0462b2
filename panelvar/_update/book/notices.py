"""What a night may find about a book, beside what it finds about any series."""

import enum
from typing import NamedTuple

OLDER_FIGURES_STAY = (
    "Past figures stay as they were published; a new run corrects them (see docs/upgrading.md)"
)


class Finding(enum.StrEnum):
    """The kinds of notice, as `Update.findings` names them."""

    UNDECLARED_SPLIT = enum.auto()
    UNDECIDED_SPLIT = enum.auto()
    CARRIED_THROUGH_SPLIT = enum.auto()
    MAY_PREDATE_SPLIT = enum.auto()
    FALSE_PRICE = enum.auto()
    REGROUPED = enum.auto()
    ENDED = enum.auto()
    NO_PRICES = enum.auto()
    LEFT_OUT = enum.auto()
    # From here on, the night has settled what it found.
    SHORT_HISTORY = enum.auto()
    RESTATED_POSITIONS = enum.auto()
    RESPELT = enum.auto()
    RESCALED = enum.auto()
    INVERTED_RATE = enum.auto()
    OLDER_RULES = enum.auto()

    @property
    def needs_attention(self) -> bool:
        """Whether tomorrow's figures rest on a guess or a stand-in that someone should check."""
        return list(Finding).index(self) < list(Finding).index(Finding.SHORT_HISTORY)


class Notice(NamedTuple):
    """A finding about a series, a portfolio or a node, on a day counted from 1970."""

    finding: Finding
    asset: str
    day: int
    detail: str
    """What was found and done, as a phrase that follows the name."""
