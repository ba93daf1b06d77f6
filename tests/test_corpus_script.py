"""scripts/build_corpus.py, on a small repository of synthesised notes, hits and songs."""

import csv
import subprocess

import numpy as np
import pytest
import soundfile
from support import REPO

from lightning_posm.data import corpus

RATE = 44100
TIME = np.arange(RATE // 2) / RATE


def note(key):
    return (
        sum(np.sin(2 * np.pi * n * 440 * 2 ** ((key - 69) / 12) * TIME) / n for n in (1, 2, 3)) * np.exp(-3 * TIME) / 3
    )


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(REPO / "scripts")
    return __import__("build_corpus")


@pytest.mark.parametrize("key", [28, 45.5, 69, 96])
def test_a_notes_pitch_is_found_from_its_sound(script, key):
    from corpus.sampler import key_of

    assert key_of(note(key)) == pytest.approx(key, abs=0.1)
    assert key_of(np.random.default_rng(0).standard_normal(RATE)) is None


def test_a_list_and_its_clones_become_a_corpus_with_performers_held_out(script, tmp_path, monkeypatch):
    rumble = 0.2 * np.sin(2 * np.pi * 25 * TIME)
    sounds = {f"notes/{key}.wav": note(key) for key in range(40, 84, 2)}
    sounds |= {f"hits/{name}.wav": note(40 + 20 * n) for n, name in enumerate(("kick", "snare", "hihat"))}
    sounds |= {f"Actor_{n:02d}/song.wav": note(50 + n) + rumble for n in (1, 23)}
    repositories = {"lab/ravdess_song": ["vocals"], "lab/all": ["drums-hits"], "lab/swagbass": ["bass-notes"]}
    repositories["lab/all"] += [f"{name}-notes" for name in ("vocals", "bass", "guitar", "piano", "strings", "winds")]
    repositories |= {"lab/emilyguitar": ["guitar-notes"], "lab/SamsSonor": ["drums-hits"]}
    rows = [("source", "commit", "pattern", "instrument", "rate")]
    for source, kinds in repositories.items():
        clone = tmp_path / "clones" / source.replace("/", "+")
        for path, samples in sounds.items():
            (clone / path).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(clone / path, samples, RATE)
        commands = "git init -q && git add . && git -c user.name=a -c user.email=a@example.org commit -qm a"
        subprocess.run(commands, shell=True, cwd=clone, check=True)
        rows += [(source, "HEAD", kind.partition("-")[2] or "Actor", kind, "44100 Hz; to 22 kHz") for kind in kinds]
    with (tmp_path / "list.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    for name, value in {"N_BANDS": 1, "N_ENSEMBLES": 1, "SECONDS": 8}.items():
        monkeypatch.setattr(script, name, value)
    monkeypatch.setattr("sys.argv", ["", *(str(tmp_path / name) for name in ("list.csv", "clones", "out"))])
    script.main()

    tracks = {track.name: track for track in corpus.list_tracks(tmp_path / "out/music")}
    assert [name for name in tracks if "actor" in name] == ["ravdess_song - actor_01 - vocals"]
    assert {"bass", "drums", "guitar", "piano"} <= set(tracks["Sequenced - 000"].stems)
    for track, source, key in (("ravdess_song - actor_01 - vocals", "vocals", 51), ("Held out - 0", "vocals", 73)):
        samples = soundfile.read(tracks[track].stems[source])[0]
        spectrum, hertz = abs(np.fft.rfft(samples)), np.fft.rfftfreq(len(samples), 1 / RATE)
        assert hertz[spectrum.argmax()] == pytest.approx(440 * 2 ** ((key - 69) / 12), rel=0.02)
        assert spectrum[hertz < 40].max() < 0.02 * spectrum.max()
    assert tracks["Held out - 0"].split == "valid"
    assert (tmp_path / "out/kits/all - all/kick-1.flac").exists()
