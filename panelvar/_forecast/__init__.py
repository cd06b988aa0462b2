"""Run models over a panel, and measure their scenarios.

Begin with `forecasting`. It builds the one record in `settings`, gathers the `inputs`, and hands
each asset to `one_asset`, which takes each model's `runs` of scenarios to `measures`.
`explaining` says why a VaR changed, and `outlook` and `units` how figures are shown.
"""
