"""`panelvar report`: an archive's results as one HTML file."""

import argparse

from panelvar._cli.cluster import add_cluster_arguments, computing
from panelvar._cli.progress import progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("archive", metavar="ARCHIVE", help="what `panelvar run` or `panelvar portfolio` wrote")
    add("-o", "--output", default="report.html", metavar="HTML", help="(default: report.html)")
    add(
        "--model",
        metavar="NAME",
        help="whose figures lead (default: pooled, then adaptive, then the first)",
    )
    add("--level", type=float, metavar="P", help="the level that leads (default: the highest)")
    add(
        "--asset",
        action="append",
        default=[],
        metavar="NAME",
        help="draw this asset first, and hold its whole history; may be repeated",
    )
    add("--title", default="Market risk", metavar="TEXT", help="the page's heading")
    add("--limits", metavar="FILE", help="a table of limits on the book, to show their use")
    add("--stresses", metavar="FILE", help="what `panelvar stress -o` wrote for the same book")
    add_cluster_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.reading import open_archive
    from panelvar._report.page.writing import report

    risk = open_archive(arguments.archive)
    with computing(arguments), progress("Writing the report"):
        report(
            risk,
            arguments.output,
            model=arguments.model,
            level=arguments.level,
            assets=arguments.asset,
            title=arguments.title,
            limits=arguments.limits,
            stresses=open_archive(arguments.stresses) if arguments.stresses else None,
        )
    print(f"Wrote {arguments.output}; open it in a browser.")
    return 0
