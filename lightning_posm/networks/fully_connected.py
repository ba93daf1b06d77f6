"""The paper's DNN_n."""

from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm.errors import require


class FullyConnectedNetwork(nn.Module):
    """Fully connected blocks with ReLU, from a frame and its neighbours to that frame's standard deviations.

    Args:
        n_bins: Bins of the spectrogram, and so the units of the last block.
        n_units: Units of every other block.
        n_blocks: Number of blocks.
        dropout: Dropout after all blocks but the last.
        context: Frames on either side of the one that is predicted.
        stride: Spacing of those frames.
    """

    def __init__(
        self,
        n_bins: int = 2049,
        n_units: int = 2048,
        n_blocks: int = 5,
        dropout: float = 0.3,
        context: int = 3,
        stride: int = 2,
    ) -> None:
        super().__init__()
        require(min(n_units, n_blocks, stride, context + 1) >= 1, "The network's sizes must be positive.")
        require(n_blocks <= 100 and context * stride <= 1000, "The limits are 100 blocks, and a reach of 1000 frames.")
        self.reach, self.stride = context * stride, stride
        layers: list[nn.Module] = []
        n_inputs = n_bins * (2 * context + 1)
        for _ in range(n_blocks - 1):
            layers += [nn.Linear(n_inputs, n_units), nn.ReLU(), nn.Dropout(dropout)]
            n_inputs = n_units
        last = nn.Linear(n_inputs, n_bins)
        # An output that starts below zero would get no gradient through its ReLU: start them all above.
        nn.init.constant_(last.bias, 0.05)
        self.blocks = nn.Sequential(*layers, last, nn.ReLU())

    def forward(self, magnitude: Tensor) -> Tensor:
        """(..., bins, frames) -> standard deviations of that shape."""
        inputs, norm = self.inputs(magnitude, slice(None))
        return (self.blocks(inputs.to(next(self.parameters()).dtype)) * norm).mT

    def inputs(self, magnitude: Tensor, frames: slice) -> tuple[Tensor, Tensor]:
        """For each of `frames`, its context divided by the L2 norm (..., frames, inputs), and that norm."""
        windows = pad(magnitude, (self.reach, self.reach)).unfold(-1, 2 * self.reach + 1, 1)
        inputs = windows[..., frames, :: self.stride].movedim(-3, -1).flatten(-2)
        norm = inputs.norm(dim=-1, keepdim=True)
        return inputs / (norm + 1e-20), norm
