"""The optimiser of the compact networks."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_posm.errors import require
from lightning_posm.training.gradients import buffer_for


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
            if any(parameter.grad is not None for parameter in group["params"]):
                self._update(group)
        return loss

    @torch.no_grad()
    def _update(self, group: dict[str, Any]) -> None:
        """All parameters of the group together, in a number of operations that doesn't grow with their count."""
        flat, parts = buffer_for(group["params"])
        moving, steps = map(
            list, zip(*((p, s) for p, s in zip(group["params"], parts, strict=True) if p.grad is not None), strict=True)
        )
        for parameter in moving:
            if not self.state[parameter]:
                self.state[parameter]["velocity"] = torch.zeros_like(parameter)
        gradients, velocities = [each.grad for each in moving], [self.state[each]["velocity"] for each in moving]
        torch._foreach_lerp_(velocities, gradients, 1 - group["momentum"])
        torch._foreach_copy_(steps, gradients)
        torch._foreach_lerp_(steps, velocities, group["momentum"])

        stacks = _stacks(tuple(each.shape for each in parts), flat.device)
        matrices = [orthogonalise(flat[index]).flatten() for index in stacks.indices]
        torch.mul(torch.cat(matrices)[stacks.places], stacks.scales, out=flat[:-1])
        if group["weight_decay"] and (decaying := [each for each in moving if each.ndim > 1]):
            torch._foreach_mul_(decaying, 1 - group["lr"] * group["weight_decay"])
        torch._foreach_add_(moving, steps, alpha=-0.2 * group["lr"])


def orthogonalise(matrices: Tensor) -> Tensor:
    """Bring the singular values of (matrices, rows, columns) near 1 by five Newton-Schulz steps. Rows are the fewer."""
    matrices = matrices / (torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True) + 1e-20)
    for _ in range(5 if matrices.shape[1] > 1 else 0):
        gram = torch.bmm(matrices, matrices.mT)
        factor = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        matrices = torch.baddbmm(matrices, factor, matrices, beta=3.4445)
    return matrices


class _Stacks(NamedTuple):
    indices: list[Tensor]  # into the flat buffer: (matrices, rows, columns) for each stack
    places: Tensor  # of each value of the buffer, among those of all stacks
    scales: Tensor  # for each value, the root of its matrix's longer side


@lru_cache(4)
def _stacks(shapes: tuple[torch.Size, ...], device: torch.device) -> _Stacks:
    """Matrices of as many rows and a like number of columns share a stack. Columns of zeros change no result."""
    sizes, groups, scales = [shape.numel() for shape in shapes], defaultdict(list), []
    for shape, index in zip(shapes, torch.arange(sum(sizes)).split(sizes), strict=True):
        matrix = index.view(shape[0] if len(shape) > 1 else 1, -1)
        tall = matrix if len(matrix) > matrix.shape[1] else matrix.T
        groups[tall.shape[1], len(tall).bit_length() // 2 * (tall.shape[1] > 8)].append(tall)
        scales.append(torch.full(index.shape, len(tall) ** 0.5))
    indices = [pad_sequence(each, batch_first=True, padding_value=-1).mT.contiguous() for each in groups.values()]
    joined = torch.cat([each.flatten() for each in indices])
    places = joined.argsort()[len(joined) - sum(sizes) :]
    return _Stacks([each.to(device) for each in indices], places.to(device), torch.cat(scales).to(device))


def warm_up_and_decay(
    optimizer: torch.optim.Optimizer, warmup_steps: int, decay_share: float, n_steps: float
) -> torch.optim.lr_scheduler.LambdaLR:
    """The learning rate rises from zero, stays, and falls to zero over the last `decay_share` of `n_steps`."""
    require(n_steps > 0, "decay_share needs an end to the run: set --trainer.max_epochs.")
    n_decay = decay_share * n_steps if decay_share else 1

    def factor(step: int) -> float:
        return max(0.0, min(1.0, (step + 1) / (warmup_steps + 1), (n_steps - step) / n_decay))

    return torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
