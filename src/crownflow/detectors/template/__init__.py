"""Pixel labelling by boosted stumps and a graph cut, then crowns by template matching (Yang et al. 2009)."""
