"""Fitting a general model to a survey: to people's labels, and before that to pseudo-labels if asked."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from crownflow.detectors.fusion.architecture import Architecture, Name
from crownflow.detectors.fusion.batches import Example, ExamplePool, compact_loss, head_loss, height_loss
from crownflow.detectors.fusion.encoder import TOKEN, Encoder, load_encoder
from crownflow.detectors.fusion.networks import Networks
from crownflow.detectors.fusion.settings import Fusion
from crownflow.detectors.fusion.views import MAX_TOKENS, make_view
from crownflow.training.model_card import History, ModelCard, read_card
from crownflow.training.networks.crops import Pool, Variation
from crownflow.training.networks.device import pick_device
from crownflow.training.networks.loop import Loss, Schedule, train
from crownflow.training.networks.weights import save_model
from crownflow.training.samples import HEIGHT, Sample
from crownflow.training.splitting import Split, count_supervised
from crownflow.training.stages import PSEUDO, Stage, Trainer
from crownflow.training.training_set import TrainingSet

SAME_SURVEY = Variation(zoom=1.2, colour=0.5, height=0.7, drop=0)
ZOOMS = (1.0, 0.5, 1.0, 0.7, 0.5, 0.3)  # in turn; prediction looks at several scales too
MIN_VIEWS, MAX_VIEWS = 90, 400
STEPS_A_VIEW = 2.5
RATES: dict[Name, float] = {"head": 0.004, "compact": 0.002, "height": 0.003}
HEIGHT_CELL = 0.45  # metres; between the cells that the height network gets with imagery and without


def _examples(samples: Sequence[Sample], count: int, encoder: Encoder | None, seed: int) -> list[Example]:
    """The samples take turns, as far as their labelled areas are alike."""
    rng = np.random.default_rng(seed)
    areas = np.cumsum([sample.supervised.sum() for sample in samples])
    chosen = np.searchsorted(areas, (np.arange(count) + 0.5) / count * areas[-1])
    views = (make_view(samples[i], ZOOMS[n % len(ZOOMS)], SAME_SURVEY, rng, encoder) for n, i in enumerate(chosen))
    return [Example.of(view) for view in views]


@dataclass
class GeneralTrainer(Trainer):
    """It trains the networks that this survey and quality use. All plots teach: a few held back would tell little."""

    training_set: TrainingSet
    settings: Fusion
    networks: Networks = field(init=False)

    def create(self) -> ModelCard:
        raise NotImplementedError("A general model is made by training/train_fusion.py.")

    def load(self, folder: Path) -> ModelCard:
        self.networks = Networks.load(folder)
        return read_card(folder, "fusion")

    def _losses(self, samples: list[Sample], views: int) -> dict[Name, Loss]:
        losses: dict[Name, Loss] = {}
        if with_image := [sample for sample in samples if np.isfinite(sample.values[0]).any()]:
            path = self.settings.encoder
            encoder = load_encoder(Path(path)).to(pick_device()) if path else None
            self.training_set.report(f"Training: preparing {views} views of the labelled imagery")
            pools = [ExamplePool(_examples(with_image, views, encoder, self.training_set.seed), height_shown=0.85)]
            losses |= {"head": head_loss(pools)} if encoder else {"compact": compact_loss(pools)}
        if with_height := [sample for sample in samples if np.isfinite(sample.values[HEIGHT]).any()]:
            losses["height"] = height_loss([Pool([_in_cells(sample) for sample in with_height], 1, SAME_SURVEY)])
        return losses

    def fit(self, stage: Stage, split: Split, card: ModelCard) -> tuple[ModelCard, History]:
        settings, training_set = self.settings, self.training_set
        area = count_supervised(split.training) / (MAX_TOKENS * TOKEN) ** 2
        views = int(np.clip(len(ZOOMS) * area, MIN_VIEWS, MAX_VIEWS))
        steps = settings.steps or (settings.adapt_steps if stage == PSEUDO else round(STEPS_A_VIEW * views))
        histories = {}
        for name, loss in self._losses(split.training, min(views, 2 * steps)).items():
            rate = RATES[name] / (3 if stage == PSEUDO else 1)
            histories[name] = train(
                getattr(self.networks, name),
                loss,
                Schedule(steps, rate, training_set.seed, freeze_norms=True, muon=True),
                checkpoint=training_set.checkpoint(f"{stage}-{name}"),
                report=training_set.report,
            )
        if "head" in histories:
            del self.networks.more_heads[:]  # they would outvote the one that learned
        before = Architecture(**card.architecture)
        after = Architecture(networks=before.networks, tuned=sorted({*before.tuned, *histories}))
        return card.changed(architecture=after.model_dump()), next(iter(histories.values()))

    def save(self, folder: Path, card: ModelCard) -> None:
        save_model(folder, self.networks, card)


def _in_cells(sample: Sample) -> Sample:
    """Thinned to about the height network's cells."""
    step = max(round(HEIGHT_CELL / sample.pixel), 1)
    cells = np.s_[..., step // 2 :: step, step // 2 :: step]
    thinned = {name: getattr(sample, name)[cells] for name in ("values", "supervised", "crowns")}
    return replace(sample, boxes=sample.boxes / step, **thinned)
