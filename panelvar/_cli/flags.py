"""Every command's flags and exit codes. `--help` needs them, so nothing heavy is imported."""

import os
import re
from argparse import ArgumentTypeError
from typing import Literal, NamedTuple

from panelvar._cli.parsing import Flags, ReaderFlags, flag, positional, reader_flags
from panelvar._files.options import Dialect, HoldingsOptions, ReadOptions, ReturnKind
from panelvar._models.catalogue import CATALOGUE, RECOMMENDED, USUAL

TOO_FEW_FORECASTS, ATTENTION, NOT_REPORTED, IN_BREACH, UNKNOWN = 3, 4, 5, 6, 7
DEMO_FOLDER = "panelvar-demo"

_FOR_BOOKS = [name for name, entry in CATALOGUE.items() if entry.suits_books]
RUN_MODELS = ",".join(USUAL)
BOOK_MODELS = ",".join(name for name in USUAL if name in _FOR_BOOKS)
_AFTER_THE_BEST = ", then ".join([*RECOMMENDED[1:], "the first"])
# A name may hold commas and equals signs, as in "Oil, Gas" and "CL=F"; a size holds neither.
_SHOCK = re.compile(r"\s*(.+?)\s*=\s*([-+\N{MINUS SIGN}]?[\d.]+\s*(?:%|bps?)?)\s*(?:,|$)", re.I)


# From a flag's text to its value


def _count(text: str, most: int = 2**63 - 1) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ArgumentTypeError(f"must be a whole number of at least 1; got {text!r}")
    if int(text) > most:
        raise ArgumentTypeError(f"may be at most {most:,}; got {text}")
    return int(text)


def _workers(text: str) -> int:
    """Parse a number of threads or processes. Far more than the cores would only fill memory."""
    return _count(text, max(64, 2 * (os.cpu_count() or 1)))


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"must be a share from 0 to 1, such as 0.9; got {text!r}")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _horizons(text: str) -> int | list[int]:
    """Parse one number, or with any comma a list."""
    return [_count(days) for days in _some_names(text)] if "," in text else _count(text)


def _some_names(text: str) -> list[str]:
    if names := _names(text):
        return names
    raise ArgumentTypeError("must name at least one, with commas between several")


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in _names(text)]
    except ValueError:
        raise ArgumentTypeError(f"write them as 0.975,0.99; got {text!r}") from None


def _replay(text: str) -> tuple[str, slice]:
    label, _, period = text.rpartition("=")
    if len(ends := [end.strip() or None for end in period.split(":")]) != 2:
        raise ArgumentTypeError(f"write it as 2020-02-19:2020-03-23; got {text!r}")
    return label.strip() or period.strip(), slice(*ends)


def _shock(text: str) -> tuple[str, dict[str, str]]:
    pairs = _SHOCK.findall(text)
    if not pairs or _SHOCK.sub("", text).strip() or len(dict(pairs)) < len(pairs):
        raise ArgumentTypeError(
            f"write it as SPY=-20% or 'SPY=-20%,10 Yr=+100bp', with each name once; got {text!r}"
        )
    return text.strip(), dict(pairs)


# What several commands share


def _models(offered: list[str], default: str) -> list[str]:
    leading = f"{RECOMMENDED[0]} leads, then {_AFTER_THE_BEST}"
    meaning = f"of {', '.join(offered)} (default: {default}); {leading}"
    declared: list[str] = flag(meaning, "A,B", type=_names, default=default)
    return declared


def _top(meaning: str, default: int) -> int:
    declared: int = flag(f"{meaning} (default: {default})", "N", type=_count, default=default)
    return declared


def _verbose() -> bool:
    declared: bool = flag("print every table, and what was read", short="-v")
    return declared


def _start() -> str | None:
    declared: str | None = flag(
        "the first day to forecast and backtest, such as 2024-01-02; the earlier prices are still "
        "used and kept, so no figure changes, and the run is much quicker",
        "DATE",
    )
    return declared


def _overwrite() -> bool:
    declared: bool = flag("replace even an archive that has been updated, and lose its record")
    return declared


def _json() -> str | None:
    declared: str | None = flag("write the outcome here, even of a failure; - for stdout", "FILE")
    return declared


MAX_GAP = 14


