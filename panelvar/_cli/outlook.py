"""What the commands that give figures for tomorrow share."""

import argparse

from panelvar._cli.cluster import positive_integer

TOO_FEW_FORECASTS = 3
"""The exit code of a job that did its work, but left too many assets without a figure."""


def add_top_argument(parser: argparse.ArgumentParser) -> None:
    what = "how many of the riskiest assets to list (default: 10)"
    parser.add_argument("--top", type=positive_integer, default=10, metavar="N", help=what)
