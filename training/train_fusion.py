"""Train the general model that ships with Crownflow, and the held-out models that measure it.

    python training/train_fusion.py DATA WORK [MODEL ...]

A model is `shipped`, or `fold-0` to `fold-2` as splits.py describes them. Each goes to WORK/models/MODEL.
Finished networks are kept in WORK/networks, and an interrupted one resumes. The first run downloads the encoder.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import torch
from public_pools import height_pools, image_pools, stand_pool
from public_views import DRAWN, native_samples
from publishing import publish
from safetensors.torch import load_file, save_file
from splits import SPLITS, plots_for
from teaching import taught_by
from torch import nn

from crownflow.detectors.fusion.architecture import GENERAL_FORMAT, Architecture, Name
from crownflow.detectors.fusion.batches import compact_loss, head_loss, height_loss
from crownflow.detectors.fusion.network import CANOPY, HEAT
from crownflow.detectors.fusion.networks import Networks
from crownflow.detectors.fusion.training import blank_card
from crownflow.training.model_card import SHIPPED, weights_path
from crownflow.training.networks.loop import Loss, Schedule, train
from crownflow.training.samples import Sample

HEAD, HEADS = Schedule(1500, 0.02, muon=True), 3
COMPACT = Schedule(1600, 0.008, muon=True)
# These were chosen on the plots that fold-0 did not see. The offsets let one threshold serve all three networks.
CALIBRATION, THRESHOLD = (1.8, 1.07), 0.4
COMPACT_OFFSET, HEIGHT_OFFSET = 0.3, 0.5
# A plot without heights shows only where canopy is, never where it is not, so the networks learn too much of it.
CANOPY_OFFSET = -0.6


@dataclass(frozen=True)
class HeightRecipe:
    on_stands: int = 6000  # steps on generated stands alone
    mixed: int = 800  # steps that add the real plots
    stand_share: float = 0.08  # in those, beside 0.5 for the real plots


def fit(network: nn.Module, path: Path, loss: Callable[[], Loss], schedule: Schedule) -> None:
    """Trains the network, unless `path` holds the result already."""
    if not path.exists():
        train(network, loss(), schedule, checkpoint=path.with_suffix(".checkpoint"))
        path.parent.mkdir(parents=True, exist_ok=True)
        save_file({name: value.cpu().contiguous() for name, value in network.state_dict().items()}, path)
    network.load_state_dict(load_file(path))
    network.eval()


def fit_height(network: nn.Module, model: str, recipe: HeightRecipe, data: Path, work: Path) -> None:
    """The generated stands are the same for every model, so that stage is shared."""
    path = work / "networks" / f"stands-{recipe.on_stands}.safetensors"
    fit(network, path, lambda: height_loss([stand_pool(work)]), Schedule(recipe.on_stands, 0.02, muon=True))
    path = path.with_name(f"{model}-height-{recipe.on_stands}-{recipe.mixed}-{recipe.stand_share}.safetensors")
    split, schedule = SPLITS[model], Schedule(recipe.mixed, 0.008, muon=True)
    fit(network, path, lambda: height_loss(height_pools(split, data, work, recipe.stand_share)), schedule)


def start_from_coarse(network: nn.Module) -> None:
    """Those weights lack the canopy plane, which starts as a copy of the crowns' plane."""
    weights = load_file(weights_path(SHIPPED / "coarse", "fusion"))
    for name in ("head.weight", "head.bias"):
        weights[name] = torch.cat([weights[name], weights[name][-1:]])
    network.load_state_dict(weights)


def train_networks(model: str, data: Path, work: Path, names: list[str]) -> Networks:
    split, folder = SPLITS[model], work / "networks"
    torch.manual_seed(0)
    networks = Networks(more_heads=HEADS - 1)

    def pools() -> dict:
        return image_pools(split, data, work)

    def as_the_heads_do() -> Loss:
        taught = []
        for name, pool in pools().items():
            label_share = 0.2 if name == "rough" else 0.5
            examples = [taught_by(networks.cpu(), example, label_share) for example in pool.examples]
            taught.append(replace(pool, examples=examples))
        return compact_loss(taught)

    if "height" in names:
        fit_height(networks.height, model, HeightRecipe(), data, work)
    for seed, head in enumerate(networks.heads if "head" in names else []):
        path = folder / f"{model}-head-{seed}.safetensors"
        fit(head, path, lambda: head_loss([*pools().values()]), replace(HEAD, seed=seed))
    start_from_coarse(networks.compact)
    if "compact" in names:
        fit(networks.compact, folder / f"{model}-compact.safetensors", as_the_heads_do, COMPACT)
    return networks


@torch.no_grad()
def write_model(model: str, networks: Networks, labelled: dict[str, list[Sample]], data: Path, work: Path) -> None:
    networks.compact.head.bias[HEAT] += COMPACT_OFFSET
    networks.height.out.bias[HEAT] += HEIGHT_OFFSET
    for layer in (networks.compact.head, *(head.out for head in networks.heads)):
        layer.bias[CANOPY] += CANOPY_OFFSET
    card = blank_card([0.2, 0.4]).changed(
        format_version=GENERAL_FORMAT,
        architecture=Architecture(networks=list(get_args(Name))).model_dump(),
        calibration=CALIBRATION,
        threshold=THRESHOLD,
    )
    publish(work / "models" / model, networks, card, data, labelled)


def labelled_for(model: str, data: Path, work: Path) -> dict[str, list[Sample]]:
    allowed = {name: plots_for(SPLITS[model], name, data, work) for name in (*DRAWN, "socal-train")}
    return {
        name: [sample for sample in native_samples(name, data, work) if int(sample.group) in plots]
        for name, plots in allowed.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("models", nargs="*", default=["shipped"])
    parser.add_argument("--networks", nargs="+", default=get_args(Name), help="train only these, to measure them alone")
    arguments = parser.parse_args()
    data, work = arguments.data, arguments.work
    for model in arguments.models:
        networks = train_networks(model, data, work, arguments.networks)
        write_model(model, networks, labelled_for(model, data, work), data, work)


if __name__ == "__main__":
    main()
