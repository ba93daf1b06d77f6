import resource
import signal
import struct
import subprocess
import sys
import threading
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import torch
from support import (
    COMMAND,
    cli,
    few_iterations,
    in_a_room,
    read,
    refusal,
    relative_error,
    snr,
    spawn,
    track_list,
    with_chunks,
)

from lightning_posm import Separator, audio, files
from lightning_posm.weights import storage

RATE = 32000
SOURCES = ("vocals", "drums")
NAMED = ["--sources", "Vocals, DRUMS"]


def save(path, samples, rate=RATE, **options):
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, samples.T.numpy(), rate, **{"format": "WAV", "subtype": "FLOAT"} | options)
    return path


def encode(path, samples, container, codec, video=False):
    with av.open(str(path), "w", container) as file:
        sound = file.add_stream(codec, RATE, layout="stereo", bit_rate=320_000) if codec else None
        if video:
            picture = file.add_stream("mpeg4", 1, width=32, height=32)
            file.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))) + picture.encode())
        if sound:
            frame = av.AudioFrame.from_ndarray(samples.contiguous().numpy(), "fltp", "stereo")
            frame.sample_rate, frame.pts = RATE, 0
            file.mux(sound.encode(frame) + sound.encode())


def patched(path, samples, change):
    path.write_bytes(change(save(path, samples, subtype="PCM_16").read_bytes()))


def with_sizes(wav, size):
    return wav[:4] + struct.pack("<I", size) + wav[8:40] + struct.pack("<I", size) + wav[44:]


def with_broadcast_chunks(wav):
    body = b"WAVEbext" + struct.pack("<I", 603) + bytes(604) + wav[12:] + b"iXML" + struct.pack("<I", 40) + b"x" * 40
    return b"RIFF" + struct.pack("<I", len(body)) + body


def stems_in(folder, names=SOURCES):
    return torch.cat([read(folder / f"{name}.wav") for name in names])


@pytest.fixture(scope="module")
def music(play):
    return 1.8 * play(SOURCES, 8, RATE)[:, :2]


@pytest.fixture(scope="module")
def clean_score(music):
    return snr(Separator.pretrained(SOURCES)(music.sum(0), RATE), music[:, 0])


@pytest.fixture
def mixture():
    return in_a_room(seconds=2).sum(0)


KINDS = {
    **{
        f"wav {kind}": lambda p, x, kind=kind: save(p, x, subtype=kind)
        for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "DOUBLE")
    },
    **{
        kind: lambda p, x, kind=kind: save(p, x, format=kind, subtype="PCM_24")
        for kind in ("WAVEX", "RF64", "FLAC", "AIFF")
    },
    "ogg": lambda p, x: save(p, x, format="OGG", subtype="VORBIS", compression_level=0.1),
    "mp3": lambda p, x: encode(p, x, "mp3", "libmp3lame"),
    "m4a": lambda p, x: encode(p, x, "ipod", "aac"),
    "video": lambda p, x: encode(p, x, "mp4", "aac", video=True),
    "broadcast": lambda p, x: patched(p, x, with_broadcast_chunks),
    **{
        f"crashed {size}": lambda p, x, size=size: patched(p, x, lambda wav: with_sizes(wav, size))
        for size in (0, 40000, 2**32 - 1)
    },
    "offset": lambda p, x: save(p, x + torch.tensor([[0.2], [-0.1]])),
    "clipped": lambda p, x: save(p, x.clamp(-x.abs().quantile(0.999), x.abs().quantile(0.999))),
}


@pytest.mark.parametrize("kind", KINDS)
def test_files_as_they_come(music, clean_score, tmp_path, monkeypatch, kind):
    monkeypatch.setenv("PATH", "")  # no ffmpeg
    KINDS[kind](path := tmp_path / "take.raw", music.sum(0))  # the content decides, not the extension
    cli("separate", path, *NAMED, "--out", tmp_path)
    stems = stems_in(tmp_path / "take")
    assert (stems.shape, soundfile.info(tmp_path / "take/drums.wav").samplerate) == (music[:, 0].shape, RATE)
    assert snr(stems, music[:, 0]) > clean_score - (4 if kind == "wav PCM_U8" else 1.5)


def test_very_quiet_audio_and_long_silence(music, clean_score, tmp_path):
    save(tmp_path / "take.wav", 1e-6 * torch.nn.functional.pad(music.sum(0), (125 * RATE, 5 * RATE)))
    cli("separate", tmp_path / "take.wav", *NAMED, "--out", tmp_path)
    stems = 1e6 * stems_in(tmp_path / "take")
    assert snr(stems[:, 125 * RATE : -5 * RATE], music[:, 0]) > clean_score - 1.5
    assert not stems[:, : 122 * RATE].any()


