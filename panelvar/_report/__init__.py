"""Render results as a page or a table. Nothing is decided here.

Begin with `writing`. It settles the page's `focus`, computes all its `evidence`, and finds the
assets that need `attention`. `answers`, `news`, `book_answers`, `books`, `days`, `tables`,
`listing`, `findings`, `charts` and `notices` turn those into the plain `parts` that the template
lays out. `history` packs every asset's days, which the scripts in `templates` draw. `export` is
apart, and writes CSV.
"""
