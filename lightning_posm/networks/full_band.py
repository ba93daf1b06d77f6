"""The network that hears the whole audible band, at a short window."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from lightning_posm.bss import STFT
from lightning_posm.errors import require
from lightning_posm.names import REST
from lightning_posm.networks.filterbank import GROUP, N_BANDS, filterbank
from lightning_posm.networks.full_band_features import N_ARRAY_FEATURES, N_CLOSE_FEATURES, FullBandInput
from lightning_posm.networks.layers import Conv, Level, Linear, linear, reduced_precision, working_dtype

SAMPLE_RATE, TRANSFORM = 44100, STFT(2048, 1024, "sine")  # at any other rate, the window lasts as long
PATCH = 3  # bands
N_PATCHES, N_GROUPS = N_BANDS // PATCH, N_BANDS // GROUP
START = (3.0, -1.5, 0.0)  # logits of the three masks


class Masks(NamedTuple):
    """Each is (sources, frames, bins)."""

    kept: Tensor  # the share of its stem that a source keeps
    blend: Tensor  # how far that stem is first moved towards its alternative
    claim: Tensor  # its share of all that no source keeps

    def apply(self, stems: Tensor, alternatives: Tensor, mixture: Tensor | None) -> Tensor:
        """Mask stems (..., sources, frames, bins). The results sum to the `mixture`, where there is one."""
        of_alternatives = self.kept * self.blend
        of_stems = self.kept - of_alternatives

        def masked(part: Callable[[Tensor], Tensor]) -> Tensor:
            """The real or the imaginary `part`, which spares making the masks complex."""
            kept = (part(stems) * of_stems).addcmul_(part(alternatives), of_alternatives)
            return kept if mixture is None else kept.addcmul_(part(mixture) - kept.sum(-3, keepdim=True), self.claim)

        return torch.complex(masked(torch.real), masked(torch.imag))


class FullBandNetwork(nn.Module):
    """Masks all stems at once, with one U-Net for an array and another for close microphones.

    It removes what no fixed filter can, and its results guide the spatial model above the band network's 4 kHz. It
    computes only the bands that a recording's rate has.

    Args:
        instruments: The names that it knows. A training run gives it its own sources.
        width: A U-Net's three levels have 4, 8 and 20 times as many channels.
    """

    takes_bfloat16 = True  # see `reduced_precision`

    def __init__(self, instruments: Sequence[str], width: int = 8) -> None:
        super().__init__()
        are_names = all(isinstance(name, str) for name in instruments)
        require(are_names and REST in instruments, f"instruments must be a list of names, with {REST}.")
        require(1 <= width <= 128, f"width must be from 1 to 128, not {width}.")
        self.instruments = list(instruments)
        self.array = _UNet(N_ARRAY_FEATURES, len(self.instruments), width)
        self.close = _UNet(N_CLOSE_FEATURES, len(self.instruments), width)

    def forward(self, given: FullBandInput) -> Masks:
        u_net = self.close if given.mixture is None else self.array
        indices = [self.instruments.index(name) for name in given.sources]
        names = torch.stack([given.features.new_full((), index, dtype=torch.long) for index in indices])
        with reduced_precision(self, given.features, len(given.sources)):
            logits = u_net(given.features, names).to(given.features.dtype)
        kept, blend, claim = logits.unflatten(3, (len(START), PATCH)).movedim(3, 0).flatten(3)
        claim = (claim + 2 * given.features[..., 0]).softmax(0)  # a louder stem claims more to begin with
        bank = filterbank(given.stems.shape[-1], claim)
        return Masks(*(bank.spread(mask) for mask in (kept.sigmoid(), blend.sigmoid(), claim)))


class _UNet(nn.Module):
    """A U-Net along frequency, from features (sources, frames, bands, features) to the masks' logits in each patch."""

    def __init__(self, n_features: int, n_names: int, width: int) -> None:
        super().__init__()
        fine, middle = 4 * width, 8 * width
        self.read = Linear(PATCH * n_features, fine)
        self.position = nn.Parameter(0.1 * torch.randn(N_PATCHES, fine))
        self.name_by_patch = nn.Parameter(0.3 * torch.randn(n_names, 1, fine).repeat(1, N_PATCHES, 1))
        inner = [
            Conv(middle, 1),
            _Exchange(middle, n_names),
            _Frames(middle, 20 * width, n_names),
            _Exchange(middle, n_names),
            Conv(middle, 2),
        ]
        self.body = nn.ModuleList(
            [Conv(fine, 1), Level(fine, middle, GROUP // PATCH, inner), _Exchange(fine, n_names), Conv(fine, 1)]
        )
        self.write = Linear(fine, len(START) * PATCH)
        self.write.weight.data *= 0.3
        self.write.bias.data.copy_(self.write.bias.new_tensor(START).repeat_interleave(PATCH))

    def forward(self, features: Tensor, names: Tensor) -> Tensor:
        patches = features.to(working_dtype(self.position)).unflatten(2, (-1, PATCH)).flatten(3)
        identity = (self.position + self.name_by_patch[names])[:, None, : patches.shape[2]]
        hidden = self.read(patches) + identity.to(patches.dtype)
        for block in self.body:
            hidden = block(hidden, names)
        return self.write(hidden)


class _Exchange(nn.Module):
    """Tells each point its source's name, and what all sources hold there."""

    def __init__(self, width: int, n_names: int) -> None:
        super().__init__()
        self.over_sources = Linear(width, width, bias=False)
        self.name = nn.Parameter(0.1 * torch.randn(n_names, 2 * width))

    def forward(self, features: Tensor, names: Tensor) -> Tensor:
        active = silu(features)
        shift, gain = self.name[names, None, None].to(features.dtype).chunk(2, -1)
        return torch.addcmul(features, active, gain).add_(shift).add_(self.over_sources(active.mean(0)))


class _Frames(nn.Module):
    """Connects all bands of a frame, and follows them over about a second either way."""

    def __init__(self, width: int, inner_width: int, n_names: int) -> None:
        super().__init__()
        self.gather = Linear(N_GROUPS * width, inner_width)
        self.blocks = nn.ModuleList(
            [
                Conv(inner_width, 1, 1),
                _Exchange(inner_width, n_names),
                *(Conv(inner_width, step, 1) for step in (3, 9, 20)),
                Conv(inner_width, 1, 1),
            ]
        )
        self.spread = Linear(inner_width, N_GROUPS * width)

    def forward(self, features: Tensor, names: Tensor) -> Tensor:
        size = features.shape[2] * features.shape[3]
        hidden = linear(silu(features).flatten(2), self.gather.weight[:, :size], self.gather.bias).unsqueeze(2)
        for block in self.blocks:
            hidden = block(hidden, names)
        return features + linear(silu(hidden), self.spread.weight[:size], self.spread.bias[:size]).view_as(features)
