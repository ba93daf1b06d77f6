"""Finding where an engineer has muted, gated or turned down a close track. Tracks are at unit level.

A microphone hears its bleed all the time. So a track has been edited wherever it holds far less of the other tracks'
sound than it does elsewhere.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from lightning_posm.bss import STFT
from lightning_posm.bss.stft import Transforms
from lightning_posm.bss.tensors import TINY, power

MUTED = 1e-7  # A track is muted wherever its power is below this.
STEP_SECONDS = 0.016  # That power is measured in steps of this length.
HARMLESS_SHARE = 0.02  # A track that is muted for a smaller share of the time doesn't mislead the filters.
TURNED_DOWN = 0.15  # A track is turned down where most of its bleed has under this share of its usual power.
LEAST_SHARE = 0.05  # A smaller share of the frames is mostly the gaps between a drum's hits.
TRANSFORM, RATE = STFT(2048, 1024, "hann"), 8000  # The bleed is measured in this transform.
RUN_FRAMES = 5  # It is pooled over so many frames.
NEARBY_BINS = 65  # Another track must be louder over so many, so that a room's dip in one bin doesn't count.


def unmuted(tracks: Tensor, sample_rate: int) -> Tensor | None:
    """For (..., samples): 0 at each sample at which a track is muted, and else 1. None if no track is for long."""
    step = round(STEP_SECONDS * sample_rate)
    steps = tracks.detach().unfold(-1, min(step, tracks.shape[-1]), step)
    by_step = torch.linalg.vector_norm(steps, dim=-1).square() / step - steps.mean(-1).square() > MUTED
    if by_step.double().mean(-1).min() > 1 - HARMLESS_SHARE:
        return None
    by_step = torch.cat([by_step, by_step[..., -1:]], -1)  # for the samples after the last whole step
    return by_step.to(tracks.dtype).repeat_interleave(step, -1)[..., : tracks.shape[-1]]


@torch.no_grad()
def muting_gains(tracks: Tensor, sample_rate: int, players: Sequence[int]) -> Tensor | None:
    """Gains for (tracks, samples) that mute each wherever it is turned down. None if no track ever is."""
    transforms = Transforms(TRANSFORM, sample_rate / RATE, long_window=False)
    x = transforms.own_band(tracks)
    powers = power(x)
    others = [[k for k, player in enumerate(players) if player != own] for own in players]
    is_down = torch.stack([_is_turned_down(x, powers, track, others[track]) for track in range(len(x))])
    if not is_down.any():
        return None
    gains = pad(1 - is_down.to(tracks.dtype), (0, 1), mode="replicate")
    ramp = torch.arange(transforms.hop, device=gains.device, dtype=gains.dtype) / transforms.hop
    return torch.lerp(gains[:, :-1, None], gains[:, 1:, None], ramp).flatten(1)[:, : tracks.shape[-1]]


def _is_turned_down(x: Tensor, powers: Tensor, track: int, others: list[int]) -> Tensor:
    """For each frame of the spectrograms x (tracks, bins, frames), whether `track` is turned down.

    Where another track is clearly louder, the ratio of the two is the filter of that track's bleed. It is averaged
    over two halves of the frames, and is believed in the bins where they agree in phase. The first average is of the
    frames with the most bleed, and the second of all that were then not found to be turned down.
    """
    loudest, which = powers[others].max(0)
    ratio = x[track] * x[others].take_along_dim(which[None], 0)[0].conj() / (loudest + TINY)
    audible = loudest / (loudest + loudest.mean(-1, keepdim=True) + 0.03 * loudest.mean() + TINY)
    nearby = avg_pool1d(torch.stack([loudest, powers[track]]).mT, NEARBY_BINS, 1, NEARBY_BINS // 2).mT
    weights = audible * (loudest > 2 * powers[track]) * (nearby[0] > 2 * nearby[1])
    group = 2 * which + torch.arange(x.shape[-1], device=x.device) // 4 % 2  # by the louder track, and by the half

    def filters(used: Tensor) -> tuple[Tensor, Tensor]:
        """For each point, the mean ratio over the `used` frames of its own half, and of the other half."""
        sums = ratio.new_zeros(len(ratio), 2 * len(others)).scatter_add_(1, group, weights * used * ratio)
        counts = weights.new_zeros(sums.shape).scatter_add_(1, group, weights * used)
        means = sums / (counts + 0.3)
        return means.gather(1, group), means.gather(1, group ^ 1)

    _, rough = filters(torch.ones_like(weights[0]))
    bleed = _pooled(weights * (ratio * rough.sgn().conj()).real) / (_pooled(weights) + 10)
    is_down = bleed < 0.5 * bleed.quantile(0.9)
    is_quiet = _pooled(powers[track]) < TURNED_DOWN * _pooled(powers[others].sum(1).median(0, keepdim=True).values)
    for _ in range(2):
        first, second = filters(~is_down)
        believed = weights * ((first.sgn() * second.sgn().conj()).real > 0.9)
        is_low = power(ratio) < TURNED_DOWN * (first * second.conj()).real
        is_down = is_quiet & (_pooled(believed * is_low) > 0.5 * (_pooled(believed) + 3))
    return is_down & (is_down.double().mean() > LEAST_SHARE)


def _pooled(values: Tensor) -> Tensor:
    """(bins, frames) -> (frames): the sum over the bins, averaged over neighbouring frames."""
    return avg_pool1d(values.sum(0, keepdim=True), RUN_FRAMES, 1, RUN_FRAMES // 2)[0]
