"""Close tracks that an engineer has muted, gated or cut."""

import pytest
import torch
from support import cli, on_stage, read, snr

from lightning_posm import BleedRemover, audio

RATE, NAMES = 8000, ("vocals", "bass", "drums")
UNTOUCHED = slice(8 * RATE)


def gated(track):
    """Of the part that may be edited, only the louder half of the tenths of a second stay."""
    frames = track.unflatten(0, (-1, RATE // 10))
    is_open = (frames.std(1) > frames.std(1).median()) | (torch.arange(len(frames)) < 80)
    return (frames * is_open[:, None]).flatten()


EDITS = {
    "muted": lambda track: torch.cat([track[: 16 * RATE], 0 * track[16 * RATE :]]),
    "turned down": lambda track: torch.cat([track[: 16 * RATE], 0.01 * track[16 * RATE :]]),
    "gated": gated,
    "ends early": lambda track: track[: 14 * RATE],
}


@pytest.fixture(scope="module")
def take():
    tracks, truth = on_stage(seconds=20)
    return tracks, truth, BleedRemover.pretrained(NAMES)(tracks, RATE)


@pytest.mark.parametrize("edit", EDITS)
def test_the_untouched_part_comes_out_about_as_well_as_with_no_edit(take, tmp_path, edit):
    tracks, truth, unedited = take
    for name, track in zip(NAMES, (EDITS[edit](tracks[0]), *tracks[1:]), strict=True):
        audio.write_wav(tmp_path / f"{name}.wav", track, RATE)
    cli("debleed", tmp_path, "--out", tmp_path / "out")
    margin = 2 if edit in ("muted", "ends early") else 8  # dB. The edges of the other edits are found less exactly.
    for n in (0, 2):
        cleaned = read(tmp_path / f"out/{NAMES[n]}.wav")[0, UNTOUCHED]
        assert snr(cleaned, truth[n, UNTOUCHED]) > snr(unedited[n, UNTOUCHED], truth[n, UNTOUCHED]) - margin
    if edit == "muted":
        assert read(tmp_path / "out/vocals.wav")[0, 16 * RATE + 800 :].abs().max() < 1e-6
