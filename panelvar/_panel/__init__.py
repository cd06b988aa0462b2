"""The one bridge from labelled, perhaps chunked panels to functions on NumPy arrays.

Begin with `bridge`. `labels` checks what a user passes, `kinds` and `changes` turn levels into
daily moves, `inputs` aligns further panels with those, and `quality` names the doubts.
"""
