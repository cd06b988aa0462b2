"""The paper's table: how many stocks fail the Anderson-Darling test."""

from pathlib import Path

import xarray as xr

import panelvar as pv

from .record import Record
from .stocks import stock_prices

BANDWIDTH, LEVEL = 50, 0.15


def run(record: Record, file: Path, count: int | None) -> None:
    quoted = stock_prices(file, count)
    returns = pv.log_returns(quoted)
    dithered = pv.log_returns(pv.paper.dither_prices(quoted))
    days = returns.sizes["time"]
    noise = pv.simulate.merton(assets=len(quoted), days=days, jump_rate=0)["returns"]
    fit = pv.detect_jumps(returns, bandwidth=BANDWIDTH).compute()
    dithered_fit = pv.detect_jumps(dithered, bandwidth=BANDWIDTH).compute()
    fits = {
        "closes as quoted (paper: 20%)": fit,
        "dithered closes (paper: 16%)": dithered_fit,
        "as quoted, demeaned": pv.detect_jumps(returns, bandwidth=BANDWIDTH, demean=True),
        "as quoted, residuals standardised again": standardised_again(fit),
        "dithered, residuals standardised again": standardised_again(dithered_fit),
        "simulated normal noise": pv.detect_jumps(noise, bandwidth=BANDWIDTH),
    }
    rows = {}
    for name, variant in fits.items():
        pvalue = pv.paper.normality_test(variant)["pvalue"].compute()
        rejected, tested = (pvalue < LEVEL).sum().item(), pvalue.count().item()
        rows[name] = {"rejected": f"{rejected} of {tested}", "rate": f"{rejected / tested:.0%}"}
    record.table(f"Anderson-Darling test at the {LEVEL:.0%} level, h = {BANDWIDTH}", rows)


def standardised_again(fit: xr.Dataset) -> xr.Dataset:
    """Standardise the residuals by their own mean and variance, which the test does not allow."""
    z = (fit["returns"] / fit["sigma"]).where(~fit["jump"])
    return fit.assign(returns=z - z.mean("time"), sigma=z.std("time"))
