"""VaR, ES and PIT of weighted scenarios, written as they are defined."""

import numpy as np


def slow_measures(losses, weights, realized, level, quantile):
    present = ~np.isnan(losses)
    window = present.sum()
    losses, weights = losses[present & (weights > 0)], weights[present & (weights > 0)]
    weights = weights / weights.sum()
    below = weights[losses < realized].sum() + weights[losses == realized].sum() / 2
    pit = (window * below + 0.5) / (window + 1)
    if (window + 1) * (1 - level) < 1 - 1e-12:
        return np.nan, np.nan, pit

    order = np.argsort(-losses, kind="stable")[::-1]
    losses, weights = losses[order], weights[order]
    cumulative = np.cumsum(weights)
    if quantile == "inverted_cdf":
        value_at_risk = losses[cumulative >= level - 1e-12][0]
    else:
        value_at_risk = np.interp(level, cumulative * len(losses) / (len(losses) + 1), losses)
    in_tail = np.clip(cumulative - level, 0, weights)
    return value_at_risk, max((in_tail * losses).sum() / (1 - level), value_at_risk), pit
