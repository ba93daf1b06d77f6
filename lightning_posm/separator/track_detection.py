"""Finding out by their sound what close microphones are on."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from lightning_posm import audio, names
from lightning_posm.errors import InputError
from lightning_posm.networks.naming import SAMPLE_RATE as NAMING_RATE
from lightning_posm.quality import QualityEstimate, QualityEstimator
from lightning_posm.recording import Recording, Waveform, decimation
from lightning_posm.separator.remover import BleedRemover

LISTENING_SECONDS = 24
SURE = 0.9  # the chance from which a track's instrument is taken as it is heard, with its bleed


@torch.no_grad()
def instruments_of(
    recording: Recording, channels: Sequence[int], known: Sequence[str], among: Sequence[int]
) -> list[str | None]:
    """The instrument that each of `channels` sounds like, where that is clear. They are `among` the take's tracks.

    Bleed makes many tracks sound like drums. So those that leave a doubt are heard again after a first cleaning.
    """
    blocks = (block[list(among)].nan_to_num(0, 0, 0) for block in recording.blocks())
    raw = _estimate(blocks, len(among), recording.sample_rate, recording.n_samples)
    wanted = [among.index(channel) for channel in channels]
    is_sure = (raw.chances.amax(1) > SURE) | (raw.energy == 0)
    cleaned = raw
    if not is_sure[wanted].all():
        tracks = ["drums" if is_sure[n] and raw.likeliest(n) == "drums" else None for n in range(len(among))]
        with suppress(InputError):  # what can't be cleaned is judged as it is, and refused later with the cause
            cleaned = _estimate(_cleaned_excerpt(recording, among, tracks), len(among), NAMING_RATE)
    return [_instrument(raw if is_sure[n] else cleaned, n, known) for n in wanted]


def _cleaned_excerpt(recording: Recording, channels: Sequence[int], tracks: Sequence[str | None]) -> Iterable[Tensor]:
    remover = BleedRemover.pretrained(tracks)
    remover.checks_quality = remover.follows_moves = False
    whole = remover.survey(recording, channels)
    whole = decimation.decimated(whole, decimation.factor_for(len(channels), recording.sample_rate))
    excerpt = whole.excerpt(LISTENING_SECONDS).nan_to_num(0, 0, 0)
    surveyed = remover.survey(Waveform(audio.resample(excerpt, whole.recording.sample_rate, NAMING_RATE), NAMING_RATE))
    return remover.stream(replace(surveyed, notices=()))


def _estimate(blocks: Iterable[Tensor], n_tracks: int, sample_rate: int, n_samples: int = 0) -> QualityEstimate:
    estimator = QualityEstimator([names.REST] * n_tracks, sample_rate, n_samples, close=True)
    for block in blocks:
        estimator.add(block)
    return estimator.result()


def _instrument(estimate: QualityEstimate, n: int, known: Sequence[str]) -> str | None:
    return names.instrument(estimate.likeliest(n), known) if estimate.energy[n] and estimate.is_clear(n) else None
