import numpy as np
import pytest
import scipy.signal
import torch
from support import noise, read, relative_error, snr

from lightning_posm import InputError, audio
from lightning_posm.data import cache, rooms
from lightning_posm.data.corpus import Track
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.data.mixtures import FixedMixtures, default_groups
from lightning_posm.data.sampling import Augmentation, ResidentCorpus, StemSampler


def cached(folder, stems, origins=None):
    tracks = []
    for index, samples in enumerate(stems):
        audio.write_wav(path := folder / f"{index}.wav", samples, 8000)
        tracks.append(Track(str(index), "train", origins[index] if origins else "", {"bass": path, "drums": path}))
    return cache.cache_tracks(tracks, 8000, folder)


def draws(tracks, sources=("bass",), n_samples=8000, **options):
    sampler, rng = (
        StemSampler(tracks, n_samples, Augmentation(**{"gain": (1, 1)} | options)),
        np.random.default_rng(0),
    )
    excerpts = sampler.draw(np.tile([sampler.sources.index(name) for name in sources], (200, 1)), rng)
    return sampler.vary(sampler.cut(excerpts), excerpts, rng).unflatten(0, (200, -1))


def tone(hertz, seconds):
    return torch.sin(2 * torch.pi * hertz * torch.arange(8000 * seconds, dtype=torch.float64) / 8000).float()


def test_silence_is_skipped(tmp_path):
    tracks = cached(tmp_path, [torch.cat([torch.zeros(200_000), tone(100, 2)]), torch.zeros(50_000)])
    assert draws(tracks, skip_silence=True).abs().amax(-1).min() > 0.9
    assert (draws(tracks).abs().amax(-1) == 0).float().mean() > 0.7


def test_balance_keeps_a_large_origin_from_dominating(tmp_path):
    tracks = cached(tmp_path, [tone(100, 30), tone(100, 27), 0.1 * tone(100, 3)], ["big", "big", "small"])
    shares = [float((draws(tracks, balance=balance).amax(-1) < 0.5).float().mean()) for balance in (0, 1)]
    assert shares == [pytest.approx(0.05, abs=0.04), pytest.approx(0.5, abs=0.1)]


def test_pitch_equalisation_and_gain_cover_their_ranges(tmp_path):
    tracks = cached(tmp_path, [tone(500, 4)])
    semitones = 12 * (torch.fft.rfft(draws(tracks, pitch=3)).abs().argmax(-1) / 500).log2()
    decibels = 20 * draws(tracks, equalisation=6).amax(-1).log10()
    gains = draws(tracks, gain=(0.05, 1)).amax(-1)
    for values, ends in [(semitones, [-3, 3]), (decibels, [-6, 6]), (gains, [0.05, 1])]:
        assert [float(end) for end in values.aminmax()] == pytest.approx(ends, abs=0.1 * ends[1])


def test_stems_of_one_track_stay_aligned(tmp_path):
    tracks = cached(tmp_path, [noise(80_000, dtype=torch.float32)])
    assert torch.allclose(*draws(tracks, ["bass", "drums"], 24_000, pitch=2, same_track=1).unbind(1), atol=1e-5)
    assert not torch.allclose(*draws(tracks, ["bass", "drums"], 24_000).unbind(1), atol=1)


def test_a_corpus_on_the_device_gives_the_excerpts_that_the_disk_does(tmp_path):
    tracks = cached(tmp_path, [noise(size, dtype=torch.float32) for size in (3000, 9000, 50_000)])
    sampler = StemSampler(tracks, 8000, Augmentation(pitch=3, balance=1))
    excerpts = sampler.draw(np.zeros((60, 1), int), np.random.default_rng(0))
    rows = sampler.cut(excerpts)
    assert torch.equal(ResidentCorpus(sampler, torch.device("cpu")).cut(excerpts), rows)
    for row, stem, start in zip(rows, excerpts.stems, excerpts.starts, strict=True):
        whole = noise(int(sampler.sizes[stem]), dtype=torch.float32)
        assert torch.equal(row, whole[(start + torch.arange(len(row))) % len(whole)])


def test_rooms_of_different_sizes_give_their_own_responses():
    given = [rooms.Room("", noise(*shape, dtype=torch.float32), ()) for shape in ((3, 2, 5), (2, 4, 9))]
    found = rooms.TrainingRooms(given[:1], given[1:], 0.5).responses(*np.array([[0, 1], [2, 1], [0, 3]]))
    assert torch.equal(found[0], torch.cat([given[0].responses[2, 0], torch.zeros(4)]))
    assert torch.equal(found[1], given[1].responses[1, 3])


def test_long_tracks_are_scored_on_seconds_30_to_60(tmp_path):
    stem, room = noise(70 * 8000, dtype=torch.float32), rooms.Room("dry", torch.ones(2, 2, 1), ((0, 1),))
    images = FixedMixtures(cached(tmp_path, [stem]), [["bass", "drums"]], [room], 8000)[0]["images"]
    assert relative_error(images[0, 0], stem[240_000:480_000]) < 1e-5


def test_a_lone_source_is_paired_with_the_other_instruments():
    assert default_groups(["bass"], ["bass", "drums", "other", "vocals"]) == [["vocals", "bass"], ["bass", "drums"]]


def test_rooms_from_audio_files(tmp_path):
    responses = noise(3, 2, 50, dtype=torch.float32)
    for index, response in enumerate(responses):
        audio.write_wav(tmp_path / f"position {index}.wav", response, 8000)
    (room,) = rooms.load_rooms(tmp_path, 8000)
    assert torch.equal(room.responses, responses)
    with pytest.raises(InputError, match="2 channels, too few for 3 sources"):
        room.check(3, 3)


def test_validation_is_the_same_in_every_run_and_training_is_not(corpus, tmp_path, monkeypatch):
    modules = []
    for seed in "12":
        monkeypatch.setenv("PL_GLOBAL_SEED", seed)
        modules.append(StemDataModule(corpus, batch_size=1, cache_dir=tmp_path / seed))
        modules[-1].setup("fit")
    for first, second in zip(*(module.val_dataloader() for module in modules), strict=True):
        assert torch.equal(first["images"], second["images"])
    assert not torch.equal(*(next(iter(module.train_dataloader()))["examples"][0] for module in modules))


def test_the_benchmark_mixtures_follow_the_protocol(benchmark_mixtures, real_data):
    assert len(benchmark_mixtures) == 36
    for index, angles in [(0, (50, 130)), (1, (50, 110))]:
        recording = benchmark_mixtures[index]
        for source, angle, images in zip(recording["sources"], angles, recording["images"], strict=True):
            stem = read(real_data / "stems/test" / recording["track"] / f"{source}.flac")[0]
            for mic, image in zip((21, 23), images, strict=True):
                response = np.fromfile(real_data / f"rwcp/E2A/imp{angle:03d}.{mic}", "<f4")
                parts = scipy.signal.resample_poly(stem, 80, 441), scipy.signal.resample_poly(response, 1, 6)
                assert snr(image, torch.tensor(scipy.signal.fftconvolve(*parts)[: len(image)])) > 20
