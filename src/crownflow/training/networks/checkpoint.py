"""The state of an unfinished training, without pickles."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import nn

from crownflow.files import atomic


def save_checkpoint(path: Path, parts: nn.Module, optimiser: torch.optim.Optimizer, state: dict[str, Any]) -> None:
    tensors = parts.state_dict()
    for index, moments in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser.{index}.{name}": value for name, value in moments.items()}
    with atomic(path) as draft:
        draft.write_bytes(save({k: v.cpu().contiguous() for k, v in tensors.items()}, {"state": json.dumps(state)}))


def load_checkpoint(path: Path, parts: nn.Module, optimiser: torch.optim.Optimizer) -> dict[str, Any] | None:
    """Restores `parts` and `optimiser`. None if there is nothing to resume."""
    try:
        with safe_open(path, "pt") as file:
            tensors, state = {key: file.get_tensor(key) for key in file.keys()}, json.loads(file.metadata()["state"])  # noqa: SIM118
    except (FileNotFoundError, SafetensorError):
        return None
    moments: dict[int, dict[str, torch.Tensor]] = defaultdict(dict)
    weights = optimiser.param_groups[0]["params"]
    for key in [key for key in tensors if key.startswith("optimiser.")]:
        _, index, name = key.split(".")
        value = tensors.pop(key)
        # The fused optimiser needs each moment laid out in memory as its weight is.
        moments[int(index)][name] = value if name == "step" else torch.empty_like(weights[int(index)]).copy_(value)
    parts.load_state_dict(tensors)
    optimiser.load_state_dict(optimiser.state_dict() | {"state": dict(moments)})
    return state
