import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import noise, read, snr

from lightning_posm import InputError, audio
from lightning_posm.data import cache
from lightning_posm.data.corpus import decode, list_tracks


def lay_out(root, folders):
    for folder in folders:
        (root / folder).mkdir(parents=True)
        for name in ("vocals.wav", "Bass.WAV", "mixture.wav", "._vocals.wav", "notes.txt"):
            (root / folder / name).touch()
    return {track.name: track.split for track in list_tracks(root)}


def test_dsd100_gets_the_papers_split(tmp_path):
    names = ["Dev/051 - A - a", "Test/001 - D - d", "Test/002 - B - b", "Test/003 - E - e", "Test/004 - C - c"]
    splits = lay_out(tmp_path, [f"Sources/{name}" for name in names])
    assert [splits[name.partition("/")[2]] for name in names] == ["train", "valid", "test", "valid", "test"]


def test_musdb18_hq_gets_the_official_validation_split(tmp_path):
    splits = lay_out(tmp_path, ["train/Leaf - Summerghost", "train/Leaf - Wicked", "test/Zeno - Signs"])
    assert splits == {"Leaf - Summerghost": "valid", "Leaf - Wicked": "train", "Zeno - Signs": "test"}
    assert set(list_tracks(tmp_path)[0].stems) == {"vocals", "bass"}


def test_without_a_valid_folder_every_tenth_track_is_held_out(tmp_path, caplog):
    splits = lay_out(tmp_path, [f"train/{n:02d}" for n in range(20)])
    assert [name for name, split in splits.items() if split == "valid"] == ["09", "19"]
    assert "holding out 2" in caplog.text


@pytest.mark.parametrize(
    "paths",
    [
        [
            "Train/a/vocals.wav",
            "Train/a/bass.wav",
            "Train/a/mix.wav",
            "Train/a/linear_mixture.wav",
            "Train/a/accompaniment.wav",
        ],
        ["train/Vocals/a.wav", "train/bass/a.flac", "train/mixture/a.wav"],
        ["vocals/a.wav", "bass/a.wav"],
        ["train/a/vocals/lead.wav", "train/a/vocals/backing.wav", "train/a/bass/di.wav"],
    ],
)
def test_corpora_as_people_have_them(tmp_path, paths):
    for path in paths:
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        audio.write_wav(tmp_path / path, torch.ones(8000), 8000)
    (track,) = list_tracks(tmp_path, hold_out=False)
    assert (track.name, track.split, set(track.stems)) == ("a", "train", {"vocals", "bass"})
    (cached,) = cache.cache_tracks([track], 8000, tmp_path / "cache")
    assert cached.stems["vocals"].read(0, 1) == sum("vocals" in path.lower() for path in paths)
    assert ("accompaniment" in list_tracks(tmp_path, ["accompaniment"], hold_out=False)[0].stems) == (len(paths) == 5)


def test_a_truncated_stem_mp4_is_refused(real_data, tmp_path):
    whole = next((real_data / "musdb18-sample").rglob("*.stem.mp4"))
    (tmp_path / "train").mkdir()
    subprocess.run(
        [
            "ffmpeg",
            "-nostdin",
            "-v",
            "error",
            "-i",
            whole,
            *"-map 0:a -c copy -movflags faststart".split(),
            cut := tmp_path / "train/a.stem.mp4",
        ],
        check=True,
    )
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size // 2])
    with pytest.raises(InputError, match=r"a\.stem\.mp4"):
        decode(list_tracks(tmp_path, hold_out=False)[0], "bass", 8000)


def test_both_musdb18_clips_load_as_musdb_reads_them_with_no_ffmpeg(real_data, monkeypatch):
    import stempeg

    tracks = {track.name: track for track in list_tracks(real_data / "musdb18-sample", hold_out=False)}
    assert set(tracks) == {"Music Delta - 80s Rock", "The Easton Ellises - Falcon 69"}
    for track in tracks.values():
        assert set(track.stems) == {"vocals", "bass", "drums", "other"}
        expected = torch.from_numpy(stempeg.read_stems(str(track.stems["bass"]), stem_id=2)[0]).mean(1)
        with monkeypatch.context() as patch:
            patch.setenv("PATH", "")
            stem = decode(track, "bass", 44100)
        assert 5.9 < len(stem) / 44100 < 7.1
        assert snr(stem[:250_000], expected[:250_000]) > 40


@pytest.fixture
def own_corpus(corpus, tmp_path):
    return list_tracks(shutil.copytree(corpus, tmp_path / "corpus"))


def test_callers_that_start_together_decode_each_stem_once(own_corpus, tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr("lightning_posm.data.corpus.decode", lambda *args: calls.append(args) or decode(*args))
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: cache.cache_tracks(own_corpus, 8000, tmp_path / "cache"), range(3)))
    assert len(calls) == 18
    original = read(own_corpus[0].stems["bass"])[0]
    for tracks in results:
        assert torch.equal(tracks[0].stems["bass"].read(31990, 20), torch.cat([original[-10:], original[:10]]))


def test_changed_half_written_and_corrupt_stems_are_named(own_corpus, tmp_path, caplog):
    def refresh():
        return cache.cache_tracks(own_corpus[:1], 8000, tmp_path / "cache")[0].stems

    paths, new = own_corpus[0].stems, noise(9000, dtype=torch.float32)
    refresh()["bass"].path.write_bytes(b"half")
    audio.write_wav(paths["drums"], new, 8000)
    stems = refresh()
    assert f"{paths['bass']} is only partly in the cache" in caplog.text
    assert f"{paths['drums']} has changed" in caplog.text
    assert torch.equal(stems["drums"].read(0, 9000), new)
    assert torch.equal(stems["bass"].read(0, 32000), read(paths["bass"])[0])
    paths["vocals"].write_bytes(b"not audio" * 99)
    with pytest.raises(InputError, match=r"Band 0 - Song.vocals\.wav"):
        refresh()
