"""Where the backbone's first weights come from. It needs neither torch nor a network, so the plan can ask."""

from pathlib import Path

from safetensors import SafetensorError, safe_open

from crownflow.detectors.retinanet.settings import DOWNLOAD, RANDOM, Retinanet
from crownflow.errors import ConfigError, ModelError
from crownflow.training.networks.backbones import FILE, repository

# The last convolution of each network, which the other lacks.
_LAST_KERNEL = {"resnet18": ("layer4.1.conv2.weight", 512), "resnet50": ("layer4.2.conv3.weight", 2048)}


def _check_file(path: Path, backbone: str) -> None:
    remedy = f"Save {FILE} of huggingface.co/{repository(backbone)} there, or correct retinanet.backbone."
    name, channels = _LAST_KERNEL[backbone]
    try:
        with safe_open(path, "numpy") as file:
            names = file.keys()
            fits = name in names and file.get_slice(name).get_shape()[0] == channels
    except (OSError, SafetensorError) as error:
        raise ModelError(f"{path}: cannot read the ImageNet weights ({error}). {remedy}") from error
    if not fits:
        raise ModelError(f"{path}: these are not the weights of a {backbone}. {remedy}")


def find_weights(settings: Retinanet) -> str:
    """DOWNLOAD, RANDOM, or a folder that holds the backbone's weights."""
    source = settings.weights
    if source in (DOWNLOAD, RANDOM):
        return source
    if source is None:
        from huggingface_hub import try_to_load_from_cache

        cached = try_to_load_from_cache(repository(settings.backbone), FILE)
        if not isinstance(cached, str):
            raise ConfigError(
                f"detector=retinanet starts from the ImageNet weights of {settings.backbone}, which are not in the "
                f"Hugging Face cache. Set retinanet.weights={DOWNLOAD} to fetch them from "
                f"huggingface.co/{repository(settings.backbone)}, retinanet.weights=FOLDER for a folder that holds its "
                f"{FILE}, or retinanet.weights={RANDOM} for random weights. Or set `model` to a trained model/ folder."
            )
        source = str(Path(cached).parent)
    _check_file(Path(source, FILE), settings.backbone)
    return source
