"""Muon (Jordan et al. 2024) for kernels and Adam for the rest.

torch's own Muon takes no convolutions, and computes in bfloat16, which most processors only emulate.
"""

from collections.abc import Iterable

import torch

MOMENTUM, SQUARES = 0.9, 0.99
MIN_SIDE = 16  # kernels with fewer outputs, such as a head, go to Adam


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """Newton-Schulz steps that bring all singular values near 1."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    for _ in range(4):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: Iterable[torch.Tensor], rate: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in (weight for weight in group["params"] if weight.grad is not None):
            state, is_kernel = self.state[weight], weight.ndim > 1 and len(weight) >= MIN_SIDE
            if not state:
                state |= {"step": torch.zeros(()), "mean": torch.zeros_like(weight)}
                state |= {} if is_kernel else {"square": torch.zeros_like(weight)}
            state["step"] += 1
            mean = state["mean"].lerp_(weight.grad, 1 - MOMENTUM)
            if is_kernel:
                update = _orthogonal(weight.grad.lerp(mean, MOMENTUM).reshape(len(weight), -1))
                # Scaled to the size of Adam's updates, so that both share a learning rate.
                update = update.reshape(weight.shape) * 0.2 * max(update.shape) ** 0.5
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            else:
                square = state["square"].lerp_(weight.grad**2, 1 - SQUARES) / (1 - SQUARES ** state["step"])
                update = mean / (1 - MOMENTUM ** state["step"]) / (square.sqrt() + 1e-8)
            weight.sub_(update, alpha=group["lr"])
