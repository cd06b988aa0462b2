"""From grids and arrays to a panel of prices, returns or bars."""
