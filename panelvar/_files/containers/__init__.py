"""From paths to grids of cells, whatever the file's format.

`sources` finds and unpacks the files, and `opening` makes a `grid` of each: `delimited` for text,
after `decoding` and `blocks`, with `printed` for aligned columns; `workbooks` for sheets;
`columnar` for Parquet and DataFrames.
"""