def _max_gap(meaning: str) -> int:
    declared: int = flag(f"{meaning} (default: {MAX_GAP})", "DAYS", type=_count, default=MAX_GAP)
    return declared


class Cluster(Flags):
    TITLE = "where to compute (by default on threads, one per core)"

    threads: int | None = flag("on so many threads", "N", type=_workers, exclusive=True)
    workers: int | None = flag("on so many local processes", "N", type=_workers, exclusive=True)
    scheduler: str | None = flag(
        "on a Dask cluster, such as tcp://10.0.0.5:8786", "ADDRESS", exclusive=True
    )


class Files(Flags):
    """The arguments of `read_panel`."""

    TITLE = "what the files hold, and repairs"

    options: ReaderFlags[ReadOptions] = reader_flags(ReadOptions)
    returns: ReturnKind | None = flag(
        "they hold returns of this kind, not prices", choices=["log", "simple"]
    )
    percent: bool = flag("the returns are in per cent")
    events: str | None = flag("splits, dividends and renames to apply to the prices", "TABLE")
    mask: str | None = flag("findings of `panelvar check -o` to take out of the data", "TABLE")


class CheckedFiles(Files):
    no_check: bool = flag("do not count what looks wrong in the data")


class BookFile(Flags):
    options: ReaderFlags[HoldingsOptions] = reader_flags(
        HoldingsOptions, "how the book is read (worked out by default)", "positions_"
    )


class Calendar(Flags):
    announcements: str | None = flag(
        "earnings dates, for pooled: columns asset, date and timing (BMO, AMC or a time)", "TABLE"
    )
    session_close: str = flag(
        "an announcement from this local time on comes after the session (default: 16:00)",
        "TIME",
        default="16:00",
    )


class Forecasting(Flags):
    """The arguments that `forecast` and `portfolio_risk` share, but for the models."""

    levels: list[float] = flag(
        "confidence levels (default: 0.975,0.99)", "P,Q", type=_numbers, default="0.975,0.99"
    )
    calendar: Calendar
    no_market: bool = flag("forecast each asset from its own returns alone")
    horizon: int | list[int] = flag(
        "the days that tomorrow's figures span (default: 1); a list such as 1,10 gives each of "
        "them on every day, to be backtested",
        "DAYS",
        type=_horizons,
        default=1,
    )
    paths: int | None = flag(
        "simulate tomorrow's figures over a horizon with this many paths", "N", type=_count
    )
    max_gap: int = _max_gap(
        "no return spans more calendar days, and an asset unpriced for longer has ended"
    )

    @property
    def market(self) -> Literal["auto"] | None:
        return None if self.no_market else "auto"


class Currencies(Flags):
    TITLE = "a book in several currencies"

    base_currency: str | None = flag("the currency of the result", "CODE")
    exchange_rates: str | None = flag("daily rates, each named after its currency", "TABLE")
    rates_quote: Literal["base_per_unit", "units_per_base"] | None = flag(
        "whether a rate is the price of one unit in the base currency, or the reverse",
        choices=["base_per_unit", "units_per_base"],
    )
    amounts_in: Literal["base", "local"] | None = flag(
        "whether the amounts are in the base currency, or each in its asset's own",
        choices=["base", "local"],
    )


class Book(Flags):
    """A book and its prices, whatever is then asked of it."""

    prices: list[str] = positional("files of daily prices", "PRICES", nargs="+")
    positions: str = flag(
        "the book: a row for each position, with its asset and its amount of money, its quantity "
        "or its dv01",
        "TABLE",
        required=True,
    )
    hierarchy: list[str] | None = flag(
        "columns of the book or the metadata, from the top down: measure every node of that tree, "
        "such as desk,strategy",
        "A,B",
        type=_names,
    )
    proxies: list[str] | None = flag(
        "what fills in the days that a young series lacks: universe (the default, the mean of its "
        "kind), sector or a series; as ASSET=NAME it may be repeated",
        "NAME|ASSET=NAME",
        action="append",
    )
    proxy: bool = flag(
        "measure positions that are too young for a forecast, or whose prices have ended, by their "
        "proxy, instead of refusing the book"
    )
    leave_out: bool = flag(
        "leave out positions with no prices or too little history, and say what share of the book "
        "they are, instead of refusing the book. With --proxy, only those that no proxy can value"
    )
    currencies: Currencies
    file: BookFile
    cluster: Cluster
    files: CheckedFiles


