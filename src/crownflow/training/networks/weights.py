"""A network's weights as safetensors, which hold numbers and never code."""

from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import nn

from crownflow.files import atomic
from crownflow.training.model_card import ModelCard, damaged_weights, weights_path


def save_model(folder: Path, network: nn.Module, card: ModelCard) -> None:
    """Kernels are stored in half precision, which halves the file and changes no tree."""
    tensors = {name: value.cpu().contiguous() for name, value in network.state_dict().items()}
    with atomic(weights_path(folder, card.method)) as draft:
        draft.write_bytes(save({name: value.half() if value.ndim > 1 else value for name, value in tensors.items()}))
    card.write(folder)


def stored_names(folder: Path, method: str) -> list[str]:
    try:
        with safe_open(weights_path(folder, method), "pt") as stored:
            return list(stored.keys())
    except (OSError, SafetensorError) as error:
        raise damaged_weights(folder, method, error) from error


def load_weights(folder: Path, network: nn.Module, method: str) -> None:
    try:
        network.load_state_dict(load_file(weights_path(folder, method)))
    except (OSError, SafetensorError, RuntimeError) as error:
        raise damaged_weights(folder, method, error) from error
