"""Scoring trees against a reference."""
