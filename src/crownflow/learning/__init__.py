"""Pseudo-labels, samples, networks, the one training loop and model files."""
