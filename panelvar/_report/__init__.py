"""Render results as a page or a table. Nothing is decided here.

Begin with `writing`. It settles the page's `focus`, computes all its `evidence`, and finds the
assets that need `attention`. `answers`, `books`, `tables`, `listing`, `charts` and `notices` turn
those into the plain `parts` that the template lays out. `export` is apart, and writes CSV.
"""
