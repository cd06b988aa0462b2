"""The risk of books of positions.

Begin with `risk`. It has `preparing` turn its arguments into a `PreparedBook`: the positions as a
table (`holdings`), the series that they are exposed to (`series`), and the data (`market`,
`currencies`). What the rows say of their prices and units (`claims`) is held against their series
(`agreement`, `amount_units`). Each task gets all that (`gathering`) as a `Book`, which nets the
rows by portfolio (`exposures`). `options` says how each option stands on a date.
A date then goes through three stages:

1. Scenarios give moves (`scenarios`): each series' own (`model_runs`), or its proxy's (`proxies`).
   The kernels are in `moves`. `coverage` decides which positions have enough of them.
2. Positions turn moves into P&L (`revaluation`). Each kind of position, and the formula of its P&L,
   is in `_series/instruments.py`.
3. P&L is added up for each portfolio (`revaluation`), and brought to today's `correlation`.

`horizons` goes through them again for several days, and `outcomes` says what those days then made.
`marks` passes what is doubtful in a series up to its portfolios, and `amounts` says what they hold.
`tomorrow`, `explaining`, `benchmarks`, `what_if` and `factors` (with `factor_returns`) ask other
questions of the same scenarios, and `universe` gives them for every asset. A `stress` only replaces
the first stage, by the `past` or by `shocks`. `results` labels what all these give, `limits` reads
it, and `provenance` keeps what it was computed from.
"""
