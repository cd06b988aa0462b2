"""Every reader: from the files that people have to tables and panels. It knows no model.

Begin at `reading`, which holds `read_prices`, `read_returns` and `read_bars`. A file then goes:

1. `sources` finds and unpacks it, and `gathering` takes each file in turn.
2. `delimited`, `workbooks` or `columnar` opens it as a `grid` of cells. `arrays` opens netCDF.
3. `header` finds where the data begin, and `layout` decides which columns to read.
4. `extracting` reads them, with `dates` and `numbers`, and `body` accounts for what is left over.
5. `pieces` joins the files as one panel, and `bars` lays the other fields beside the price.
6. `screening` looks for values that are not what the file was said to hold.

Small tables with named columns go through `table`: `metadata`, `events`, `forecasts`.
`books` reads a file of positions, by the steps in `holdings`, and `positions` adds its rows up.
`writing` and `replacing` write files safely.
"""
