"""The one training loop: seeded, bounded, with averaged weights, early stopping and checkpoints."""

import copy
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from crownflow.errors import ModelError
from crownflow.training.model_card import History
from crownflow.training.networks.checkpoint import load_checkpoint, save_checkpoint
from crownflow.training.networks.device import CPU, low_precision, mixed_precision, pick_device
from crownflow.training.networks.feeding import with_halving
from crownflow.training.networks.muon import Muon
from crownflow.usage import note_device

CHECKPOINT_SECONDS = 30
Draw = Callable[[np.random.Generator], Any]  # makes a batch
Loss = Callable[[nn.Module, Any, torch.device], torch.Tensor]  # of a batch, or of a generator to draw its own with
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


class _Batches(Dataset):
    """One for each step, made from the seed and the step's number alone."""

    def __init__(self, draw: Draw, seed: int) -> None:
        self.draw, self.seed = draw, seed

    def __getitem__(self, step: int) -> Any:
        return self.draw(np.random.default_rng([self.seed, step]))


def _batches(draw: Draw | None, seed: int, steps: range, device: torch.device) -> Iterator[Any]:
    """While a GPU trains, the job's other cores make the next batches. A CPU has none to spare for that."""
    batches = _Batches(draw or (lambda rng: rng), seed)
    if not draw or device == CPU:
        return map(batches.__getitem__, steps)
    workers = max(1, torch.get_num_threads() - 1)
    return iter(DataLoader(batches, None, sampler=steps, num_workers=workers, pin_memory=device.type == "cuda"))


def _weights_of(network: nn.Module) -> list[torch.Tensor]:
    return [value for value in network.state_dict().values() if value.is_floating_point()]


def train(
    network: nn.Module,
    loss_of: Loss,
    schedule: Schedule,
    *,
    draw: Draw | None = None,
    validate: Validation | None = None,
    checkpoint: Path | None = None,
    report: Callable[[str], Any] = lambda line: print(line, flush=True),
) -> History:
    """Train `network` in place. With `validate`, the best weights win, and those it started with compete too.

    Each step's randomness comes from the seed and its number, so a resumed run ends as an unbroken one does.
    """
    device = pick_device()
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    average, best = copy.deepcopy(network).eval(), copy.deepcopy(network).eval()
    weights = [value for value in network.parameters() if value.requires_grad]
    optimiser = schedule.optimiser(weights)
    scaler = torch.amp.GradScaler(device.type, enabled=low_precision(device) == torch.float16)
    parts = nn.ModuleDict({"network": network, "average": average, "best": best})
    state = load_checkpoint(checkpoint, parts, optimiser) if checkpoint else None
    if not state:
        state = {"step": 0, "losses": [], "history": [{"step": 0, "score": validate(average)}] if validate else []}
    averaged, current = _weights_of(average), _weights_of(network)
    history, saved = state["history"], time.monotonic()
    _training_mode(network, schedule)
    note_device(f"training in {str(low_precision(device) or torch.float32).removeprefix('torch.')}")

    def find_gradients(step: int, batch: Any) -> float:
        torch.manual_seed(schedule.seed * 1_000_003 + step)
        optimiser.zero_grad()
        with mixed_precision(device):
            loss = loss_of(network, batch, device)
        scaler.scale(loss).backward()
        return loss.item()

    steps = range(state["step"], schedule.steps)
    for step, batch in zip(steps, _batches(draw, schedule.seed, steps, device)):
        optimiser.param_groups[0]["lr"] = schedule.rate_at(step)
        if not math.isfinite(value := with_halving(partial(find_gradients, step, batch))):
            raise ModelError("Training diverged. Check the labels and the layers, or lower the learning rate.")
        scaler.unscale_(optimiser)
        nn.utils.clip_grad_norm_(weights, 5.0)
        scaler.step(optimiser)
        scaler.update()
        torch._foreach_lerp_(averaged, current, min(1, 12 / (step + 1)))  # mostly the last twelfth of the steps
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
