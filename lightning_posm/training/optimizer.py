"""The optimiser of the compact networks."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_posm.errors import require


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each matrix's step orthogonalised (Jordan et al. 2024).

    `torch.optim.Muon` takes matrices only. This one also takes convolution kernels, as matrices with a row
    for each output, and vectors, whose step is normalised. Steps have an RMS near 0.2 * lr, as Adam's do.
    """

    def __init__(
        self, params: Iterable[Any], lr: float = 3e-3, momentum: float = 0.9, weight_decay: float = 0.0
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    self._update(parameter, parameter.grad, group)
        return loss

    @torch.no_grad()
    def _update(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        velocity = self.state[parameter].setdefault("velocity", torch.zeros_like(parameter))
        step = gradient.lerp(velocity.lerp_(gradient, 1 - group["momentum"]), group["momentum"])
        matrix = step.flatten(1) if step.ndim > 1 else step.reshape(1, -1)
        if step.ndim > 1:
            parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.sub_(orthogonalise(matrix).view_as(step), alpha=0.2 * group["lr"] * max(matrix.shape) ** 0.5)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring the singular values near 1 by five Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-20)
    for _ in range(5 if len(matrix) > 1 else 0):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix


def warm_up_and_decay(
    optimizer: torch.optim.Optimizer, warmup_steps: int, decay_share: float, n_steps: float
) -> torch.optim.lr_scheduler.LambdaLR:
    """The learning rate rises from zero, stays, and falls to zero over the last `decay_share` of `n_steps`."""
    require(n_steps > 0, "decay_share needs an end to the run: set --trainer.max_epochs.")
    n_decay = decay_share * n_steps if decay_share else 1

    def factor(step: int) -> float:
        return max(0.0, min(1.0, (step + 1) / (warmup_steps + 1), (n_steps - step) / n_decay))

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
