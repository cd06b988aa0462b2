"""`panelvar export`: a day's figures, or tomorrow's, as CSV."""

import argparse

from panelvar._cli.cluster import positive_integer
from panelvar._cli.progress import tell


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Without a date, the figures for tomorrow as they now stand."
    parser.add_argument("archive", metavar="ARCHIVE", help="a file or a folder")
    parser.add_argument("-o", "--output", default="-", metavar="CSV", help="default: stdout")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--date",
        metavar="YYYY-MM-DD",
        help="the forecasts for this day, and what happened, as the archive now stands",
    )
    add(
        "--published",
        metavar="YYYY-MM-DD",
        help="the figures for tomorrow as they were published when the archive ended on this "
        "date, whatever has been restated since",
    )
    parser.add_argument(
        "--contributions", action="store_true", help="of a book: each position's part of ES and VaR"
    )
    parser.add_argument(
        "--edition",
        type=positive_integer,
        metavar="N",
        help="with --published: which of that date's updates (default: the first)",
    )


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.history import editions
    from panelvar._archive.reading import load_whole_archive
    from panelvar._report.export import export

    table = export(
        arguments.archive,
        arguments.output,
        date=arguments.date,
        published=arguments.published,
        edition=arguments.edition or 1,
        contributions=arguments.contributions,
    )
    if "withdrawn" in table:
        tell("panelvar: warning: these figures were withdrawn by a rollback")
    if arguments.published and not arguments.edition:
        dates = [edition.date for edition in editions(load_whole_archive(arguments.archive))]
        if (count := dates.count(table["date"].iloc[0])) > 1:
            tell(f"This is the first of {count} editions of that date; --edition gives another")
    if arguments.output != "-":
        tell(f"Wrote {len(table):,} rows to {arguments.output}")
    return 0
