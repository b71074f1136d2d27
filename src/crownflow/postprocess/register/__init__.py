"""Checking a list of known trees against the survey."""
