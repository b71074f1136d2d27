from crownflow.runtime.warm_start import hand_over

hand_over()

from crownflow.files import write_arrays
from crownflow.inventory.table import Trees
from crownflow.layers.store import Batch
from crownflow.postprocess.settings import Stems
from crownflow.postprocess.stems.equations import Equation, Fit, read_fit
from crownflow.postprocess.stems.estimating import estimate, known_species, measure
from crownflow.runtime.job import Job, run_job


def main(job: Job, *, batch: Batch, settings: Stems, open_grown: Equation, stored: Fit | None) -> None:
    trees, local = Trees.load(job.input.trees[0]), read_fit(job.input.model[0]) if job.input.model else stored
    predictors, base, volume = measure(trees, batch.all_layers(job.input.layers), job.input.points)
    species = known_species(trees, [*job.input.register, *job.input.species])
    estimates = estimate(trees, predictors, species, settings, open_grown, local)
    shape = {"crown_base_m": base.round(2), "crown_volume_m3": volume.round(1)}
    trees.with_columns(**estimates.columns, **shape).save(job.output.trees)
    write_arrays(job.output.terms, estimates.terms)


run_job(main)
