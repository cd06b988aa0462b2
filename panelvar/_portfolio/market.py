"""The market data of a run on books: the returns, and the quoted prices with their splits."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from panelvar._checks.adjusting import with_further_repairs
from panelvar._checks.renaming import under_new_names
from panelvar._checks.settling import splits_of_shares
from panelvar._errors import InputError
from panelvar._files.tables.announcements import AnnouncementsLike
from panelvar._files.tables.events import Repair, TableLike
from panelvar._forecast.announcements import with_announcements
from panelvar._forecast.forecasting import check_free_names
from panelvar._forecast.inputs import MarketLike, unpacked
from panelvar._forecast.settings import Settings
from panelvar._panel.bridge import Results, map_blocks
from panelvar._panel.dataset import as_returns
from panelvar._panel.inputs import InputsLike, chunked_alike
from panelvar._panel.labels import as_prices, day_numbers
from panelvar._panel.outputs import Output
from panelvar._panel.provenance import Provenance, names_of
from panelvar._series.kinds import kind_of
from panelvar._types import Bools, DataLike, Floats, Ints

if TYPE_CHECKING:
    from panelvar._portfolio.book import Resumption

Splits: TypeAlias = dict[str, list[tuple[int, float]]]
"""For each asset, the ex-days since 1970 and the new shares for one old."""

OTHERS, OTHERS_SECTOR = "other_series", "other_series_sector"
"""The variable in which an archive's Dataset has `MarketData.others`, and its dimension."""

_OUTPUTS = [
    Output("prices", "last price before the date, per share of today", ("eve",)),
    Output("splits", "likely splits so far that no event accounts for", ("eve",)),
]
_USUAL_SPLITS = np.log([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10])
_NEAR, LEAST_SPLIT = 0.06, 0.18  # in logs; 5-for-4 is 0.22


@dataclass(frozen=True)
class MarketData:
    """All the data besides the positions, with the Dataset of `read_panel` taken apart.

    Attributes:
        returns: Checked, over (asset, time), with text for names, and with the announcements.
        splits: Those in the quoted `prices`, under the names of the returns. None if none were
            declared, so that any large step may be one.
        provenance: The files, and the repairs of both the Dataset and the argument `events`.
        others: The `sector_sums` of further series, which count in the proxies alone.
        resumption: In a night, it has the values of the `inputs` that are over the series.
    """

    returns: xr.DataArray
    prices: DataLike | None
    splits: list[Repair] | None
    exchange_rates: DataLike | None
    inputs: InputsLike | None
    market: MarketLike
    provenance: Provenance
    others: xr.DataArray | None
    resumption: "Resumption | None" = None

    @classmethod
    def of(
        cls,
        settings: Settings,
        data: DataLike,
        *,
        prices: DataLike | None = None,
        events: TableLike | None = None,
        exchange_rates: DataLike | None = None,
        inputs: InputsLike | None = None,
        market: MarketLike = None,
        announcements: AnnouncementsLike | None = None,
    ) -> "MarketData":
        """Gather a user's arguments. Those that are given count before what `data` holds."""
        returns, inputs, announcements, provenance = unpacked(settings, data, inputs, announcements)
        returns = as_returns(returns)
        others = data.data_vars.get(OTHERS) if isinstance(data, xr.Dataset) else None
        if prices is None and isinstance(data, xr.Dataset):
            prices = data.data_vars.get("quoted")
        provenance = with_further_repairs(provenance, returns, events).of_assets(returns)
        due = under_new_names(provenance.repairs, provenance.renames, names_of(returns))
        splits = [repair for repair in due if repair.action == "split"]
        declared = splits if splits or events is not None else None
        panel = with_announcements(_checked_panel(returns), announcements, settings.models)
        return cls(panel, prices, declared, exchange_rates, inputs, market, provenance, others)

    def splits_of(self, assets: NDArray[np.str_]) -> Splits | None:
        """Return the splits up to the last return. Those of `assets` are settled by the prices."""
        if self.splits is None:
            return None
        splits = self.splits
        if splits and self.prices is not None:
            quoted = as_prices(self.prices, "prices", quoted=True)
            if quoted.dims == ("asset", "time") and quoted["time"].dtype.kind == "M":
                is_wanted = np.isin(quoted["asset"].to_numpy().astype(str), assets)
                splits = splits_of_shares(splits, quoted.isel(asset=is_wanted))
        return splits_until(splits, day_numbers(self.returns["time"].to_numpy())[-1])


