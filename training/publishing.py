"""Writing a model that was trained on the public surveys as a folder for `model=`."""

from pathlib import Path

from torch import nn

from crownflow.config.loading import load_config
from crownflow.files import write_json
from crownflow.geometry.grid import Bounds
from crownflow.survey.catalogue import open_survey
from crownflow.training.model_card import ModelCard
from crownflow.training.networks.weights import save_model
from crownflow.training.samples import CHANNELS, Sample


def publish(folder: Path, network: nn.Module, card: ModelCard, data: Path, labelled: dict[str, list[Sample]]) -> None:
    """`labelled` has the samples of each survey, so that a run can warn when it is scored on them."""
    ground = []
    for name, samples in labelled.items():
        frame = open_survey(load_config({"data": data / name})).frame
        boxes = [frame.bounds_in("EPSG:4326", Bounds(*sample.bounds)) for sample in samples]
        ground += [[round(degrees, 6) for degrees in box] for box in boxes]
    origin = ["ImageNet, public surveys and generated scenes"]
    save_model(folder, network, card.changed(layers=CHANNELS, origin=origin, labelled_ground=ground))
    # Typical values, for runs in which nothing is fitted.
    write_json(folder / "thresholds.json", {"format_version": 1, "ndvi": 0.12, "greenness": 0.03, "shadow": 0.3})
