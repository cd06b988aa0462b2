"""Every reader: from the files that people have to tables and panels. It knows no model.

| folder or file, highest first | job |
|---|---|
| `holdings` | books of positions |
| `prices` | panels of prices, returns or bars, as they are written |
| `tables` | metadata, events, announcements, forecasts and limits |
| `finder` | a table among titles, units and small print |
| `containers` | from paths to grids of cells, whatever the format |
| `cells` | what a cell says: a name, a number or a date |
| `totals`, `scatter`, `packed` | the rule for totals; from rows to cells; panels kept small |
| `options`, `vocabulary`, `size_limits` | what a user can say; known headers; what is too large |

The public readers of prices are in `_checks.loading`, since they end by screening the values.
"""
