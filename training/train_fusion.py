"""Train the fusion weights that ship with Crownflow, and the held-out models that measure them.

    python training/train_fusion.py DATA WORK [MODEL ...]

A model is `shipped`, `coarse`, `fold-0` to `fold-2` (without every third plot of each site), or `without-SITE`.
Each goes to WORK/models/MODEL. Finished models are kept, and an interrupted one resumes.
The first run downloads ImageNet weights.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from public_samples import COARSE, FINE, samples_of

from crownflow.detectors.fusion.loss import fusion_loss
from crownflow.detectors.fusion.network import FusionNetwork
from crownflow.detectors.fusion.training import blank_card, predictions
from crownflow.files import write_json
from crownflow.geometry.grid import Bounds
from crownflow.survey.frame import Frame
from crownflow.training.model_card import ModelCard, has_model
from crownflow.training.networks.backbones import imagenet_weights
from crownflow.training.networks.crops import Pool, Variation
from crownflow.training.networks.loop import Schedule, train
from crownflow.training.networks.weights import load_weights, save_model
from crownflow.training.samples import CHANNELS, Sample
from crownflow.training.splitting import split_by_plot

FOLDS = 3
CROWN_SITES = {"teak": 0.22, "osbs": 0.13, "mlbs": 0.13, "sjer": 0.2}  # each one's share of a batch
CRS = {"teak": 32611, "sjer": 32611, "osbs": 32617, "mlbs": 32617, "socal-train": 26911}
HALF = FINE / COARSE
STEPS = 600
CALIBRATION, THRESHOLD = (1.5, 1.0), 0.33  # rounded from the held-out plots of fold 0


def towns(data: Path, work: Path) -> tuple[list[Sample], list[Sample]]:
    return split_by_plot(samples_of("socal-train", data, work, COARSE), 0.04, 0)


def train_base(data: Path, work: Path, folder: Path) -> None:
    """Towns and generated scenes only, so that every held-out model can start from it."""
    trained_on, held = towns(data, work)
    generated, berlin = (samples_of(name, data, work) for name in ("generated", "berlin-cir"))
    pools = [
        Pool(trained_on, 0.68, Variation(zoom=1.2, colour=0.7, drop=0.1)),
        Pool(generated, 0.16, Variation(zoom=1.5, colour=1.3, drop=0.25)),
        Pool(generated, 0.08, Variation(zoom=1.3, drop=0.25), HALF),
        Pool(berlin, 0.05, Variation(drop=0.3)),
        Pool(berlin, 0.03, Variation(drop=0.3), HALF),
    ]
    torch.manual_seed(0)
    network = FusionNetwork()
    network.load_state_dict(imagenet_weights("resnet18", "download"), strict=False)
    train(
        network,
        fusion_loss(pools),
        Schedule(3000, 2e-3, patience=10),
        validate=lambda current: predictions(current, held, 6).average_precision,
        checkpoint=folder / "checkpoint.safetensors",
    )
    save_model(folder, network, blank_card([FINE, COARSE]))


def train_model(data: Path, work: Path, folder: Path, uses: Callable[[str, Sample], bool]) -> None:
    drawn = {site: [s for s in samples_of(site, data, work) if uses(site, s)] for site in CROWN_SITES}
    drawn = {site: samples for site, samples in drawn.items() if samples}
    trained_on, _ = towns(data, work)
    varied = Variation(zoom=1.35, colour=0.7, drop=0.1)
    pools = [Pool(samples, CROWN_SITES[site], varied) for site, samples in drawn.items()]
    pools += [Pool(samples, CROWN_SITES[site] / 8, varied, HALF) for site, samples in drawn.items()]
    pools += [
        Pool(trained_on, 0.14, Variation(zoom=1.2, colour=0.7, drop=0.1)),
        Pool(samples_of("generated", data, work), 0.08, Variation(zoom=1.5, colour=1.3, drop=0.25)),
        Pool(samples_of("berlin-cir", data, work), 0.02, Variation(drop=0.3)),
    ]
    network = FusionNetwork()
    load_weights(work / "models" / "base", network, "fusion")
    history = train(network, fusion_loss(pools), Schedule(STEPS, 1.5e-3), checkpoint=folder / "checkpoint.safetensors")
    card = blank_card([FINE, COARSE]).changed(
        history={"public surveys": history}, calibration=CALIBRATION, threshold=THRESHOLD
    )
    publish(folder, network, card, drawn | {"socal-train": samples_of("socal-train", data, work, COARSE)})


def calibrate_coarse(data: Path, work: Path, folder: Path) -> None:
    """For coarse imagery without height, the first stage is better than the second."""
    network, (trained_on, held) = FusionNetwork().eval(), towns(data, work)
    load_weights(work / "models" / "base", network, "fusion")
    found = predictions(network, held, 6, views=2)
    card = blank_card([COARSE]).changed(calibration=found.calibration(CALIBRATION), threshold=found.threshold())
    publish(folder, network, card, {"socal-train": trained_on + held})


def publish(folder: Path, network: FusionNetwork, card: ModelCard, labelled: dict[str, list[Sample]]) -> None:
    ground = [
        [round(degrees, 6) for degrees in Frame(f"EPSG:{CRS[site]}").bounds_in("EPSG:4326", Bounds(*sample.bounds))]
        for site, samples in labelled.items()
        for sample in samples
    ]
    origin = ["ImageNet, public surveys and generated scenes"]
    save_model(folder, network, card.changed(layers=CHANNELS, origin=origin, labelled_ground=ground))
    # Typical values, for runs in which nothing is fitted.
    write_json(folder / "thresholds.json", {"format_version": 1, "ndvi": 0.12, "greenness": 0.03, "shadow": 0.3})


def plots_of(model: str) -> Callable[[str, Sample], bool]:
    kind, _, which = model.partition("-")
    return {
        "shipped": lambda site, sample: True,
        "fold": lambda site, sample: int(sample.group) % FOLDS != int(which),
        "without": lambda site, sample: site != which,
    }[kind]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("models", nargs="*", default=["shipped", "coarse"])
    arguments = parser.parse_args()
    models = arguments.work / "models"
    if not has_model(models / "base", "fusion"):
        train_base(arguments.data, arguments.work, models / "base")
    for model in arguments.models:
        if model == "coarse":
            calibrate_coarse(arguments.data, arguments.work, models / model)
        elif not has_model(models / model, "fusion"):
            train_model(arguments.data, arguments.work, models / model, plots_of(model))


if __name__ == "__main__":
    main()
