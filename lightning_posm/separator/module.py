"""Waveform in, named stems out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_posm import names
from lightning_posm.bss import STFT, Instrument, PoSMIDLMA, factory
from lightning_posm.bss.settings import ONLY_FOR_IP
from lightning_posm.errors import require
from lightning_posm.networks import FullBandNetwork
from lightning_posm.quality import QualityEstimate, QualityEstimator, notices
from lightning_posm.recording import MAX_USED_CHANNELS, Recording, Survey, survey
from lightning_posm.separator import fallback
from lightning_posm.separator.filters import array_filters
from lightning_posm.separator.full_band import FullBandStage
from lightning_posm.separator.pipeline import Pipeline, Progress
from lightning_posm.separator.plan import Plan
from lightning_posm.weights import storage

BLIND_STFT = STFT(4096, 1024, "hann")
BLIND: dict[str, Any] = {
    "stft": BLIND_STFT,
    "n_bases": 10,
    "unscaled_nmf": True,
    "consistency": True,
    "post_filter": 0.3,
}
UPDATES_PER_SOURCE = 2  # a `JointNetwork`'s stored n_outer is for a pair: more sources take longer to settle


class Separator(Pipeline):
    """Separates recordings of any rate and length. Build one with `pretrained` or `blind`.

    Args:
        core: The separator of spectrograms. Its `stft` is the paper's unless it says otherwise.
        sources: The stems' names, in order.
        sample_rate: The rate that the core's networks and STFT are meant for.
        long_window: Fit the filters once more, to the core's stems, with a window twice as long.
        full_rank: Takes the core's place when there are more sources than usable microphones, or when the
            core leaves much in the wrong stems: a pair's `rest` is several players, or a source is wide.
        follows_moves: Fit sections on their own where somebody has moved. Otherwise one fit serves a whole take.
        full_band: The short-window network, which guides the fit above the core's band.
        refines: Let that network mask the result too.
    """

    def __init__(
        self,
        core: PoSMIDLMA,
        sources: Sequence[str],
        sample_rate: int = 8000,
        long_window: bool = False,
        full_rank: PoSMIDLMA | None = None,
        follows_moves: bool = True,
        full_band: FullBandNetwork | None = None,
        refines: bool = True,
    ) -> None:
        super().__init__()
        require(len(sources) == len(core.networks), f"{len(core.networks)} sources need as many names, not {sources}.")
        require(len(sources) <= MAX_USED_CHANNELS, f"{len(sources)} sources are over the limit of {MAX_USED_CHANNELS}.")
        self.core, self.sources, self.sample_rate = core, list(sources), sample_rate
        self.stft, self.long_window = core.stft or STFT(), long_window
        self.full_rank, self.follows_moves = full_rank, follows_moves
        self.full_band, self.refines = full_band, refines

    @classmethod
    def pretrained(
        cls,
        sources: Sequence[str] | None = None,
        method: Literal["posm", "idlma"] = "posm",
        model: str | Path | storage.Model | None = None,
        **settings: Any,
    ) -> "Separator":
        """Separate with trained networks, which are frozen.

        Args:
            sources: What plays, such as ["vocals", "bass"]. "rest" is whatever else is there. By default, each call
                finds out which of the model's instruments play, and leaves their names in `sources`.
            method: "idlma" leaves out the NMF beside each network.
            model: An exported folder, a checkpoint, "hdemucs" or a `Model`. By default, a bundled one.
            settings: Arguments of `PoSMIDLMA`, in place of those that the model was validated with. `post_filter=0`
                gives the spatial model's own result, with no masks. Also `follows_moves`, and `long_window`, which is
                on for models that use `wiener_refit`.
        """
        require(method in ("posm", "idlma"), f"method must be posm or idlma, not {method!r}. ILRMA is Separator.blind.")
        settings = ({"alpha": 0.0} if method == "idlma" else {}) | settings
        if sources is None:
            from lightning_posm.separator.detection import DetectingSeparator  # which derives from this class

            return DetectingSeparator(storage.choose_model(model, []), settings).requires_grad_(False).eval()
        typed = names.clean(sources)
        require(len(typed) >= 2, f"Name 2 or more sources. For one and all else, add {names.REST}: vocals,rest.")
        return cls.from_model(storage.choose_model(model, typed), typed, **settings)

    @classmethod
    def from_model(cls, model: storage.Model, sources: Sequence[str], **settings: Any) -> "Separator":
        """As `pretrained`, for a loaded model. Any source that it has no network for is modelled by NMF."""
        for network in (*model.networks.values(), *model.companions.values()):
            network.requires_grad_(False)
        return cls.around(model, sources, **settings).eval()

    @classmethod
    def around(cls, model: storage.Model, sources: Sequence[str], **settings: Any) -> "Separator":
        """As `from_model`, but the networks are left as they are, as in a training run."""
        networks = [model.network_for(name) for name in sources]
        info = model.info
        long_window = settings.pop("long_window", info.separation.wiener_refit)
        follows_moves = settings.pop("follows_moves", True)
        cores = [PoSMIDLMA(networks, **each) for each in _stored_settings(info, networks, settings)]
        return cls(
            cores[0],
            names.numbered(sources),
            info.sample_rate,
            long_window,
            full_rank=cores[1] if len(cores) > 1 else None,
            follows_moves=follows_moves,
            full_band=model.full_band,
            refines=settings.get("post_filter") != 0,
        ).use_estimator_of(model)

    @classmethod
    def blind(cls, n_sources: int = 2, **settings: Any) -> "Separator":
        """Separate by ILRMA, with no networks. The stems, source1, source2 and so on, are in no set order.

        Args:
            settings: Arguments of `PoSMIDLMA`, `follows_moves` or `long_window`.
        """
        own = {name: settings.pop(name) for name in ("follows_moves", "long_window") if name in settings}
        core = PoSMIDLMA([None] * n_sources, **BLIND | settings)
        return cls(core, [f"source{n + 1}" for n in range(n_sources)], **own).eval()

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
        surveys = [self.survey(recording, channels, ref_mic) for recording in self._items(waveform, sample_rate)]
        results = self._run_whole(surveys, [self.plan(each, images) for each in surveys])
        return self._stacked([stems.transpose(0, 1) if images else stems[0] for stems in results], waveform)

    def stream(
        self,
        recording: Recording | Survey,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
        device: torch.device | None = None,
        progress: Progress = lambda share: None,
    ) -> Iterator[Tensor]:
        """As `forward`, in blocks of time and bounded memory, for a recording or the result of its `survey`.

        The filters are fitted before this returns.
        """
        surveyed = recording if isinstance(recording, Survey) else self.survey(recording, channels, ref_mic)
        blocks = self._run(surveyed, self.plan(surveyed, images), device, progress)
        return (stems.transpose(0, 1) if images else stems[0] for stems in blocks)

    def for_recording(self, recording: Recording, channels: Sequence[int] | None = None) -> "Separator":
        """A separator that knows what plays in `recording`. If it was given its sources, that is this one."""
        return self

    def survey(self, recording: Recording, channels: Sequence[int] | None = None, ref_mic: int | None = None) -> Survey:
        """Read a recording through, and refuse it or find what to use of it."""
        ref_mic = self.core.settings.ref_mic or None if ref_mic is None else ref_mic
        fewest = (self.full_rank or self.core).spatial_model.fewest_mics(len(self.sources))
        return survey(recording, len(self.sources), channels, ref_mic, fewest)

    def core_for(self, n_mics: int) -> PoSMIDLMA:
        """The separator of spectrograms that so many microphones get."""
        return self.full_rank if self.full_rank and n_mics < len(self.sources) else self.core

    def plan(self, surveyed: Survey, images: bool = False) -> Plan:
        """How a surveyed recording is to be separated, and what to fall back on."""
        everyone = list(range(len(surveyed.channels)))
        core = self.core_for(len(everyone))
        plan = self._plan_with(core, surveyed, images)
        if self.full_rank is None or core is self.full_rank:
            return plan
        more, owners = fallback.players_in_rest(list(core.networks))
        if more:
            has_mics = len(everyone) >= len(owners)
            band = core if has_mics else self.full_rank
            # Some of these players may be absent, and then only the networks can keep the sources in order.
            band = band.replace(networks=[*core.networks, *more], **band.settings.networks_leading)
            for_a_band = self._plan_with(band, replace(surveyed, main=everyone) if has_mics else surveyed, images)
            return replace(plan, fallback=replace(for_a_band, owners=owners), tolerance=fallback.LEAKAGE_OF_A_BAND)
        if self.full_band and len(everyone) == 2:
            for_wide_sources = self._plan_with(self.full_rank, surveyed, images)
            return replace(plan, fallback=for_wide_sources, tolerance=fallback.LEAKAGE_OF_A_WIDE_SOURCE)
        return plan

    def _plan_with(self, core: PoSMIDLMA, surveyed: Survey, images: bool) -> Plan:
        """Fixed filters are fitted again on all microphones. Others have only those that the core works on."""
        everyone, is_fixed = list(range(len(surveyed.channels))), core.spatial_model.time_invariant
        main = surveyed.main if is_fixed or not images else everyone
        core = core.quickest_on(len(main)) if self.full_rank else core  # without one, the caller has chosen the model
        rate = surveyed.recording.sample_rate
        instruments = [network.name if isinstance(network, Instrument) else None for network in core.networks]
        return Plan(
            stft=core.stft or STFT(),
            ratio=rate / self.sample_rate,
            long_window=self.long_window and is_fixed,
            core=core.replace(ref_mic=main.index(surveyed.ref_mic)),
            filters=array_filters(core.spatial_model),
            main=main,
            ref_mic=surveyed.ref_mic,
            mics=everyone if images else [surveyed.ref_mic],
            kinds=[name or network for name, network in zip(instruments, core.networks, strict=True)],
            full_band=FullBandStage(self.full_band, instruments, rate) if self.full_band else None,
            refines=self.refines,
        )

    def _estimator(self, recording: Recording) -> QualityEstimator:
        """A source that has no network claims no instrument."""
        parts = zip(self.sources, self.core.networks, strict=True)
        named = [names.kind(name) if network is not None or name == names.REST else None for name, network in parts]
        return self.make_estimator(named, recording.sample_rate, recording.n_samples)

    def _warnings(self, estimate: QualityEstimate, survey: Survey) -> Iterable[str]:
        return notices.of_stems(estimate, self.sources, survey.coherence)


def _stored_settings(info: storage.ModelInfo, networks: Sequence[Any], changes: dict[str, Any]) -> list[dict[str, Any]]:
    """A model's settings with `changes`: those of its core, and then any of its full-rank fallback."""
    first, *others = factory.stored_for(info.separation, info.full_rank, changes)
    if factory.spatial_model_of(first).time_invariant and any(isinstance(each, Instrument) for each in networks):
        first = replace(first, n_outer=first.n_outer + UPDATES_PER_SOURCE * max(0, len(networks) - 2))
    shared = {key: value for key, value in changes.items() if key not in ONLY_FOR_IP}
    common = {"stft": info.stft}
    return [common | asdict(first) | changes, *(common | asdict(each) | shared for each in others)]
