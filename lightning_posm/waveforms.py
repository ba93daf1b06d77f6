"""Two differentiable operations on waveforms: resampling by a ratio of whole numbers, and fading."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

ZERO_CROSSINGS = 6  # on either side of the kernel


def resample(audio: Tensor, rate: int, new_rate: int) -> Tensor:
    """Band-limited resampling along the last axis, by a sinc under a Hann window.

    The kernel is that of torchaudio's defaults, which can't be imported beside every build of torch. Stored
    results depend on it.
    """
    if rate == new_rate:
        return audio
    down, up = (int(each) // math.gcd(int(rate), int(new_rate)) for each in (rate, new_rate))
    cutoff = 0.99 * min(1, up / down)
    reach = math.ceil(ZERO_CROSSINGS / cutoff)
    taps, phases = torch.arange(-reach, reach + down).double(), torch.arange(up).double()[:, None] * down / up
    time = (cutoff * (taps - phases)).clamp(-ZERO_CROSSINGS, ZERO_CROSSINGS)
    kernels = cutoff * time.sinc() * (time * math.pi / (2 * ZERO_CROSSINGS)).cos().square()
    padded = pad(audio.reshape(-1, 1, audio.shape[-1]), (reach, reach + down))
    resampled = conv1d(padded, kernels[:, None].to(audio), stride=down).mT.flatten(1)
    return resampled[:, : -(-audio.shape[-1] * up // down)].reshape(*audio.shape[:-1], -1)


def fade_in(position: Tensor, start: float, length: float) -> Tensor:
    """The gain at each `position` of a linear fade from `start`. Every fade and crossfade is made of these."""
    return ((position - start) / length).clamp(0, 1)
