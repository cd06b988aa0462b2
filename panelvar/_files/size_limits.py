"""How much is read at once, and before a file is refused. The manual states these limits."""

from collections.abc import Iterator

from panelvar._errors import InputError

BATCH_CELLS = 32_768  # temporaries as long as a whole table cost more than the work itself
CELLS_PER_CHUNK = 500_000
MAX_DENSE_CELLS = 10_000_000  # `read_panel` keeps a larger panel packed
MAX_ROWS_AT_ONCE = 1_000_000  # a longer Parquet file is read a column at a time

MAX_CELLS = 500_000_000
MAX_BYTES = 8 * 2**30
MAX_LINE_BYTES = 8 * 2**20
MAX_COLUMNS = 200_000
MAX_STRAY_LINES = 50_000
MAX_SHEET_CELLS = 50_000_000
MAX_BOOK_ROWS = 5_000_000
MAX_DENSE_POSITIONS = 100_000_000
# Prices compress some 3 to 30 times, so a file past both figures holds something else.
MAX_EXPANSION, EXPANSION_FROM = 200, 32 * 2**20

LARGER = "Split it by asset, or store it as netCDF or Zarr, which are read a few assets at a time"


def batches(length: int, size: int = BATCH_CELLS) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))


def check_cells(source: str, assets: int, days: int) -> None:
    if assets * days > MAX_CELLS:
        raise InputError(
            f"{source}: {assets:,} assets by {days:,} dates make {assets * days:,} cells, past the "
            f"limit of {MAX_CELLS:,} for a panel in memory. {LARGER}"
        )


def check_bytes(source: str, expanded: int, stored: int) -> None:
    if expanded > MAX_BYTES:
        raise InputError(f"{source} holds more than the limit of {MAX_BYTES:,} bytes. {LARGER}")
    if expanded > max(EXPANSION_FROM, MAX_EXPANSION * stored):
        raise InputError(
            f"{source} expands past the limit of {MAX_EXPANSION} times its size, as no table of "
            "prices does. If it is one, decompress it first"
        )


def check_strays(source: str, count: int) -> None:
    if count > MAX_STRAY_LINES:
        raise InputError(
            f"{source} has more than the limit of {MAX_STRAY_LINES:,} lines that are no rows of "
            "its table. Take out whatever else it holds"
        )


def check_book_rows(source: str, count: int) -> None:
    if count > MAX_BOOK_ROWS:
        raise InputError(
            f"{source} has {count:,} rows, past the limit of {MAX_BOOK_ROWS:,} for a book. "
            "Split it by portfolio"
        )