class Stresses(Flags):
    TITLE = "stresses (by default, the book's worst periods)"

    replay: list[tuple[str, slice]] = flag(
        "a past period, from close to close; may be repeated",
        "[LABEL=]FROM:TO",
        action="append",
        default=[],
        type=_replay,
    )
    shock: list[tuple[str, dict[str, str]]] = flag(
        "series, sectors or currencies that move together, such as 'SPY=-20%%,10 Yr=+100bp'; each "
        "use of the flag is one scenario",
        "NAME=SIZE[,...]",
        action="append",
        default=[],
        type=_shock,
    )
    others: Literal["follow", "stay"] = flag(
        "whether the series that a shock does not name follow it by regression (the default)",
        choices=["follow", "stay"],
        default="follow",
    )


class Factors(Flags):
    TITLE = "factor risk"

    factors: str | None = flag(
        "split tomorrow's ES by factor: `sector` for the market and the sectors, series of the "
        "prices such as SPY,TLT, or a file of the factors' daily returns",
        "WHICH",
    )
    factors_hold: Literal["simple", "log", "percent", "prices"] = flag(
        "what that file holds: simple or log returns, simple ones in per cent, or prices (default: "
        "simple)",
        choices=["simple", "log", "percent", "prices"],
        default="simple",
    )


class Controls(Flags):
    """What a book's archive keeps, and measures every night."""

    limits: str | None = flag(
        "limits on a book's VaR, ES, stress loss, gross, net, DV01, vega or largest position; a "
        f"breach gives exit code {IN_BREACH}. The archive keeps them, as it does stresses and "
        "factors, until others are given",
        "TABLE",
    )
    stresses: Stresses
    by_factor: Factors


class ChangedControls(Controls):
    no_limits: bool = flag("remove the limits that the archive keeps")
    no_stresses: bool = flag("remove its stresses")
    no_factors: bool = flag("remove its factors")


# The commands


class Demo(Flags):
    output: str | None = flag(
        f"where to write its files (default: {DEMO_FOLDER})", "FOLDER", short="-o"
    )


class Run(Flags):
    EPILOG = f"The exit code is {TOO_FEW_FORECASTS} if no asset has a forecast for tomorrow."

    prices: list[str] = positional("files of daily prices", "PRICES", nargs="+")
    output: str = flag(
        "a netCDF file, such as risk.nc; or a folder of parts, such as risk/, which suits clusters "
        "and daily updates, and lets a stopped run go on where it was",
        "ARCHIVE",
        short="-o",
        required=True,
    )
    compact: bool = flag("compress the archive, and keep the daily forecasts in single precision")
    models: list[str] = _models(list(CATALOGUE), RUN_MODELS)
    forecasting: Forecasting
    start: str | None = _start()
    short: bool = flag("the risk of a short position, or of an inverse rate")
    top: int = _top("how many of the riskiest assets to list", 10)
    chunk_size: int | None = flag("assets in each task and part", "N", type=_count)
    overwrite: bool = _overwrite()
    verbose: bool = _verbose()
    cluster: Cluster
    files: CheckedFiles


class Update(Flags):
    EPILOG = (
        f"Exit codes: 0 done; 1 failed, and the archive is unchanged; {TOO_FEW_FORECASTS} done, "
        f"but too few assets got a forecast; {ATTENTION} done, but a suspect move was held back, "
        f"or a book needs attention; {NOT_REPORTED} committed, but what was to follow failed; "
        f"{IN_BREACH} done, but a limit is in breach; {UNKNOWN} it is unknown whether the commit "
        "went through, and safe to repeat the command."
    )

    archive: str = positional("the file or folder that `run` or `portfolio` wrote", "ARCHIVE")
    prices: list[str] | None = positional(
        "the last few days, or the whole history; they must reach back to each asset's last "
        "archived day. Changing a book's limits, stresses or factors needs none",
        "PRICES",
        nargs="+",
        optional=True,
    )
    restate: bool = flag("replace archived returns that PRICES contradict")
    on_suspect: Literal["mark", "hold"] = flag(
        "a move that may be a bad print or a split is committed and marked, or its asset is held "
        "back (default: mark)",
        choices=["mark", "hold"],
        default="mark",
    )
    findings: str | None = flag("write all that was held back, suspect or unused here", "CSV")
    json: str | None = _json()
    verbose: bool = _verbose()
    min_coverage: float = flag(
        "of the assets that were alive before, this share must have a forecast as of the last "
        "date (default: 0.5)",
        "SHARE",
        type=_share,
        default=0.5,
    )
    positions: str | None = flag("for a book's archive: the positions from now on", "TABLE")
    exchange_rates: str | None = flag("for a book in several currencies", "TABLE")
    controls: ChangedControls
    book_file: BookFile
    calendar: Calendar
    top: int = _top("how many of the riskiest assets to list", 10)
    cluster: Cluster
    files: Files


