"""`panelvar run`: from price files to a backtested archive."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

from panelvar._cli.cluster import add_cluster_arguments, computing, positive_integer
from panelvar._cli.inputs import (
    add_announcements_arguments,
    announcements_of,
    load_returns_and_bars,
    tell_how_known,
)
from panelvar._cli.outlook import TOO_FEW_FORECASTS, add_top_argument
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments
from panelvar._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._models.protocol import Model

DEFAULT_MODELS = "hs250,jumping,adaptive,pooled"
_ALL = "hs250, hs1000, filtered, jumping, ewma, garch, gjr, adaptive, pooled"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"The exit code is {TOO_FEW_FORECASTS} if no asset has a forecast for tomorrow."
    add = parser.add_argument
    add("prices", nargs="+", metavar="PRICES", help="files of daily prices")
    add(
        "-o",
        "--output",
        required=True,
        metavar="ARCHIVE",
        help="a netCDF file, such as risk.nc; or a folder of parts, such as risk/, which suits "
        "clusters and daily updates, and lets a stopped run go on where it was",
    )
    add(
        "--compact",
        action="store_true",
        help="compress the archive, and keep the daily forecasts in single precision",
    )
    add_model_arguments(parser, DEFAULT_MODELS)
    add(
        "--start",
        metavar="DATE",
        help="the first day to forecast and backtest, such as 2024-01-02; the earlier prices are "
        "still used and kept, so no figure changes, and the run is much quicker",
    )
    add("--short", action="store_true", help="the risk of a short position, or of an inverse rate")
    add_top_argument(parser)
    add("--chunk-size", type=positive_integer, metavar="N", help="assets in each task and part")
    add(
        "--overwrite",
        action="store_true",
        help="replace even an archive that has been updated, and lose what it published",
    )
    add_cluster_arguments(parser)
    add_reading_arguments(parser)
    parser.set_defaults(leaves_out_strays=True, applied_repairs=())


def add_model_arguments(parser: argparse.ArgumentParser, models: str, offered: str = _ALL) -> None:
    """What to forecast with: the flags that become a run's settings."""
    add = parser.add_argument
    add(
        "--models",
        type=_names,
        default=models,
        metavar="A,B",
        help=f"of {offered} (default: {models}); pooled leads, then adaptive, then the first",
    )
    add(
        "--levels",
        type=_numbers,
        default="0.975,0.99",
        metavar="P,Q",
        help="confidence levels (default: 0.975,0.99)",
    )
    add_announcements_arguments(parser)
    add("--no-market", action="store_true", help="forecast each asset from its own returns alone")
    add(
        "--horizon",
        type=positive_integer,
        default=1,
        metavar="DAYS",
        help="the days that the figures for tomorrow span (default: 1)",
    )
    add(
        "--paths",
        type=positive_integer,
        default=10_000,
        metavar="N",
        help="the paths that are simulated over a horizon (default: 10000)",
    )
    add(
        "--max-gap",
        type=positive_integer,
        default=14,
        metavar="DAYS",
        help="no return spans more calendar days, and an asset unpriced for longer has ended "
        "(default: 14)",
    )


def run(arguments: argparse.Namespace) -> int:
    from panelvar import open_archive
    from panelvar._archive.transaction import check_target
    from panelvar._forecast.settings import Settings

    options = {
        "levels": arguments.levels,
        "market": market_choice(arguments),
        "horizon": arguments.horizon,
        "paths": arguments.paths,
        "short": arguments.short,
        "max_gap": arguments.max_gap,
        "start": arguments.start,
    }
    # What `forecast` or `save` would refuse is refused before any file is read.
    settings = Settings.from_arguments(arguments.models, **options)
    check_target(arguments.output, overwrite=arguments.overwrite)
    with computing(arguments):
        _forecast_and_save(settings.models, options, arguments)
        return _conclude(open_archive(arguments.output), settings.start, arguments.top)


