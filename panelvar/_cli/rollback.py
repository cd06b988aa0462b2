"""`panelvar rollback`: undo updates, or list an archive's commits."""

from __future__ import annotations

import argparse

from panelvar._cli.cluster import add_cluster_arguments, computing
from panelvar._cli.progress import progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "What the updates published stays on record, marked as withdrawn."
    parser.add_argument("archive", metavar="ARCHIVE", help="a file or a folder")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--to",
        metavar="YYYY-MM-DD",
        help="undo every update that left the archive ending after this date (default: the last)",
    )
    add("--list", action="store_true", help="list the archive's commits, and change nothing")
    add_cluster_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from panelvar._archive.history import commit_table
    from panelvar._archive.reading import load_whole_archive
    from panelvar._report import terminal
    from panelvar._update.rollback import reach, rollback

    if arguments.list:
        archive = load_whole_archive(arguments.archive)
        print(terminal.commits(commit_table(archive.manifest.commits)))
        print(f"\nA rollback reaches back to {reach(archive)}.")
        return 0
    with computing(arguments), progress("Rolling back"):
        undone = rollback(arguments.archive, arguments.to)
    if undone.empty:
        print(f"No update ended after {arguments.to}, and {arguments.archive} is unchanged.")
    else:
        print(f"Undone in {arguments.archive}:\n{terminal.commits(undone)}")
    return 0