def _checked_panel(returns: xr.DataArray) -> xr.DataArray:
    check_free_names(returns)
    if returns.dims != ("asset", "time"):
        raise InputError(f"a portfolio needs returns over (asset, time) alone; got {returns.dims}")
    return returns.assign_coords(asset=returns["asset"].to_numpy().astype(str))


def splits_until(splits: list[Repair], last_day: int) -> Splits:
    """Return the splits by asset, up to the last day of the returns."""
    found: Splits = defaultdict(list)
    for split in splits:
        if split.first <= last_day:
            found[split.asset].append((split.first, split.amount))
    return dict(found)


def later_growth(splits: list[tuple[int, float]], days: Ints) -> Floats:
    """Return how many of today's shares one share has become since each day's close."""
    growth = np.ones(len(days))
    for day, ratio in sorted(splits):
        growth[days < day] *= ratio
    return growth


def prices_on_eves(
    prices: xr.DataArray,
    returns: xr.DataArray,
    assets: NDArray[np.str_],
    is_absolute: Bools,
    unquoted: Floats,
    splits: Splits | None,
) -> xr.Dataset:
    """Return (asset, eve): each series' last price before each date and tomorrow, and its `splits`.

    The price is that of one of today's shares, and turns a quantity into money. Both panels are of
    the same series. From its last quote on, a price goes by the returns. A series that has no
    quotes begins at `unquoted`. The argument `splits` is None if no events were given.
    """
    facts = [xr.DataArray(x, dims="asset") for x in (assets, is_absolute, unquoted)]
    days = day_numbers(returns["time"].to_numpy())
    each = partial(_of_block, day_numbers(prices["time"].to_numpy()), days, splits)
    quoted = xr.DataArray(prices.variable).rename(time="quoted")
    bare, alike = chunked_alike(xr.DataArray(returns.variable), {"prices": quoted})
    arrays = [*facts, alike["prices"], bare]
    return map_blocks(each, arrays, _OUTPUTS, {"eve": range(len(days) + 1)}, whole=["quoted"])


def _of_block(
    quoted_days: Ints,
    days: Ints,
    splits: Splits | None,
    names: NDArray[np.str_],
    absolute: Bools,
    unquoted: Floats,
    prices: Floats,
    returns: Floats,
) -> Results:
    results: dict[str, Any] = {o.name: np.zeros((len(names), len(days) + 1)) for o in _OUTPUTS}
    for row, name in enumerate(names.tolist()):
        known = kind_of(absolute[row]).is_level(prices[row])
        own = (splits or {}).get(name, [])
        growth = later_growth(own, quoted_days[known])
        adjusted = np.append(prices[row, known] / growth, np.nan)
        latest = np.searchsorted(quoted_days[known], np.append(days, days[-1] + 1)) - 1
        results["prices"][row] = levels = adjusted[latest]
        if absolute[row]:
            continue
        moved = np.append(0, np.cumsum(np.where(np.isfinite(returns[row]), returns[row], 0.0)))
        if known.any():
            levels *= np.exp(moved - moved[days.searchsorted(quoted_days[known], "right")[latest]])
        else:
            levels = unquoted[row] * np.exp(moved)
        results["prices"][row], steps = levels, np.diff(np.log(levels))
        if own:
            undone = np.diff(np.log(np.append(growth, np.nan)[latest]))
            _refuse_unadjusted(name, days, steps, undone, returns[row])
        likely = np.abs(steps - returns[row]) > LEAST_SPLIT
        if splits is None:
            likely |= _is_a_usual_split(steps)
        results["splits"][row, 1:] = np.cumsum(likely)
    return results


def _is_a_usual_split(steps: Floats) -> Bools:
    """Return which steps of the log price have about the size of a common split."""
    sizes = np.abs(steps)[:, None]
    near = (np.abs(sizes - _USUAL_SPLITS) < _NEAR).any(axis=1)
    return np.asarray(near | (sizes[:, 0] > _USUAL_SPLITS[-1]))


def _refuse_unadjusted(
    name: str, days: Ints, steps: Floats, undone: Floats, returns: Floats
) -> None:
    """Refuse returns that still hold a declared split.

    `steps` are the changes in the adjusted log price, and `undone` what the splits took from them.
    """
    split = np.abs(undone) > LEAST_SPLIT
    in_returns = np.abs(returns) > np.abs(returns - undone)
    in_prices = np.abs(steps) < np.abs(steps + undone)
    for day in days[split & in_returns & in_prices][:1].tolist():
        raise InputError(
            f"the return of {name} on {np.datetime64(day, 'D')} still holds its split; take the "
            "returns from adjust_prices(prices, events), and pass the prices as quoted"
        )
