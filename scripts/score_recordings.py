"""Scores the bundled model on what real recordings bring: the field benchmark, full bandwidth and spare microphones.

    python scripts/score_recordings.py STEMS ROOM [--split valid] [--only noise trio bandwidth ...]

The field scenes and the live take need rwcp/, instruments/ and live/ beside STEMS.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import combinations, permutations
from pathlib import Path
from statistics import fmean

import numpy as np
import torch
from pyroomacoustics.bss import fastmnmf2
from scenes import Take
from scenes import field as field_scenes
from scenes.field import Clip
from scipy.signal import coherence, welch
from torch import Tensor

from lightning_posm import BleedRemover, InputError, Separator, audio
from lightning_posm.bss import STFT
from lightning_posm.data.mixtures import INSTRUMENTS, FixedMixtures
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.experiment import load_mixtures

Load = Callable[..., FixedMixtures]
Scores = Iterator[tuple[str, float]]

SHARING_BLEED = ("Big Stone Culture", "How To Kill A Conversation")  # whose stems hold each other's sound
LIVE = ("drums", "drums", "drums", "bass", "guitar", "rest", "vocals")


def improvement(stems: Tensor, images: Tensor, mic: int = 0) -> float:
    return float(metrics.score(stems, images[:, mic]).sdri.mean())


def separate(take: Take, rate: int = 8000) -> Tensor:
    return (BleedRemover if take.close else Separator).pretrained(take.names)(take.mixture, rate)


def by_fastmnmf2(take: Take) -> Tensor:
    """pyroomacoustics' full-rank method, with 100 iterations and 8 bases. It is blind, and gets its best order."""
    np.random.seed(0)
    stft, n_sources = STFT(), len(take.names)
    x = stft(take.mixture.double()).numpy().T
    images = fastmnmf2(x, n_sources, n_iter=100, n_components=8, mic_index="all" if take.close else 0)
    if not take.close:
        return metrics.best_order(stft.inverse(torch.from_numpy(images.T), take.truth.shape[-1]), take.truth)
    images = stft.inverse(torch.from_numpy(images).permute(0, 3, 2, 1), take.truth.shape[-1])  # (mics, sources, ...)
    orders = (images[range(n_sources), order] for order in permutations(range(n_sources)))
    return max(orders, key=lambda stems: float(take.sdr(stems).sum()))


def field(clips: list[Clip], scene: str, with_peer: bool) -> Scores:
    for clip in clips:
        for take in field_scenes.takes([clip], scene):
            gains = take.improvement(stems := separate(take))
            yield scene, float(gains.mean())
            if not clip.folder.name.startswith(SHARING_BLEED):
                yield f"{scene}, songs with clean stems", float(gains.mean())
                if take.close:
                    yield from (("least: gain of a track under 20 dB", float(g)) for g in gains[take.sdr(stems) <= 20])
                    unmixed = separate(Take(take.names, take.truth, take.truth, close=True))
                    change = (unmixed - take.truth).norm(dim=1) / take.truth.norm(dim=1)
                    yield f"least: SNR of tracks with no bleed, {clip.folder.name}", float(-20 * change.max().log10())
            if with_peer:
                try:
                    yield f"{scene}, FastMNMF2", float(take.improvement(by_fastmnmf2(take)).mean())
                except (np.linalg.LinAlgError, InputError):
                    print(f"FastMNMF2 failed on {clip.folder.name}: {take.names}")


def live(data: Path) -> None:
    """Spill is the share of a track's power that another player's track predicts."""

    def spill(tracks: np.ndarray) -> float:
        pairs = [(tracks[m], tracks[k]) for m, k in permutations(range(len(LIVE)), 2) if LIVE[m] != LIVE[k]]
        return fmean(
            np.average(coherence(*pair, nperseg=8192)[1], weights=welch(pair[0], nperseg=8192)[1]) for pair in pairs
        )

    file = audio.AudioFile(data / "live/fragile-thoughts.flac")
    cleaned = BleedRemover.pretrained(LIVE)(tracks := file.read(), file.sample_rate)
    levels = ", ".join(f"{level:.2f}" for level in 20 * (cleaned.std(1) / tracks.std(1)).log10())
    print(f"live: spill {spill(tracks.numpy()):.3f} before and {spill(cleaned.numpy()):.3f} after; levels {levels} dB")


