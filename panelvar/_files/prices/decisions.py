"""What a reader chose for one table, as data, and the notes that tell the user of it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from panelvar._errors import some_of
from panelvar._files.cells.dates import ORDER_NAMES

_ASSETS_IN = {
    "columns": "a column for each asset",
    "rows": "a row for each asset",
    "variables": "a variable for each asset",
}


@dataclass
class Decisions:
    """What was chosen in reading one table, or one set of arrays. Columns go by their labels.

    Attributes:
        container: The format, with a text's encoding and separator, or the sheet.
        footers: The lines that were passed over below the data.
        text_columns: The columns of a wide table that were passed over, of which a warning tells.
        date_column: The column that gave the dates, if there was a choice.
        date_orders: The orders of day, month and year, where the spelling left them open.
        total_lines: The lines that were left out as totals.
        fields: The labels of the fields that were read, such as "Adj Close".
        midpoint_fields: Those in which a negative price was taken for a bid/ask midpoint.
        is_percent_by_header: Whether a header said that the returns are in per cent.
        assets_in: What each asset has one of, if no field is named.
        asset_column: In a long table, the column that names the assets.
        is_named_after_file: Whether the table's one asset has no name but the file's.
        decimal: The decimal sign.
        empty_field: A field that would have been preferred, but is empty.
    """

    container: str
    footers: list[str] = field(default_factory=list)
    text_columns: list[str] = field(default_factory=list)
    date_column: str = ""
    date_orders: list[str] = field(default_factory=list)
    total_lines: list[int] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)
    midpoint_fields: list[str] = field(default_factory=list)
    is_percent_by_header: bool = False
    assets_in: Literal["columns", "rows", "variables"] | None = None
    asset_column: str = ""
    is_named_after_file: bool = False
    decimal: str = "."
    empty_field: str = ""

    def notes(self, what: str) -> Iterator[str]:
        """Give a phrase for each decision. `what` is "prices" or "returns"."""
        yield self.container
        if self.footers:
            yield f"passed over the footer: {some_of([*dict.fromkeys(self.footers)], 3)}"
        if self.date_column:
            yield f"dates from {self.date_column}"
        for order in self.date_orders:
            yield f"dates {ORDER_NAMES[order]}"
        if self.total_lines:
            yield f"passed over the total in line {some_of(self.total_lines, 3)}"
        for label in self.fields:
            yield f"{what} from {label!r}"
        for label in self.midpoint_fields:
            yield f"a negative {label} is a bid/ask midpoint, and its size was taken"
        if self.is_percent_by_header:
            yield "in per cent, as the header says"
        if self.assets_in:
            yield _ASSETS_IN[self.assets_in]
        if self.asset_column:
            yield f"assets named by {self.asset_column}"
        if self.decimal == ",":
            yield "decimal comma"
        if self.empty_field:
            yield f"{self.empty_field!r} is empty"
