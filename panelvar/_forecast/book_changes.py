"""`explain` for a book, whose result keeps each position's part of the change by cause."""

import xarray as xr

from panelvar._errors import InputError, some_of
from panelvar._panel.outputs import dataset_attrs

BOOK_CAUSES = ("trades", "price_moves", "volatility", "scenarios")
PREVIOUS, ONE_DAY = "previous_value_at_risk", "next_one_day_value_at_risk"


def part_name(cause: str) -> str:
    return f"change_by_{cause}"


CHANGE_NAMES = (PREVIOUS, ONE_DAY, *map(part_name, BOOK_CAUSES))


def explain_book(risk: xr.Dataset) -> xr.Dataset:
    if lacking := [name for name in CHANGE_NAMES if name not in risk]:
        raise InputError(
            f"this book's result lacks {some_of(lacking, 2)}, as those of release 0.1.0 do; "
            "compute it again with portfolio_risk"
        )
    before, after = risk[PREVIOUS], risk[ONE_DAY]
    by_position = xr.concat([risk[part_name(cause)] for cause in BOOK_CAUSES], "cause")
    by_position = by_position.assign_coords(cause=list(BOOK_CAUSES))
    by_position = by_position.transpose(..., "cause", "position")
    variables = {
        "value_at_risk_change": (after - before, "change in the one-day Value at Risk"),
        "part": (by_position.sum("position", skipna=False), "part of the change, by cause"),
        "position_part": (by_position, "a position's part of the change, by cause"),
        PREVIOUS: (before, "one-day Value at Risk for the last date"),
        "next_value_at_risk": (after, "one-day Value at Risk for the day after it"),
    }
    units = before.attrs["units"]
    explained = xr.Dataset(
        {
            name: values.drop_attrs(deep=False).assign_attrs(long_name=text, units=units)
            for name, (values, text) in variables.items()
        },
        attrs=dataset_attrs("What changed in the Value at Risk, and why"),
    )
    return explained.assign(as_of=risk["as_of"]).drop_vars("horizon_method", errors="ignore")
