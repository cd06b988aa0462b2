"""Fits of volatility and jumps, on one asset's NumPy arrays.

`detection` is the paper's order-statistics fit with hindsight, and `daily_fit` the same fit made
afresh each day. `pooled_filter`, `adaptive_scale` and `garch_fit` give the other models their
scales. `closing_hours` widens or narrows a total's scale over several days.
"""
