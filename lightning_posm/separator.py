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

from lightning_posm.bss import STFT, PoSMIDLMA, refit
from lightning_posm.errors import require
from lightning_posm.networks import storage
from lightning_posm.recording import MAX_CHANNELS, MAX_USED_CHANNELS, Recording, Usable, Waveform, sounding, survey

FIT_SECONDS = 120  # the filters don't change over time, so this much of a recording decides them
FIT_SAMPLES = 48_000_000  # over all channels, which shortens that at the highest rates
UPPER_ALPHA = 0.9  # above the networks' band, the NMF leads
BLOCK_FRAMES, MARGIN_FRAMES = 160, 12  # stems are rendered in blocks, with context on either side

BLIND: dict[str, Any] = {"n_bases": 10, "unscaled_nmf": True, "consistency": True, "post_filter": 0.3}
BLIND_STFT = STFT(4096, 1024, "hann")


class Separator(nn.Module):
    """Separates recordings of any rate and length. Build one with `pretrained` or `blind`.

    Args:
        core: The separator of spectrograms. Its `stft` is the paper's unless it says otherwise.
        sources: The stems' names, in order.
        sample_rate: The rate that the core's networks and STFT are meant for.
        long_window: Fit the filters once more, to the core's stems, with a window twice as long.
    """

    def __init__(
        self, core: PoSMIDLMA, sources: Sequence[str], sample_rate: int = 8000, long_window: bool = False
    ) -> None:
        super().__init__()
        require(len(sources) == len(core.networks), f"{len(core.networks)} sources need as many names, not {sources}.")
        require(len(sources) <= MAX_USED_CHANNELS, f"{len(sources)} sources are over the limit of {MAX_USED_CHANNELS}.")
        self.core, self.sources, self.sample_rate = core, list(sources), sample_rate
        self.stft, self.long_window = core.stft or STFT(), long_window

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
            settings: Fields of `Settings`, in place of those that the model was validated with, or
                `long_window`, which is on for models that use `wiener_refit`.
        """
        require(method in ("posm", "idlma"), f"method must be posm or idlma, not {method!r}. ILRMA is Separator.blind.")
        names = storage.source_names(sources)
        require(len(names) >= 2, f"Name 2 or more sources. For one and all else, add {storage.REST}: vocals,rest.")
        loaded = storage.load_model(Path(model or storage.BUNDLED), [name for name in names if name != storage.REST])
        return cls.from_model(loaded, names, **({"alpha": 0.0} if method == "idlma" else {}) | settings)

    @classmethod
    def from_model(cls, model: storage.Model, sources: Sequence[str], **settings: Any) -> "Separator":
        """As `pretrained`, for a loaded model. Any source that it has no network for is modelled by NMF."""
        networks, defaults = [model.networks.get(name) for name in sources], asdict(model.info.separation)
        long_window = settings.pop("long_window", model.info.separation.wiener_refit)
        core = PoSMIDLMA(networks, stft=model.info.stft, **defaults | settings)
        return cls(core, sources, model.info.sample_rate, long_window).requires_grad_(False).eval()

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
            blocks = self.stream(Waveform(item, int(sample_rate)), channels=channels, ref_mic=ref_mic, images=images)
            stems.append(torch.cat(list(blocks), -1))
        require(len({item.shape for item in stems}) == 1, "The items differ in usable channels. Separate each alone.")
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
        if ref_mic is None and self.core.settings.ref_mic:
            ref_mic = self.core.settings.ref_mic
        usable = survey(recording, len(self.sources), channels, ref_mic)
        ratio = recording.sample_rate / self.sample_rate
        stft, filter_stft = refit.at_rate(self.stft, ratio), refit.at_rate(self._filter_stft(), ratio)
        seconds = min(FIT_SECONDS, FIT_SAMPLES / (len(usable.channels) * recording.sample_rate))
        mics = list(range(len(usable.channels))) if images else [usable.ref_mic]
        progress(0.1)
        demixing = torch.cat(list(self._fit(usable.excerpt(seconds).to(device), ratio, usable, mics)), 1)
        done = 0
        for block, kept in _with_margins(usable, stft.hop_length):
            stems = _demix(block.to(device), demixing[:, : filter_stft.n_bins], filter_stft)
            stems = self._post_filter(stems, stft, mics.index(usable.ref_mic))[..., kept] * usable.level
            done += stems.shape[-1]
            progress(0.3 + 0.7 * done / usable.n_samples)
            yield stems.transpose(0, 1) if images else stems[0]

    def _filter_stft(self) -> STFT:
        return refit.lengthened(self.stft) if self.long_window else self.stft

    def _fit(self, waveform: Tensor, ratio: float, usable: Usable, mics: list[int]) -> Iterator[Tensor]:
        """For the networks' band and each above it: matrices (bins, sources, mics) for each of `mics`."""
        main, n_bins = usable.main, self._filter_stft().n_bins
        settings: dict[str, Any] = asdict(self.core.settings) | {"ref_mic": main.index(usable.ref_mic)}
        core = PoSMIDLMA(list(self.core.networks), stft=self.stft, **settings)
        fit = core.fit(_with_bins(refit.at_rate(self.stft, ratio)(waveform[main]), self.stft.n_bins))
        stems = fit.stems() if fit.guide is None else fit.guide[0]
        own_band, *upper_bands = refit.at_rate(self._filter_stft(), ratio)(waveform).split(n_bins, -2)
        if self.long_window or len(main) < len(waveform):
            deviation = self._filter_stft()(self.stft.inverse(stems)).abs()
            alpha = min(settings["alpha"], UPPER_ALPHA)  # at 1, nothing would keep the sources in order
            yield refit.demixing(_with_bins(own_band, n_bins), deviation, alpha, main, mics)
        else:
            yield torch.stack([fit.demixing(mic) for mic in mics])
        for band in upper_bands:
            yield refit.demixing(band, refit.deviation_above(band, stems), UPPER_ALPHA, main, mics)

    def _post_filter(self, stems: Tensor, stft: STFT, reference: int) -> Tensor:
        """Filter the networks' band of waveforms (mics, sources, samples) by what `reference` heard."""
        if not self.core.settings.post_filter:
            return stems
        spectrogram = stft(stems)
        # Digital silence would skew the networks' idea of the level.
        power = torch.view_as_real(spectrogram[reference].detach()).square().sum((0, 1, 3))
        if len(frames := sounding(power)) > 1:
            own_band = _with_bins(spectrogram[..., : self.stft.n_bins, frames], self.stft.n_bins)
            filtered = self.core.post_filter(own_band[reference], own_band)
            spectrogram[..., : self.stft.n_bins, frames] = filtered[..., : stft.n_bins, :]
        return stft.inverse(spectrogram, stems.shape[-1])


