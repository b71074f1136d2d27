"""Street trees, their rows and their gaps."""
