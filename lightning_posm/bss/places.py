"""Where a recording's sources are and when each sounds, from the directions of its sound alone.

Each point of a short-window spectrogram belongs to one place, whose directions in that bin follow a complex angular
central Gaussian. All bins of a frame share one weight for each place (Ito, Araki and Nakatani 2016):

    p(u_ij) = sum_n pi_jn / (det B_in (u^H B_in^-1 u)^M)      u = x / |x|

Only onsets count, since they come straight from a source, and neither reverberation nor steady noise has any.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from lightning_posm.bss import hermitian
from lightning_posm.bss.stft import STFT, Transforms
from lightning_posm.bss.tensors import TINY, matmul, power

TRANSFORM, RATE = STFT(512, 256, "hann"), 8000
FRAME_SECONDS = TRANSFORM.hop_length / RATE
LOWEST_BIN, N_STEADY_BINS = 10, 118  # From 150 Hz up to 2 kHz, a direction hardly changes when a talker sways.
MOST_SOURCES, N_SEEDS = 8, 12
POOLED_FRAMES, LASTING_FRAMES, FRAMES_OF_A_SEED = 3, 15, 36
LEAST_DISTANCE = 0.135  # A place that is no further than this from the others is one of them, or a blend of two.
LEAST_SECONDS = 0.5  # A place that leads for a shorter time counts for less.
FEW_POINTS = 5.0  # A frame with no more onsets than this says little.
SOUNDING_SHARE = 0.3  # A place with this share of a frame's onsets is sounding.
LEAD_FRAMES, RINGING_FRAMES = 6, 10  # A source counts as sounding for so long before and after its onsets.


class Onsets(NamedTuple):
    """The points of a spectrogram as directions."""

    outer: Tensor  # u u^H, packed: (bins, mics^2, frames)
    weights: Tensor  # the share of each point that is new: (bins, frames)


class Places(NamedTuple):
    """What has been learned of each source's directions. It applies to any audio of the same microphones."""

    whitening: Tensor  # (bins, mics, mics)
    covariances: Tensor  # B, packed: (sources, mics^2, bins)
    floor: Tensor  # the power of the steady noise: (bins, 1)

    def shares(self, x: Tensor) -> Tensor:
        """(sources, frames): each source's share of the onsets in a `spectrogram`, or less where there are few."""
        onsets = onsets_of(x, self.whitening, self.floor)
        likelihood = _likelihood(onsets, self.covariances)[0]
        weights = onsets.weights.new_ones(len(self.covariances), x.shape[-1])
        for _ in range(4):
            weights, posterior = _expectation(onsets, likelihood, weights)
        counts = _pooled(posterior.sum(0), 5)
        return counts / (counts.sum(0) + FEW_POINTS)


def spectrogram(waveform: Tensor, sample_rate: float) -> Tensor:
    """(mics, samples) -> (mics, bins, frames) with the window and the band that places are found in."""
    return Transforms(TRANSFORM, sample_rate / RATE, long_window=False).own_band(waveform.detach())[:, LOWEST_BIN:]


def is_sounding(shares: Tensor) -> Tensor:
    """Turn `Places.shares` into 1 in the frames in which a source may be heard, and 0 in the others."""
    leads = (shares > SOUNDING_SHARE).to(shares.dtype)
    lasting = max_pool1d(-max_pool1d(-leads, 3, 1, 1), 3, 1, 1)
    return max_pool1d(pad(lasting, (RINGING_FRAMES, LEAD_FRAMES)), RINGING_FRAMES + LEAD_FRAMES + 1, 1)


@torch.no_grad()
def find_places(x: Tensor, n_sources: int | None = None) -> Places:
    """The places of a `spectrogram`. Without `n_sources`, as many as can be told apart, from 2 to `MOST_SOURCES`.

    It starts with too many, and drops one at a time: the one that the others explain best.
    """
    floor = _floor_of(x)
    whitening = _whitening_of(x, floor)
    onsets = onsets_of(x, whitening, floor)
    weights, covariances = _fitted(onsets, _seeds(onsets, max(N_SEEDS, (n_sources or 0) + 4)), 4)
    while len(weights) > (n_sources or 2):
        scores = distinctness(onsets, weights)
        if n_sources is None and len(weights) <= MOST_SOURCES and scores.min() > LEAST_DISTANCE:
            break
        weights = weights[torch.arange(len(weights), device=x.device) != scores.argmin()] + 1e-3
        weights, covariances = _fitted(onsets, _lasting(onsets, weights), 2)
    return Places(whitening, covariances, floor)


def onsets_of(x: Tensor, whitening: Tensor | None = None, floor: Tensor | None = None) -> Onsets:
    """A point is an onset by as much as it exceeds the noise `floor`, and what may still ring of earlier frames."""
    powers = power(x).sum(0)
    floor = _floor_of(x) if floor is None else floor
    earlier = max_pool1d(pad(powers, (3, 0)), 2, 1)[:, : powers.shape[-1]]
    weights = (1 - (0.5 * earlier + floor) / (powers + TINY)).clamp(min=0)
    by_bin = x.transpose(0, 1).contiguous()
    outer = hermitian.pack_outer(by_bin if whitening is None else matmul(whitening, by_bin))
    return Onsets(outer / (hermitian.trace(outer) + TINY), weights)


