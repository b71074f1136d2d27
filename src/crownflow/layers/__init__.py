"""Terrain, surface, height, image indices and masks."""
