"""Judging stems without a reference, by what the bundled network makes of them."""

from functools import cache

import torch
from torch import Tensor

from lightning_posm.networks import storage
from lightning_posm.separator.transforms import Transforms

WINDOW_FRAMES, N_WINDOWS = 24, 4


@cache
def _judge(device: torch.device) -> storage.Model:
    with torch.inference_mode(False):
        model = storage.load_model(storage.BUNDLED)
        for network in model.networks.values():
            network.requires_grad_(False).to(device)
    return model


class Sample:
    """Keeps the windows in which each stem is loudest, from blocks (stems, samples) of any size."""

    def __init__(self, sample_rate: int, device: torch.device) -> None:
        info = _judge(device).info
        self.transforms = Transforms(info.stft, sample_rate / info.sample_rate, long_window=False)
        self.windows: list[tuple[Tensor, Tensor]] = []
        self.waiting: Tensor | None = None
        self.energy: Tensor | float = 0.0

    def add(self, block: Tensor) -> None:
        size = WINDOW_FRAMES * self.transforms.hop
        block = block.detach() if self.waiting is None else torch.cat([self.waiting, block.detach()], -1)
        *whole, self.waiting = block.tensor_split(list(range(size, block.shape[-1] - size // 2, size)), -1)
        for window in whole:
            self._keep(window)

    def spectrogram(self) -> Tensor:
        """(stems, bins, frames) of the windows in the judge's band, at unit level."""
        assert self.waiting is not None
        self._keep(self.waiting)
        peak = max(float(window.abs().max()) for _, window in self.windows) or 1.0
        parts = [self.transforms.analyse((each / peak).float(), self.transforms.stft)[0] for _, each in self.windows]
        return torch.cat(parts, -1)

    def _keep(self, window: Tensor) -> None:
        energy = torch.linalg.vector_norm(window, dim=-1, dtype=torch.float64).square()
        self.energy, windows = self.energy + energy, [*self.windows, (energy, window.clone())]
        ranks = torch.stack([each for each, _ in windows]).argsort(dim=0, descending=True, stable=True).tolist()
        best = list(dict.fromkeys(index for row in ranks for index in row))[: max(N_WINDOWS, len(energy))]
        self.windows = [windows[index] for index in sorted(best)]
