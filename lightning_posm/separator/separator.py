"""Waveform in, named stems out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_posm import names
from lightning_posm.bss import STFT, Instrument, PoSMIDLMA
from lightning_posm.errors import InputError, UnusableSound, notice_log, require
from lightning_posm.networks import FullBandNetwork, QualityNetwork
from lightning_posm.recording import MicrophoneArray, Recording, Survey, survey
from lightning_posm.recording.choosing import MAX_USED_CHANNELS
from lightning_posm.recording.timeline import Signal
from lightning_posm.separator import detection
from lightning_posm.separator.filters.adaptive import AdaptivePlan
from lightning_posm.separator.filters.fixed import FixedPlan
from lightning_posm.separator.filters.plan import Plan
from lightning_posm.separator.filters.turns import TurnsPlan, talkers_taking_turns
from lightning_posm.separator.fitting import Fit
from lightning_posm.separator.masking import FullBandStage
from lightning_posm.separator.origin import Origin, arguments_of
from lightning_posm.separator.pipeline import Pipeline, Progress
from lightning_posm.separator.quality import QualityEstimate, QualityEstimator, notices_of_stems
from lightning_posm.separator.rendering import source_and_remainder
from lightning_posm.weights import Model, Tuning, storage

FOR_TURNS: dict[str, Any] = {"gamma": 0.01, "n_outer": 3}
BLIND: dict[str, Any] = {"stft": STFT(4096, 1024, "hann"), "n_bases": 10, "consistency": True, "post_filter": 0.3}


class Separator(Pipeline):
    """Separates recordings of any rate and length. Build one with `pretrained` or `blind`.

    Args:
        core: The separator of spectrograms. Its `stft` is the paper's unless it says otherwise.
        sources: The stems' names, in order.
        sample_rate: The rate that the core's networks and STFT are meant for.
        long_window: Fit the filters once more, to the core's stems, with a window twice as long.
        full_rank: Takes the core's place when there are more sources than usable microphones.
        follows_moves: Fit sections on their own where somebody has moved. Otherwise one fit serves a whole take.
        full_band: The short-window network, which guides the fit above the core's band.
        refines: Let that network mask the result too, unless the core's `post_filter` is 0.
        tuning: The numbers that were chosen for these networks.
        estimator: The network that judges the stems. Without one, only their levels are checked.
        known_names: The names that a notice may advise.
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
        *,
        tuning: Tuning = Tuning(),
        estimator: QualityNetwork | None = None,
        known_names: Sequence[str] = (),
    ) -> None:
        super().__init__(estimator, known_names)
        require(len(sources) == len(core.networks), f"{len(core.networks)} sources need as many names, not {sources}.")
        require(len(sources) <= MAX_USED_CHANNELS, f"{len(sources)} sources are over the limit of {MAX_USED_CHANNELS}.")
        self.core, self.sources, self.sample_rate = core, list(sources), sample_rate
        self.stft, self.long_window = core.stft or STFT(), long_window
        self.full_rank, self.follows_moves = full_rank, follows_moves
        self.full_band, self.refines, self.tuning = full_band, refines, tuning
        self.origin: Origin | None = None

    @classmethod
    def pretrained(
        cls,
        sources: Sequence[str] | None = None,
        method: Literal["posm", "idlma"] = "posm",
        model: str | Path | Model | None = None,
        *,
        trust_code: bool = False,
        **settings: Any,
    ) -> "Separator":
        """Separate with trained networks, which are frozen until you call `requires_grad_()`.

        Args:
            sources: What plays, such as ["vocals", "bass"]. "rest" is whatever else is there. By default, each call
                finds out which of the model's instruments play, and leaves their names in `sources`.
            method: "idlma" leaves out the NMF beside each network.
            model: An exported folder, a checkpoint, "owner/name" on the Hugging Face hub, "hdemucs" or a `Model`. By
                default, a bundled one. A `Model` is copied, and stays as it is.
            trust_code: Import the modules of any classes that the model's files name, which runs their code.
            settings: Arguments of `PoSMIDLMA`, in place of those that the model was validated with. `post_filter=0`
                gives the spatial model's own result, with no masks. Also `follows_moves`, and `long_window`, which is
                on for models that use `wiener_refit`.
        """
        require(method in ("posm", "idlma"), f"method must be posm or idlma, not {method!r}. ILRMA is Separator.blind.")
        settings = ({"alpha": 0.0} if method == "idlma" else {}) | settings
        if sources is None:
            return _DetectingSeparator(
                storage.choose_model(model, [], trust_code), settings, is_bundled=model is None
            ).eval()
        typed = names.clean(sources)
        require(len(typed) >= 2, f"Name 2 or more sources. For one and all else, add {names.REST}: vocals,rest.")
        loaded = storage.choose_model(model, typed, trust_code)
        separator = cls(**arguments_of(loaded, typed, settings)).eval()
        separator.origin = Origin.of(loaded, settings)
        return separator

    @classmethod
    def blind(cls, n_sources: int = 2, **settings: Any) -> "Separator":
        """Separate by ILRMA, with no networks. The stems, source1, source2 and so on, are in no set order.

        Args:
            settings: Arguments of `PoSMIDLMA`, `follows_moves` or `long_window`.
        """
        own = {name: settings.pop(name) for name in ("follows_moves", "long_window") if name in settings}
        core, sources = PoSMIDLMA([None] * n_sources, **BLIND | settings), [f"source{n + 1}" for n in range(n_sources)]
        return cls(core, sources, estimator=storage.bundled_estimator(), **own).eval()

    def forward(
        self,
        waveform: Tensor,
        sample_rate: int,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
        minus: str | None = None,
        lengths: Tensor | Sequence[int] | None = None,
    ) -> Tensor:
        """(..., mics, samples) -> stems (..., sources, samples) that sum to the reference microphone.

        An item of a batch that can't be separated, such as a silent or a very short one, gets a notice, and its stems
        share it equally.

        Args:
            lengths: The number of samples in each item. What follows them is ignored, and their stems are 0 there.
            channels: Use only these microphones, counted from 0.
            ref_mic: By default, the first usable one.
            images: Return (..., sources, mics, samples): the stems as each usable microphone heard them.
            minus: Return (..., 2, mics, samples): the player of this name, and the recording without them.
        """
        items, surveys = self._items(waveform, sample_rate, lengths), {}
        for n, item in enumerate(items):
            try:
                surveys[n] = self.survey(item, channels, ref_mic)
            except UnusableSound as error:
                if waveform.ndim == 2:
                    raise
                notice_log.warning("Item %d of the batch isn't separated. %s", n, error)
        fits = self.fit_batch(list(surveys.values()), images or minus is not None)
        stems = [
            torch.cat(list(self.stream(next(fits), minus=minus)), -1)
            if n in surveys
            else self._shared_equally(item.samples, channels, ref_mic, images, minus)
            for n, item in enumerate(items)
        ]
        if images and minus is None and len({each.shape[1] for each in stems}) > 1:
            for n, surveyed in surveys.items():  # A microphone that only some items lack is shared equally there.
                whole = self._shared_equally(items[n].samples, channels, ref_mic, images, minus)
                places = [list(channels or range(waveform.shape[-2])).index(each) for each in surveyed.channels]
                stems[n] = whole.index_copy(1, torch.tensor(places, device=whole.device), stems[n])
        return self._stacked([pad(each, (0, waveform.shape[-1] - each.shape[-1])) for each in stems], waveform)

    def _shared_equally(
        self, samples: Tensor, channels: Sequence[int] | None, ref_mic: int | None, images: bool, minus: str | None
    ) -> Tensor:
        """What `forward` gives for an item that can't be separated."""
        used, n_sources = list(channels or range(len(samples))), len(self.sources)
        share = samples.to(self._device(samples)) / n_sources
        if minus is not None:
            return torch.stack([share, share * (n_sources - 1)])
        reference = max(used, key=lambda n: bool(share[n].any())) if ref_mic is None else ref_mic
        return torch.stack([share[used] if images else share[reference]] * n_sources)

    def save_pretrained(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the networks as they are now, with the settings and a model card, as a folder for `--model`."""
        if self.origin is None:
            raise InputError("Only a separator from `Separator.pretrained` has a model that can be saved.")
        storage.save_model(self.origin.as_it_is_now(self.core), Path(folder).expanduser(), overwrite)

    def fit(
        self,
        recording: Signal | Recording | Survey,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
        device: torch.device | None = None,
    ) -> Fit:
        """Learn the filters of an `AudioFile`, a `Recording`, or the result of its `survey`. `render` applies them."""
        surveyed = recording if isinstance(recording, Survey) else self.survey(recording, channels, ref_mic)
        return self._fit(surveyed, images, device)

    def stream(
        self,
        recording: Signal | Recording | Survey | Fit,
        *,
        channels: Sequence[int] | None = None,
        ref_mic: int | None = None,
        images: bool = False,
        minus: str | None = None,
        device: torch.device | None = None,
        progress: Progress = lambda share: None,
    ) -> Iterator[Tensor]:
        """Give what `forward` does in blocks of time and in bounded memory. The filters are fitted before this returns.

        Args:
            recording: All that `fit` takes, or what it has returned.
        """
        index = None if minus is None else self.index_of(minus)
        if not isinstance(recording, Fit):
            recording = self.fit(
                recording, channels=channels, ref_mic=ref_mic, images=images or bool(minus), device=device
            )
        blocks = self._render(recording, device, progress)
        if index is not None:
            require(recording.images, "minus needs the stems at every microphone. Fit with images=True.")
            return source_and_remainder(recording.survey, (stems[:, index] for stems in blocks))
        return (stems.transpose(0, 1) if recording.images else stems[0] for stems in blocks)

    def index_of(self, name: str) -> int:
        """The position of the source that a name means, as vox means vocals. It must mean exactly one."""
        name, sources = name.lower(), ", ".join(self.sources)
        found = [self.sources.index(name)] if name in self.sources else names.meant_by(name, self.sources)
        require(found, f"{name} is none of the sources {sources}. Add it to them.")
        is_clear = len({names.kind(self.sources[n]) for n in found}) == 1  # gtr is the first of guitar and guitar-2
        require(is_clear, f"{name} may mean several of the sources {sources}. Give one of those names.")
        return found[0]

    def for_recording(
        self, recording: Signal | Recording, channels: Sequence[int] | None = None, including: str | None = None
    ) -> "Separator":
        """A separator that knows what plays in `recording`. If it was given its sources, that is this one.

        Args:
            including: Somebody who is known to play, and gets a stem even if they aren't found.
        """
        return self

    def survey(
        self, recording: Signal | Recording, channels: Sequence[int] | None = None, ref_mic: int | None = None
    ) -> Survey:
        """Read a recording through, and refuse it or find what to use of it."""
        if ref_mic is None:
            ref_mic = self.core.settings.ref_mic or None
        fewest = (self.full_rank or self.core).spatial_model.fewest_mics(len(self.sources))
        return self.with_talkers(survey(recording, MicrophoneArray(len(self.sources), ref_mic, fewest), channels))

    def with_talkers(self, surveyed: Survey) -> Survey:
        """Add the places of talkers who take turns, if all sources are talkers and our own models may mask them."""
        core = self.full_rank
        is_ours = core and not core.given_source_model and core.settings.post_filter != 0
        if is_ours and all(names.instrument(name, [names.SPEECH]) == names.SPEECH for name in self.sources):
            return replace(surveyed, talkers=talkers_taking_turns(surveyed, len(self.sources)))
        return surveyed

    def core_for(self, n_mics: int) -> PoSMIDLMA:
        """The separator of spectrograms that so many microphones get."""
        return self.full_rank if self.full_rank and n_mics < len(self.sources) else self.core

    def plan(self, surveyed: Survey, images: bool = False) -> Plan:
        if surveyed.talkers and self.full_rank:
            return self._plan_with(self.full_rank.with_fixed_alpha(**FOR_TURNS), surveyed, images)
        everyone = list(range(len(surveyed.channels)))
        core = self.core_for(len(everyone))
        plan = self._plan_with(core, surveyed, images)
        more, owners = _players_in_rest(list(core.networks), self.tuning)
        if self.full_rank and more:
            has_mics = len(everyone) >= len(owners)
            band = (core if has_mics else self.full_rank).with_fixed_alpha(networks=[*core.networks, *more])
            for_a_band = self._plan_with(band, replace(surveyed, main=everyone) if has_mics else surveyed, images)
            return replace(plan, fallback=replace(for_a_band, owners=owners), tolerance=self.tuning.band_leakage)
        if self.full_rank and self.tuning.wide_leakage and len(everyone) == len(self.sources) == 2:
            for_wide_sources = replace(self._plan_with(self.full_rank, surveyed, images), owners=[0, 1])
            return replace(plan, fallback=for_wide_sources, tolerance=self.tuning.wide_leakage)
        return plan

    def _plan_with(self, core: PoSMIDLMA, surveyed: Survey, images: bool) -> Plan:
        """Fixed filters are fitted again on all microphones. Others have only those that the core works on."""
        everyone, is_fixed = list(range(len(surveyed.channels))), core.spatial_model.time_invariant
        main = surveyed.main if is_fixed or not images else everyone
        core = core.quickest_on(len(main)) if self.full_rank else core  # without one, the caller has chosen the model
        rate = surveyed.recording.sample_rate
        instruments = [network.name if isinstance(network, Instrument) else None for network in core.networks]
        kind: Callable[..., Plan] = FixedPlan if is_fixed else AdaptivePlan
        if surveyed.talkers:
            kind = partial(TurnsPlan, talkers=surveyed.talkers, talkers_pair=list(surveyed.pair))
        return kind(
            stft=core.stft or STFT(),
            ratio=rate / self.sample_rate,
            long_window=self.long_window and is_fixed,
            core=core.replace(ref_mic=main.index(surveyed.ref_mic), sample_rate=self.sample_rate),
            tuning=self.tuning,
            sample_rate=rate,
            main=main,
            ref_mic=surveyed.ref_mic,
            mics=everyone if images else [surveyed.ref_mic],
            kinds=[name or network for name, network in zip(instruments, core.networks, strict=True)],
            full_band=FullBandStage(self.full_band, instruments, rate, self.tuning) if self.full_band else None,
            refines=self.refines and core.settings.post_filter != 0,
        )

    @property
    def _names(self) -> list[str]:
        return list(self.sources)

    def _estimator(self, sample_rate: int, n_samples: int) -> QualityEstimator:
        """A source that has no network claims no instrument."""
        parts = zip(self.sources, self.core.networks, strict=True)
        named = [names.kind(name) if network is not None or name == names.REST else None for name, network in parts]
        return QualityEstimator(named, sample_rate, n_samples, network=self.estimator)

    def _notices(self, estimate: QualityEstimate, fit: Fit) -> Iterable[str]:
        borrowed = {n: k for section in fit.sections for n, k in section.borrowed.items()}
        return notices_of_stems(estimate, self.sources, fit.survey.coherence, self.known_names, borrowed)


def separator_around(model: Model, sources: Sequence[str], **settings: Any) -> Separator:
    """A separator with the model's very networks, as a training run needs. A source that has none is left to NMF."""
    return Separator(**arguments_of(model, sources, settings))


class _DetectingSeparator(Separator):
    """What `Separator.pretrained()` gives. After each call, `sources` has the names of the stems that it returned."""

    def __init__(self, model: Model, settings: dict[str, Any], is_bundled: bool) -> None:
        super().__init__(**arguments_of(model, detection.candidates_of(model)[:2], settings))
        self.model, self.settings, self.sources, self.origin = model, settings, [], Origin.of(model, settings)
        self.for_talk = storage.choose_model(None, [names.SPEECH]) if is_bundled else model
        modules = (*model.networks.values(), *self.for_talk.networks.values(), self.for_talk.full_band)
        modules += (model.full_band, model.before_adaptation)
        self.all_networks = nn.ModuleList(filter(None, modules))  # so that they follow `to`

    @torch.no_grad()
    def for_recording(
        self, recording: Signal | Recording, channels: Sequence[int] | None = None, including: str | None = None
    ) -> Separator:
        """The separator for the instruments that are found in `recording`."""
        surveyed = self.survey(recording, channels)
        rate = surveyed.recording.sample_rate

        def separate(excerpt: Tensor, sources: list[str]) -> Tensor:
            separator = separator_around(
                self.model, sources, follows_moves=False, **self.model.own_models(self.settings)
            )
            separator.checks_quality = False
            return torch.cat(
                list(separator.stream(Survey.as_it_is(excerpt, rate, min(len(excerpt), len(sources))))), -1
            )

        def plan_for(with_talkers: Survey, count: int) -> Plan:
            return separator_around(self.for_talk, [names.SPEECH] * count).plan(with_talkers)

        device = self._device(surveyed.recording.samples)
        found = detection.instruments_in(surveyed, self.model, separate, device)
        if found == [names.SPEECH]:
            found *= detection.count_talkers(surveyed, plan_for, device) if self.for_talk.info.full_rank else 2
        self.sources = names.numbered(found)
        what = f"{len(found)} talkers" if set(found) == {names.SPEECH} else ", ".join(found)
        notice_log.warning("Found %s. If that is wrong, say what plays with --sources.", what)
        if including and not names.meant_by(including, self.sources):
            storage.choose_names([including], self.model.names, "the model")
            self.sources += names.clean([including])
        return self._for_the_sources()

    def _for_the_sources(self) -> Separator:
        is_talk = {names.kind(name) for name in self.sources} == {names.SPEECH}
        return separator_around(self.for_talk if is_talk else self.model, self.sources, **self.settings)

    def forward(self, waveform: Tensor, sample_rate: int, **options: Any) -> Tensor:  # type: ignore[override]
        """The items of a batch must have the same instruments."""
        found = []
        for item in (items := self._items(waveform, sample_rate, options.get("lengths"))):
            try:
                found.append(self.for_recording(item, options.get("channels"), options.get("minus")))
            except UnusableSound:
                if item is items[-1] and not found:
                    raise
        is_alike = len({tuple(each.sources) for each in found}) == 1
        require(is_alike, "The items differ in what plays. Separate each alone.")
        return self._tied_to_parameters(found[0](waveform, sample_rate, **options))

    def fit(self, recording: Signal | Recording | Survey, **options: Any) -> Fit:  # type: ignore[override]
        return self._with_detected_sources(recording, options).fit(recording, **options)

    def stream(self, recording: Signal | Recording | Survey | Fit, **options: Any) -> Iterator[Tensor]:  # type: ignore[override]
        if not isinstance(recording, Fit):
            return self._with_detected_sources(recording, options).stream(recording, **options)
        self.sources = list(recording.sources)
        return self._for_the_sources().stream(recording, **options)

    def survey(
        self, recording: Signal | Recording, channels: Sequence[int] | None = None, ref_mic: int | None = None
    ) -> Survey:
        return survey(recording, MicrophoneArray(2, ref_mic), channels)

    def _with_detected_sources(self, recording: Signal | Recording | Survey, options: dict[str, Any]) -> Separator:
        if isinstance(recording, Survey):
            raise InputError("A survey depends on what plays. Give the recording itself.")
        return self.for_recording(recording, options.get("channels"), options.get("minus"))

    def _estimator(self, sample_rate: int, n_samples: int) -> QualityEstimator:
        require(self.sources, "Nothing has been separated yet, so the stems have no names.")
        return QualityEstimator(self.sources, sample_rate, n_samples, network=self.estimator)


def _players_in_rest(networks: Sequence[nn.Module | None], tuning: Tuning) -> tuple[list[Instrument], list[int]]:
    """Networks for the players that a pair's `rest` may hold, and the stem of each source with those at the end."""
    named = [each.name if isinstance(each, Instrument) else None for each in networks]
    if len(named) != 2 or named.count(names.REST) != 1:
        return [], []
    rest = networks[owner := named.index(names.REST)]
    assert isinstance(rest, Instrument)
    more = [name for name in tuning.players_in_rest if name in rest.network.instruments and name not in named]
    return [Instrument(rest.network, name) for name in more], [0, 1] + [owner] * len(more)
