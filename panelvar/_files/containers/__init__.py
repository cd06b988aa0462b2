"""From paths to grids of cells, whatever the file's format."""
