"""Footprints, roads, and trees that somebody mapped."""
