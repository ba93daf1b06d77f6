"""Players and microphones that move by a few centimetres, made from the responses of those that stand still.

A small step lengthens each path through the room by its projection on that path's direction. So a response is split
into the direct sound and a few groups of reflections, and each group gets a delay of its own that follows the step.
"""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from lightning_posm.bss.tensors import upload
from lightning_posm.data.effects import stretched

SPEED_OF_SOUND = 343.0  # metres a second
N_GROUPS = 4  # The first is the direct sound.
REFLECTION_SECONDS = 0.002  # Taps that are this close together come from one direction.
SLOWEST, QUICKEST = 0.04, 0.6  # Hz
# A step also turns the direction a little. For a step of one metre, these are the spreads of what then differs between
# the microphones: the length of the path in metres, and the direct sound's gain.
PATH_SPREAD, GAIN_SPREAD = 0.08, 0.6
N_MOMENTS = 512  # The movement is computed at so many.


def swayed(parts: Tensor, responses: Tensor, metres: np.ndarray, sample_rate: int, rng: np.random.Generator) -> Tensor:
    """(paths, samples): the image of each part at each microphone for which `metres` isn't zero.

    Args:
        parts: (parts, samples).
        responses: (parts, mics, taps).
        metres: (parts, mics): how far the part or the microphone moves either way.
    """
    (part, mic), (n_parts, n_samples), n_taps = metres.nonzero(), parts.shape, responses.shape[-1]
    rows, columns = upload(np.stack([part, mic]), parts)
    taps, width = torch.arange(n_taps, device=parts.device), max(1, round(REFLECTION_SECONDS * sample_rate))
    paths = responses[rows, columns]
    groups = upload(rng.integers(1, N_GROUPS, (n_parts, n_taps // width + 1))[part], parts)[:, taps // width]
    groups = groups * (taps > paths.abs().argmax(1, keepdim=True) + width)
    by_group = paths[:, None] * (groups[:, None] == torch.arange(N_GROUPS, device=parts.device)[:, None])
    size = next_fast_len(n_samples + n_taps, real=True)
    still = torch.fft.irfft(torch.fft.rfft(by_group, size).mul_(torch.fft.rfft(parts[rows, None], size)), size)

    hertz = SLOWEST * (QUICKEST / SLOWEST) ** rng.random((n_parts, 2, 1))
    turns = hertz * np.linspace(0, n_samples / sample_rate, N_MOMENTS) + rng.random(hertz.shape)
    steps = np.sin(2 * np.pi * turns).mean(1)[part] * metres[part, mic, None]
    steps = stretched(upload(steps, parts), n_samples)[:, None]
    slopes = rng.uniform(-1, 1, (n_parts, N_GROUPS, 1))[part] + rng.normal(0, PATH_SPREAD, (len(part), N_GROUPS, 1))
    moving = delayed(still, steps * upload(slopes * sample_rate / SPEED_OF_SOUND, parts))
    return moving.sum(1).addcmul_(moving[:, 0], steps[:, 0] * upload(rng.normal(0, GAIN_SPREAD, (len(part), 1)), parts))


def delayed(signals: Tensor, delays: Tensor) -> Tensor:
    """`signals` with a delay in samples for each sample of the result, by cubic Lagrange interpolation."""
    whole = delays.ceil()
    x, first = whole - delays, torch.arange(delays.shape[-1], device=delays.device) - whole.long()
    a, b, c, d = (signals.gather(-1, (first + n).clamp_(0, signals.shape[-1] - 1)) for n in (-1, 0, 1, 2))
    cubic, square = (d - a).div_(6).add_(b - c, alpha=0.5), (a + c).div_(2).sub_(b)
    return b.addcmul(x, (c - b).sub_(square).sub_(cubic).addcmul_(x, square.addcmul(x, cubic)))
