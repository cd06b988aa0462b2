"""What can be doubtful in a figure (`quality`), and why there may be none (`status`)."""

import enum
from typing import Any

import numpy as np

from panelvar._panel.outputs import Output
from panelvar._types import Mask

STALE_RUN = 5
STALE_WINDOW, STALE_COUNT = 100, 30
LONG_GAP_DAYS = 90


class Quality(enum.IntFlag):
    """The marks of a doubtful figure. Archives store these bits: never renumber them."""

    NO_SIGMA = 1
    NOT_CONVERGED = 2
    RUNAWAY_FIT = 4
    REFIT_FAILED = 8
    VAR_NOT_POSITIVE = 16
    STALE = 32
    IMPLAUSIBLE = 64
    LONG_GAP = 128
    PARTIAL_BOOK = 256
    PRICE_DROPPED = 512
    YOUNG = 1024
    SUSPECT_MOVE = 2048
    PROXIED = 4096
    OLD_PRICE = 8192
    NOT_DAILY = 16384
    SUSPECT_UNIT = 32768
    VOLATILITY_HELD = 65536
    HYPOTHETICAL = 131072


class Status(enum.StrEnum):
    """Why an asset has no figure, or `ok`."""

    OK = "ok"
    NO_DATA = "no_data"
    NOT_RETURNS = "not_returns"
    TOO_SHORT = "too_short"
    ENDED = "ended"
    NO_SIGMA = "no_sigma"
    VAR_NOT_POSITIVE = "var_not_positive"
    FIT_FAILED = "fit_failed"


_NAMES = [(bit.value, str(bit.name).lower()) for bit in Quality]


def quality_names(mask: int) -> list[str]:
    """The names of the bits that are set."""
    return [name for bit, name in _NAMES if int(mask) & bit]


def flag_attrs() -> dict[str, Any]:
    """The attributes by which CF names the bits."""
    return {
        "flag_masks": np.array([bit.value for bit in Quality], Mask),
        "flag_meanings": " ".join(quality_names(sum(Quality))),
    }


def quality_output(name: str, long_name: str, dims: tuple[str, ...]) -> Output:
    return Output(name, long_name, dims, Mask, extra_attrs=flag_attrs())


def status_output(long_name: str, dims: tuple[str, ...] = ()) -> Output:
    return Output("status", long_name, dims, "U16")
