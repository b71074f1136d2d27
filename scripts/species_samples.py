from crownflow.errors import SurveyError
from crownflow.postprocess.settings import Classifier
from crownflow.postprocess.species.labels import read_known_trees
from crownflow.postprocess.species.model import Sensor
from crownflow.postprocess.species.spectra import Spectra, take_samples
from crownflow.runtime.job import Job, run_job
from crownflow.survey.frame import Frame
from crownflow.survey.source import Source, VectorFile


def main(
    job: Job,
    *,
    sources: list[Source],
    frame: Frame,
    sensor: Sensor,
    labels: VectorFile,
    settings: Classifier,
    seed: int,
) -> None:
    known = read_known_trees(labels.path, frame, settings.column, labels.hints).on(sources)
    known = known.at_most(settings.max_trees, seed)
    spectra = Spectra(sensor, sources, frame)
    samples = take_samples(known.crowns(settings.point_radius), known.species, known.plot, spectra)
    if len(set(samples.species)) < 2:
        raise SurveyError(
            f"{labels.path}: fewer than two species lie on pixels with data. Label trees where the images show them."
        )
    print(f"{len(samples.tree)} pixels of {len(samples.species)} trees")
    samples.save(job.output[0])


run_job(main)
