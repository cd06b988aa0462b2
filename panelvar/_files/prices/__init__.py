"""From grids and arrays to a panel of prices, returns or bars. Begin at `gathering`.

1. `gathering` takes each file in turn. `arrays` opens netCDF and Zarr, which need no more steps.
2. `header` finds where a grid's data begin, and `layout` decides which columns to read.
3. `reader` finds the `rows` of data and each field's cells, and `values` makes numbers of them.
4. `panels` puts the numbers on their assets and dates, and joins the files.
"""
