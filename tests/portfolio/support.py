import numpy as np
import pandas as pd

from tests.support import random_returns


def rows(*positions):
    """A book with a row for each dict."""
    return pd.DataFrame(positions)


def random_prices(assets=3, days=280, seed=0):
    return 100 * np.exp(random_returns(assets, days, seed).cumsum("time"))


def third_worst(gains):
    """The 99% VaR of `hs250`."""
    return -np.sort(np.asarray(gains)[-250:])[2]
