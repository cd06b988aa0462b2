"""The rolling GJR forecast, against the same refits in arch and scivol."""

import warnings
from functools import partial

import numpy as np
import scivol
from arch import arch_model

import panelvar as pv
from benchmarks.timing import Options, best_times, show, stock_returns


def run(options: Options) -> None:
    returns = stock_returns(options.prices, 10)
    ends = range(1000, returns.sizes["time"] + 1, 250)
    windows = [100 * row[end - 1000 : end] for row in returns.to_numpy() for end in ends]

    def by_arch(window: np.ndarray) -> None:
        arch_model(window, mean="Zero", o=1, dist="t", rescale=False).fit(disp="off")

    def by_scivol(window: np.ndarray) -> None:
        (scivol.GJRGARCH(1, 1) + scivol.StudentT()).fit(window)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours, arch, peer = best_times(
            partial(pv.forecast, returns, "gjr"),
            lambda: [by_arch(window) for window in windows],
            lambda: [by_scivol(window) for window in windows],
            repeats=3,
        )
    detail = f"{1e3 * ours / len(windows):.2f} ms a refit, with its VaR and ES"
    show("speed of the gjr forecast / arch's refits alone", arch / ours, "at least 25", detail)
    show("speed of the gjr forecast / scivol's refits alone", peer / ours)
