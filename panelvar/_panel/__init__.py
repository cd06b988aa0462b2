"""The one bridge from labelled, perhaps chunked panels to functions on NumPy arrays.

Begin with `bridge`, which gives the `outputs` of a function of each asset. `chunks` calls a
function on each chunk of a whole Dataset instead, for files, tables and sums over assets.

`labels` and `arguments` check what a user passes. `changes` turns levels into daily moves, and
`inputs` aligns further panels with those. `dataset` takes the returns from what `read_panel` gave,
and `provenance` its files and repairs. `outcomes` says what a forecast is judged against.

`calendars` and `announced` know an asset's sessions,
`peers` and `tree` its relatives. `quality` names what can be doubtful, and `doubts` finds it.
`checkpoints` let a filter go on from a past day.
"""
