"""ImageNet weights for the ResNets, only when a user asks for them."""

from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file

from crownflow.errors import ModelError

REPOSITORIES = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}


def imagenet_weights(name: str, source: str) -> dict[str, torch.Tensor]:
    """`source` is "download", or a folder with the model.safetensors of that network."""
    remedy = f"Save model.safetensors of huggingface.co/{REPOSITORIES[name]} in a folder, and name that folder."
    path = Path(source, "model.safetensors")
    try:
        if source == "download":
            from huggingface_hub import hf_hub_download

            path = Path(hf_hub_download(REPOSITORIES[name], "model.safetensors"))
        return load_file(path)
    except (OSError, SafetensorError) as error:
        raise ModelError(f"{source}: cannot get the ImageNet weights of {name} ({error}). {remedy}") from error
