"""Data checks and repairs: say what looks wrong in prices, and change only what the user asks.

Begin with `read_panel` in `loading`, which holds the public readers of prices. They end by
`screening` what the files gave, and by `bar_scaling`. `adjusting` applies the events, and the
findings that the user agrees with, by `renaming` and `scaling`, once `settling` has held each event
against the prices. `checking` runs the `detectors` on each series and lists their `findings` as a
table; `large_moves` are judged last, beside their peers and their `bars`. The checks use hindsight,
so they never enter a forecast by themselves.
"""
