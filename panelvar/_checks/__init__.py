"""Data checks and repairs: say what looks wrong in prices, and change only what the user asks.

`loading` holds the public readers of prices, which end by `screening` what the files gave, and by
`bar_scaling`. `checking` runs the `detectors` on each series and lists their `findings` as a table;
`large_moves` are judged last, beside their peers and their `bars`. `adjusting` and `renaming` apply
the events, and the findings that the user agrees with. The checks use hindsight, so they judge data
and never enter a forecast by themselves.
"""
