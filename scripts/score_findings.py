"""Scores what `separate` finds out by itself: how many talk and when, which instruments play, and which stems failed.

python scripts/score_findings.py DATA [--split valid] [--only talkers instruments notices]
"""

import argparse
import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import torch
from scenes import Take, everyday, field, full_band
from scenes.full_band import Split
from scipy.optimize import linear_sum_assignment
from score_recordings import SHARING_BLEED
from torch import Tensor
from torch.nn.functional import max_pool1d

from lightning_posm import BleedRemover, Separator, audio
from lightning_posm.names import OTHER, PART_OF_OTHER, REST
from lightning_posm.recording import Waveform

N_TAKES = 20  # meetings
STEPS_PER_SECOND, COLLAR = 100, 25  # The steps this near to the start or the end of a turn aren't scored.
GOOD, FAILED = 10, 3  # dB of SNR

heard = BufferingHandler(10**6)


def talkers(split: Split) -> None:
    separator, n_right, errors, least = Separator.pretrained(), 0, torch.zeros(2), []
    for take in everyday.meetings(split, N_TAKES):
        stems = separator(take.mixture, take.rate)
        errors += diarisation_error(take, separator.activity(stems, take.rate))
        if {name.partition("-")[0] for name in separator.sources} == {"speech"} and len(stems) == len(take.names):
            n_right += 1
            least.append(float(take.snr(stems)[0].min()))
    print(f"talkers: counted rightly in {n_right} of {N_TAKES} meetings")
    print(f"talkers: a diarisation error of {errors[0] / errors[1]:.1%}")
    print(f"talkers: each such meeting's worst stem has {', '.join(f'{each:.1f}' for each in sorted(least))} dB")
    for folder in sorted(split.data.glob(f"sisec/{split.name}/*")):
        files = [audio.AudioFile(path) for path in audio.list_audio(folder)]
        mixture = Waveform(torch.stack([file.read() for file in files]).sum(0), files[0].sample_rate)
        print(f"talkers: {len(files)} real ones are found as {', '.join(separator.for_recording(mixture).sources)}")


def diarisation_error(take: Take, activity: Sequence[Sequence[tuple[float, float]]]) -> Tensor:
    """The missed, false and confused talker time, overlaps included, and the true talker time."""
    assert take.dry is not None
    true = max_pool1d((take.dry != 0).float(), take.rate // STEPS_PER_SECOND)
    found = torch.zeros(len(activity), true.shape[1])
    for row, spans in zip(found, activity, strict=True):
        for start, end in spans:
            row[round(start * STEPS_PER_SECOND) : round(end * STEPS_PER_SECOND)] = 1
    edges = true.diff(prepend=0 * true[:, :1]).abs().amax(0, keepdim=True)
    is_scored = max_pool1d(edges, 2 * COLLAR + 1, 1, COLLAR)[0] == 0
    true, found = true[:, is_scored], found[:, is_scored]
    shared = true @ found.T
    right = shared[linear_sum_assignment(shared.numpy(), maximize=True)].sum()
    return torch.stack([true.sum(0).maximum(found.sum(0)).sum() - right, true.sum()])


def instruments(split: Split) -> None:
    """Any instrument that `other` may hold is right for it. Takes with `rest` or close microphones are left out."""
    separator, right = Separator.pretrained(), defaultdict(list)
    for scene, take in (*_field_takes(split), *(("song", each) for each in everyday.SCENES["song"](split))):
        if not take.close and REST not in take.names:
            found = separator.for_recording(Waveform(take.mixture, take.rate)).sources
            found = [OTHER if OTHER in take.names and name in PART_OF_OTHER else name for name in found]
            for label in (scene, f"all takes {'with' if OTHER in take.names else 'without'} other", "all takes"):
                right[label].append(sorted(found) == sorted(take.names))
    for label, each in right.items():
        print(f"instruments, {label}: right in {sum(each)} of {len(each)}", flush=True)


def notices(split: Split) -> None:
    """How many stems are called doubtful, by their true SNR. Stems with a wrong name are counted by the take."""
    scenes = full_band.SCENES | everyday.SCENES
    takes = [take for _, take in _field_takes(split)] + [take for scene in scenes.values() for take in scene(split)]
    doubted = defaultdict(list)
    for take in takes:
        stems, are_doubted = _with_doubts(take)
        for n in take.scored or range(len(stems)):
            snr = take.snr_of_each(stems)[n]
            kind = f"above {GOOD}" if snr > GOOD else f"under {FAILED}" if snr < FAILED else f"of {FAILED} to {GOOD}"
            doubted[f"stems {kind} dB"].append(are_doubted[n])
    for cause, take in (each for clip in _clean_clips(split) for each in field.troubled(clip)):
        doubted[f"takes with {cause}"].append(any(_with_doubts(take)[1]))
    for kind, each in sorted(doubted.items()):
        print(f"notices, {kind}: {sum(each)} of {len(each)}")


def _with_doubts(take: Take) -> tuple[Tensor, list[bool]]:
    heard.flush()
    module: Any = (BleedRemover if take.close else Separator).pretrained(take.names)
    stems, names = module(take.mixture, take.rate), module.tracks if take.close else module.sources
    return stems, [any(f" {name} is doubtful" in record.getMessage() for record in heard.buffer) for name in names]


def _clean_clips(split: Split) -> list[field.Clip]:
    return [clip for clip in field.Clip.all(split.data, split.name) if not clip.folder.name.startswith(SHARING_BLEED)]


def _field_takes(split: Split) -> Iterator[tuple[str, Take]]:
    clips = _clean_clips(split)
    return ((scene, take) for scene in field.SCENES for take in field.takes(clips, scene))


@torch.no_grad()
def main() -> None:
    studies = {study.__name__: study for study in (talkers, instruments, notices)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--split", choices=("valid", "test"), default="test")
    parser.add_argument("--only", nargs="+", choices=list(studies), default=list(studies))
    options = parser.parse_args()
    logging.getLogger("lightning_posm").addHandler(heard)
    for name in options.only:
        studies[name](Split(options.data, options.split))


if __name__ == "__main__":
    main()
