"""`portfolio_risk`: VaR and Expected Shortfall of books of positions, on every day and tomorrow.

It checks the arguments, and gathers the variables that `history`, `tomorrow` and the others give.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import TableLike
from panelvar._forecast.forecasting import described
from panelvar._forecast.inputs import MarketLike
from panelvar._forecast.settings import Settings, Start, check_start
from panelvar._models.registry import Models
from panelvar._panel.changes import MAX_GAP
from panelvar._panel.inputs import InputsLike
from panelvar._panel.outputs import HYPOTHETICAL
from panelvar._panel.provenance import with_provenance
from panelvar._portfolio.amounts import amounts_of
from panelvar._portfolio.benchmarks import against_benchmark
from panelvar._portfolio.book import PreparedBook, Uncovered
from panelvar._portfolio.currencies import AmountsIn, Quote
from panelvar._portfolio.explaining import tomorrow_and_changes
from panelvar._portfolio.gathering import INPUT_ROW
from panelvar._portfolio.history import daily_history
from panelvar._portfolio.holdings import Holdings, PositionsLike
from panelvar._portfolio.market import MarketData
from panelvar._portfolio.options import hypothetical_note
from panelvar._portfolio.past import stressed_shortfall_of
from panelvar._portfolio.preparing import ForecastOptions, checked_arguments, prepare
from panelvar._portfolio.provenance import book_provenance
from panelvar._portfolio.proxies import Proxies
from panelvar._portfolio.results import (
    labelled,
    outputs_of_a_forecast,
)
from panelvar._portfolio.tomorrow import WORST_SCENARIOS
from panelvar._types import DataLike


def portfolio_risk(
    returns: DataLike,
    positions: PositionsLike,
    models: Models,
    levels: float | Iterable[float] = (0.975, 0.99),
    *,
    prices: DataLike | None = None,
    events: TableLike | None = None,
    hierarchy: str | Sequence[str] | None = None,
    proxies: Proxies = None,
    benchmark: str | PositionsLike | None = None,
    inputs: InputsLike | None = None,
    market: MarketLike = None,
    announcements: AnnouncementsLike | None = None,
    start: Start = None,
    horizon: int | Iterable[int] = 1,
    seed: int = 0,
    paths: int | None = None,
    uncovered: Uncovered = "refuse",
    correct_correlation: bool = True,
    base_currency: str | None = None,
    exchange_rates: DataLike | None = None,
    rates_quote: Quote | None = None,
    amounts_in: AmountsIn | None = None,
    max_gap: int = MAX_GAP,
) -> xr.Dataset:
    """VaR and Expected Shortfall of portfolios, for every day and for tomorrow, in money.

    Each past date gives one scenario, in which every asset moves by its own filtered return of
    that date, or not at all if it did not trade. The book is revalued with simple returns.

    Args:
        returns: The Dataset of `read_panel`, which also gives `prices`, `events` and `inputs`. Or
            daily log returns over (asset, time), or in a pandas table with the dates down; or the
            result of `changes`, for futures and yields.
        positions: A book from `read_book`, whose rows may be amounts, quantities, options, DV01s
            or cash. Or amounts of money over `asset`, negative if short; also over `portfolio` for
            several, and over `time` if they change. A position dated t is held from the close of
            t. A dict or Series is one book. A DataFrame has dates down and assets across, or
            assets down and portfolios across.
        models: As for `forecast`, except `jumping`, whose weights differ from asset to asset.
        levels: Confidence levels, such as 0.99.
        prices: The prices as quoted, which quantities of a series with log returns need.
        events: The splits in those prices, as for `adjust_prices`. Undated quantities are today's
            shares, and dated ones are carried through the splits after their date. `save` keeps
            the whole table, and `update` applies it to later prices.
        hierarchy: Columns of the book or coordinates of the assets, from the top down, such as
            `["desk", "strategy"]`. The result then has every node of that tree as a portfolio.
        proxies: What fills in the days that a young series lacks: `"universe"` (the default),
            which is the mean of the series of its own kind; `"sector"`; the name of a series; or a
            dict of those by asset or currency.
        benchmark: Positions to measure each portfolio against, or the name of one of the
            portfolios. Weights that sum to 1, or the name of a series, stand for each portfolio's
            own net amount so invested.
        inputs: Further panels by name, as for `forecast`.
        market: As for `forecast`. `"auto"` makes it from all the returns, held or not.
        announcements: As for `forecast`.
        start: The first day to forecast, as for `forecast`. The earlier days have only their P&L.
            Their returns still give scenarios and the stressed ES, so no other figure changes.
        horizon: The days that tomorrow's VaR, ES and contributions span. A list such as `[1, 10]`
            gives them the dimension `horizon`, and so too the VaR and ES of every day, with the
            `outcome` of the eve's positions over those days.
        seed: Of the paths.
        paths: Simulate tomorrow's figures over a horizon with this many paths, as a check.
        uncovered: What to do about a position with no prices, too little history, a price that
            stands still, or prices that have ended. `"refuse"` raises an error if that is so
            tomorrow; on past days, one that was too young is measured by its proxy. `"proxy"`
            does that tomorrow too. `"leave_out"` measures the rest, and `"proxy_or_leave_out"`
            leaves out only what no proxy can value. `uncovered_share` and `proxied_share` say how
            much of the book each is. Up to 1% of the book is left out unasked on a past day, or
            where nothing can be its proxy.
        correct_correlation: Bring the portfolio's scenarios to its recent correlation, and over a
            horizon allow for closing hours. This is for the models whose volatility has dynamics
            (`pooled`, `adaptive`, `ewma`, `garch`, `gjr`).
        base_currency: The currency of the result. Needed if a `currency` coordinate is mixed.
        exchange_rates: A series per currency, named after it. Needed if one is not the base.
        rates_quote: `"base_per_unit"` if a rate is the price of one unit in the base currency;
            `"units_per_base"` if it is how many units the base currency buys.
        amounts_in: Whether the amounts are in the `"base"` currency, or each in its asset's
            `"local"` one. Needed if the book has a foreign currency beside an amount, unless it
            says itself which they are in. Otherwise they are in the base currency.
        max_gap: An asset with no return for more calendar days than this has ended. Its default
            is as for `forecast`.

    Returns:
        The variables of `forecast`, with the portfolios as `asset` and their profit and loss as
        `returns`. Also `amount`, `dv01`, `value`, `delta`, `gamma`, `vega` and
        `next_contribution` by `position`, `worst_loss` and `worst_date` by
        `scenario`, `stressed_expected_shortfall` with its period and its marks, and the shares
        that are uncovered or proxied. `next_suspect_move` names the move behind that mark.
        `next_proxied`, `old_price` and `stress_refused` name the positions that are proxied, whose
        price is old, or that leave no stressed ES. With a hierarchy, also each node's `parent`,
        `next_contribution_to_parent` and `next_diversification`. By position,
        `next_marginal_expected_shortfall` and `next_value_at_risk_share`. Always over one day,
        `next_volatility`, and with a benchmark `next_beta`, `next_tracking_error` and
        `next_relative_value_at_risk`; with a horizon, the last two also with the ending
        `_at_horizon`. Lazy if the returns are.

    Raises:
        InputError: A position is not covered, a model cannot be used, prices or exchange rates
            are lacking, the currency of the amounts is unclear, or the book is past a limit of
            size. Under Dask, what depends on the values is raised when they are computed.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.log1p(np.arange(-125, 125) / 1000)
        >>> returns = pd.DataFrame({"A": moves, "B": moves})
        >>> risk = portfolio_risk(returns, {"A": 3000, "B": -1000}, "hs250", 0.99)
        >>> round(risk.next_value_at_risk.item())  # the third worst move, −12.3%, on 2000
        246
    """
    options: ForecastOptions = {
        "prices": prices,
        "events": events,
        "hierarchy": hierarchy,
        "proxies": proxies,
        "inputs": inputs,
        "market": market,
        "announcements": announcements,
        "uncovered": uncovered,
        "correct_correlation": correct_correlation,
        "base_currency": base_currency,
        "exchange_rates": exchange_rates,
        "rates_quote": rates_quote,
        "amounts_in": amounts_in,
        "max_gap": max_gap,
    }
    settings = Settings.from_arguments(
        models, levels, start=start, horizon=horizon, seed=seed, paths=paths
    )
    settings, holdings, data = checked_arguments(returns, positions, settings, options)
    check_start(settings.start, data.returns["time"].to_numpy())
    risk = measured(settings, holdings, data, benchmark)
    return with_provenance(risk, book_provenance(risk, settings, holdings, data, benchmark))


def measured(
    settings: Settings,
    holdings: Holdings,
    data: MarketData,
    benchmark: str | PositionsLike | None,
    since: int = 0,
) -> xr.Dataset:
    """Return the result of `portfolio_risk`. `since` is as for `daily_history`."""
    prepared = prepare(settings, holdings, data)
    prepared = replace(prepared, recent_from=min(since, len(prepared.time) - 1))
    # Tomorrow comes first: it is quick, and may refuse the book.
    variables = tomorrow_and_changes(prepared) | daily_history(prepared, since)
    variables |= stressed_shortfall_of(prepared) | amounts_of(prepared, holdings)
    if benchmark is not None:
        variables |= against_benchmark(prepared, holdings, data, benchmark)
    ranks = np.arange(1, WORST_SCENARIOS + 1)
    horizons = {"horizon": list(settings.horizon.all_days)} if settings.horizon.is_list else {}
    risk = labelled(
        prepared,
        _as_in_a_forecast(prepared, variables) | variables,
        time=prepared.time_labels,
        model=[model.name for model in settings.models],
        level=list(settings.levels),
        **horizons,
        scenario=("scenario", ranks, {"long_name": "rank, worst first"}),
    )
    title = "Value at Risk and Expected Shortfall of portfolios"
    risk = described(risk, settings, prepared.inputs, title)
    # The series' inputs are no figures of a portfolio. An archive has them beside the returns.
    risk = risk.drop_dims(INPUT_ROW, errors="ignore")
    if note := hypothetical_note(prepared.ledger.terms):
        risk.attrs[HYPOTHETICAL] = note
    return risk


def _as_in_a_forecast(
    prepared: PreparedBook, variables: dict[str, xr.Variable]
) -> dict[str, xr.Variable]:
    """Return every variable that a forecast has. Those that no book has, as `sigma`, are empty."""
    found = {}
    for name, output in outputs_of_a_forecast(prepared.settings.horizon).items():
        if name in variables:
            found[name] = variables[name]
        else:
            like = variables["quality" if "time" in output.dims else "next_quality"]
            found[name] = xr.full_like(like, output.missing(()).item(), np.dtype(output.dtype))
            found[name].attrs = output.attrs
    return found