class Rollback(Flags):
    EPILOG = "What the updates published stays on record, marked as withdrawn."

    archive: str = positional("a file or a folder", "ARCHIVE")
    to: str | None = flag(
        "undo every update that left the archive ending after this date (default: the last)",
        "YYYY-MM-DD",
        exclusive=True,
    )
    list: bool = flag("list the archive's commits, and change nothing", exclusive=True)
    cluster: Cluster


class Judged(Flags):
    TITLE = "what to judge"

    models: list[str] | None = flag("only these models", "A,B", type=_some_names)
    levels: list[str] | None = flag("only these levels", "0.975,0.99", type=_some_names)
    assets: list[str] | None = flag("only these assets", "A,B", type=_some_names)
    horizon: int | None = flag(
        "of several, or of a table (default: the shortest)", "DAYS", type=int
    )
    start: str | None = flag("the first day, such as 2008 or 2008-09-15", "DATE")
    end: str | None = flag("the last day", "DATE")
    by: str | None = flag("group by year, or by a coordinate such as sector", "NAME")
    tests: list[str] | None = flag(
        "only these tests, such as kupiec,duration,z2", "A,B", type=_some_names
    )
    common_days: bool = flag("test on the days common to all models too")
    benchmark: str | None = flag("rank against this model (default: the first)", "MODEL")
    score: Literal["pinball", "fz0"] = flag(
        "rank by VaR, or VaR and ES", choices=["pinball", "fz0"], default="pinball"
    )


class Written(Flags):
    TITLE = "what to write"

    output: str | None = flag("a .csv or .json file, or - for stdout", "FILE", short="-o")
    format: str | None = flag("by default, as the file's name ends", choices=["csv", "json"])
    table: str | None = flag(
        "which table to write (default: assets, with every test of every asset)",
        choices=["assets", "summary", "comparison", "days", "breaches"],
    )


class ForecastTable(Flags):
    """The arguments of `read_forecasts`."""

    TITLE = "someone else's forecasts"

    unit: str | None = flag("of the returns and VaR: log, simple, percent, or a money such as EUR")
    level: float | None = flag("the confidence of the VaR, unless the table gives it", type=float)
    negative_var: bool = flag("VaR and ES are written as negative numbers")
    date_column: str | None = flag("the column of the dates", "NAME")
    asset_column: str | None = flag("the column of the assets", "NAME")
    return_column: str | None = flag("the column of the returns or P&L", "NAME")
    var_column: str | None = flag("the column of the VaR", "NAME")


class Backtest(Flags):
    source: str = positional("an archive, or a table of date, asset, return or P&L, and VaR")
    against: str | None = flag(
        "a table of someone else's forecasts, to rank with the archive's on their common days",
        "TABLE",
    )
    judged: Judged
    written: Written
    table: ForecastTable
    dialect: ReaderFlags[Dialect] = reader_flags(Dialect)
    cluster: Cluster


class Portfolio(Flags):
    book: Book
    output: str | None = flag(
        "also write the result, for backtest and report", "ARCHIVE", short="-o"
    )
    models: list[str] = _models(_FOR_BOOKS, BOOK_MODELS)
    forecasting: Forecasting
    start: str | None = _start()
    no_correlation_correction: bool = flag("keep each scenario at the correlation of its own date")
    trades: str | None = flag(
        "rows to add to the book: show tomorrow's risk before and after, and each one's best size "
        "as a hedge. No history is made, unless -o asks for it",
        "TABLE",
    )
    benchmark: str | None = flag(
        "measure beta, tracking error and relative VaR against a series, a portfolio, or a file of "
        "positions or weights",
        "NAME|TABLE",
    )
    controls: Controls
    top: int = _top("rows to list", 5)
    overwrite: bool = _overwrite()
    json: str | None = _json()
    verbose: bool = _verbose()


