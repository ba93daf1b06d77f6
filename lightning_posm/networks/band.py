"""One network for a whole band, which also sees where each sound comes from."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from lightning_posm.bss import Estimate, Features, JointNetwork
from lightning_posm.errors import require
from lightning_posm.names import OTHER
from lightning_posm.networks.layers import Conv, Level, Linear, linear, reduced_precision, working_dtype

# Bins of a patch, and patches, in four bands. At the paper's STFT they end at 250, 750, 1500 and 4000 Hz.
BANDS = ((2, 64), (4, 64), (12, 32), (40, 32))
N_PATCHES, N_REGIONS = 192, 12
N_FEATURES = 8
START = (0.0, -2.0, -2.0, 2.0)  # logits of the masks for the stem, the beam and the mixture, and of the share kept
FLOOR = 1e-7  # of the mean power, under the logarithm


class BandNetwork(JointNetwork):
    """A U-Net along frequency, run on every source at once, with the sources telling each other what they hear.

    A source's deviation is a mask times its stem, plus one times its beam, plus one times the mixture.

    Args:
        instruments: The names that it knows. A training run gives it its own sources.
        n_bins: Bins of the spectrogram.
        width: Channels of the finest level. The next three have two, three and four times as many.
        added: Names that were taught later. Each has an `_Adapter` of its own.
        inner_levels: Whether it has the two coarsest levels, or two more convolutions in their place. Those levels have
            most of the parameters. In batches of one mixture, their activations went to zero and they stopped learning.
    """

    takes_bfloat16 = False  # see `reduced_precision`

    def __init__(
        self,
        instruments: Sequence[str],
        n_bins: int = 2049,
        width: int = 32,
        added: Sequence[str] = (),
        inner_levels: bool = True,
    ) -> None:
        super().__init__(instruments)
        require(1 <= width <= 1024, f"width must be from 1 to 1024, not {width}.")
        stretch, n_names = math.ceil((n_bins - 1) / sum(math.prod(band) for band in BANDS)), len(self.instruments)
        self.bands = [(stretch * size, count) for size, count in BANDS]

        self.read = nn.ModuleList(_Reader(size, width) for size, _ in self.bands)
        self.position = nn.Parameter(0.1 * torch.randn(N_PATCHES, width))
        self.name_by_patch = nn.Parameter(0.3 * torch.randn(n_names, 1, width).repeat(1, N_PATCHES, 1))
        self.name_gain = nn.Parameter(torch.zeros(n_names, N_REGIONS, 1, width))
        self.repeat = nn.Parameter(0.3 * torch.randn(width))  # lets two guitars go different ways

        def pair(factor: int, dilation: int = 1, n_patches: int = 3) -> list[nn.Module]:
            return [Conv(factor * width, dilation, n_patches), _Context(factor * width, n_names, n_patches)]

        if inner_levels:
            frame = Level(3 * width, 4 * width, N_REGIONS, [*pair(4, 1, 1), Conv(4 * width, 3, 1)])
            inner: list[nn.Module] = [Level(2 * width, 3 * width, 4, [*pair(3), frame, Conv(3 * width, 2)])]
        else:
            inner = [Conv(2 * width, 4), Conv(2 * width, 2)]
        middle = Level(width, 2 * width, 4, [*pair(2), *inner, *pair(2)[::-1]])
        self.body = nn.ModuleList([*pair(1), _Across(width), middle, _Across(width), Conv(width, 1)])
        for number, context in enumerate(each for each in self.body.modules() if isinstance(each, _Context)):
            context.number = number
        self.write = nn.ModuleList(_writer(width, size) for size, _ in self.bands)
        self.adapters = nn.ModuleList()
        self.add_instruments(added)

    def add_instruments(self, names: Sequence[str]) -> dict[str, Any]:
        """A new name starts as `other` does, or else as the last of the first names."""
        require(all(isinstance(name, str) for name in names), "added must be a list of names.")
        contexts = [module for module in self.body.modules() if isinstance(module, _Context)]
        self.adapters.extend(_Adapter(contexts, self.repeat.numel()) for _ in names)
        self.instruments += names
        return {"added": self.instruments[len(self.name_gain) :]}

    def added_parameters(self, name: str) -> list[nn.Parameter]:
        index = self.instruments.index(name) - len(self.name_gain)
        return list(self.adapters[index].parameters()) if index >= 0 else []

    def forward(self, given: Features, sources: Sequence[str]) -> Estimate:
        given = _with_bins_adjacent(given)
        with reduced_precision(self, given.mixture, len(sources)):
            of_stem, of_beam, of_mixture, kept = self._masks(given, sources)
        mixture = (given.mixture + 1e-20).sqrt()
        stem = mixture if given.stem is None else given.stem.sqrt()
        beam = stem if given.beam is None else (given.beam + 1e-9).sqrt()
        return Estimate((of_mixture * mixture).addcmul_(of_stem, stem, value=1.5).addcmul_(of_beam, beam), kept)

    def _masks(self, given: Features, sources: Sequence[str]) -> tuple[Tensor, ...]:
        names = self._names(sources)
        repeats = torch.stack([min(sources[:n].count(name), 2) * self.repeat for n, name in enumerate(sources)])
        identity = self.position + self.name_by_patch[names.rows] + repeats[:, None]
        if names.adapters:
            identity = torch.stack(
                [each + names.adapters[n].by_patch if n in names.adapters else each for n, each in enumerate(identity)]
            )
        hidden = self._read(_features(given))
        hidden = (hidden + identity.to(hidden.dtype).unsqueeze(1)).flatten(0, 1)
        for block in self.body:
            hidden = block(hidden, names)
        gains = 1 + 8 * self.name_gain[names.rows].unsqueeze(1)
        hidden = hidden.unflatten(0, (-1, len(sources))).unflatten(3, (N_REGIONS, -1))
        hidden = (hidden * gains.to(hidden.dtype)).flatten(3, 4)
        return self._write(hidden, given.mixture)

    def _names(self, sources: Sequence[str]) -> "_Names":
        indices, n_first = [self.instruments.index(name) for name in sources], len(self.name_gain)
        model = self.instruments.index(OTHER) if OTHER in self.instruments[:n_first] else n_first - 1
        rows = [self.repeat.new_full((), index if index < n_first else model, dtype=torch.long) for index in indices]
        adapters: dict[int, Any] = {
            n: self.adapters[index - n_first] for n, index in enumerate(indices) if index >= n_first
        }
        return _Names(torch.stack(rows), adapters)

    def _read(self, features: list[Tensor]) -> Tensor:
        """Each (batch, sources, frames, bins) -> (batch, sources, frames, patches, width). Nyquist may be left out."""
        sizes = [size * count for size, count in self.bands]
        spectra = [
            _with_length(each.to(working_dtype(self.position)), sum(sizes)).split(sizes, -1) for each in features
        ]
        by_band = []
        for reader, (size, count), parts in zip(self.read, self.bands, zip(*spectra, strict=True), strict=True):
            by_band.append(reader(torch.cat([part.unflatten(-1, (count, size)) for part in parts], -1)))
        return torch.cat(by_band, -2)

    def _write(self, hidden: Tensor, like: Tensor) -> tuple[Tensor, ...]:
        """The masks, each shaped `like` (batch, sources, bins, frames)."""
        bands = hidden.split([count for _, count in self.bands], -2)
        logits = [
            layer(band).unflatten(-1, (len(START), -1)).movedim(-2, 0).flatten(-2)
            for layer, band in zip(self.write, bands, strict=True)
        ]
        joined = torch.cat([*logits, logits[-1][..., -1:]], -1)
        masks = joined.to(like.dtype).sigmoid_()
        return (masks if masks.shape[-1] == like.shape[-2] else masks[..., : like.shape[-2]]).mT.unbind()


def _with_length(spectrum: Tensor, n_bins: int) -> Tensor:
    """Cut, or filled up with zeros."""
    return spectrum[..., :n_bins] if spectrum.shape[-1] >= n_bins else pad(spectrum, (0, n_bins - spectrum.shape[-1]))


def _with_bins_adjacent(given: Features) -> Features:
    """Lay the features out in memory as the network reads them. A spatial model's beams have their frames adjacent."""
    beam, expected = (each if each is None else each.mT.contiguous().mT for each in (given.beam, given.expected))
    return given._replace(beam=beam, expected=expected)


