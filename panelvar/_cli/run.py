"""`panelvar run`: from price files to a backtested archive."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from panelvar._cli.changes import print_changes
from panelvar._cli.cluster import add_cluster_arguments, computing, positive_integer
from panelvar._cli.inputs import (
    add_announcements_arguments,
    announcements_of,
    load_returns_and_bars,
    tell_how_known,
)
from panelvar._cli.outlook import TOO_FEW_FORECASTS, add_top_argument, print_quality, print_tomorrow
from panelvar._cli.progress import progress, tell
from panelvar._cli.reading import add_reading_arguments
from panelvar._errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from panelvar._cli.run_tally import RunTally
    from panelvar._forecast.settings import Settings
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
    from panelvar._archive.reading import open_archive
    from panelvar._archive.saving import check_target
    from panelvar._forecast.settings import Settings

    settings = Settings.from_arguments(
        arguments.models,
        arguments.levels,
        market=market_choice(arguments),
        horizon=arguments.horizon,
        paths=arguments.paths,
        short=arguments.short,
        max_gap=arguments.max_gap,
        start=arguments.start,
    )
    check_target(arguments.output, overwrite=arguments.overwrite)
    with computing(arguments):
        tally = _forecast(settings, arguments)
        return _conclude(open_archive(arguments.output), tally, settings.start, arguments.top)


def _forecast(settings: Settings, arguments: argparse.Namespace) -> RunTally | None:
    from panelvar._archive.blocks import usual_block_size
    from panelvar._archive.digests import values_digest
    from panelvar._archive.journal import Origin
    from panelvar._archive.saving import save_job
    from panelvar._cli.run_tally import block_tally, merged_tallies
    from panelvar._forecast.announcements import with_announcements
    from panelvar._forecast.forecasting import forecast_panel
    from panelvar._forecast.inputs import gather_inputs, with_shared_computed
    from panelvar._panel.bridge import as_returns

    models = settings.models
    returns, bars = load_returns_and_bars(arguments.prices, arguments, models)
    returns = with_announcements(as_returns(returns), announcements_of(returns, arguments), models)
    assets, days = returns.sizes["asset"], returns.sizes["time"]
    _check_length(days, models)
    returns = returns.chunk(asset=arguments.chunk_size or usual_block_size(assets, days))
    tell_of_market(models, assets, arguments)
    inputs = with_shared_computed(gather_inputs(settings, returns, bars, None))
    risk = forecast_panel(settings, returns, inputs)
    tell_how_known(risk)
    recipe = values_digest({n: a.to_numpy() for n, a in inputs.items() if "asset" not in a.dims})
    origin = Origin(arguments.prices, repairs=arguments.applied_repairs)
    counted = f"{assets:,} assets" if assets > 1 else "1 asset"
    with progress(f"Forecasting {counted} with {', '.join(model.name for model in models)}"):
        saved = save_job(
            risk,
            arguments.output,
            overwrite=arguments.overwrite,
            compact=arguments.compact,
            recipe=recipe,
            origin=origin,
            tally=block_tally(risk, settings.start),
        )
    kept, parts = saved.kept, len(returns.chunksizes["asset"])
    tell(f"Wrote {arguments.output}" + (f"; {kept} of {parts} parts were there" if kept else ""))
    return merged_tallies(saved.tallies)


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


def _conclude(risk: xr.Dataset, tally: RunTally | None, start: str | None, top: int) -> int:
    from panelvar._backtest.assessment import assess_briefly
    from panelvar._cli.verdict import print_assessment

    if tally:
        risk = risk.assign({name: tally.figures[name].variable for name in tally.figures})
    print_tomorrow(risk, top)
    print_changes(risk, top)
    print_quality(risk, tally.marks if tally else None)
    with progress("Backtesting"):
        assessment = assess_briefly(risk, start, tally.backtest if tally else None)
    print()
    print_assessment(assessment)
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
