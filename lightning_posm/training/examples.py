"""A training example through the stages that a recording goes through, with no survey and no notices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_posm.names import DRUMS
from lightning_posm.recording import Survey, Waveform
from lightning_posm.separator import BleedRemover, Separator
from lightning_posm.separator.fitting import fit
from lightning_posm.separator.line_up import Role
from lightning_posm.separator.plan import Plan
from lightning_posm.separator.rendering import render
from lightning_posm.weights import Model

LEVEL_ERROR_DB = 3.0  # of a close track, whose level is measured over a whole take


def separated(separator: Separator, mixture: Tensor, sample_rate: int) -> Tensor:
    """(mics, samples) -> (sources, samples)."""
    survey = Survey.as_it_is(Waveform(mixture, sample_rate), min(len(separator.sources), len(mixture)))
    return _result(survey, separator.plan(survey))


def cleaned(
    model: Model,
    mixture: Tensor,
    sample_rate: int,
    sources: Sequence[str],
    tracks: Sequence[int],
    rng: np.random.Generator,
) -> Tensor:
    """(tracks, samples) -> the same without their bleed. Each of `tracks` is on one of the `sources`."""
    names = [sources[n] for n in tracks]
    roles = [Role(None, n, name) if name in DRUMS else Role(name, n) for name, n in zip(names, tracks, strict=True)]
    networks = [model.networks.get(role.instrument or "") for role in roles]
    info = model.info
    remover = BleedRemover(networks, tracks, names, info.sample_rate, info.stft, model.full_band, roles=roles)
    errors = mixture.new_tensor(10 ** (rng.normal(0, LEVEL_ERROR_DB, (len(mixture), 1)) / 20))
    gains = errors / (mixture.std(1, keepdim=True) + 1e-4 * mixture.std() + 1e-20)
    survey = replace(Survey.as_it_is(Waveform(mixture, sample_rate), len(mixture)), level=1.0, gains=gains)
    return _result(survey, remover.plan(survey))


def _result(survey: Survey, plan: Plan) -> Tensor:
    return torch.cat(list(render(survey, fit(survey, plan, follows_moves=False), None)), -1)[0]
