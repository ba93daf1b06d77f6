"""What each close track hears of the others: how late their sound arrives, and whether it hears anything else.

A close microphone hears its own player first, and louder than the other tracks can explain. A main pair, a desk's mix
and an idle microphone hear only a blend of what the others do. Tracks are (tracks, samples) at `RATE`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, conv1d, pad

from lightning_posm.bss import STFT
from lightning_posm.bss.tensors import TINY, matmul, power

RATE, LISTENING_SECONDS = 8000, 40
SHORT, LONG = STFT(1024, 512, "hann"), STFT(16384, 8192, "hann")  # for the levels, and for the delays
LONGEST_DELAY, LATE = 0.52, 0.025  # seconds. The filters' window holds a path that isn't late.
LEAST_LEAD = 0.0002  # seconds, or 7 cm
AUDIBLE, CERTAIN = 7.0, 9.0  # A path's peak is so many times the RMS of its correlation.
MOST_LATE_PATHS = 8
# A track is explained to within so many dB, and this share of the others' misfit.
MISFIT, AGAINST_THE_OTHERS = 2.2, 0.75
BASS_STFT = STFT(4096, 2048, "hann")  # for `_comes_first`
# It compares lags of up to the first number of samples. A desk's mix lags its tracks by less than the second.
LONGEST_LAG, LEAST_LAG = 800, 16
BAND_BINS, N_STEPS = 8, 25  # of the fit of the levels


class Paths(NamedTuple):
    """The strongest early, prompt and late path from each track's own sound to each track: (tracks, tracks, 3)."""

    delays: Tensor  # seconds
    prominence: Tensor
    least_prominence: Tensor  # in either half of the time

    def leads(self, track: int, others: Sequence[int]) -> bool:
        """Whether its sound reaches some of the `others`, and always later."""
        strongest = [(track, k, int(self.prominence[track, k].argmax())) for k in others]
        delays = [self.delays[path] for path in strongest if self.prominence[path] > AUDIBLE]
        return bool(delays) and bool(min(delays) > LEAST_LEAD)

    def late(self, tracks: Sequence[int], players: Sequence[int]) -> list[tuple[int, float]]:
        """Those of `tracks` whose sound comes late or early in another player's, each with that delay in seconds."""
        paths = [(m, k, side) for m in tracks for k in tracks if players[m] != players[k] for side in (0, 2)]
        found: list[tuple[int, float]] = []
        for m, k, side in sorted(paths, key=lambda path: -float(self.least_prominence[path])):
            delay = float(self.delays[m, k, side])
            is_no_repeat = self.prominence[m, k, side] > 1.5 * self.prominence[m, k, 1]  # as of a click or a loop
            is_new = all(abs(delay - known) > LATE for track, known in found if track == m)
            if is_new and is_no_repeat and self.least_prominence[m, k, side] > CERTAIN:
                found.append((m, delay))
        return found[:MOST_LATE_PATHS]


def paths_of(tracks: Tensor) -> Paths:
    """Find the paths by correlating each whitened track, where it is the loudest, with each other one."""
    x = SHORT(tracks / (tracks.std(1, keepdim=True) + TINY))
    powers = power(x)
    white = x * (powers + 0.3 * powers.mean(-1, keepdim=True) + 1e-5 * powers.mean() + TINY).rsqrt()
    own, heard = (
        LONG(SHORT.inverse(each)).transpose(0, 1) for each in (white * (powers / (powers.sum(0) + TINY)) ** 2, white)
    )
    is_first = torch.arange(own.shape[-1]) // 2 % 2 == 0
    reach, rows = round(LONGEST_DELAY * RATE), []
    lags = torch.arange(-reach, reach + 1)
    sides = torch.stack([lags < -LATE * RATE, lags.abs() <= LATE * RATE, lags > LATE * RATE])
    for track in own.unbind(1):
        cross = torch.stack([(track.conj()[:, None] * heard)[..., half].sum(-1).T for half in (is_first, ~is_first)])
        cross = cross / (avg_pool1d(cross.sum(0).abs(), 65, 1, 32) + TINY)
        cross[..., :200] = 0  # Below 100 Hz, all microphones hear much the same.
        halves = torch.fft.ifft(cross, LONG.n_fft)[..., lags]
        sizes = torch.cat([halves, halves.sum(0, keepdim=True)]).abs()
        sizes = sizes / (sizes.square().mean(-1, keepdim=True).sqrt() + TINY)
        best = (sizes[2, :, None] * sides).argmax(-1)
        peaks = sizes.take_along_dim(best[None], -1)
        rows.append(torch.stack([lags[best] / RATE, peaks[2], peaks[:2].amin(0)]))
    return Paths(*torch.stack(rows, 1))


