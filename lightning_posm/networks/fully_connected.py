"""The paper's DNN_n."""

from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm.errors import require

INPUT_RMS, OUTPUT_UNIT, OUTPUT_START = 0.25, 0.12, 5.0  # for `rescaled`. The unit is a share of the input's RMS


class FullyConnectedNetwork(nn.Module):
    """Fully connected blocks with ReLU, from a frame and its neighbours to that frame's standard deviations.

    Args:
        n_bins: Bins of the spectrogram, and so the units of the last block.
        n_units: Units of every other block.
        n_blocks: Number of blocks.
        dropout: Dropout after all blocks but the last.
        context: Frames on either side of the one that is predicted.
        stride: Spacing of those frames.
        rescaled: Scale the inputs up and the outputs down by constants, and start from He's weights. It can then learn
            the same functions, but Adadelta's first steps aren't far larger than the targets. Without it, nearly half
            of the outputs fall below zero for good.
    """

    def __init__(
        self,
        n_bins: int = 2049,
        n_units: int = 2048,
        n_blocks: int = 5,
        dropout: float = 0.3,
        context: int = 3,
        stride: int = 2,
        rescaled: bool = False,
    ) -> None:
        super().__init__()
        require(min(n_units, n_blocks, stride, context + 1) >= 1, "The network's sizes must be positive.")
        require(n_blocks <= 100 and context * stride <= 1000, "The limits are 100 blocks, and a reach of 1000 frames.")
        self.reach, self.stride = context * stride, stride
        layers: list[nn.Module] = []
        n_inputs = n_bins * (2 * context + 1)
        self.gains = (INPUT_RMS * n_inputs**0.5, OUTPUT_UNIT * n_inputs**-0.5) if rescaled else (1.0, 1.0)
        for _ in range(n_blocks - 1):
            layers += [nn.Linear(n_inputs, n_units), nn.ReLU(), nn.Dropout(dropout)]
            n_inputs = n_units
        last = nn.Linear(n_inputs, n_bins)
        for layer in (*layers[::3], last) if rescaled else ():
            assert isinstance(layer, nn.Linear)
            nn.init.normal_(layer.weight, std=(0.1 if layer is last else 1) * (2 / layer.in_features) ** 0.5)
            nn.init.zeros_(layer.bias)
        # An output that starts below zero would get no gradient through its ReLU: start them all above.
        nn.init.constant_(last.bias, OUTPUT_START if rescaled else 0.05)
        self.blocks = nn.Sequential(*layers, last, nn.ReLU())

    def forward(self, magnitude: Tensor) -> Tensor:
        """(..., bins, frames) -> standard deviations of that shape."""
        inputs, norm = self.inputs(magnitude, slice(None))
        return (self.outputs(inputs.to(next(self.parameters()).dtype)) * norm).mT

    def outputs(self, inputs: Tensor) -> Tensor:
        """For `inputs`, standard deviations (..., frames, bins) in units of their norm."""
        return self.blocks(inputs * self.gains[0]) * self.gains[1]

    def inputs(self, magnitude: Tensor, frames: slice) -> tuple[Tensor, Tensor]:
        """For each of `frames`, its context divided by the L2 norm (..., frames, inputs), and that norm."""
        windows = pad(magnitude, (self.reach, self.reach)).unfold(-1, 2 * self.reach + 1, 1)
        inputs = windows[..., frames, :: self.stride].movedim(-3, -1).flatten(-2)
        norm = inputs.norm(dim=-1, keepdim=True)
        return inputs / (norm + 1e-20), norm
