"""Show results: as text for the terminal, as a page, or as a file of figures.

Each table is built once, as a `ReportTable` of `tables`, in the module of its subject: `tomorrow`,
`book`, `stresses`, `backtests`, `findings` or `data`. `focus` settles the model and the level that
lead, and `formats` how a figure is written. `terminal` and `page` each choose tables and columns,
and arrange them; `morning` fits the terminal's on one screen, with the sentences of `doubts`.
`attention` decides what needs a look on the page. `export` writes a day's figures, and
`backtest_files` a backtest's.
"""
