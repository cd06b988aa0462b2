"""Measure the labels of jumps and the test for cojumps, for docs/evidence/jumps.md."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import panelvar as pv

ASSETS, DAYS = 240, 5000
SCOPES = np.array(["market", "sector", "own"])
KNOWN_DAYS = ["2007-02-27", "2008-09-29", "2016-06-24"]


def fits(returns: xr.DataArray) -> Iterator[tuple[str, xr.Dataset]]:
    returns = returns.compute()
    yield "detect_jumps", pv.detect_jumps(returns)
    yield "adaptive", pv.forecast(returns, "adaptive", 0.99, market="auto")


def labels(events: pd.DataFrame, truth: xr.Dataset) -> dict[str, float]:
    """A jump's true scope is that of its largest part. A flag on a day with no jump has none."""
    at = truth.sel(asset=events["asset"].to_xarray(), time=events["time"].to_xarray())
    own = at["jump_size"] - at["market_jump"] - at["sector_jump"]
    true = SCOPES[np.abs([at["market_jump"], at["sector_jump"], own]).argmax(axis=0)]
    jumped, right = at["jump_size"].to_numpy() != 0, events["scope"].to_numpy() == true
    return {
        "flags": len(events),
        "true jumps": jumped.sum(),
        "right %": 100 * right[jumped].mean(),
        **{f"{scope} %": 100 * right[jumped & (true == scope)].mean() for scope in SCOPES},
        "always own %": 100 * (true[jumped] == "own").mean(),
    }


def alarms(together: xr.Dataset) -> dict[str, float]:
    def rate(p_values: xr.DataArray, tolerance: float) -> float:
        return 100 * float((p_values < tolerance).sum() / p_values.count())

    return {
        **{f"at {100 * p:g}%": rate(together["p_value"], p) for p in (0.05, 0.01, 0.001)},
        "sectors at 1%": rate(together["sector_p_value"], 0.01),
    }


def power(together: xr.Dataset, truth: xr.Dataset) -> dict[str, float]:
    """On the days when the market's jump was over 2σ of the mean asset."""
    large = abs((truth["market_jump"] / truth["sigma"]).mean("asset")) > 2
    large &= together["p_value"].notnull()
    return {
        "large days": int(large.sum()),
        "found %": 100 * float(together["cojump"][large].mean()),
    }


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    print(f"\n{title}\n{pd.DataFrame(rows).T.to_string(float_format='{:.5g}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prices", type=Path, help="adjusted closes of US stocks, 2007 to 2016")
    arguments = parser.parse_args()
    truth = pv.simulate.market(assets=ASSETS, days=DAYS, seed=1, common_jumps=2).compute()
    rows = {
        name: labels(pv.jump_events(fit), truth) | power(pv.cojumps(fit), truth)
        for name, fit in fits(truth["returns"])
    }
    show("With common jumps", rows)
    calm = pv.simulate.market(assets=ASSETS, days=DAYS, seed=2, common_jumps=0)["returns"].compute()
    for returns in (calm, calm + calm.mean("asset")):
        correlation = np.median(returns.to_pandas().T.corr())
        rows = {name: alarms(pv.cojumps(fit)) for name, fit in fits(returns)}
        show(f"False alarms in per cent of days, at a correlation of {correlation:.2f}", rows)
    if arguments.prices:
        for name, fit in fits(pv.log_returns(pv.read_prices(arguments.prices))):
            together = pv.cojumps(fit)
            days = together[["assets", "share_down", "p_value"]].sel(time=KNOWN_DAYS)
            print(f"\n{name}: {together['cojump'].sum():d} cojumps, and", end=" ")
            print(f"{together['variance_share']:.0%} of variance from jumps\n{days.to_pandas()}")


if __name__ == "__main__":
    main()