def without_a_player(tracks: Tensor, players: Sequence[int], paths: Paths) -> dict[int, int | None]:
    """The tracks that the others explain, each with the one track that does so alone, if any. Two players are left."""
    levels, left, found = _levels(tracks), list(range(len(tracks))), dict[int, int | None]()

    def others_of(track: int, among: Sequence[int]) -> list[int]:
        return [k for k in among if players[k] != players[track]]

    def misfits(among: list[int]) -> dict[int, float]:
        return dict(zip(among, _misfit(levels, among, [others_of(track, among) for track in among]), strict=True))

    by_track, waiting = misfits(left), list(left)
    while waiting and by_track[track := min(waiting, key=by_track.__getitem__)] < MISFIT:
        waiting.remove(track)
        rest, others = [k for k in left if k != track], others_of(track, left)
        if len({players[k] for k in rest}) < 2 or paths.leads(track, others) or _comes_first(tracks, track, others):
            continue
        afterwards = misfits(rest)
        if by_track[track] < AGAINST_THE_OTHERS * float(torch.tensor([afterwards[k] for k in others]).quantile(0.5)):
            alone = _misfit(levels, [track] * len(others), [[k] for k in others])
            found[track] = others[alone.index(min(alone))] if min(alone) < 1.2 * by_track[track] + 0.2 else None
            left, by_track = rest, afterwards
    for track in reversed(found):  # The second microphone of a main pair has no player either.
        if (first := found[track]) is not None and first in found:
            found[track] = found[first]
    return found


def _comes_first(tracks: Tensor, track: int, others: Sequence[int]) -> bool:
    """Whether the track's loudest sound reaches the `others` later. A bass is too narrow for a peak in `Paths`."""
    x = BASS_STFT(tracks[[track, *others]])
    spectra = power(x).mean(-1) + TINY
    coherence = (x[0].conj() * x[1:]).mean(-1) * spectra[0].rsqrt() * spectra[1:].rsqrt()
    weights = avg_pool1d(spectra[:1] / spectra[0].sum(), 33, 1, 16)
    by_lag = power(torch.fft.ifft(coherence * weights, BASS_STFT.n_fft)).sum(0).roll(-LEAST_LAG)
    return bool(by_lag[:LONGEST_LAG].sum() > by_lag[-LONGEST_LAG:].sum())


def _levels(tracks: Tensor) -> Tensor:
    """Powers (bands, tracks, frames), each track's with a mean of 1."""
    powers = power(SHORT(tracks))[:, BAND_BINS:-1].unflatten(1, (-1, BAND_BINS)).mean(2).transpose(0, 1)
    powers = avg_pool1d(powers, 2, 1)
    return powers / (powers.mean((0, 2), keepdim=True) + TINY) + 1e-12


def _misfit(levels: Tensor, targets: Sequence[int], sources: Sequence[Sequence[int]]) -> list[float]:
    """For each target, the mean error in dB of the best sum of its `sources`' levels and of their reverberation."""
    mean = levels.mean(-1, keepdim=True)
    relative = levels / mean + 1e-4
    decay = 0.6 ** torch.arange(8.0, -1, -1)
    tails = conv1d(pad(relative, (len(decay) - 1, 0)).flatten(0, 1)[:, None], decay[None, None]).view(levels.shape)
    parts = torch.cat([relative, tails, torch.full_like(levels[:, :1], 1e-3)], 1)
    is_used = levels.new_tensor([[k in each for k in range(levels.shape[1])] for each in sources])
    gains = torch.cat([is_used, 0.2 * is_used, torch.ones_like(is_used[:, :1])], 1) / levels.shape[1]
    wanted, mean = relative[:, targets], mean[:, targets]
    audible = wanted / (wanted + 0.02 + 1e-3 / mean)
    for _ in range(N_STEPS):
        fitted = matmul(gains, parts) + 1e-6
        weights, errors = audible / fitted, (wanted / fitted).log().clamp(-1, 1)
        gains = gains * (matmul(weights * errors, parts.mT) / (matmul(weights, parts.mT) + TINY)).exp()
    fitted = matmul(gains, parts) + 1e-6
    louder = wanted.maximum(fitted)
    weights = louder / (louder + 0.05 + 1e-3 / mean) * mean**0.15
    return ((10 * (wanted / fitted).log10().abs() * weights).sum((0, 2)) / weights.sum((0, 2))).tolist()
