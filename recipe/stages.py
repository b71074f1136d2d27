"""Training one network of one model, and gathering a model's networks into a folder for `model=`."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from manifest import FOLDS, Manifest, StageName
from safetensors.torch import load_file, save
from sets import survey_in
from torch import nn

from crownflow.detectors.fusion import training
from crownflow.detectors.fusion.crops import FINE, Crops, Pool
from crownflow.detectors.fusion.networks import SCORE, Networks
from crownflow.files import atomic, write_json
from crownflow.geometry.grid import Bounds
from crownflow.learning.downloads import ENCODER, RESNETS
from crownflow.learning.networks.blocks import imagenet_weights, save_model
from crownflow.learning.networks.device import low_precision, pick_device
from crownflow.learning.networks.loop import Schedule
from crownflow.learning.samples import Sample, load_samples

# By the coarsest pixel in metres that each is for. Zoomed in, a forest's crowns stand for a town's wide ones.
ZOOMS = {0.15: (0.6, 2.5), 0.4: (0.45, 1.6), np.inf: (0.45, 1.0)}
PUPIL_FARTHER = 0.6  # the compact network is weakest at small crowns, so it is also shown forests from farther away
HEIGHT_ZOOMS, GATE_ZOOMS = (0.75, 1.75), (0.75, 1.45)
PUPIL_DOUBT = 0.3  # logits by which the compact network is less sure than its teacher, whose threshold it shares
DEAD_SHARE = 0.4  # of the single crowns that are pasted in


@dataclass(frozen=True)
class Lessons:
    """The samples that one model may learn from."""

    manifest: Manifest
    model: str
    files: dict[str, str]  # by set

    def samples(self, name: str) -> list[Sample]:
        """A plot that shares ground with a left-out one, as another year's may, is left out too."""
        model, entry = self.manifest.models[self.model], self.manifest.sets[name]
        if entry.group in model.without:
            return []
        samples = load_samples([self.files[name]])
        if entry.folds:
            samples = [sample for sample in samples if int(sample.group) % FOLDS != model.fold]
        left_out = [
            Bounds(*sample.bounds).buffer(-0.5)
            for other, path in self.files.items()
            if self.manifest.sets[other].group == entry.group and self.manifest.sets[other].folds == "plot"
            for sample in load_samples([path])
            if int(sample.group) % FOLDS == model.fold
        ]
        return [sample for sample in samples if not any(map(Bounds(*sample.bounds).overlaps, left_out))]

    def crops(self, stage: StageName) -> Crops:
        pools, single_crowns, photo = [], [], stage not in ("stands", "height")
        for name in self.files:
            entry, samples = self.manifest.sets[name], self.samples(name)
            if not samples or not (weight := entry.weight_in(stage)):
                continue
            if entry.labels == "single-crowns":
                for dead, share in ((1, DEAD_SHARE), (0, 1 - DEAD_SHARE)):
                    single_crowns.append(Pool([each for each in samples if each.dead[0] == dead], weight * share))
                continue
            if stage == "dead" and samples[0].pixel > FINE:
                continue
            by_pixel = next(zoom for pixel, zoom in ZOOMS.items() if samples[0].pixel <= pixel)
            if stage == "compact" and samples[0].pixel <= FINE:
                by_pixel = (PUPIL_FARTHER * by_pixel[0], by_pixel[1])
            zoom = GATE_ZOOMS if stage == "gate" else by_pixel if photo else HEIGHT_ZOOMS
            pools.append(Pool(samples, weight, zoom))
        size = self.manifest.stages[stage]
        pasting, alone = (0.8, 0.3) if stage == "dead" else (0.4, 0.0)
        return Crops(pools, size.cells, size.crops, photo, stage == "gate", single_crowns, pasting, alone)


def _networks(trained: dict[str, str], names: list[str]) -> Networks:
    torch.manual_seed(0)
    networks = Networks(names).eval()
    for stage, path in trained.items():
        _part(networks, stage).load_state_dict(load_file(path))
    return networks


def _part(networks: Networks, stage: str) -> nn.Module:
    if stage == "dead":
        return nn.ModuleList(network.head.dead for network in networks.for_photos())
    return getattr(networks, "height" if stage == "stands" else stage)


def _set_out(networks: Networks, stage: StageName, start: Path | None) -> None:
    """Loads the weights that the stage starts from. Those of `dead` came with the photo networks."""
    assert networks.head
    encoder, stored = networks.head.encoder, load_file(start) if start else {}
    if stage == "compact" and networks.compact:
        published = imagenet_weights("resnet18", str(RESNETS["resnet18"].fetch().parent))
        networks.compact.encoder.load_state_dict(published, strict=False)
    networks.load_state_dict({name: stored[name] for name in stored if name.startswith(f"{stage}.")}, strict=False)
    if stage in ("stands", "height"):
        return
    encoder.read_published(ENCODER.fetch())
    if stage != "head":
        encoder.freeze(low_precision(pick_device()))
    elif start:
        encoder.requires_grad_(False)  # it has learned already, and steps take less than half the time


def train_stage(lessons: Lessons, stage: StageName, earlier: dict[str, str], output: Path) -> None:
    """`earlier` has the weights of the stages that this one builds on. After a kill it resumes."""
    model, size = lessons.manifest.models[lessons.model], lessons.manifest.stages[stage]
    networks = _networks(earlier, ["head", *["compact"] * model.compact])
    _set_out(networks, stage, model.start)
    made_from = [Path(path).read_bytes() for path in earlier.values()], lessons, stage
    checkpoint = output.with_suffix(f".{hashlib.sha256(repr(made_from).encode()).hexdigest()[:12]}.checkpoint")
    schedule = Schedule(size.steps, size.rate, checks=20, weight_decay=0.05, muon=size.muon)
    loss = training.loss_for("height" if stage == "stands" else stage, networks, taught=stage == "compact")
    training.fit(_part(networks, stage), loss, lessons.crops(stage), schedule, checkpoint=checkpoint)
    if stage == "compact" and networks.compact and size.steps:
        networks.compact.head.out.state_dict()["bias"][SCORE] += PUPIL_DOUBT
    with atomic(output) as draft:
        weights = _part(networks, stage).state_dict()
        draft.write_bytes(save({name: value.cpu().contiguous() for name, value in weights.items()}))


def write_model(lessons: Lessons, trained: dict[str, str], data: Path, folder: Path) -> None:
    """The card says where the drawn labels lay, so that a run can warn when it is scored on them."""
    ground = []
    for name in lessons.files:
        if (entry := lessons.manifest.sets[name]).labels == "drawn":
            frame = survey_in(entry.folders(data)[0], entry).frame
            boxes = [frame.bounds_in("EPSG:4326", Bounds(*sample.bounds)) for sample in lessons.samples(name)]
            ground += [[round(degrees, 6) for degrees in box] for box in boxes]
    card = training.blank_card(names := [stage for stage in trained if stage != "dead"])
    card = card.changed(origin=["public surveys and generated scenes"], labelled_ground=ground)
    save_model(folder, _networks(trained, names), card)
    # Typical values, for runs in which nothing is fitted.
    write_json(folder / "thresholds.json", {"format_version": 1, "ndvi": 0.12, "greenness": 0.03, "shadow": 0.3})
