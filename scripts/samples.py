from crownflow.learning.label_files import read_labels
from crownflow.learning.labelling import cut_sample
from crownflow.learning.samples import save_samples
from crownflow.planning.job import running
from crownflow.survey.hints import Hints

with running(snakemake) as job:
    labels = read_labels((snakemake.input.pseudo or job["labels"])[0], job.frame, Hints(**job["hints"]))
    shift = job.shift(snakemake.input.alignment)
    samples = (
        cut_sample(layers, window, labels, job["sample_pixel"], shift, plot)
        for layers, window, plot in job.windows(snakemake.input.layers)
    )
    save_samples(snakemake.output[0], [sample for sample in samples if sample])
