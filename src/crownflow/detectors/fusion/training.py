"""Training the default model's networks: for the shipped weights, on a user's labels, and on pseudo-labels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from crownflow.detectors.fusion import legacy, losses
from crownflow.detectors.fusion.crops import Batch, Crops, Pool
from crownflow.detectors.fusion.encoder import Encoder
from crownflow.detectors.fusion.networks import Networks
from crownflow.detectors.fusion.settings import FORMAT, PIXEL, SAMPLE_ZOOM, Architecture, Fusion
from crownflow.learning.model import History, ModelCard, read_card
from crownflow.learning.networks.blocks import save_model
from crownflow.learning.networks.device import pick_device, training_batch
from crownflow.learning.networks.loop import Schedule, train
from crownflow.learning.samples import CHANNELS, HEIGHT, Sample, Split, count_supervised
from crownflow.learning.stages import PSEUDO, Stage, Trainer, TrainingSet

Loss = Callable[[nn.Module, Batch], torch.Tensor]
THRESHOLD = 0.25
PASSES, MIN_STEPS, MAX_STEPS = 40, 160, 600  # over the labelled ground, within these limits
CELLS, CROPS = 64, {"head": 3, "compact": 6, "height": 12}  # of a crop's side, and crops in a batch
RATES = {"head": 3e-4, "compact": 3e-3, "height": 3e-3}  # all but the first are Muon's
FRESH_RATE = 0.015
ZOOMS, VARIETY = (0.7, 1.45), 0.4


def blank_card(networks: list[str]) -> ModelCard:
    return ModelCard(
        format_version=FORMAT,
        method="fusion",
        layers=list(CHANNELS),
        pixels_m=[PIXEL, 0.6],
        architecture=Architecture.model_validate({"networks": networks}).model_dump(),
        threshold=THRESHOLD,
    )


def loss_for(name: str, networks: Networks, *, taught: bool = False) -> Loss:
    """`taught` makes the compact network a pupil of the head."""
    networks.to(pick_device(), memory_format=torch.channels_last).eval()  # type: ignore[call-overload]
    if name == "height":
        return losses.height_loss
    if name in ("gate", "dead"):
        return partial(losses.gate_loss if name == "gate" else losses.dead_loss, networks)
    return partial(losses.pupil_loss, networks) if taught else losses.photo_loss


def fit(network: nn.Module, loss: Loss, crops: Crops, schedule: Schedule, **options: Any) -> History:
    """The `options` are those of `train`."""

    def loss_of(network: nn.Module, batch: Batch, device: torch.device) -> torch.Tensor:
        count = training_batch(len(batch.targets))
        colours, heights, targets = (part[:count].to(device, non_blocking=True) for part in batch[:3])
        return loss(network, Batch(colours, heights, targets, batch.first))

    return train(network, loss_of, schedule, draw=crops, **options)


@dataclass
class FusionTrainer(Trainer):
    """It trains the networks that this survey and quality use. All plots teach: a few held back would tell little."""

    training_set: TrainingSet
    settings: Fusion
    networks: nn.Module = field(init=False)

    def create(self) -> ModelCard:
        torch.manual_seed(self.training_set.seed)
        self.networks = Networks(names := ["compact", "height", "gate"])
        return blank_card(names).changed(layers=self.training_set.layers)

    def load(self, folder: Path) -> ModelCard:
        card = read_card(folder, "fusion")
        self.networks = Networks.load(folder) if card.format_version >= FORMAT else legacy.load_networks(folder)
        return card

    def _lesson(self, name: str, card: ModelCard, sample: Sample) -> tuple[nn.Module, Loss, float]:
        """The network, its loss, and the zoom at which prediction first shows it such a sample."""
        networks, has_photo = self.networks, "red" in self.training_set.layers
        if isinstance(networks, Networks):
            network = getattr(networks, name)
            if isinstance(encoder := getattr(network, "encoder", None), Encoder):
                encoder.read_published(Path(str(self.settings.encoder)))
            zoom = self.settings.zoom * (PIXEL / SAMPLE_ZOOM / sample.pixel if has_photo else 1.12)
            return network, loss_for(name, networks), zoom
        pixel = 2 * SAMPLE_ZOOM * sample.pixel if has_photo else card.pixels_m[0]
        published = (
            legacy.published_encoder(self.settings.encoder) if name == "head" and self.settings.encoder else None
        )
        if isinstance(networks, legacy.General) and name == "head":
            del networks.more_heads[:]  # they would outvote the one that learns
        network = getattr(networks, name) if isinstance(networks, legacy.General) else networks
        return network, partial(legacy.loss, card, pixel, published), 2 * PIXEL / pixel

    def fit(self, stage: Stage, split: Split, card: ModelCard) -> tuple[ModelCard, History]:
        settings, training_set, before = self.settings, self.training_set, Architecture(**card.architecture)
        bands = {"head" if settings.encoder else "compact": 0, "height": HEIGHT}
        taught = {
            name: samples
            for name, band in bands.items()
            if (samples := [each for each in split.training if np.isfinite(each.values[band]).any()])
        }
        taught = taught if before.networks else {"compact": split.training}  # format 1 has one network for all
        is_fresh, histories = not card.origin, []
        for name, samples in taught.items():
            network, loss, zoom = self._lesson(name, card, samples[0])
            pool = Pool(samples, zoom=(zoom * ZOOMS[0], zoom * ZOOMS[1]), variety=VARIETY)
            cells = count_supervised(samples) * (samples[0].pixel * zoom / PIXEL / 4) ** 2
            steps = int(np.clip(PASSES * cells / (CROPS["head"] * CELLS**2), MIN_STEPS, MAX_STEPS))
            steps = settings.scratch_steps if is_fresh else settings.adapt_steps if stage == PSEUDO else steps
            rate = FRESH_RATE if is_fresh else RATES[name] / (3 if stage == PSEUDO else 1)
            schedule = Schedule(
                settings.steps or steps, rate, training_set.seed, freeze_norms=not is_fresh, muon=name != "head"
            )
            crops = Crops([pool], CELLS, CROPS[name], photo=name != "height")
            checkpoint = training_set.checkpoint(f"{stage}-{name}")
            histories.append(fit(network, loss, crops, schedule, checkpoint=checkpoint, report=training_set.report))
        after = before.model_copy(update={"tuned": sorted({*before.tuned, *taught})})
        return card.changed(architecture=after.model_dump()), histories[0]

    def save(self, folder: Path, card: ModelCard) -> None:
        save_model(folder, self.networks, card)
