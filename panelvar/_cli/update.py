"""`panelvar update`: the daily job."""

from __future__ import annotations

import argparse
import math
import warnings
from typing import TYPE_CHECKING

from panelvar._cli.cluster import add_cluster_arguments, computing
from panelvar._cli.outlook import TOO_FEW_FORECASTS, add_top_argument, print_tomorrow
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments, load_prices, load_returns
from panelvar._cli.tables import format_table
from panelvar._errors import printable

if TYPE_CHECKING:
    import pandas as pd

    from panelvar._update.updating import Update

_MOST_ROWS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        f"Exit codes: 0 done; 1 failed, and the archive is unchanged; {TOO_FEW_FORECASTS} done, "
        "but too few assets got a forecast."
    )
    add = parser.add_argument
    add("archive", metavar="ARCHIVE", help="the file or folder that `panelvar run` wrote")
    add(
        "prices",
        nargs="+",
        metavar="PRICES",
        help="the last few days, or the whole history; they must reach back to each asset's last "
        "archived day",
    )
    add("--restate", action="store_true", help="replace archived returns that PRICES contradict")
    add("--findings", metavar="CSV", help="write every restatement and held-back asset here")
    add(
        "--min-coverage",
        type=_share,
        default=0.5,
        metavar="SHARE",
        help="of the assets that have not ended, this share must have a forecast as of the last "
        "date (default: 0.5)",
    )
    add_top_argument(parser)
    add_cluster_arguments(parser)
    add_reading_arguments(parser, checks=False)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.reading import load_whole_archive
    from panelvar._panel.bridge import asset_names
    from panelvar._panel.kinds import is_absolute
    from panelvar._update.updating import update

    labels = load_whole_archive(arguments.archive).template  # before the prices are read
    absolute = asset_names(labels).to_numpy()[is_absolute(labels).to_numpy()].tolist()
    with computing(arguments):
        if arguments.returns is None:
            prices, returns = (
                load_prices(arguments.prices, arguments, known_absolute=absolute),
                None,
            )
        else:
            prices, returns = (
                None,
                load_returns(arguments.prices, arguments, known_absolute=absolute),
            )
        with progress("Updating"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "held back|the new data restate")  # listed below
            done = update(arguments.archive, prices, returns=returns, restate=arguments.restate)
    _print_account(done, arguments)
    print()
    print_tomorrow(done.tomorrow.assign(returns=labels["returns"].variable[0, 0]), arguments.top)
    coverage = f"{done.forecast:,} of {done.expected:,} assets have a forecast as of the last date"
    if done.forecast < arguments.min_coverage * max(done.expected, 1):
        tell(f"panelvar: error: only {coverage}; --min-coverage is {arguments.min_coverage:g}")
        return TOO_FEW_FORECASTS
    print(f"\n{coverage}.")
    return 0


def _print_account(done: Update, arguments: argparse.Namespace) -> None:
    import pandas as pd

    from panelvar._errors import some_of
    from panelvar._files.writing import write_csv
    from panelvar._panel.labels import show_date

    if done.changed:
        dates = some_of([show_date(date) for date in done.dates], 3) or "none"
        print(f"Added {done.returns:,} returns to {arguments.archive}. New dates: {dates}")
    else:
        print(f"Nothing was added, and {arguments.archive} is unchanged.")
    if done.listed:
        print(printable(f"New listings: {some_of(done.listed, 10)}"))
    _print_rows(
        done.held_back,
        "Held back, since the prices do not reach back to their last archived day; update again "
        "with a longer file",
    )
    verdict = "applied" if arguments.restate else "not applied; --restate applies them"
    _print_rows(done.restatements, f"Returns that the new file restates ({verdict})")
    if arguments.findings:
        waiting = done.held_back.rename(columns={"last_archived": "date"})
        tables = [waiting.assign(finding="held_back"), done.restatements.assign(finding="restated")]
        columns = ["finding", *done.restatements.columns]
        write_csv(pd.concat(tables)[columns], arguments.findings)


def _print_rows(table: pd.DataFrame, title: str) -> None:
    from panelvar._panel.labels import show_date

    if table.empty:
        return
    rows = [
        (asset, show_date(date), *("missing" if math.isnan(r) else f"{r:.6f}" for r in returns))
        for asset, date, *returns in table.head(_MOST_ROWS).itertuples(index=False)
    ]
    header = [name.replace("_", " ") for name in table.columns]
    print(f"\n{title}: {len(table):,}\n{format_table(header, rows, left=(0, 1))}")
    if len(table) > len(rows):
        print(f"and {len(table) - len(rows):,} more, which --findings writes to a file")


def _share(text: str) -> float:
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a share from 0 to 1, such as 0.9; got {text!r}")
