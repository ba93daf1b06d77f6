"""Waveform in, named stems out."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm.bss import STFT, PoSMIDLMA, bandwidth
from lightning_posm.errors import require
from lightning_posm.networks import storage
from lightning_posm.recording import (
    MAX_CHANNELS,
    MAX_USED_CHANNELS,
    SILENT,
    Recording,
    Usable,
    Waveform,
    survey,
)

FIT_SECONDS = 120  # the filters don't change over time, so this much of a recording decides them
FIT_SAMPLES = 48_000_000  # over all channels, which shortens that at the highest rates
BLOCK_FRAMES, MARGIN_FRAMES = 160, 12  # stems are rendered in blocks, with context on either side

BLIND: dict[str, Any] = {"n_bases": 20, "unscaled_nmf": True}
BLIND_STFT = STFT()
REST_EFFORT = 1


class Separator(nn.Module):
    """Separates recordings of any rate and length. Build one with `pretrained` or `blind`.

    Args:
        core: The separator of spectrograms. Its `stft` is the paper's unless it says otherwise.
        sources: The stems' names, in order.
        sample_rate: The rate that the core's networks and STFT are meant for.
    """

    def __init__(self, core: PoSMIDLMA, sources: Sequence[str], sample_rate: int = 8000) -> None:
        super().__init__()
        require(
            len(sources) == len(core.networks),
            f"{len(core.networks)} sources need as many names, not {sources}.",
        )
        require(
            len(sources) <= MAX_USED_CHANNELS,
            f"{len(sources)} sources are over the limit of {MAX_USED_CHANNELS}.",
        )
        self.core, self.sources, self.sample_rate = core, list(sources), sample_rate
        self.stft = core.stft or STFT()

    @classmethod
    def pretrained(
        cls,
        sources: Sequence[str],
        method: Literal["posm", "idlma"] = "posm",
        model: str | Path | None = None,
        **settings: Any,
    ) -> "Separator":
        """Separate with trained networks, which are frozen.

        Args:
            sources: What plays, such as ["vocals", "bass"]. "rest" is anything else, modelled by NMF.
            method: "idlma" leaves out the NMF beside each network.
            model: An exported folder or a checkpoint. By default, the bundled networks.
            settings: Fields of `Settings`, in place of those that the model was validated with.
        """
        require(
            method in ("posm", "idlma"),
            f"method must be posm or idlma, not {method!r}. ILRMA is Separator.blind.",
        )
        names = storage.source_names(sources)
        require(
            len(names) >= 2, f"Name 2 or more sources. For one and all else, add {storage.REST}: vocals,rest."
        )
        loaded = storage.load_model(
            Path(model or storage.BUNDLED), [name for name in names if name != storage.REST]
        )
        return cls.from_model(loaded, names, **({"alpha": 0.0} if method == "idlma" else {}) | settings)

    @classmethod
    def from_model(cls, model: storage.Model, sources: Sequence[str], **settings: Any) -> "Separator":
        """As `pretrained`, for a loaded model. Any source that it has no network for is modelled by NMF."""
        networks, defaults = [model.networks.get(name) for name in sources], asdict(model.info.separation)
        if None in networks:
            defaults["n_inner"] *= REST_EFFORT
        core = PoSMIDLMA(networks, stft=model.info.stft, **defaults | settings)
        return cls(core, sources, model.info.sample_rate).requires_grad_(False).eval()

    @classmethod
    def blind(cls, n_sources: int = 2, **settings: Any) -> "Separator":
        """Separate by ILRMA, with no networks. The stems, source1, source2 and so on, are in no set order."""
        core = PoSMIDLMA([None] * n_sources, stft=BLIND_STFT, **BLIND | settings)
        return cls(core, [f"source{n + 1}" for n in range(n_sources)]).eval()

    def forward(
        self,
        waveform: Tensor,
        sample_rate: int,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
    ) -> Tensor:
        """(..., mics, samples) -> stems (..., sources, samples) that sum to the reference microphone.

        Args:
            channels: Use only these microphones, counted from 0.
            ref_mic: By default, the first usable one.
            images: Return (..., sources, mics, samples): the stems as each usable microphone heard them.
        """
        _check_tensor(waveform, sample_rate)
        waveform = waveform if waveform.dtype == torch.float64 else waveform.float()
        stems = []
        for item in waveform.reshape(-1, *waveform.shape[-2:]):  # each has its own dead channels and silences
            blocks = self.stream(
                Waveform(item, int(sample_rate)), channels=channels, ref_mic=ref_mic, images=images
            )
            stems.append(torch.cat(list(blocks), -1))
        require(
            len({item.shape for item in stems}) == 1,
            "The items differ in usable channels. Separate each alone.",
        )
        return torch.stack(stems).reshape(*waveform.shape[:-2], *stems[0].shape)

    def stream(
        self,
        recording: Recording,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
        device: torch.device | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Iterator[Tensor]:
        """As `forward`, in blocks of time and bounded memory. The recording is read three times."""
        ref_mic = self.core.settings.ref_mic or None if ref_mic is None else ref_mic
        usable = survey(recording, len(self.sources), channels, ref_mic)
        stft = bandwidth.stretch(self.stft, recording.sample_rate / self.sample_rate)
        seconds = min(FIT_SECONDS, FIT_SAMPLES / (len(usable.channels) * recording.sample_rate))
        mics = list(range(len(usable.channels))) if images else [usable.ref_mic]
        progress(0.1)
        demixing = self._fit(stft(usable.excerpt(seconds).to(device)), usable.ref_mic, mics)
        done = 0
        for block, kept in _with_margins(usable, stft.hop_length):
            stems = self._render(stft(block.to(device)), demixing, mics.index(usable.ref_mic))
            stems = stft.inverse(stems, block.shape[-1])[..., kept] * usable.level
            done += stems.shape[-1]
            progress(0.3 + 0.7 * done / usable.n_samples)
            yield stems.transpose(0, 1) if images else stems[0]

    def _fit(self, spectrogram: Tensor, ref_mic: int, mics: list[int]) -> Tensor:
        """(mics, bins, frames) -> for each of `mics`, demixing matrices (bins, sources, mics)."""
        core = PoSMIDLMA(
            list(self.core.networks), stft=self.stft, **asdict(self.core.settings) | {"ref_mic": ref_mic}
        )
        own_band, *upper_bands = spectrogram[..., _sounding(spectrogram)].split(self.stft.n_bins, -2)
        fits = [core.fit(self._as_own_band(own_band))]
        if upper_bands:
            envelope = bandwidth.envelopes(core.post_filter(fits[0].stems()))
        bands = chain(fits, (bandwidth.fit_upper_band(band, envelope, ref_mic) for band in upper_bands))
        demixing = torch.cat([torch.stack([fit.demixing(mic) for mic in mics]) for fit in bands], 1)
        return demixing[:, : spectrogram.shape[-2]]

    def _render(self, spectrogram: Tensor, demixing: Tensor, reference: int) -> Tensor:
        """(mics, bins, frames) -> (microphones of `demixing`, sources, bins, frames)."""
        x = spectrogram.transpose(0, 1).to(demixing.dtype, memory_format=torch.contiguous_format)
        stems = torch.stack([(matrices @ x).to(spectrogram.dtype).transpose(0, 1) for matrices in demixing])
        frames = _sounding(spectrogram)
        if self.core.settings.post_filter and len(frames) > 1:
            own_band = self._as_own_band(stems[..., frames])
            filtered = self.core.post_filter(own_band[reference], own_band)
            stems[..., : self.stft.n_bins, frames] = filtered[..., : stems.shape[-2], :]
        return stems

    def _as_own_band(self, spectrogram: Tensor) -> Tensor:
        """Cut to the networks' bins, or filled up to them with silence if the rate is below theirs."""
        return pad(spectrogram, (0, 0, 0, self.stft.n_bins - spectrogram.shape[-2]))


