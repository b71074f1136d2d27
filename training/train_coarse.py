"""Train the weights for coarse imagery, in src/crownflow/shipped/coarse. It takes about 30 minutes on one core.

    python training/train_coarse.py DATA WORK

They learn from towns and generated scenes alone, so the compact network of every held-out model may start from them.
"""

import argparse
from pathlib import Path

import torch
from public_samples import COARSE, FINE, samples_of
from publishing import publish

from crownflow.detectors.fusion.batches import crop_loss
from crownflow.detectors.fusion.network import FusionNetwork
from crownflow.detectors.fusion.single import SINGLE_PLANES
from crownflow.detectors.fusion.training import blank_card, predictions
from crownflow.training.networks.backbones import imagenet_weights
from crownflow.training.networks.crops import Pool, Variation
from crownflow.training.networks.loop import Schedule, train
from crownflow.training.splitting import split_by_plot

HALF = FINE / COARSE


def train_coarse(data: Path, work: Path, folder: Path) -> None:
    trained_on, held = split_by_plot(samples_of("socal-train", data, work, COARSE), 0.04, 0)
    generated, berlin = (samples_of(name, data, work) for name in ("generated", "berlin-cir"))
    pools = [
        Pool(trained_on, 0.68, Variation(zoom=1.2, colour=0.7, drop=0.1)),
        Pool(generated, 0.16, Variation(zoom=1.5, colour=1.3, drop=0.25)),
        Pool(generated, 0.08, Variation(zoom=1.3, drop=0.25), HALF),
        Pool(berlin, 0.05, Variation(drop=0.3)),
        Pool(berlin, 0.03, Variation(drop=0.3), HALF),
    ]
    torch.manual_seed(0)
    network = FusionNetwork(SINGLE_PLANES)
    network.load_state_dict(imagenet_weights("resnet18", "download"), strict=False)
    train(
        network,
        crop_loss(pools),
        Schedule(3000, 2e-3, patience=10),
        validate=lambda current: predictions(current, held, 6).average_precision,
        checkpoint=folder / "checkpoint.safetensors",
    )
    found = predictions(network, held, 6, views=2)
    card = blank_card([COARSE]).changed(calibration=found.calibration((1.5, 1.0)), threshold=found.threshold())
    publish(folder, network, card, data, {"socal-train": trained_on + held})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    train_coarse(arguments.data, arguments.work, arguments.work / "models" / "coarse")