def distinctness(onsets: Onsets, weights: Tensor) -> Tensor:
    """For each source with these `weights` (sources, frames): how far its place is from any blend of two others.

    A place is the mean direction in the frames that a source leads. The squared distance of two is a product of their
    differences in two halves of the frames, so that chance adds nothing to it.
    """
    leads, outer = weights > 0.5, onsets.outer[:N_STEADY_BINS]
    used = (weights.square() * leads) * onsets.weights[:N_STEADY_BINS, None]
    is_first = torch.arange(outer.shape[-1], device=outer.device) // 8 % 2 == 0
    halves = torch.stack([used * is_first, used * ~is_first])
    counts = halves.sum(-1) + TINY
    means = matmul(halves, outer.mT) / counts[..., None]
    first, second = means[:, :, :, None] - means[:, :, None]
    variances = counts.reciprocal().sum(0)
    trust = 1 / (variances[:, :, None] + variances[:, None] + 0.3)
    distances = ((first * second).sum(-1) * trust).sum(0) / (trust.sum(0) + 1e-9)

    to_one, to_other, between = distances[:, :, None], distances[:, None], distances.clamp(min=1e-9)
    blend = ((to_one - to_other + between) / (2 * between)).clamp(0, 1)
    to_blends = torch.lerp(to_one, to_other, blend) - blend * (1 - blend) * between
    is_itself = torch.eye(len(weights), dtype=torch.bool, device=weights.device)
    nearest = to_blends.masked_fill(is_itself[:, :, None] | is_itself[:, None], torch.inf).amin((1, 2))
    seconds = (leads & (onsets.weights.sum(0) > FEW_POINTS)).sum(1) * FRAME_SECONDS
    return nearest.clamp(min=1e-3) * (seconds / LEAST_SECONDS).clamp(max=1).square()


def _lasting(onsets: Onsets, weights: Tensor) -> Tensor:
    """Weights that favour whoever leads around each frame. A place that holds odd moments of others then loses them."""
    return _pooled(weights * onsets.weights.sum(0), LASTING_FRAMES).square() + 1e-6


def _floor_of(x: Tensor) -> Tensor:
    """Steady noise rarely reaches twenty times its tenth percentile."""
    powers = power(x).sum(0)
    return 20 * powers.kthvalue(1 + powers.shape[-1] // 10, -1, keepdim=True).values + 1e-5 * powers.mean() + TINY


def _whitening_of(x: Tensor, floor: Tensor) -> Tensor:
    """Matrices that spread each bin's directions evenly, whatever the microphones' spacing and gains."""
    whitening = torch.eye(len(x), dtype=x.dtype, device=x.device).expand(x.shape[1], -1, -1)
    for _ in range(2):
        outer, weights = onsets_of(x, whitening, floor)
        mean = (outer * (weights[:, None] + 0.05)).sum(-1).T
        mean = hermitian.unpack(hermitian.loaded(mean / (hermitian.trace(mean) + TINY), 0, 1e-6)).movedim(-1, 0)
        whitening = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(mean).L, whitening, upper=False)
    return whitening


def _seeds(onsets: Onsets, count: int) -> Tensor:
    """First weights (sources, frames). Each seed is a group of like moments that those before it don't resemble."""
    outer, n_frames = onsets.outer, onsets.outer.shape[-1]
    centred = (outer - hermitian.loaded(0 * outer[:1], 0, outer.shape[1] ** -0.5)) * onsets.weights[:, None]
    moments = avg_pool1d(centred.flatten(0, 1), min(POOLED_FRAMES, n_frames), POOLED_FRAMES, ceil_mode=True)
    sizes = moments.norm(dim=0)
    moments = moments / (sizes + 0.3 * sizes.mean() + TINY)
    likeness = matmul(moments.T, moments).fill_diagonal_(0)
    covered, seeds = torch.zeros_like(sizes), []
    for _ in range(count):
        gains, members = (
            (likeness - covered).clamp(min=0).square().topk(min(FRAMES_OF_A_SEED // POOLED_FRAMES, len(sizes)))
        )
        centre = gains.sum(1).argmax()
        seed = moments[:, members[centre]].sum(1) + moments[:, centre]
        seeds.append(matmul(seed / (seed.norm() + TINY), moments))
        covered = covered.maximum(seeds[-1])
    return (20 * torch.stack(seeds)).softmax(0).repeat_interleave(POOLED_FRAMES, 1)[:, :n_frames]


def _fitted(onsets: Onsets, weights: Tensor, n_steps: int) -> tuple[Tensor, Tensor]:
    """The weights pi and the covariances B after so many EM steps."""
    n_mics, spread = onsets.outer.shape[1] ** 0.5, onsets.weights.new_ones(())
    weights = weights / weights.sum(0)
    posterior = weights * onsets.weights[:, None]
    for _ in range(n_steps):
        covariances = hermitian.loaded(n_mics * matmul(posterior / spread, onsets.outer.mT).permute(1, 2, 0), 0, 1.0)
        covariances = covariances * (n_mics / hermitian.trace(covariances))
        likelihood, spread = _likelihood(onsets, covariances)
        for _ in range(2):
            weights, posterior = _expectation(onsets, likelihood, weights)
    return weights, covariances


def _likelihood(onsets: Onsets, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's density for each place, and u^H B^-1 u. Both are (bins, sources, frames)."""
    inverses = hermitian.pack(hermitian.inverse(covariances)).permute(2, 0, 1)
    spread = matmul(inverses, onsets.outer).clamp_(min=1e-3)
    scale = (-hermitian.log_determinant(covariances)).exp().permute(2, 0, 1)
    return spread.pow(-round(covariances.shape[1] ** 0.5)).mul_(scale), spread


def _expectation(onsets: Onsets, likelihood: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The next weights, and each place's part in every onset."""
    posterior = likelihood * weights
    posterior *= (onsets.weights / (posterior.sum(1) + TINY))[:, None]
    counts = _pooled(posterior.sum(0), POOLED_FRAMES) + 1e-2
    return counts / counts.sum(0), posterior


def _pooled(values: Tensor, n_frames: int) -> Tensor:
    return avg_pool1d(values, n_frames, 1, n_frames // 2)
