"""How often a normal draw is flagged, by its rank."""

import numpy as np
import xarray as xr

import panelvar as pv

from .record import BLUE, OCHRE, RED, TRUTH, Record, finish

TOLERANCE = 0.05
RANKS_SHOWN = (1, 2, 10, 100, 1000, 2000)


def run(record: Record, merton: xr.Dataset, noise: xr.DataArray) -> None:
    fit = pv.detect_jumps(merton["returns"], type_one_control=False)
    rates = {
        "pure noise, h = 100": by_rank(pv.detect_jumps(noise, type_one_control=False)),
        "pure noise, h = N": by_rank(
            pv.detect_jumps(noise, bandwidth=None, type_one_control=False)
        ),
        "Merton's jump-free steps, h = 100": by_rank(fit.where(merton["jump_size"] == 0)),
    }
    with record.figure("false_alarms_by_rank") as ax:
        for (name, rate), look in zip(rates.items(), (BLUE, OCHRE, RED), strict=True):
            ax.semilogx(np.arange(1, len(rate) + 1), 100 * rate, label=name, **look)
        ax.axhline(100 * TOLERANCE, label="tolerance", **TRUTH)
        title = "False alarms, without the type-I control"
        finish(ax, title, "rank of r/σ from its end of the sample", "% of paths")
    rows = {
        name: {f"rank {rank}": f"{rate[rank - 1]:.1%}" for rank in RANKS_SHOWN}
        for name, rate in rates.items()
    }
    record.table(f"False alarms by rank, tolerance {TOLERANCE:.0%}, no type-I control", rows)


def by_rank(fit: xr.Dataset) -> np.ndarray:
    """The share of paths in which each rank is flagged, averaged over the two tails."""
    z = (fit["returns"] / fit["sigma"]).to_numpy()
    depth = np.isfinite(z).sum(axis=1).min() // 2
    tails = [np.argsort(sign * z)[:, :depth] for sign in (1, -1)]  # missing values go last
    flags = fit["jump"].to_numpy() == 1
    return np.mean([np.take_along_axis(flags, days, axis=1) for days in tails], axis=(0, 1))
