"""Several detectors on the same layers, side by side."""
