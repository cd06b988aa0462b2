"""What the commands give the models besides the returns: bars and announcements."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

from panelvar._cli.progress import tell
from panelvar._cli.reading import (
    changes_from,
    load_bars,
    load_returns,
    repairs_dialect,
    tell_findings,
)
from panelvar._errors import printable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from panelvar._files.tables.announcements import AnnouncementsLike
    from panelvar._models.protocol import Model


def add_announcements_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--announcements",
        metavar="TABLE",
        help="earnings dates, for pooled: columns asset, date and timing (BMO, AMC or a time)",
    )
    parser.add_argument(
        "--session-close",
        default="16:00",
        metavar="TIME",
        help="an announcement from this local time on comes after the session (default: 16:00)",
    )


def load_announcements(arguments: argparse.Namespace) -> pd.DataFrame | None:
    from panelvar._files.tables.announcements import read_announcements

    if not arguments.announcements:
        return None
    options = repairs_dialect(arguments) | {"timezone": arguments.timezone}
    table = read_announcements(arguments.announcements, close=arguments.session_close, **options)
    timings = ", ".join(f"{n:,} {timing}" for timing, n in table["timing"].value_counts().items())
    counted = f"{len(table):,} announcements of {table['asset'].nunique():,} assets"
    tell(printable(f"read {arguments.announcements}: {counted} (timing: {timings or 'none'})"))
    return table


def announcements_of(
    returns: xr.DataArray, arguments: argparse.Namespace
) -> AnnouncementsLike | None:
    """For returns that have been read, and so perhaps renamed by --events."""
    from panelvar._checks.renaming import following_renames, renames_until
    from panelvar._panel.labels import day_numbers

    last = day_numbers(returns["time"].to_numpy())[-1]
    renames = renames_until(arguments.applied_repairs, last)
    names = returns["asset"].to_numpy().astype(str)
    return following_renames(load_announcements(arguments), renames, names)


def load_returns_and_bars(
    paths: Sequence[str], arguments: argparse.Namespace, models: Sequence[Model]
) -> tuple[xr.DataArray, xr.Dataset | None]:
    """The checked returns, and the bars if the files have them and a model can use them."""
    if arguments.returns or not any(model.uses_inputs for model in models):
        return load_returns(paths, arguments, check=True), None
    bars = load_bars(paths, arguments)
    tell_findings(bars, arguments)
    return changes_from(bars["price"], arguments), bars_for(models, bars)


def bars_for(models: Sequence[Model], bars: xr.Dataset) -> xr.Dataset | None:
    """The bars, unless they are closes alone. Says which."""
    users = [model for model in models if model.uses_inputs]
    used = [str(n) for n in bars if n != "price" and any(n in m.uses_inputs for m in users)]
    names = ", ".join(model.name for model in users)
    if used:
        tell(f"{names} also uses the bars: {', '.join(used)}")
    elif users:
        tell(f"{names} has closes alone; it would also use open, high, low and volume")
    return bars if used else None


def tell_of_bars(bars: xr.Dataset, archived: Sequence[str]) -> None:
    """For an update, which goes on with the fields that the archive was made with."""
    if used := [str(name) for name in bars if name != "price" and name in archived]:
        tell(f"the archive's models also use the bars: {', '.join(used)}")


def tell_how_known(risk: xr.Dataset) -> None:
    from panelvar._forecast.announcements import TAKEN_AS_KNOWN
    from panelvar._forecast.settings import Settings

    if Settings.of(risk).announcements == TAKEN_AS_KNOWN:
        tell("announcements without a known_from are taken to have been known ahead")
