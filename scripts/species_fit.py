from collections import Counter
from pathlib import Path

from crownflow.config.classifier import Classifier
from crownflow.planning.job import running
from crownflow.species.fitting import FOLDS, cross_validate, fit_classifier
from crownflow.species.model import Card, save_model
from crownflow.species.samples import Samples

with running(snakemake) as job:
    settings, samples = job.settings(Classifier), Samples.load(snakemake.input[0])
    names, classifier = fit_classifier(samples, settings.components, settings.balance)
    scores = cross_validate(samples, FOLDS, settings.components, settings.balance)
    trees = Counter(samples.species)
    card = Card(sensor=job["sensor"], species=names, trees=[trees[name] for name in names], cross_validation=scores)
    save_model(Path(snakemake.output.card).parent, card, classifier)
    if scores:
        job.progress(
            f"Species: {scores['accuracy']:.0%} right on held-out ground; "
            f"always guessing the commonest gives {scores['commonest_accuracy']:.0%}."
        )