@few_iterations()
def test_a_folder_with_any_names_twins_and_a_bad_file(mixture, tmp_path):
    names = {"a [live] v1.2.wav": "a [live] v1.2", "録音 é.WAV": "録音 é", "take.flac": "take", "take.wav": "take-2"}
    for gain, name in enumerate(names, 1):
        save(tmp_path / "in" / name, 30 * gain * mixture, 8000)  # far past full scale
    (tmp_path / "in/bad.wav").write_text("no sound here")
    (tmp_path / "in/notes.txt").write_text("ignored")
    printed = cli("separate", tmp_path / "in", "--sources", "drums,rest", "--out", tmp_path / "out", status=1)
    assert printed.count("error") == printed.count("bad.wav") == 1
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(names.values())
    for gain, name in enumerate(names.values(), 1):
        assert (
            relative_error(stems_in(tmp_path / "out" / name, ["drums", "rest"]).sum(0), 30 * gain * mixture[0]) < 1e-4
        )


@few_iterations()
def test_the_next_file_is_surveyed_while_this_one_is_separated(mixture, tmp_path, monkeypatch):
    survey, stream, both_surveyed = Separator.survey, Separator.stream, threading.Semaphore(0)

    def counted(*args):
        both_surveyed.release()
        return survey(*args)

    def patient(*args, **kwargs):
        assert (tmp_path / "out/a").exists() or all(both_surveyed.acquire(timeout=60) for _ in "ab")
        return stream(*args, **kwargs)

    monkeypatch.setattr(Separator, "survey", counted)
    monkeypatch.setattr(Separator, "stream", patient)
    cli(
        "separate", *(save(tmp_path / f"{name}.wav", mixture, 8000) for name in "ab"), *NAMED, "--out", tmp_path / "out"
    )
    assert torch.equal(stems_in(tmp_path / "out/a"), stems_in(tmp_path / "out/b"))


def test_mono_files_together_with_images_and_ilrma(tmp_path):
    mixture = in_a_room(seconds=2, n_mics=3).sum(0)
    paths = [save(tmp_path / f"gig_{mic}.wav", channel[None], 8000) for mic, channel in enumerate(mixture)]
    cli(
        "separate",
        *paths,
        "--together",
        "--method=ilrma",
        "--channels=2,0",
        "--ref-mic=0",
        "--images",
        "--out",
        tmp_path,
    )
    assert (
        relative_error(read(tmp_path / "gig/source1.wav") + read(tmp_path / "gig/source2.wav"), mixture[[2, 0]]) < 1e-4
    )
    save(paths[1], mixture[1:2], 16000)
    assert "one event" in refusal("separate", *paths, "--together", *NAMED, "--out", tmp_path)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda p, x: save(p, x[:1], 8000), "mono"),
        (lambda p, x: save(p, x[[0, 0]], 8000), "identical"),
        (lambda p, x: save(p, x * torch.tensor([[1], [0]]), 8000), "one usable channel"),
        (lambda p, x: save(p, x * 0, 8000), "silent"),
        (lambda p, x: save(p, x[:, :2000], 8000), "Too short"),
        (lambda p, x: save(p, x.index_fill(1, torch.tensor(9), torch.nan), 8000), "NaN"),
        (lambda p, x: save(p, x[:, :0], 8000), "empty"),
        (lambda p, x: save(p, x, 768000), "768000 Hz"),
        (lambda p, x: save(p, x.repeat(40, 1), 8000), "80 channels"),
        (lambda p, x: p.touch(), "empty"),
        (lambda p, x: p.write_text("a shopping list\n" * 99), "not audio"),
        (lambda p, x: encode(p, x, "mp4", None, video=True), "no audio track"),
        (lambda p, x: p.mkdir(), "no audio files"),
        (lambda p, x: None, "no such file"),
    ],
)
def test_hopeless_input_gets_its_cause_and_no_stems(mixture, tmp_path, write, cause):
    write(tmp_path / "take.wav", mixture)
    message = refusal("separate", tmp_path / "take.wav", *NAMED, "--out", tmp_path / "out")
    assert cause in message.partition("take.wav")[2]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause", "status"),
    [
        (["--sources=vocals,bass,drums", "--method=ilrma"], "3 sources, but only 2 channels", 1),
        ([*NAMED, "--format=mp3"], "--format", 2),
        ([*NAMED, "--channels=0,5"], "no channel 5", 1),
        ([*NAMED, "--channels=left"], "--channels", 2),
        ([*NAMED, "--ref-mic=2"], "reference microphone 2", 1),
        ([*NAMED, "--model=nowhere"], "no such model", 1),
        ([*NAMED, f"--model={next(storage.BUNDLED.glob('*.safetensors'))}"], "Give its folder", 1),
        ([*NAMED, "--device=abacus"], "--device", 1),
    ],
)
def test_bad_options_are_named(mixture, tmp_path, arguments, cause, status):
    path = save(tmp_path / "take.wav", mixture, 8000)
    assert cause in refusal("separate", path, *arguments, "--out", tmp_path, status=status)


