"""The one training loop: seeded, bounded, with averaged weights, early stopping and checkpoints."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

from crownflow.errors import ModelError
from crownflow.training.model_card import History
from crownflow.training.networks.checkpoint import load_checkpoint, save_checkpoint
from crownflow.training.networks.device import low_precision, mixed_precision, pick_device
from crownflow.training.networks.feeding import with_halving
from crownflow.training.networks.muon import Muon
from crownflow.usage import note_device

CHECKPOINT_SECONDS = 30
Loss = Callable[[nn.Module, np.random.Generator, torch.device], torch.Tensor]  # draws its own batch
Validation = Callable[[nn.Module], float]  # higher is better


@dataclass(frozen=True)
class Schedule:
    steps: int
    rate: float
    seed: int = 0
    checks: int = 10  # how often progress is shown and the validation runs
    patience: int = 4  # checks without a gain before training stops
    weight_decay: float = 0.02
    freeze_norms: bool = False  # a few plots would skew the statistics of batch normalisation
    muon: bool = False  # in place of AdamW; it learns as much in fewer steps, at about ten times the rate

    def optimiser(self, weights: list[nn.Parameter]) -> torch.optim.Optimizer:
        if self.muon:
            return Muon(weights, self.rate, self.weight_decay)
        return torch.optim.AdamW(weights, self.rate, weight_decay=self.weight_decay, fused=True)

    def rate_at(self, step: int) -> float:
        warm_up = min(1, (step + 1) / max(1, 0.05 * self.steps))
        return self.rate * warm_up * (0.51 + 0.49 * math.cos(math.pi * step / self.steps))


def _training_mode(network: nn.Module, schedule: Schedule) -> None:
    network.train()
    for module in network.modules():
        if schedule.freeze_norms and isinstance(module, nn.BatchNorm2d):
            module.eval()


def _recent_mean(mean: torch.Tensor, value: torch.Tensor, steps: torch.Tensor | int) -> torch.Tensor:
    """Mostly of the last twelfth of the steps, however many there are."""
    return mean.lerp(value, min(1, 12 / (int(steps) + 1))) if mean.is_floating_point() else mean


def train(
    network: nn.Module,
    loss_of: Loss,
    schedule: Schedule,
    *,
    validate: Validation | None = None,
    checkpoint: Path | None = None,
    report: Callable[[str], Any] = lambda line: print(line, flush=True),
) -> History:
    """Train `network` in place. With `validate`, the best weights win, and those it started with compete too.

    Each step's randomness comes from the seed and its number, so a resumed run ends as an unbroken one does.
    """
    device = pick_device()
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    averaging = AveragedModel(network, avg_fn=_recent_mean, use_buffers=True).eval()
    average, best = averaging.module, copy.deepcopy(network).eval()
    weights = [value for value in network.parameters() if value.requires_grad]
    optimiser = schedule.optimiser(weights)
    scaler = torch.amp.GradScaler(device.type, enabled=low_precision(device) == torch.float16)
    parts = nn.ModuleDict({"network": network, "average": average, "best": best})
    state = load_checkpoint(checkpoint, parts, optimiser) if checkpoint else None
    if not state:
        state = {"step": 0, "losses": [], "history": [{"step": 0, "score": validate(average)}] if validate else []}
    averaging.n_averaged.fill_(state["step"])
    history, saved = state["history"], time.monotonic()
    _training_mode(network, schedule)
    note_device(f"training in {str(low_precision(device) or torch.float32).removeprefix('torch.')}")

    def find_gradients(step: int) -> float:
        torch.manual_seed(schedule.seed * 1_000_003 + step)
        optimiser.zero_grad()
        with mixed_precision(device):
            loss = loss_of(network, np.random.default_rng([schedule.seed, step]), device)
        scaler.scale(loss).backward()
        return loss.item()

    for step in range(state["step"], schedule.steps):
        optimiser.param_groups[0]["lr"] = schedule.rate_at(step)
        if not math.isfinite(value := with_halving(partial(find_gradients, step))):
            raise ModelError("Training diverged. Check the labels and the layers, or lower the learning rate.")
        scaler.unscale_(optimiser)
        nn.utils.clip_grad_norm_(weights, 5.0)
        scaler.step(optimiser)
        scaler.update()
        averaging.update_parameters(network)
        state["step"] = step + 1
        state["losses"].append(value)
        if state["step"] % max(1, schedule.steps // schedule.checks) == 0 or state["step"] == schedule.steps:
            entry = {"step": state["step"], "loss": float(np.mean(state["losses"]))}
            history.append(entry | ({"score": validate(average)} if validate else {}))
            state["losses"] = []
            figures = ", ".join(f"{name} {value:.3f}" for name, value in history[-1].items() if name != "step")
            report(f"Training: step {state['step']} of {schedule.steps}, {figures}")
            stale = int(np.argmax([entry["score"] for entry in reversed(history)])) if validate else 0
            if stale == 0:
                best.load_state_dict(average.state_dict())
            elif stale >= schedule.patience:
                break
        if checkpoint and time.monotonic() - saved > CHECKPOINT_SECONDS:
            save_checkpoint(checkpoint, parts, optimiser, state)
            saved = time.monotonic()
    network.load_state_dict(best.state_dict())
    network.eval()
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    return history
