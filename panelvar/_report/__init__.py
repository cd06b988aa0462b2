"""Show results: as text for the terminal, as a page, or as a file of figures.

Each table is built once, as a `ReportTable` of `tables`, in the module of its subject: `tomorrow`,
`book`, `stresses`, `backtests` or `data`. `focus` settles the model and the level that lead, and
`formats` how a figure is written. `terminal` and `page` each choose tables and columns, and give
them their form. `attention` alone decides what needs a look. `export` is apart, and writes files.
"""