def error_above_4200(signal: Tensor) -> Tensor:
    return torch.fft.rfft(signal)[:, signal.shape[-1] * 4200 // 48000 :].abs().square().sum(-1)


def trio_bandwidth(clips: list[Clip]) -> Scores:
    for take in field_scenes.takes(clips, "trio"):
        before, after = (error_above_4200(each - take.truth) for each in (take.mixture[0], separate(take, 48000)))
        for n in (0, 2):
            yield f"trio at 48 kHz: SNR gain above 4.2 kHz, {take.names[n]}", float(10 * (before / after)[n].log10())


def bandwidth(load: Load) -> Scores:
    separator, mixtures = (Separator.pretrained(["vocals", "drums"]), load([["vocals", "drums"]], sample_rate=48000))
    for index in range(len(mixtures)):
        images = mixtures[index]["images"]
        stems, narrow = separator(images.sum(0), 48000), audio.resample(images, 48000, 8000)
        before, after = (error_above_4200(estimate - images[:, 0]) for estimate in (images.sum(0)[0], stems))
        yield "48 kHz: SNR gain above 4.2 kHz", float(10 * (before / after).log10().mean())
        yield "48 kHz: below 4 kHz", improvement(audio.resample(stems, 48000, 8000), narrow)
        yield "the same at 8 kHz", improvement(separator(narrow.sum(0), 8000), narrow)


def microphones(load: Load) -> Scores:
    """Positions 0 to 4 are RWCP's microphones 21, 23, 25, 22 and 24. The first of a choice is its reference."""
    mixtures = load(None, n_mics=5)
    for index in range(len(mixtures)):
        images, separator = mixtures[index]["images"], Separator.pretrained(mixtures[index]["sources"])
        for channels in [*combinations(range(3), 2), (0, 3), (0, 4), (0, 1, 2), (0, 1, 2, 3, 4)]:
            yield (
                f"microphones {channels}",
                improvement(separator(images.sum(0), 8000, channels=channels), images, channels[0]),
            )


def rest(load: Load) -> Scores:
    for source in ("drums", "vocals"):
        mixtures, separator = load([[source, "other"]]), Separator.pretrained([source, "rest"])
        for index in range(len(mixtures)):
            images = mixtures[index]["images"]
            blind = metrics.best_order(Separator.blind()(images.sum(0), 8000), images[:, 0])
            yield f"{source},rest", improvement(separator(images.sum(0), 8000), images)
            yield f"{source},rest: blind, in its best order", improvement(blind, images)


@torch.no_grad()
def main() -> None:
    on_pairs = {study.__name__: study for study in (bandwidth, microphones, rest)}
    names = [*field_scenes.SCENES, "live", "trio-bandwidth", *on_pairs]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stems", type=Path)
    parser.add_argument("room", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--no-peer", action="store_true", help="leave out FastMNMF2, which takes most of the time")
    options = parser.parse_args()
    data = options.stems.resolve().parent

    def load(groups: list[list[str]] | None, **more: int) -> FixedMixtures:
        return load_mixtures(options.stems, options.room, options.split, INSTRUMENTS, groups, **more)

    for name in options.only:
        if name == "live":
            live(data)
        elif name == "trio-bandwidth":
            report(trio_bandwidth(Clip.all(data, options.split, 48000)))
        elif name in on_pairs:
            report(on_pairs[name](load))
        else:
            report(field(Clip.all(data, options.split), name, not options.no_peer))


def report(scores: Scores) -> None:
    by_label = defaultdict(list)
    for label, value in scores:
        by_label[label].append(value)
    for label, values in by_label.items():
        figure = min(values) if label.startswith("least") else fmean(values)
        print(f"{label}: {figure:.2f} dB over {len(values)}", flush=True)


if __name__ == "__main__":
    main()
