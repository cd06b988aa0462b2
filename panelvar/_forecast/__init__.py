"""Run models over a panel, and measure their scenarios.

Begin with `forecasting`. It builds the `settings`, gathers the `inputs` and the `announcements`,
and hands each asset to `one_asset`. That takes each model's `runs` of scenarios to `measures`,
scales them to each `horizon`, and fills in the `variables`. `explaining` says why a VaR changed.
`covariance` joins the scales of all the assets in one factor model.
"""
