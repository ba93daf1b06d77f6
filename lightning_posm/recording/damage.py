"""Clipping, spikes and DC offsets: what no microphone heard, and that would bend the filters."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from lightning_posm.recording.statistics import AT_THE_PEAK, SEGMENTS_PER_SECOND, Statistics

SPIKE = 6  # times a channel's usual peak
FEWEST_CLIPPED = 6  # samples
# Where a channel isn't clipped, its safety copy differs from it by less than this share of its power.
SAFETY_ERROR = 1e-3
OFFSET = 3e-3  # A DC offset counts from this share of its channel's power.
# With fewer clean segments to fit on, damaged ones are used too.
ENOUGH_SEGMENTS, ENOUGH_SHARE = 6 * SEGMENTS_PER_SECOND, 0.25


def find_spikes(stats: Statistics) -> tuple[Tensor, Tensor]:
    """Which (channels, segments) hold a spike, and for each channel a level that only spikes pass.

    A spike is rare, far above the channel's other peaks, and either past full scale or in that channel alone.
    """
    peak = (stats.peak - torch.stack([stats.mean, -stats.mean], 1)).amax(1)
    heard = peak.where(stats.power > 1e-6 * stats.power.quantile(0.95, 1, keepdim=True), torch.nan)
    usual = heard.nanquantile(0.9, 1, keepdim=True, interpolation="lower").nan_to_num(torch.inf)
    excess = peak / usual
    elsewhere = (excess > SPIKE / 3).sum(0) > 1
    spikes = (excess > SPIKE) & (~elsewhere | (peak > 1) & (usual <= 1))
    spikes &= spikes.sum(1, keepdim=True) <= max(3, 0.05 * peak.shape[1])
    return spikes, stats.peak.amax(1).where(~spikes, 0).amax(1)


def find_clipping(stats: Statistics, spikes: Tensor) -> Tensor:
    """The number of clipped samples in each of (channels, segments).

    They pile up at a channel's highest or lowest value, where a wave that turns by itself has more just short of it.
    """
    peak = stats.peak.where(~spikes.unsqueeze(1), 0)
    at_the_rail = (peak >= (1 - AT_THE_PEAK) * peak.amax(-1, keepdim=True)) & (peak > 0) & (stats.power > 0)[:, None]
    at, near = stats.at_peak * at_the_rail, stats.near_peak * at_the_rail
    repeated = (at - 1).clamp(min=0).sum(-1, keepdim=True)  # every segment has one sample at its own peak
    return (at * (repeated >= 2 * near.sum(-1, keepdim=True) + FEWEST_CLIPPED)).sum(1)


def safety_copy(stats: Statistics, clipped: Tensor, channel: int, ceiling: Tensor) -> tuple[int, float] | None:
    """A quieter copy of `channel` that clips less, and the gain that brings it to the same level."""
    samples = stats.samples.flatten(1).double() / ceiling[channel]
    near_a_rail = max_pool1d((samples[channel].abs() > 0.9).float()[None], 3, 1, 1)[0].bool()
    samples = samples[:, ~near_a_rail & (samples.abs() <= ceiling[:, None] / ceiling[channel]).all(0)]
    samples = samples - samples.mean(1, keepdim=True)
    products, power = samples @ samples[channel], samples.square().sum(1)
    for other in clipped.sum(1).argsort(stable=True).tolist():
        is_copy = products[other] ** 2 > (1 - SAFETY_ERROR) * power[other] * power[channel]
        if is_copy and power[other] < 0.7 * power[channel] and 2 * clipped[other].sum() < clipped[channel].sum():
            return other, float(products[other] / power[other])
    return None


def find_offset(stats: Statistics, kept: list[int], spikes: Tensor) -> Tensor:
    """(channels, 1), all zero unless one is large enough to matter."""
    whole = slice(max(1, stats.mean.shape[1] - 1))  # the last segment may be a few samples
    mean = stats.mean.where(~spikes, torch.nan)[kept, whole].nanmean(1, keepdim=True).nan_to_num()
    return mean * bool((mean.square() > OFFSET * (stats.power * ~spikes)[kept].mean(1, keepdim=True)).any())


def worst_segments(segments: Tensor, ruined: Tensor, n_clipped: Tensor) -> frozenset[int]:
    """Those to leave out of the fit: all damaged ones, or as many kinds of them as leave enough."""
    for damaged in (ruined | (n_clipped > 0), ruined):
        if (~damaged[segments]).sum() >= max(ENOUGH_SEGMENTS, ENOUGH_SHARE * len(segments)):
            return frozenset(damaged.nonzero()[:, 0].tolist())
    return frozenset(ruined.nonzero()[:, 0].tolist() if (~ruined[segments]).sum() >= 2 * SEGMENTS_PER_SECOND else ())


def notices(channel: int, clipped_share: Tensor, spikes: Tensor, dead: Tensor) -> list[str]:
    found = []
    if clipped_share > 0:
        percent = 100 * float(clipped_share)
        share = f"{percent:.0f}%" if percent >= 10 else f"{percent:.2g}%" if percent >= 0.01 else "under 0.01%"
        found.append(f"Channel {channel} is clipped ({share} of its samples), which harms the stems.")
    for segments, words in ((spikes, "has a spike"), (dead, "drops out")):
        if segments.any():
            seconds = int(segments.nonzero()[0]) / SEGMENTS_PER_SECOND
            found.append(f"Channel {channel} {words}, first at {seconds:g} s. The stems are poor wherever it does.")
    return found
