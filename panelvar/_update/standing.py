"""`check_limits` and `stress_test`, which take a book's archive as well as a book.

`_portfolio` computes both, and knows of no archive.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from panelvar._archive.history import current_figures, figures_before
from panelvar._archive.reading import CHECKSUM, Archive, lazy_dataset, load_whole_archive
from panelvar._archive.templates import last_date_of
from panelvar._errors import InputError, some_of, warn
from panelvar._files.tables.events import TableLike
from panelvar._files.tables.risk_limits import STRESS_LOSS, Limit, read_limits
from panelvar._forecast.inputs import variable_of
from panelvar._forecast.settings import Settings, is_book
from panelvar._portfolio.controls import Controls, Measured, book_arguments, measure
from panelvar._portfolio.holdings import PositionsLike
from panelvar._portfolio.limits import limit_uses
from panelvar._portfolio.preparing import BookOptions
from panelvar._portfolio.shocks import Shock
from panelvar._portfolio.stress import stress_book
from panelvar._types import DataLike
from panelvar._update.book.tables import INPUTS, ArchivedBook
from panelvar._update.book.target import standing_book
from panelvar._update.controls import KeptControls


class StandingBook:
    """A book's archive as it now stands, with the controls that it keeps."""

    def __init__(self, archive: Archive) -> None:
        if not is_book(archive.template):
            raise InputError(
                f"limits, stresses and factors go with the archive of a book, and {archive.path} "
                "is none"
            )
        self._archive, self._kept = archive, KeptControls.of(archive)
        self.controls = self._kept.in_force

    @classmethod
    def of(cls, risk: object) -> "StandingBook | None":
        """Return the book at a path, or the one that `open_archive` gave, but for older days."""
        if isinstance(risk, str | os.PathLike):
            return cls(load_whole_archive(risk))
        if not (isinstance(risk, xr.Dataset) and CHECKSUM in risk.encoding and is_book(risk)):
            return None
        book = cls(archive := load_whole_archive(risk.encoding["source"]))
        if archive.manifest.checksum != risk.encoding[CHECKSUM]:
            if book.controls:
                warn(f"{archive.path} has changed since it was opened, so its limits are left out")
            return None
        saved = archive.template
        dims = [dim for dim in ("asset", "model", "level", "horizon") if dim in saved.dims]
        is_whole = all(np.array_equal(risk.coords.get(dim, []), saved[dim]) for dim in dims)
        return book if is_whole and last_date_of(risk) == archive.last_date else None

    @cached_property
    def book(self) -> ArchivedBook:
        return standing_book(self._archive)

    def last_day(self) -> tuple[xr.DataArray, Any]:
        """Return the last archived returns, and the inputs: the data of a night with no news."""
        day, inputs = self.book.panels.isel(time=[-1]), self.book.tables.get(INPUTS)
        day = day if inputs is None else day.assign(inputs.isel(time=[-1]).data_vars.variables)
        given = {name: day[variable_of(name)] for name in Settings.of(day).inputs}
        return self.book.valuing["returns"]["returns"].isel(time=[-1]), given

    def measured(self, controls: Controls | None = None, **leading: Any) -> Measured:
        """Measure the kept controls, or others. Only the kept limits' breaches have an age.

        `leading` is as for `measure`.
        """
        archive, controls = self._archive, self.controls if controls is None else controls
        risk = lazy_dataset(archive).assign(current_figures(archive).data_vars)
        previous = figures_before(archive, archive.last_date) if controls.limits else None
        found = measure(
            controls,
            risk,
            lambda: self.book.arguments_for(controls),
            self.controls,
            previous,
            **leading,
        )
        if self._kept.is_changed_by(replace(self.controls, limits=controls.limits)):
            return found
        return self._kept.with_ages(found, controls, risk, {})


