from crownflow.config.classifier import Classifier
from crownflow.errors import SurveyError
from crownflow.planning.job import running
from crownflow.species.labels import read_known_trees
from crownflow.species.samples import take_samples
from crownflow.species.sensor import Sensor
from crownflow.species.spectra import Spectra
from crownflow.survey.hints import Hints

with running(snakemake) as job:
    settings, spectra = job.settings(Classifier), Spectra(Sensor(**job["sensor"]), job.sources, job.frame)
    known = read_known_trees(job["labels"], job.frame, settings.column, Hints(**job["hints"])).on(job.sources)
    known = known.at_most(settings.max_trees, job["seed"])
    samples = take_samples(known.crowns(settings.point_radius), known.species, known.plot, spectra)
    if len(set(samples.species)) < 2:
        raise SurveyError(
            f"{job['labels']}: fewer than two species lie on pixels with data. Label trees where the images show them."
        )
    print(f"{len(samples.tree)} pixels of {len(samples.species)} trees")
    samples.save(snakemake.output[0])
