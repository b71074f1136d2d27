"""Species from spectra: a pixel classifier, a vote in each crown, and a vote along each row."""
