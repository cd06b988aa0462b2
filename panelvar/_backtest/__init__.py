"""Judge forecasts against what happened, and decide which model to trust.

Begin with `per_asset`. It brings `forecasts` to one form, has `tally` turn each asset's days into
a `sample`, and runs the tests that `registry` lists, a file for each family. `summary` pools them
over the assets and `comparison` ranks the models, both with the inference of `pooling`.
`assessment` computes all three in one pass, and `verdict` draws the conclusion as data.
`jump_events` and `cojumps` are apart: they list the jumps, and count those that assets share.
"""