@few_iterations()
def test_stems_are_replaced_only_on_request_and_only_by_whole_ones(mixture, tmp_path, monkeypatch):
    command = ["separate", save(tmp_path / "take.wav", mixture, 8000), *NAMED, "--out", tmp_path / "out"]
    (folder := tmp_path / "out/take").mkdir(parents=True)
    for name in ("drums.wav", "mine.txt"):
        (folder / name).write_text("precious")
    assert "--overwrite" in refusal(*command)

    def interrupted(*args, **kwargs):
        yield mixture
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Separator, "stream", interrupted)
        cli(*command, "--overwrite", status=130)
    assert [path.read_text() for path in folder.iterdir()] == ["precious"] * 2
    cli(*command, "--overwrite")
    assert (stems_in(folder).shape, (folder / "mine.txt").read_text()) == (mixture.shape, "precious")


def test_ctrl_c_between_two_stems_waits_for_both(tmp_path, monkeypatch, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    replace = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (replace(*paths), signal.raise_signal(signal.SIGINT)))
    with pytest.raises(KeyboardInterrupt), files.staged(tmp_path) as stage:
        for name in "ab":
            (stage / name).touch()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_a_full_disk_leaves_no_stems(mixture, tmp_path):
    result = subprocess.run(
        [*COMMAND, "separate", save(tmp_path / "take.wav", mixture, 8000), *NAMED, "--out", tmp_path / "out"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
        capture_output=True,
        text=True,
    )
    *notices, error = result.stderr.splitlines()
    assert (result.returncode, "free space" in error) == (1, True)
    assert all("is doubtful" in notice for notice in notices)
    assert not list((tmp_path / "out").iterdir())


def test_commands_import_only_what_they_need(mixture, tmp_path):
    def imported(*arguments):
        printed = spawn(*arguments, command=[sys.executable, "-X", "importtime", *COMMAND[1:]])
        return {line.rpartition("|")[2].strip() for line in printed.splitlines()}

    assert "torch" not in imported("--help")
    modules = imported("separate", save(tmp_path / "take.wav", mixture, 8000), *NAMED, "--out", tmp_path)
    assert modules & {"torch", "lightning", "wandb", "matplotlib", "scipy", "torchmetrics"} == {"torch"}


@pytest.mark.parametrize(("container", "subtype"), [("WAV", "PCM_24"), ("WAVEX", "FLOAT"), ("RF64", "PCM_24")])
def test_a_recorder_that_stopped_within_a_sample(mixture, tmp_path, container, subtype):
    mixture = 0.5 * mixture / mixture.abs().max()
    with soundfile.SoundFile(tmp_path / "open.wav", "w", 8000, 2, subtype, format=container) as file:
        file.write(mixture.T.numpy())
        (tmp_path / "take.wav").write_bytes((tmp_path / "open.wav").read_bytes()[:-2])  # before its header is final
    assert relative_error(read(tmp_path / "take.wav"), mixture[:, :-1]) < 1e-5


def test_a_file_past_the_longest_duration_is_refused_from_its_header(tmp_path, monkeypatch):
    patched(path := tmp_path / "take.wav", torch.zeros(2, 9), lambda wav: with_sizes(wav, 2**32 - 100))
    with path.open("r+b") as file:
        file.seek(24)
        file.write(struct.pack("<II", 8000, 4 * 8000))
        file.truncate(2**32 - 56)  # sparse: 37 hours
    monkeypatch.setattr(audio.AudioFile, "blocks", None)
    assert "24 hours" in refusal("separate", path, *NAMED, "--out", tmp_path)


def test_a_playlist_does_not_lead_to_other_files(mixture, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "private.wav", mixture, 8000)
    (tmp_path / "take.wav").write_text("ffconcat version 1.0\nfile private.wav\n")
    assert "not audio" in refusal("separate", "take.wav", *NAMED, "--out", "out")


@few_iterations()
def test_a_recorders_track_names_and_timestamp_reach_the_stems(mixture, tmp_path, caplog):
    bext = bytes(338) + (1234567).to_bytes(8, "little") + bytes(256)
    path = with_chunks(save(tmp_path / "take.wav", mixture / 9, 8000), bext=bext, iXML=track_list("Lead Vox", "../Kit"))
    cli("separate", path, "--format=wav24", "--out", tmp_path)
    stems = [audio.AudioFile(each) for each in sorted((tmp_path / "take").iterdir())]
    assert [(stem.path.name, stem.time_reference) for stem in stems] == [
        ("kit.wav", 1234567),
        ("lead vox.wav", 1234567),
    ]
    assert "track names" in caplog.text
    with_chunks(save(path, mixture, 8000), iXML=track_list("Mix L", "Mix R"))
    cli("separate", path, "--out", tmp_path / "out")
    assert "Found " in caplog.text
