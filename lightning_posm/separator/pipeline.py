"""The one way of a recording: survey, fit, render, and check. `Separator` and `BleedRemover` are its two presets."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Self

import torch
from torch import Tensor, nn

from lightning_posm.errors import require
from lightning_posm.quality import QualityEstimate, QualityEstimator
from lightning_posm.recording import MAX_CHANNELS, Recording, Survey, Waveform, decimation, limits
from lightning_posm.separator.fitting import first_passes, fit
from lightning_posm.separator.plan import FirstPass, Plan
from lightning_posm.separator.rendering import render
from lightning_posm.weights import Model

log = logging.getLogger("lightning_posm.recording")  # of notices

Progress = Callable[[float], None]  # is told the finished share, from 0 to 1


class Pipeline(nn.Module):
    """A preset surveys a recording, makes its plan, and words the warnings about its results."""

    follows_moves = True
    checks_quality = True  # whether a doubtful result gets a notice

    def __init__(self) -> None:
        super().__init__()
        self._place: Tensor
        self.register_buffer("_place", torch.empty(0), persistent=False)  # follows `to`, even with no networks
        self.make_estimator: Callable[..., QualityEstimator] = QualityEstimator

    def use_estimator_of(self, model: Model) -> Self:
        """Check the results with the model's own quality network, if it has one."""
        self.make_estimator = partial(QualityEstimator, network=model.quality)
        return self

    def quality(self, stems: Tensor, sample_rate: int) -> Tensor:
        """(..., stems, samples) -> (..., stems): an estimate of each one's SDR in dB, with no reference.

        It is NaN for an instrument that the estimator doesn't know.
        """
        figures = []
        for item in self._items(stems, sample_rate):
            limits.check_rate(item.sample_rate)
            estimator = self._estimator(item)
            n_stems = len(estimator.named)
            require(item.n_channels == n_stems, f"Expected (..., {n_stems}, samples), not {tuple(stems.shape)}.")
            require(item.samples.isfinite().all(), "Some samples are NaN or infinite, and have no quality.")
            for block in item.blocks():
                estimator.add(block)
            figures.append(estimator.result().sdr.to(item.samples))
        return self._stacked(figures, stems)

    def _estimator(self, recording: Recording) -> QualityEstimator:
        raise NotImplementedError

    def _warnings(self, estimate: QualityEstimate, survey: Survey) -> Iterable[str]:
        raise NotImplementedError

    def _run(
        self,
        survey: Survey,
        plan: Plan,
        device: torch.device | None = None,
        progress: Progress = lambda share: None,
        first: FirstPass | None = None,
    ) -> Iterator[Tensor]:
        """Fit now, and return the blocks (mics wanted, stems, samples), which are rendered as they are asked for."""
        _tell(survey.notices)
        progress(0.1)
        device = device or self._device(survey.recording)
        plan = _within_memory(survey, plan)
        sections = fit(decimation.decimated(survey, plan.decimation), plan, device, first, self.follows_moves)
        progress(0.3)
        return self._checked(render(survey, sections, device), survey, plan, progress)

    def _run_whole(self, surveys: Sequence[Survey], plans: Sequence[Plan]) -> list[Tensor]:
        """The same for a batch, with each item's blocks joined."""
        firsts = first_passes(surveys, plans, self._device(surveys[0].recording))
        items = zip(surveys, plans, firsts, strict=True)
        return [torch.cat(list(self._run(survey, plan, first=first)), -1) for survey, plan, first in items]

    def _checked(self, blocks: Iterable[Tensor], survey: Survey, plan: Plan, progress: Progress) -> Iterator[Tensor]:
        """The same blocks. After the last, a stem that may have failed gets a notice."""
        estimator = self._estimator(survey.recording) if self.checks_quality else None
        done = 0
        for block in blocks:
            if estimator:
                estimator.add(block[plan.mics.index(plan.ref_mic)])
            done += block.shape[-1]
            progress(0.3 + 0.7 * done / survey.n_samples)
            yield block
        if estimator:
            _tell(self._warnings(estimator.result(), survey))

    @staticmethod
    def _items(waveform: Tensor, sample_rate: int) -> list[Waveform]:
        """Those of (..., mics, samples). Each has its own dead channels and silences."""
        check_tensor(waveform, sample_rate)
        waveform = waveform if waveform.dtype == torch.float64 else waveform.float()
        return [Waveform(item, int(sample_rate)) for item in waveform.reshape(-1, *waveform.shape[-2:])]

    @staticmethod
    def _stacked(results: list[Tensor], waveform: Tensor) -> Tensor:
        require(len({item.shape for item in results}) == 1, "The items differ in usable channels. Separate each alone.")
        return torch.stack(results).reshape(*waveform.shape[:-2], *results[0].shape)

    def _device(self, recording: Recording) -> torch.device:
        """The networks' device, or without any the one that this module or its input was moved to."""
        given = [recording.samples] if isinstance(recording, Waveform) and not recording.samples.is_cpu else []
        buffers = (buffer for buffer in self.buffers() if buffer is not self._place)
        return next(chain(self.parameters(), buffers, given, [self._place])).device


def _within_memory(survey: Survey, plan: Plan) -> Plan:
    """At a lower rate, if it needs that. A tensor is in memory already, and keeps its rate and its gradient."""
    rate = survey.recording.sample_rate
    n_signals = max(each.n_signals for each in (plan, plan.fallback) if each)
    factor = decimation.factor_for(max(n_signals, len(survey.channels)), rate)
    if factor == 1 or isinstance(survey.recording, Waveform):
        return plan
    highest = rate / factor / 2
    _tell([f"To bound the memory of so many signals, sound above {highest / 1000:g} kHz is left unseparated."])
    return plan.decimated(factor)


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        log.warning("%s", notice)


def check_tensor(waveform: Tensor, sample_rate: int) -> None:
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
