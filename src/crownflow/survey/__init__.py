"""Finding files, their CRS and units, the tile grid, and reading any window of any layer."""
