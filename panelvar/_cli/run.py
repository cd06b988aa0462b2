"""`panelvar run`: from price files to a backtested archive. `portfolio` begins as it does."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

import panelvar as pv
from panelvar._archive.blocks import usual_block_size
from panelvar._archive.transaction import check_target
from panelvar._backtest.assessment import assess_briefly
from panelvar._cli.cluster import computing
from panelvar._cli.flags import TOO_FEW_FORECASTS, Forecasting, Run
from panelvar._cli.inputs import read_calendar, read_for_models
from panelvar._cli.outcome import show
from panelvar._cli.progress import listening, progress, remark, tell, tell_error, tell_warning
from panelvar._forecast.announcements import TAKEN_AS_KNOWN
from panelvar._forecast.forecasting import describe_too_short, forecast_as_set
from panelvar._forecast.inputs import shared_names
from panelvar._forecast.settings import Settings
from panelvar._models.protocol import Model
from panelvar._models.shared_inputs import ENOUGH_ASSETS, market_size
from panelvar._panel.changes import MAX_GAP, gap_of
from panelvar._panel.dataset import as_returns
from panelvar._portfolio.limits import holds_nothing
from panelvar._report.formats import counted
from panelvar._report.morning import Morning


def run(flags: Run) -> int:
    forecasting = flags.forecasting
    options: dict[str, Any] = {
        "levels": forecasting.levels,
        "market": forecasting.market,
        "horizon": forecasting.horizon,
        "paths": forecasting.paths,
        "short": flags.short,
        "start": flags.start,
    }
    # What `forecast` or `save` would refuse is refused before any file is read.
    settings = Settings.from_arguments(flags.models, **options)
    check_target(flags.output, overwrite=flags.overwrite)
    with computing(flags.cluster):
        _forecast_and_save(flags, settings.models, options)
        risk = pv.open_archive(flags.output)
        # Each of these is wanted several times, and so is read once.
        risk = risk.assign(risk.drop_dims("time").compute().data_vars)
        with progress("Backtesting"):
            assessment = assess_briefly(risk, settings.start, every_level=flags.verbose)
        show(Morning(risk=risk, top=flags.top, verbose=flags.verbose, assessment=assessment))
    print_other_backtests(settings, flags.output)
    return code_of_statuses(risk, "asset")


def print_other_backtests(settings: Settings, archive: str) -> None:
    """Say how to test each horizon but the shortest, whose backtest is printed."""
    for days in settings.horizon.all_days[1:]:
        print(f"For the {days}-day figures: panelvar backtest {archive} --horizon {days}")


def _forecast_and_save(flags: Run, models: Sequence[Model], options: dict[str, Any]) -> None:
    data = read_for_models(flags.prices, flags.files, flags.forecasting, models)
    announcements = read_calendar(flags.forecasting.calendar, flags.files)
    assets, days = as_returns(data).shape
    data = data.drop_vars("quoted", errors="ignore")
    data = data.chunk(asset=flags.chunk_size or usual_block_size(assets, days))
    settings = Settings.from_arguments(models, max_gap=gap_of(data, MAX_GAP), **options)
    risk = forecast_as_set(settings, data, None, announcements, options["market"], to_save=True)
    if too_short := describe_too_short(days, models):
        tell_warning(too_short)
    tell_of_market(models, data, flags.forecasting)
    tell_how_known(risk)
    names = ", ".join(model.name for model in models)
    doing = f"Forecasting {counted(assets, 'asset')} with {names}"
    remarks = [f"Wrote {flags.output}"]  # `save` adds how many parts an earlier run had written
    with (
        progress(doing, first_stage=0.1),  # the market comes first
        listening("panelvar.save", lambda record: remarks.append(record.getMessage())),
    ):
        pv.save(risk, flags.output, overwrite=flags.overwrite, compact=flags.compact)
    tell("; ".join(remarks))


def tell_of_market(models: Sequence[Model], data: xr.Dataset, forecasting: Forecasting) -> None:
    names = [model.name for model in models if shared_names([model])]
    if not names:
        return
    assets = market_size(data)
    users, ending = " and ".join(names), "" if names[1:] else "s"
    if forecasting.no_market or assets < ENOUGH_ASSETS:
        why = "--no-market" if forecasting.no_market else f"a market needs {ENOUGH_ASSETS} assets"
        remark(f"{users} forecast{ending} each asset from its own returns alone ({why})")
    else:
        source = f"from {assets:,} assets (--no-market stops it)"
        remark(f"{users} also use{ending} the market's activity, {source}")
        if absolute := data.sizes["asset"] - assets:
            remark(f"the market leaves out {counted(absolute, 'asset')} with absolute changes")


def tell_how_known(risk: xr.Dataset) -> None:
    if Settings.of(risk).announcements == TAKEN_AS_KNOWN:
        tell_warning("announcements without a known_from are taken to have been known ahead")


def code_of_statuses(risk: xr.Dataset, what: str) -> int:
    """Return the exit code of a result. `what` is the word for one of its assets."""
    if (risk["status"] == "ok").any() or holds_nothing(risk).all():
        return 0
    tell_error(f"no {what} got a forecast for tomorrow; the statuses say why")
    return TOO_FEW_FORECASTS
