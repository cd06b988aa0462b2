"""Judge forecasts against what happened, and decide which model to trust.

Begin with `per_asset`. It brings the `forecasts` to one form, cuts a `sample` of judged days for
each model, level and asset, and runs the tests on it. Each family of tests has a file, from `basel`
to `distribution`, and `null` simulates their p-values. `overlap` runs them on forecasts of
several days.

`summary` pools the tests over the assets and `comparison` ranks the models, both within `groups`
and with the inference of `pooling`. `assessment` computes all three in one pass. From that,
`verdict` draws the conclusion. `breaches` lists the hits.

`reading` takes someone else's forecasts from a table. `rivals` sets them beside a result's own,
once `matching` has found them to be of the same outcomes. `attribution` compares two kinds of P&L.
"""
