from pathlib import Path

from crownflow.inventory.parts import save_columns
from crownflow.inventory.table import Trees
from crownflow.planning.job import running
from crownflow.species.classifying import classify
from crownflow.species.model import load_model
from crownflow.species.spectra import Spectra

with running(snakemake) as job:
    card, classifier = load_model(Path(snakemake.input.card).parent)
    trees = Trees.load(snakemake.input.trees[0])
    species, confidence = classify(trees, Spectra(card.sensor, job.sources, job.frame), card.species, classifier)
    save_columns(snakemake.output[0], trees.tree_id, species_raw=species, species_confidence=confidence)
