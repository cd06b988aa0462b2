"""The one bridge from labelled, perhaps chunked panels to functions on NumPy arrays.

Begin with `bridge`. `labels` checks what a user passes, `changes` turns levels into
daily moves, `inputs` aligns further panels with those, and `quality` names the doubts.
`chunks` calls a function on each chunk of a whole Dataset, for files, tables and sums over assets.
"""
