"""The report as one HTML page. Nothing outside this folder imports jinja2.

Begin with `writing`. It has all the `evidence` computed, from which come the `answers` at the top,
the `sections` below them, the views of a book's `nodes`, the `charts` and the `notices`. `packing`
stores each asset's days, which the scripts in `templates` draw.
"""
