"""Made-up bars and announcements for given returns."""

import numpy as np
import pandas as pd
import xarray as xr


def bars_of(returns, seed=0):
    """Each day's bar depends on no later return."""
    noise = np.random.default_rng(seed).random((4, *returns.shape))
    moves = returns.fillna(0)
    price = (50 * np.exp(moves.cumsum("time"))).where(returns.notnull())
    opening = price * np.exp(-moves * noise[0])
    return xr.Dataset(
        {
            "price": price,
            "open": opening,
            "high": np.maximum(price, opening) * np.exp(0.01 * noise[1]),
            "low": np.minimum(price, opening) * np.exp(-0.01 * noise[2]),
            "volume": 1e6 * (0.3 + noise[3]) * (1 + 60 * abs(returns)),
        }
    )


def quarterly(returns, first=40, last=None, timings=("before", "after", "unknown")):
    """Every 63rd session of each asset, with one more beyond the end unless `last` is given."""
    time = returns.get_index("time")
    dates = pd.bdate_range(time[0], periods=len(time) + 70)[first:last:63]
    rows = [
        (asset, date, timings[number % len(timings)])
        for asset in returns.asset.values.ravel()
        for number, date in enumerate(dates)
    ]
    return pd.DataFrame(rows, columns=["asset", "date", "timing"])