def _sounding(spectrogram: Tensor) -> Tensor:
    """The frames that aren't digital silence, which would skew the networks' idea of the level."""
    power = torch.view_as_real(spectrogram.detach()).square().sum((0, 1, 3))
    return (power > SILENT * power.max()).nonzero()[:, 0]


def _with_margins(usable: Usable, hop: int) -> Iterator[tuple[Tensor, slice]]:
    """Blocks of about equal length with some of their neighbours, and where in each the block itself lies."""
    n_frames, margin = math.ceil(usable.n_samples / hop), MARGIN_FRAMES * hop
    size = hop * math.ceil(n_frames / math.ceil(n_frames / BLOCK_FRAMES))
    before = None
    for block, following in pairwise(chain(usable.blocks(size), [None])):
        assert block is not None
        parts = before, block, None if following is None else following[:, :margin]
        start = 0 if before is None else before.shape[-1]
        yield (
            torch.cat([part for part in parts if part is not None], -1),
            slice(start, start + block.shape[-1]),
        )
        before = block[:, -margin:]


def _check_tensor(waveform: Tensor, sample_rate: int) -> None:
    require(
        isinstance(waveform, Tensor),
        f"Expected a tensor, not {type(waveform).__name__}. Use torch.as_tensor.",
    )
    shape = tuple(waveform.shape)
    require(
        waveform.is_floating_point(),
        f"Expected real floating-point samples, not {waveform.dtype}. Convert them.",
    )
    require(
        waveform.ndim >= 2, f"Shape {shape} is mono. Give (..., mics, samples), with 2 or more microphones."
    )
    require(waveform.numel(), f"Shape {shape} is empty. Give (..., mics, samples).")
    require(
        not shape[-2] > MAX_CHANNELS >= shape[-1],
        f"Shape {shape} has its axes swapped. Transpose it to (..., mics, samples).",
    )
    require(
        float(sample_rate).is_integer(), f"The sample rate must be a whole number of Hz, not {sample_rate}."
    )
