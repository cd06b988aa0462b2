"""The choices that every display of a result shares, be it a table, a plot or a page.

`outlook` says which figures come first, and `units` in what unit a loss is shown.
"""
