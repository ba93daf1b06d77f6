"""The one way of a recording: survey, fit, render, and check. `Separator` and `BleedRemover` both take it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor, nn

from lightning_posm.bss.tensors import DependOn
from lightning_posm.errors import notice_log, require
from lightning_posm.networks import QualityNetwork
from lightning_posm.recording import Recording, Survey, Waveform, decimation
from lightning_posm.recording.timeline import MAX_CHANNELS, Signal, check_rate
from lightning_posm.separator import rendering
from lightning_posm.separator.filters.plan import Attempt, Plan
from lightning_posm.separator.fitting import Fit, first_attempts, fit_sections
from lightning_posm.separator.labels import ActivityMeter, Spans
from lightning_posm.separator.quality import QualityEstimate, QualityEstimator

Progress = Callable[[float], None]  # is told the finished share, from 0 to 1


class Pipeline(nn.Module):
    """A subclass surveys a recording, makes its plan, and words the notices about its results.

    Args:
        estimator: The network that judges the results. Without one, only their levels are checked.
        known_names: The names that a notice may advise.
    """

    follows_moves = True
    has_close_tracks = False
    checks_quality = True  # whether a doubtful result gets a notice

    def __init__(self, estimator: QualityNetwork | None, known_names: Sequence[str]) -> None:
        super().__init__()
        self._place: Tensor
        self.register_buffer("_place", torch.empty(0), persistent=False)  # follows `to`, even with no networks
        self.estimator: QualityNetwork | None
        vars(self)["estimator"] = estimator  # It may be shared, so it isn't moved, saved or trained with this module.
        self.known_names = list(known_names)

    def plan(self, surveyed: Survey, images: bool = False) -> Plan:
        """How a surveyed recording is to be filtered."""
        raise NotImplementedError

    def render(self, recording: Signal | Recording, fit: Fit) -> Iterator[Tensor]:
        """The result in blocks of time, for the `recording` that `fit` was made of."""
        signals = ([id(each.signal) for each in one.placed] for one in (Recording.of(recording), fit.survey.recording))
        require(next(signals) == next(signals), "This fit was made of another recording. Fit this one first.")
        return self.stream(fit)

    def stream(self, recording: Fit) -> Iterator[Tensor]:
        raise NotImplementedError

    @torch.no_grad()
    def quality(self, stems: Tensor, sample_rate: int) -> Tensor:
        """(..., stems, samples) -> (..., stems): an estimate of each one's SDR in dB, with no reference.

        It is NaN for an instrument that the estimator doesn't know, and for a model that has no estimator.
        """
        figures = []
        for item in self._items(stems, sample_rate):
            check_rate(item.sample_rate)
            estimator = self._estimator(item.sample_rate, item.n_samples)
            n_stems = len(estimator.named)
            require(item.n_channels == n_stems, f"Expected (..., {n_stems}, samples), not {tuple(stems.shape)}.")
            require(item.samples.isfinite().all(), "Some samples are NaN or infinite, and have no quality.")
            for block in item.blocks():
                estimator.add(block)
            figures.append(estimator.result().sdr.to(item.samples))
        return self._stacked(figures, stems)

    def activity(self, stems: Tensor, sample_rate: int) -> list[Spans]:
        """(stems, samples) -> for each stem, the (start, end) times in seconds at which its source sounds."""
        items = self._items(stems, sample_rate)
        require(stems.ndim == 2, f"Expected (stems, samples), not {tuple(stems.shape)}. Give one item at a time.")
        require(stems.isfinite().all(), "Some samples are NaN or infinite, and have no activity.")
        check_rate(items[0].sample_rate)
        meter = ActivityMeter(len(stems), items[0].sample_rate, self.has_close_tracks)
        for block in items[0].blocks():
            meter.add(block)
        return meter.spans()

    @property
    def _names(self) -> list[str]:
        raise NotImplementedError

    def _estimator(self, sample_rate: int, n_samples: int) -> QualityEstimator:
        raise NotImplementedError

    def _notices(self, estimate: QualityEstimate, fit: Fit) -> Iterable[str]:
        raise NotImplementedError

    def _fit(
        self, survey: Survey, images: bool = False, device: torch.device | None = None, attempt: Attempt | None = None
    ) -> Fit:
        _tell(survey.notices)
        plan = self.plan(survey, images)
        factor = _decimation_for(survey, plan)
        working, device = decimation.decimated(survey, factor), device or self._device(survey.recording.samples)
        follows_moves = self.follows_moves and not survey.talkers  # a section would lack some of them
        sections, took_fallback = fit_sections(working, plan.decimated(factor), device, follows_moves, attempt)
        return Fit(survey, self._names, sections, images, took_fallback, factor)

    def fit_batch(self, surveys: Sequence[Survey], images: bool = False) -> Iterator[Fit]:
        """The fit of each surveyed item of a batch. Those that are alike go through the networks together."""
        plans = [self.plan(survey, images) for survey in surveys]
        attempts = first_attempts(surveys, plans, self._device(surveys[0].recording.samples if surveys else None))
        return (self._fit(survey, images, attempt=next(attempts)) for survey in surveys)

    def _render(
        self, fit: Fit, device: torch.device | None = None, progress: Progress = lambda share: None
    ) -> Iterator[Tensor]:
        """Blocks of (mics wanted, stems, samples). After the last, a stem that may have failed gets a notice."""
        survey, plan, done = fit.survey, self.plan(fit.survey, fit.images), 0
        is_checked = self.checks_quality and not self._trained  # A training step has its own loss.
        estimator = self._estimator(survey.recording.sample_rate, survey.n_samples) if is_checked else None
        progress(0.3)
        for block in rendering.render(fit, plan, device or self._device(survey.recording.samples)):
            if estimator:
                estimator.add(block[plan.mics.index(plan.ref_mic)])
            done += block.shape[-1]
            progress(0.3 + 0.7 * done / survey.n_samples)
            yield block
        if estimator:
            _tell(self._notices(estimator.result(), fit))

    @staticmethod
    def _items(waveform: Tensor, sample_rate: int, lengths: Tensor | Sequence[int] | None = None) -> list[Waveform]:
        """The items of (..., mics, samples). Each has its own dead channels and silences."""
        _check_tensor(waveform, sample_rate)
        waveform = waveform if waveform.dtype == torch.float64 else waveform.float()
        items = waveform.reshape(-1, *waveform.shape[-2:])
        ends = [None] * len(items) if lengths is None else _checked_lengths(lengths, waveform)
        return [Waveform(item[:, :end], int(sample_rate)) for item, end in zip(items, ends, strict=True)]

    def _stacked(self, results: list[Tensor], waveform: Tensor) -> Tensor:
        require(len({item.shape for item in results}) == 1, "The items differ in usable channels. Separate each alone.")
        return self._tied_to_parameters(torch.stack(results).reshape(*waveform.shape[:-2], *results[0].shape))

    def _tied_to_parameters(self, result: Tensor) -> Tensor:
        """DDP wants a result to depend on every parameter that is trained, though each call leaves some unused."""
        return DependOn.apply(result, *self._trained) if self._trained else result

    @property
    def _trained(self) -> list[nn.Parameter]:
        return [each for each in self.parameters() if each.requires_grad] if torch.is_grad_enabled() else []

    def _device(self, samples: Tensor | None) -> torch.device:
        """The networks' device, or without any the one that this module or its input was moved to."""
        given = [] if samples is None or samples.is_cpu else [samples]
        buffers = (buffer for buffer in self.buffers() if buffer is not self._place)
        return next(chain(self.parameters(), buffers, given, [self._place])).device


def _decimation_for(survey: Survey, plan: Plan) -> int:
    """What the rate must be divided by to bound the memory. A tensor is in memory already, and keeps its gradient."""
    if survey.recording.samples is not None:
        return 1
    rate = survey.recording.sample_rate
    n_signals = max(each.n_signals for each in (plan, plan.fallback) if each)
    factor = decimation.factor_for(max(n_signals, len(survey.channels)), rate)
    if factor > 1:
        _tell(
            [f"To bound the memory of so many signals, sound above {rate / factor / 2000:g} kHz is left unseparated."]
        )
    return factor


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        notice_log.warning("%s", notice)


def _checked_lengths(lengths: Tensor | Sequence[int], waveform: Tensor) -> list[int]:
    given, shape, most = torch.as_tensor(lengths), tuple(waveform.shape[:-2]), waveform.shape[-1]
    require(given.shape == shape, f"lengths needs the shape {shape}, one for each item, not {tuple(given.shape)}.")
    are_counts = not given.is_floating_point() and ((given >= 0) & (given <= most)).all()
    require(are_counts, f"lengths must be whole numbers of samples from 0 to {most}, not {given.tolist()!s:.80}.")
    return given.flatten().tolist()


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
