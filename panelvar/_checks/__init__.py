"""Data checks and repairs: say what looks wrong in prices, and change only what the user asks.

Begin at `checking`, which runs the `detectors` on each series and lists their `findings` as a
table. `large_moves` are judged last, beside their peers and their `bars`. `adjusting` applies
splits, dividends and the findings that the user agrees with. The checks use hindsight, so they
judge data and never enter a forecast by themselves.
"""