def _features(given: Features) -> list[Tensor]:
    """The first of `N_FEATURES` spectra (batch, sources, frames, bins). Those that are left out count as zero."""
    mixture = given.mixture.mT + FLOOR
    features = [mixture.log().mul_(0.25).add_(0.5)]
    if given.stem is None or given.rest is None:
        return features

    def compared(power: Tensor, to: Tensor, lowest: float = -3, highest: float = 1) -> Tensor:
        return (power / to).log().div_(3).clamp(lowest, highest)

    stem, rest = given.stem.mT, given.rest.mT
    features += [(stem - rest) / (stem + rest), compared(stem, mixture), compared(rest, mixture)]
    features += [torch.zeros_like(stem)] * 2 if given.directions is None else given.directions.mT.contiguous().unbind()
    if given.beam is None or given.expected is None:
        return features
    beam = given.beam.mT + 1e-9
    return [*features, compared(beam, mixture), compared(given.expected.mT + 1e-9, beam, -2, 2)]


class _Reader(nn.Linear):
    """Maps the bins of a patch to its channels. It may be given only the first few features."""

    def __init__(self, patch_size: int, width: int) -> None:
        super().__init__(N_FEATURES * patch_size, width)
        self.weight.data[:, patch_size:] *= 0.1  # training may begin with the first feature alone

    def forward(self, patches: Tensor) -> Tensor:
        return linear(patches, self.weight[:, : patches.shape[-1]], self.bias)


