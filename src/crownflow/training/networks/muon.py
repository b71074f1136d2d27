"""The Muon optimiser (Jordan et al. 2024). torch's own takes no convolutions, and needs bfloat16 to be fast."""

from collections.abc import Iterable
from typing import Any

import torch

MOMENTUM = 0.95
ADAM_SHARE = 0.15  # of the rate, for biases, norms and thin layers
MIN_RANK = 12


def orthogonalised(matrix: torch.Tensor) -> torch.Tensor:
    """With all singular values near 1, by five Newton-Schulz steps."""
    is_tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if is_tall else matrix
    x = x / (x.norm() + 1e-7)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if is_tall else x


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: Iterable[torch.Tensor], rate: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": rate, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for weight in group["params"]:
            if (gradient := weight.grad) is None:
                continue
            state = self.state[weight]
            mean = state.setdefault("mean", torch.zeros_like(weight))
            if weight.ndim > 1 and len(weight) >= MIN_RANK:
                direction = gradient.lerp(mean.lerp_(gradient, 1 - MOMENTUM), MOMENTUM)
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(orthogonalised(direction.flatten(1)).view(weight.shape), alpha=group["lr"])
                continue
            step = float(state.setdefault("step", torch.zeros(())).add_(1))
            square = state.setdefault("square", torch.zeros_like(weight)).lerp_(gradient.square(), 0.01)
            spread = (square / (1 - 0.99**step)).sqrt_().add_(1e-8)
            weight.addcdiv_(mean.lerp_(gradient, 0.1), spread, value=-ADAM_SHARE * group["lr"] / (1 - 0.9**step))
