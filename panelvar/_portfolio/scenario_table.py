"""Tomorrow's scenarios themselves: each series' move, and each position's profit or loss."""

from typing import Unpack

import numpy as np
import xarray as xr

from panelvar._errors import InputError
from panelvar._models.protocol import Model
from panelvar._panel.quality import Quality
from panelvar._portfolio.answers import MOVE, Answer, check_room
from panelvar._portfolio.holdings import PositionsLike
from panelvar._portfolio.next_day import NextDay, scenarios_of
from panelvar._portfolio.options import ForecastOptions, for_forecasting
from panelvar._portfolio.preparing import prepare
from panelvar._series.kinds import CHANGE_KIND, kind_names
from panelvar._types import PanelLike

_ANY_LEVEL = 0.5  # within the reach of every window; no VaR is kept


def scenario_pnl(
    returns: PanelLike,
    positions: PositionsLike,
    model: str | Model,
    **options: Unpack[ForecastOptions],
) -> xr.Dataset:
    """Tomorrow's one-day scenarios: how each series moves, and what each position gains.

    A portfolio's sum over its positions gives the equally likely outcomes from which
    `portfolio_risk` takes its one-day VaR and ES. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`.
        positions: As for `portfolio_risk`.
        model: One of the models that `portfolio_risk` takes.
        **options: Those of `portfolio_risk`, but for `benchmark` and those of a horizon.

    Returns:
        `pnl` over (asset, scenario, position), with the portfolios as `asset` and past dates as
        `scenario`. It includes each portfolio's `correction` for correlation, and `move` over
        (scenario, series) does not. A move is a simple return in the base currency, or a difference
        for an absolute series. `pnl` is missing for a position that is left out, and on a date
        that is no scenario of that portfolio, so add it up with `min_count=1`. Also `quality`,
        `proxied_share` and `uncovered_share`; the attribute `quantile` is the model's rule for VaR.

    Raises:
        InputError: As `portfolio_risk` does, or more than one model is given.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.log1p(np.arange(-125, 125) / 1000)
        >>> returns = pd.DataFrame({"A": moves, "B": moves})
        >>> scenarios = scenario_pnl(returns, {"A": 3000, "B": -1000}, "hs250")
        >>> scenarios.pnl.isel(asset=0, scenario=0).values.round()  # both fall by 12.5%
        array([-375.,  125.])
    """
    settings, holdings, data = for_forecasting(returns, positions, model, _ANY_LEVEL, options)
    if len(settings.models) > 1:
        raise InputError("scenario_pnl takes one model, since each has scenarios of its own")
    run = prepare(settings, holdings, data)
    book, (chosen,) = run.book(), settings.models
    next_day, series = NextDay(book, chosen), book.terms.series
    figures, held = next_day.measure(), book.exposures(book.tomorrow)
    dates = np.setdiff1d(figures.scenarios.dates, [-1])
    check_room(book, len(dates))

    pnl = np.full((book.portfolios, len(dates), book.size), np.nan)
    correction, move = np.full(pnl.shape[:2], np.nan), np.full(pnl.shape[1:], np.nan)
    all_moves = next_day.moves(np.arange(book.size), dates)
    for node in range(book.portfolios):
        own, scenarios = figures.exposures.of(node), scenarios_of(figures, node)
        places = np.searchsorted(dates, scenarios.dates)
        cells = np.ix_(places, own.series)
        pnl[node, places], correction[node, places] = 0.0, scenarios.correction
        move[cells] = all_moves[cells]
        pnl[node][cells] = own.gains(move[cells]) * scenarios.correction[:, None]
        if not len(places) and figures.value_at_risk[0, node] == 0:
            pnl[node], correction[node] = 0.0, 1.0
    left_out = held.where(next_day.is_left_out(held))
    pnl[left_out.portfolio, :, left_out.series] = np.nan
    move[:, series.riskless] = 0.0

    answer = Answer(run, "Tomorrow's scenarios of portfolios", "position")
    answer.money("pnl", "asset scenario position", pnl, "profit and loss, with the correction")
    answer.add("move", "scenario series", move, MOVE)
    answer.add("correction", "asset scenario", correction, "factor for today's correlation")
    answer.quality("asset", figures.quality & ~np.uint16(Quality.VAR_NOT_POSITIVE))
    answer.shares("asset", figures.proxied_share, figures.uncovered_share)
    return answer.dataset(
        scenario=("scenario", book.terms.time[dates], {"long_name": "past date that gives it"}),
        series=series.names,
        model=chosen.name,
        **{CHANGE_KIND: ("series", kind_names(series.absolute))},
    ).assign_attrs(quantile=chosen.quantile)