def _forecast_and_save(
    models: tuple[Model, ...], options: dict[str, Any], arguments: argparse.Namespace
) -> None:
    from panelvar import forecast, save
    from panelvar._archive.blocks import usual_block_size
    from panelvar._panel.bridge import as_returns

    returns, bars = load_returns_and_bars(arguments.prices, arguments, models)
    returns, announcements = as_returns(returns), announcements_of(returns, arguments)
    assets, days = returns.sizes["asset"], returns.sizes["time"]
    _check_length(days, models)
    returns = returns.chunk(asset=arguments.chunk_size or usual_block_size(assets, days))
    tell_of_market(models, assets, arguments)
    returns = with_what_was_read(returns, arguments)
    risk = forecast(returns, models, inputs=bars, announcements=announcements, **options)
    tell_how_known(risk)
    counted = f"{assets:,} assets" if assets > 1 else "1 asset"
    doing = f"Forecasting {counted} with {', '.join(model.name for model in models)}"
    with progress(doing), _telling_of_resumption():
        save(risk, arguments.output, overwrite=arguments.overwrite, compact=arguments.compact)
    tell(f"Wrote {arguments.output}")


def with_what_was_read(
    returns: xr.DataArray, arguments: argparse.Namespace, *other_files: str
) -> xr.DataArray:
    """Give the returns the record of their files and repairs, which their archive will keep."""
    from panelvar._panel.provenance import Provenance, with_provenance

    files, repairs = (*arguments.prices, *other_files), tuple(arguments.applied_repairs)
    return with_provenance(returns, Provenance(files, arguments.source_line, repairs))


@contextmanager
def _telling_of_resumption() -> Iterator[None]:
    """Show what `save` logs: how many parts an earlier run had written."""
    logger, handler = logging.getLogger("panelvar.save"), logging.StreamHandler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def _check_length(days: int, models: tuple[Model, ...]) -> None:
    needs = [f"{model.name} needs {model.warm_up:,}" for model in models if model.warm_up > days]
    message = f"the input is too short: it has {days:,} returns, and {', '.join(needs)}"
    if len(needs) == len(models):
        raise InputError(f"{message}. Nothing was written")
    if needs:
        tell(f"panelvar: warning: {message}")


def market_choice(arguments: argparse.Namespace) -> Literal["auto"] | None:
    return None if arguments.no_market else "auto"


def tell_of_market(models: Sequence[Model], assets: int, arguments: argparse.Namespace) -> None:
    from panelvar._forecast.inputs import shared_names
    from panelvar._models.shared_inputs import ENOUGH_ASSETS

    names = [model.name for model in models if shared_names([model])]
    if not names:
        return
    users, ending = " and ".join(names), "" if names[1:] else "s"
    if arguments.no_market or assets < ENOUGH_ASSETS:
        why = "--no-market" if arguments.no_market else f"a market needs {ENOUGH_ASSETS} assets"
        tell(f"{users} forecast{ending} each asset from its own returns alone ({why})")
    else:
        source = f"from {assets:,} assets (--no-market stops it)"
        tell(f"{users} also use{ending} the market's activity, {source}")


def _conclude(risk: xr.Dataset, start: str | None, top: int) -> int:
    """Print tomorrow's figures and the backtest of the archive, and give the exit code."""
    from panelvar._backtest.assessment import assess_briefly
    from panelvar._report import terminal

    # Each of these is wanted several times, and so is read once.
    risk = risk.assign(risk.drop_dims("time").compute().data_vars)
    print(terminal.tomorrow(risk, top))
    print(f"\n{terminal.quality(risk)}")
    with progress("Backtesting"):
        assessment = assess_briefly(risk, start)
    print(f"\n{terminal.backtests(assessment)}")
    if not (risk["status"] == "ok").any():
        tell("panelvar: error: no asset got a forecast for tomorrow; the statuses say why")
        return TOO_FEW_FORECASTS
    return 0


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in _names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write them as 0.975,0.99; got {text!r}") from None
