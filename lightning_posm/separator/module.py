"""Waveform in, named stems out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_posm.bss import STFT, Instrument, PoSMIDLMA
from lightning_posm.bss.settings import ONLY_FOR_IP
from lightning_posm.errors import require
from lightning_posm.networks import names, storage
from lightning_posm.recording import MAX_USED_CHANNELS, Recording, Survey, survey
from lightning_posm.separator import doubts
from lightning_posm.separator.fitting import Plan, first_drafts, fit
from lightning_posm.separator.quality import Hearing
from lightning_posm.separator.rendering import render
from lightning_posm.separator.stages import Stages

BLIND: dict[str, Any] = {"n_bases": 10, "unscaled_nmf": True, "consistency": True, "post_filter": 0.3}
BLIND_STFT = STFT(4096, 1024, "hann")
UPDATES_PER_SOURCE = 2  # a `JointNetwork`'s stored n_outer is for a pair: more sources take longer to settle


class Separator(Stages):
    """Separates recordings of any rate and length. Build one with `pretrained` or `blind`.

    Args:
        core: The separator of spectrograms. Its `stft` is the paper's unless it says otherwise.
        sources: The stems' names, in order.
        sample_rate: The rate that the core's networks and STFT are meant for.
        long_window: Fit the filters once more, to the core's stems, with a window twice as long.
        full_rank: Takes the core's place when there are more sources than usable microphones, or when a
            pair's `rest` turns out to be several players.
        follows_moves: Fit sections on their own where somebody has moved. Otherwise one fit serves a whole take.
    """

    def __init__(
        self,
        core: PoSMIDLMA,
        sources: Sequence[str],
        sample_rate: int = 8000,
        long_window: bool = False,
        full_rank: PoSMIDLMA | None = None,
        follows_moves: bool = True,
    ) -> None:
        super().__init__()
        require(len(sources) == len(core.networks), f"{len(core.networks)} sources need as many names, not {sources}.")
        require(len(sources) <= MAX_USED_CHANNELS, f"{len(sources)} sources are over the limit of {MAX_USED_CHANNELS}.")
        self.core, self.sources, self.sample_rate = core, list(sources), sample_rate
        self.stft, self.long_window = core.stft or STFT(), long_window
        self.full_rank, self.follows_moves = full_rank, follows_moves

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
            sources: What plays, such as ["vocals", "bass"]. "rest" is whatever else is there.
            method: "idlma" leaves out the NMF beside each network.
            model: An exported folder or a checkpoint. By default, the bundled networks.
            settings: Fields of `Settings`, in place of those that the model was validated with, or
                `long_window`, which is on for models that use `wiener_refit`.
        """
        require(method in ("posm", "idlma"), f"method must be posm or idlma, not {method!r}. ILRMA is Separator.blind.")
        typed = names.clean(sources)
        require(len(typed) >= 2, f"Name 2 or more sources. For one and all else, add {names.REST}: vocals,rest.")
        loaded = storage.load_model(Path(model or storage.BUNDLED).expanduser(), typed)
        return cls.from_model(loaded, typed, **({"alpha": 0.0} if method == "idlma" else {}) | settings)

    @classmethod
    def from_model(cls, model: storage.Model, sources: Sequence[str], **settings: Any) -> "Separator":
        """As `pretrained`, for a loaded model. Any source that it has no network for is modelled by NMF."""
        return cls.around(model, sources, **settings).requires_grad_(False).eval()

    @classmethod
    def around(cls, model: storage.Model, sources: Sequence[str], **settings: Any) -> "Separator":
        """As `from_model`, but the networks are left as they are, as in a training run."""
        networks = [model.networks.get(names.instrument(name, model.networks) or name) for name in sources]
        info = model.info
        long_window, wanted = settings.pop("long_window", info.separation.wiener_refit), settings.get("spatial")
        stored = [each for each in (info.separation, info.full_rank) if each and wanted in (None, each.spatial)]
        first, *fallback = stored or [info.separation]
        if first.spatial == "ip" and any(isinstance(network, Instrument) for network in networks):
            first = replace(first, n_outer=first.n_outer + UPDATES_PER_SOURCE * max(0, len(sources) - 2))
        core = PoSMIDLMA(networks, stft=info.stft, **asdict(first) | settings)
        shared = {key: value for key, value in settings.items() if key not in ONLY_FOR_IP}
        full_rank = PoSMIDLMA(networks, stft=info.stft, **asdict(fallback[0]) | shared) if fallback else None
        return cls(core, names.numbered(sources), info.sample_rate, long_window, full_rank)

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
        recordings = self._items(waveform, sample_rate)
        surveys = [self.survey(recording, channels, ref_mic) for recording in recordings]
        plans, device, stems = [self._plan(each, images) for each in surveys], self._device(recordings[0]), []
        for surveyed, plan, draft in zip(surveys, plans, first_drafts(surveys, plans, device), strict=True):
            self._tell(surveyed.notices)
            fits = fit(surveyed, plan, device, draft, self.follows_moves)
            whole = torch.cat(list(render(surveyed, plan, fits, device)), -1)
            stems.append(whole.transpose(0, 1) if images else whole[0])
        return self._stacked(stems, waveform)

    def stream(
        self,
        recording: Recording | Survey,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
        device: torch.device | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> Iterator[Tensor]:
        """As `forward`, in blocks of time and bounded memory, for a recording or the result of its `survey`.

        After the last block, a stem that may have failed gets a notice.
        """
        surveyed = recording if isinstance(recording, Survey) else self.survey(recording, channels, ref_mic)
        self._tell(surveyed.notices)
        progress(0.1)

        plan, device = self._plan(surveyed, images), device or self._device(surveyed.recording)
        fits = fit(surveyed, plan, device, follows_moves=self.follows_moves)
        hearing = Hearing(self.sources, surveyed.recording.sample_rate)
        for stems in self._counted(render(surveyed, plan, fits, device), surveyed, progress):
            hearing.add(stems[plan.mics.index(plan.ref_mic)])
            yield stems.transpose(0, 1) if images else stems[0]
        self._tell(doubts.of_stems(hearing.judgement(), self.sources, surveyed.coherence))

    def quality(self, stems: Tensor, sample_rate: int) -> Tensor:
        """(..., sources, samples) -> (..., sources): an estimate of each stem's SDR in dB, with no reference."""
        return self._estimated_sdr(stems, sample_rate, self.sources)

    def survey(self, recording: Recording, channels: Sequence[int] | None = None, ref_mic: int | None = None) -> Survey:
        """Read a recording through, and refuse it or find what to use of it."""
        ref_mic = self.core.settings.ref_mic or None if ref_mic is None else ref_mic
        takes_fewer = self.full_rank or self.core.settings.spatial == "full_rank"
        return survey(recording, len(self.sources), channels, ref_mic, 2 if takes_fewer else None)

    def _plan(self, surveyed: Survey, images: bool) -> Plan:
        n_mics, recording = len(surveyed.channels), (self.sample_rate, self.long_window, surveyed, images)
        plan = Plan.make(self.core_for(n_mics), *recording)
        return plan.ready_for_a_crowd(Plan.make(self.full_rank, *recording), n_mics) if self.full_rank else plan

    def core_for(self, n_mics: int) -> PoSMIDLMA:
        """The separator of spectrograms that so many microphones get."""
        return self.full_rank if self.full_rank and n_mics < len(self.sources) else self.core
