"""Running jobs: locks, staleness, the warm server and failures. No other package knows Snakemake."""