def _with_bins(spectrogram: Tensor, n_bins: int) -> Tensor:
    """Cut to `n_bins`, or filled up with silence if the recording's rate is below the networks'."""
    return pad(spectrogram, (0, 0, 0, n_bins - spectrogram.shape[-2]))


def _demix(waveform: Tensor, demixing: Tensor, stft: STFT) -> Tensor:
    """(mics, samples) -> (sets, sources, samples), by sets of matrices (bins, sources, mics)."""
    spectrogram = stft(waveform)
    x = spectrogram.transpose(0, 1).to(demixing.dtype, memory_format=torch.contiguous_format)
    stems = ((matrices @ x).to(spectrogram.dtype).transpose(0, 1) for matrices in demixing)
    return torch.stack([stft.inverse(each, waveform.shape[-1]) for each in stems])


def _with_margins(usable: Usable, hop: int) -> Iterator[tuple[Tensor, slice]]:
    """Blocks of about equal length with some of their neighbours, and where in each the block itself lies."""
    n_frames, margin = math.ceil(usable.n_samples / hop), MARGIN_FRAMES * hop
    size = hop * math.ceil(n_frames / math.ceil(n_frames / BLOCK_FRAMES))
    before = None
    for block, following in pairwise(chain(usable.blocks(size), [None])):
        assert block is not None
        parts = before, block, None if following is None else following[:, :margin]
        start = 0 if before is None else before.shape[-1]
        yield (torch.cat([part for part in parts if part is not None], -1), slice(start, start + block.shape[-1]))
        before = block[:, -margin:]


def _check_tensor(waveform: Tensor, sample_rate: int) -> None:
    require(isinstance(waveform, Tensor), f"Expected a tensor, not {type(waveform).__name__}. Use torch.as_tensor.")
    shape = tuple(waveform.shape)
    require(waveform.is_floating_point(), f"Expected real floating-point samples, not {waveform.dtype}. Convert them.")
    require(waveform.ndim >= 2, f"Shape {shape} is mono. Give (..., mics, samples), with 2 or more microphones.")
    require(waveform.numel(), f"Shape {shape} is empty. Give (..., mics, samples).")
    require(
        not shape[-2] > MAX_CHANNELS >= shape[-1],
        f"Shape {shape} has its axes swapped. Transpose it to (..., mics, samples).",
    )
    require(float(sample_rate).is_integer(), f"The sample rate must be a whole number of Hz, not {sample_rate}.")
