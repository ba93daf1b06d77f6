"""The paper's DNN_n."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm.errors import require

# These are for `pass_through`.
FIRST_GAIN = 35.0
LATER_GAIN = 0.16  # times the square root of `n_units`
START_LEVEL = 0.002


class FullyConnectedNetwork(nn.Module):
    """Fully connected blocks with ReLU, from a frame and its neighbours to that frame's standard deviations.

    Args:
        n_bins: Bins of the spectrogram, and so the units of the last block.
        n_units: Units of every other block.
        n_blocks: Number of blocks.
        dropout: Dropout after all blocks but the last.
        context: Frames on either side of the one that is predicted.
        stride: Spacing of those frames.
        pass_through: Start as a smoothed copy of the middle frame, with large weights and a constant gain that undoes
            them. It can learn the same functions, and Adadelta's first steps don't overshoot.
            Without it, nearly half of the outputs fall below zero for good.
    """

    def __init__(
        self,
        n_bins: int = 2049,
        n_units: int = 2048,
        n_blocks: int = 5,
        dropout: float = 0.3,
        context: int = 3,
        stride: int = 2,
        pass_through: bool = False,
    ) -> None:
        super().__init__()
        require(min(n_units, n_blocks, stride, context + 1) >= 1, "The network's sizes must be positive.")
        require(n_blocks <= 100 and context * stride <= 1000, "The limits are 100 blocks, and a reach of 1000 frames.")
        require(n_blocks > 1 or not pass_through, "pass_through needs 2 or more blocks.")
        self.reach, self.stride = context * stride, stride
        layers: list[Any] = []
        n_inputs = n_bins * (2 * context + 1)
        for _ in range(n_blocks - 1):
            layers += [nn.Linear(n_inputs, n_units), nn.ReLU(), nn.Dropout(dropout)]
            n_inputs = n_units
        last = nn.Linear(n_inputs, n_bins)
        # An output that starts below zero would get no gradient through its ReLU: start them all above.
        nn.init.constant_(last.bias, 0.05)
        self.blocks = nn.Sequential(*layers, last, nn.ReLU())
        self.gain = _start_as_a_copy([*layers[::3], last], context) if pass_through else 1.0

    def forward(self, magnitude: Tensor) -> Tensor:
        """(..., bins, frames) -> standard deviations of that shape."""
        inputs, norm = self.inputs(magnitude, slice(None))
        return (self.outputs(inputs.to(next(self.parameters()).dtype)) * norm).mT

    def outputs(self, inputs: Tensor) -> Tensor:
        """The standard deviations (..., frames, bins) in units of their norm."""
        return self.blocks(inputs) * self.gain

    def inputs(self, magnitude: Tensor, frames: slice) -> tuple[Tensor, Tensor]:
        """For each of `frames`, its context divided by the L2 norm (..., frames, inputs), and that norm."""
        windows = pad(magnitude, (self.reach, self.reach)).unfold(-1, 2 * self.reach + 1, 1)
        inputs = windows[..., frames, :: self.stride].movedim(-3, -1).flatten(-2)
        norm = inputs.norm(dim=-1, keepdim=True)
        return inputs / (norm + 1e-20), norm


@torch.no_grad()
def _start_as_a_copy(layers: list[nn.Linear], middle: int) -> float:
    """Makes each unit a band of the `middle` frame, narrowest in the bass. Returns a gain that restores the level."""
    first, *hidden, last = layers
    n_bins, n_units = last.weight.shape
    places = torch.linspace(0, 1, n_units)[:, None]
    widths = (3 * n_bins / n_units * places).clamp(min=1)
    bands = (1 - (torch.arange(n_bins) - (n_bins - 1) * places**2).abs() / widths).clamp(min=1e-9)
    neighbours = (2 - n_units * (places - places.T).abs()).clamp(min=0)  # which bridge the gaps that dropout leaves
    gain = LATER_GAIN * n_units**0.5

    first.weight.zero_().unflatten(1, (-1, n_bins))[:, middle] = FIRST_GAIN * bands / bands.sum(1, keepdim=True)
    for layer in hidden:
        layer.weight.copy_(gain * neighbours / neighbours.sum(1, keepdim=True))
    last.weight.copy_(gain * (bands / bands.sum(0)).T)
    total = FIRST_GAIN * gain ** (len(hidden) + 1)
    last.bias.fill_(START_LEVEL * total)
    return 1 / total
