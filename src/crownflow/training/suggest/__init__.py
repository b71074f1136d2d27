"""Choosing the patches of a survey that are worth labelling."""