class StressedBook(Book):
    prices: list[str] = positional(
        "files of daily prices; or a book's archive, which needs nothing else, and by default is "
        "stressed with the stresses that it keeps",
        "PRICES|ARCHIVE",
        nargs="+",
    )
    positions: str = flag("with prices: the book, as for `portfolio`", "TABLE")


class Stress(Flags):
    stresses: Stresses
    book: StressedBook
    output: str | None = flag("also write the result, such as stress.nc", "FILE", short="-o")
    top: int = _top("rows to list", 5)
    max_gap: int = _max_gap("a return across more calendar days than this is missing")


class Report(Flags):
    archive: str = positional("what `panelvar run` or `panelvar portfolio` wrote", "ARCHIVE")
    output: str = flag("(default: report.html)", "HTML", short="-o", default="report.html")
    model: str | None = flag(
        f"whose figures lead (default: {RECOMMENDED[0]}, then {_AFTER_THE_BEST})", "NAME"
    )
    level: float | None = flag("the level that leads (default: the highest)", "P", type=float)
    horizon: int | None = flag(
        "of several horizons, the one that leads (default: the shortest)", "DAYS", type=_count
    )
    asset: list[str] = flag(
        "draw this asset first, and hold its whole history; may be repeated",
        "NAME",
        action="append",
        default=[],
    )
    title: str = flag("the page's heading", "TEXT", default="Market risk")
    limits: str | None = flag("a table of limits, in place of those that the archive keeps", "FILE")
    stresses: str | None = flag(
        "what `panelvar stress -o` wrote, in place of the kept ones", "FILE"
    )
    by_factor: Factors
    cluster: Cluster


class Export(Flags):
    EPILOG = "Without a date, the figures for tomorrow as they now stand."

    archive: str = positional("a file or a folder", "ARCHIVE")
    output: str = flag("default: stdout", "CSV", short="-o", default="-")
    date: str | None = flag(
        "the forecasts for this day, and what happened, as the archive now stands",
        "YYYY-MM-DD",
        exclusive=True,
    )
    published: str | None = flag(
        "the figures for tomorrow as they were published when the archive ended on this date, "
        "whatever has been restated since",
        "YYYY-MM-DD",
        exclusive=True,
    )
    contributions: bool = flag("of a book: each position's part of ES and VaR")
    edition: int | None = flag(
        "with --published: which of that date's updates (default: the first)", "N", type=_count
    )


class Verify(Flags):
    EPILOG = "The exit code is 0 if the archive is whole, and 1 if it is not."

    archive: str = positional("a file or a folder", "ARCHIVE")
    cluster: Cluster


class Check(Flags):
    prices: list[str] = positional("files or folders of prices", "PRICES", nargs="+")
    output: str | None = flag(
        "write every finding, to edit and pass to --mask; - for stdout", "CSV", short="-o"
    )
    top: int = flag("how many to show; 0 for all (default: 40)", "N", type=int, default=40)
    files: Files


class Command(NamedTuple):
    """A command's flags, and the module here that has the function of its name."""

    flags: type[Flags]
    module: str
    summary: str


COMMANDS = {
    "demo": Command(Demo, "demo", "try it all on a simulated market, with no download"),
    "run": Command(Run, "run", "forecast every asset on every day, backtest, and write an archive"),
    "update": Command(Update, "update", "add the latest days to an archive"),
    "rollback": Command(Rollback, "update", "undo updates of an archive, or list its commits"),
    "backtest": Command(
        Backtest, "backtest", "judge the forecasts of an archive, or someone else's"
    ),
    "portfolio": Command(Portfolio, "books", "VaR and ES of a book of positions"),
    "stress": Command(Stress, "stress", "what a book would lose in past periods, or under shocks"),
    "report": Command(Report, "archive", "write an archive's results as one HTML file"),
    "export": Command(Export, "archive", "write a day's figures, or tomorrow's, as CSV"),
    "verify": Command(Verify, "archive", "check that an archive is whole"),
    "check": Command(Check, "check", "say what was read from price files, and what looks wrong"),
}
