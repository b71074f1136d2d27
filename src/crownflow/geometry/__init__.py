"""Grids, tiles, boxes, rows, alignment and matching. Arrays in, arrays out; no files."""