def _writer(width: int, patch_size: int) -> Linear:
    layer = Linear(width, len(START) * patch_size)
    layer.weight.data *= 0.3
    layer.bias.data.copy_(layer.bias.new_tensor(START).repeat_interleave(patch_size))
    return layer


class _Names(NamedTuple):
    rows: Tensor  # for each source, its row in the tables of names
    adapters: dict[int, "_Adapter"]  # by source, for those whose names were added later


class _Context(nn.Module):
    """Tells each point its source's name, what its patch holds over all frames, and what all sources hold there."""

    def __init__(self, width: int, n_names: int, n_patches: int) -> None:
        super().__init__()
        self.over_time = Linear(width, 2 * width)
        self.over_sources = Linear(width, width, bias=False)
        self.name = nn.Parameter(0.1 * torch.randn(n_names, 2 * width))
        self.shape = width, n_patches  # of the convolutions at its level
        self.number = 0  # among the network's contexts

    def forward(self, features: Tensor, names: _Names) -> Tensor:
        by_source = features.unflatten(0, (-1, len(names.rows)))
        if names.adapters:
            parts = enumerate(by_source.unbind(1))
            by_source = torch.stack(
                [names.adapters[n].blocks[self.number](each) if n in names.adapters else each for n, each in parts], 1
            )
        active = silu(by_source)
        of_name = self.name[names.rows, None, None].to(active.dtype)
        shift, gain = (self.over_time(active.mean(2, keepdim=True)) + of_name).chunk(2, -1)
        told = torch.addcmul(by_source, active, gain.tanh()).add_(shift)
        return told.add_(self.over_sources(active.mean(1, keepdim=True))).flatten(0, 1)


class _Adapter(nn.Module):
    """One added name's own layers: a residual convolution before each `_Context`. They start by changing nothing."""

    def __init__(self, contexts: Sequence[_Context], width: int) -> None:
        super().__init__()
        self.by_patch = nn.Parameter(torch.empty(N_PATCHES, width))
        self.blocks = nn.ModuleList(Conv(context.shape[0], 1, context.shape[1]) for context in contexts)
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


class _Across(nn.Module):
    """Connects all patches of a frame through a bottleneck, which lets a note's harmonics find each other."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gather, self.spread = Linear(N_PATCHES, N_PATCHES // 4), Linear(N_PATCHES // 4, N_PATCHES, False)
        self.widen, self.narrow = Linear(width, 2 * width), Linear(width, width, bias=False)
        with torch.no_grad():
            self.spread.weight *= 0.3

    def forward(self, features: Tensor, *_: Any) -> Tensor:
        frames = features.flatten(0, 1)
        gather, spread = (
            layer.weight.to(frames.dtype).expand(len(frames), -1, -1) for layer in (self.gather, self.spread)
        )
        gathered = torch.baddbmm(self.gather.bias[:, None].to(frames.dtype), gather, silu(frames))
        value, gate = (each.contiguous() for each in self.widen(gathered).chunk(2, -1))
        return torch.baddbmm(frames, spread, self.narrow(torch.addcmul(silu(value), value, gate.tanh()))).view_as(
            features
        )