def check_limits(
    risk: xr.Dataset | str | os.PathLike[str],
    limits: TableLike | list[Limit] | None = None,
    *,
    stresses: xr.Dataset | None = None,
    previous: xr.Dataset | None = None,
) -> pd.DataFrame:
    """How much of each limit a book uses, and which are in breach.

    Args:
        risk: The result of `portfolio_risk`, or its archive: the path, or opened.
        limits: A file or a DataFrame, with a row for each limit: its `node`, its `measure` (VaR,
            ES, stress, gross, net, DV01, vega or largest position), and the `limit`. That is money,
            or a share of the row's `net_assets`, or a multiple of the same figure of its
            `reference` portfolio. VaR and ES have a `level` and a `horizon`, and may name a
            `model`; a stress may name a `scenario`. By default the lead model counts, or the worst
            of the stresses. `warning` is the share of the limit from which its use is a warning.
            Without a table, the limits that the archive keeps are checked.
        stresses: The result of `stress_test` on the same book and date. An archive has its own.
        previous: An earlier result, against which a breach is new. By default a figure is
            compared with that of the result's last day, if its history has that horizon.

    Returns:
        A row for each limit: `node`, `measure`, `model`, `level`, `horizon`, `scenario`, the
        largest `position`, and `basis`; `limit` and `used`, in money; `utilisation`, which is 1 at
        the limit, `previous_utilisation` and `warning`; `status` (within, warning, breach or no
        figure), `in_breach` and `newly_in_breach`; for an archive's own limits, `in_breach_since`
        and `nights_in_breach`; the `reason` why there is no figure; the marks of `quality`, and the
        `suspect_move` behind that mark. A limit that has no figure counts as in breach. A breach is
        new unless it is known to have been one before.

    Raises:
        InputError: A row cannot be read, or names a node, model, level, horizon or scenario that
            the results lack.

    Examples:
        >>> import panelvar as pv
        >>> returns = pd.DataFrame({"A": np.log1p(np.arange(-125, 125) / 1000)})
        >>> risk = pv.portfolio_risk(returns, {"A": 2000}, "hs250", 0.99)
        >>> limits = pd.DataFrame({"node": risk.asset, "measure": "VaR", "limit": 200})
        >>> check_limits(risk, limits)[["used", "utilisation", "status"]].round(2)
            used  utilisation  status
        0  246.0         1.23  breach
    """
    given = None if limits is None else tuple(read_limits(limits))
    if isinstance(risk, xr.Dataset) and given:
        has_stresses = stresses is not None or all(one.measure != STRESS_LOSS for one in given)
        if has_stresses or CHECKSUM not in risk.encoding:
            return limit_uses(risk, given, stresses, previous)
    book = StandingBook.of(risk)
    if book is None or not (given := given or book.controls.limits):
        raise InputError(
            "give a table of limits and the result of stress_test for any on a stress loss, or the "
            "whole of an archive that keeps limits"
        )
    if stresses is not None or previous is not None:
        raise InputError("an archive has its own stresses and previous figures; pass neither")
    uses = book.measured(replace(book.controls, limits=given, factors=None)).limits
    assert uses is not None
    return uses


def stress_test(
    returns: DataLike | str | os.PathLike[str],
    positions: PositionsLike | None = None,
    scenarios: Mapping[str, slice | Shock] | None = None,
    *,
    others: Literal["follow", "stay"] = "follow",
    lengths: int | Iterable[int] | None = None,
    **options: Unpack[BookOptions],
) -> xr.Dataset:
    """What today's positions would gain or lose in past periods, or under shocks.

    No model takes part, and nothing is traded meanwhile. The result is computed at once.

    Args:
        returns: As for `portfolio_risk`. They may hold series that are only there to be shocked.
            Or a book's archive, as its path or opened, which takes no positions and no options. It
            is stressed as it now stands, by default with the stresses that it keeps.
        positions: As for `portfolio_risk`. Of dated positions, the last are taken.
        scenarios: By name, each a period or a shock. A period such as
            `slice("2020-02-19", "2020-03-23")` runs from close to close; where an asset had no
            prices, it moves by its beta to its proxy. A shock such as
            `{"SPY": -0.2, "Energy": "-30%", "10 Yr": "+100bp"}` names series, sectors or
            currencies; a number is a simple return, or for an absolute series a change in its own
            unit. An absolute price also takes a share of its last level, as in `"-30%"`. By
            default, each portfolio's worst periods are sought.
        others: Whether the series that a shock does not name `"follow"` by their regression on
            those that it names, over the last 500 days and with a day's lag either way, or
            `"stay"` where they are.
        lengths: In trading days. For each, the three worst periods that do not overlap are found.
            The default is 1, 5, 10, 20 and 60.
        **options: `prices`, `events`, `hierarchy`, `proxies`, `uncovered`, `max_gap` and the
            options for currencies, as for `portfolio_risk`.

    Returns:
        `pnl` over (scenario, asset), with the portfolios or nodes as `asset`; a loss is negative.
        `position_pnl` splits it by `position`, and `move` has each series' move. Also a period's
        `start` and `end`, the `explained_share` of a portfolio's daily variance in a shock's
        regression, `proxied_share`, `uncovered_share`, and each position's `price_age` in days
        and whether that is an `old_price`. `scenario_quality` has the marks of each `pnl`,
        `suspect_move` names the move behind that mark, and `quality` has those of all scenarios.

    Raises:
        InputError: A period is outside the data, a shock has an unknown name or an unfit unit, or
            the move of a position of over 1% of the book is unknown, in a scenario or in a part
            of the history to be searched, and `uncovered` does not say what to do.

    Warns:
        DataWarning: Shocks contradict the way in which their series have moved together.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> dates = pd.bdate_range("2020-02-19", periods=3)
        >>> returns = np.log(pd.DataFrame({"A": [100, 90, 72]}, dates)).diff()
        >>> fall = {"fall": slice("2020-02-19", "2020-02-21")}
        >>> round(stress_test(returns, {"A": 1000}, fall).pnl.item())
        -280
    """
    if positions is not None and not isinstance(returns, str | os.PathLike):
        given = {"returns": returns, "positions": positions, **options}
        return stress_book(given, scenarios, others, lengths)
    if (book := StandingBook.of(returns)) is None:
        raise InputError("stress_test takes returns and positions, or a book's whole archive")
    if extra := [*(["positions"] if positions is not None else []), *options]:
        raise InputError(
            f"an archive has its own book, and takes no {some_of(extra)}; pass scenarios= by name"
        )
    arguments, kept = book_arguments(book.book.valuing), book.controls
    if scenarios is None and kept.scenarios and lengths is None:
        others = kept.others if others == "follow" else others
        return stress_book(arguments, kept.scenarios, others, lasting=kept.scenarios)
    return stress_book(arguments, scenarios, others, lengths)
