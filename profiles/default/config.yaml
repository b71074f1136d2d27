# Snakemake applies this profile to every run.
rerun-incomplete: true # after a kill, the same command finishes the work
scheduler: greedy # the solver takes longer than the jobs that it would reorder
scheduler-subsample: 64 # each round would otherwise work out the params of every waiting job again
