"""Stem diameter, biomass and carbon, from what is seen of each tree from above."""
