"""Labels, samples, the one sequence of training stages, and model files."""
