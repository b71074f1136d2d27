"""ImageNet weights for the ResNets, only when a user asks for them."""

from pathlib import Path
from typing import TYPE_CHECKING

from safetensors import SafetensorError

from crownflow.errors import ModelError

if TYPE_CHECKING:
    import torch

FILE = "model.safetensors"


def repository(name: str) -> str:
    return f"timm/{name}.a1_in1k"


def imagenet_weights(name: str, source: str) -> dict[str, "torch.Tensor"]:
    """`source` is "download", or a folder with the model.safetensors of that network."""
    from safetensors.torch import load_file  # the plan reads this module too, and needs no torch

    remedy = f"Save {FILE} of huggingface.co/{repository(name)} in a folder, and name that folder."
    path = Path(source, FILE)
    try:
        if source == "download":
            from huggingface_hub import hf_hub_download

            path = Path(hf_hub_download(repository(name), FILE))
        return load_file(path)
    except (OSError, SafetensorError) as error:
        raise ModelError(f"{source}: cannot get the ImageNet weights of {name} ({error}). {remedy}") from error
