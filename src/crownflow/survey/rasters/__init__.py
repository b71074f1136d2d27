"""Images, cubes and height rasters."""
