"""Takes in which somebody moves."""

import itertools
import math

import pytest
import torch
from support import band, in_a_room, relative_error, snr

from lightning_posm import Separator
from lightning_posm.bss import STFT
from lightning_posm.data import rooms, simulation
from lightning_posm.evaluation.methods import choose_methods
from lightning_posm.recording import MicrophoneArray, Waveform, survey
from lightning_posm.separator import fitting, movement, rendering
from lightning_posm.weights import storage

RATE, SOURCES = 8000, ("vocals", "drums")


def rehearsal(seconds, moves):
    """Images of a pair. The singer goes to the other of two places at each of `moves`, in seconds."""
    played = band(7, seconds)
    elsewhere = sum((torch.arange(seconds * RATE) >= at * RATE for at in moves), torch.zeros(seconds * RATE)) % 2
    dry = torch.stack([played["vocals"] * (1 - elsewhere), played["vocals"] * elsewhere, played["drums"]])
    images = rooms.convolve(dry, simulation.simulate_room(3, RATE).responses[[0, 2, 1], :2])
    return torch.stack([images[:2].sum(0), images[2]])


def cuts(separator, images):
    return [each.start / RATE for each in separator.fit(Waveform(images.sum(0), RATE)).sections][1:]


def section(start, stop, filters):
    return fitting.Section(start, stop, "", None, [], filters, [])


@pytest.fixture(scope="module")
def separator():
    return Separator.pretrained(SOURCES, n_outer=3)


@pytest.mark.parametrize("moves", [(), (13,), (9, 19)])
def test_a_take_is_cut_where_somebody_moves_and_nowhere_else(separator, moves):
    assert cuts(separator, rehearsal(28, moves)) == pytest.approx(moves, abs=1)


def test_a_take_gets_no_more_sections_than_there_is_memory_for(separator, monkeypatch):
    one_section = 2 * 2 * 4097 * 8  # bytes, of a filter for each source, microphone and bin
    monkeypatch.setattr(fitting, "FILTER_BYTES", 2.5 * one_section)
    (cut,) = cuts(separator, rehearsal(28, (9, 19)))
    assert min(abs(cut - 9), abs(cut - 19)) < 1


@pytest.mark.parametrize("index", [4, 5, 16, 17])
def test_a_singer_who_comes_in_over_bleed_has_not_moved(benchmark_mixtures, index):
    """These are of the live song. Its vocal stem is mostly the band's bleed at first."""
    recording = benchmark_mixtures[index]
    for separator in (Separator.pretrained(recording["sources"]), Separator.blind()):
        assert cuts(separator, recording["images"]) == []


def test_a_move_between_the_stretches_of_a_long_takes_excerpt_is_found(separator, monkeypatch):
    monkeypatch.setattr(fitting, "FIT_SECONDS", 24)
    assert cuts(separator, rehearsal(100, (47,))) == pytest.approx([47], abs=1.5)


def test_sections_beat_one_set_of_filters(separator, monkeypatch):
    images = rehearsal(24, (12,))
    monkeypatch.setattr(fitting, "BLOCK_FRAMES", 40)
    stems = separator(images.sum(0), RATE)
    assert relative_error(stems.sum(0), images.sum(0)[0]) < 1e-5
    monkeypatch.setattr(separator, "follows_moves", False)
    assert snr(stems, images[:, 0]) > snr(separator(images.sum(0), RATE), images[:, 0]) + 3


def test_the_papers_methods_have_one_set_of_filters():
    model, mixture = storage.load_model(storage.BUNDLED), rehearsal(24, (12,)).sum(0)
    (ilrma,) = (method.build(model, SOURCES) for method in choose_methods(["ilrma"], [], model.info.separation))
    in_one_go = ilrma.stft.inverse(ilrma.core(ilrma.stft(mixture)), mixture.shape[-1])
    assert relative_error(ilrma(mixture, RATE), in_one_go) < 1e-2
    assert relative_error(Separator(ilrma.core, SOURCES)(mixture, RATE), in_one_go) > 0.1


def test_sources_that_swap_in_a_sections_fit_are_put_back():
    images = rehearsal(24, (12,))
    x, stems = (Separator.blind().stft(each).chunk(2, -1) for each in (images.sum(0), images[:, 0]))
    before, after = (movement.signatures(*half) for half in zip(x, stems, strict=True))
    assert movement.same_order(before, after.flip(0), [None, None]) == [1, 0]
    assert movement.same_order(before, after.flip(0), ["vocals", "drums"]) == [0, 1]


@pytest.mark.parametrize("edge", [29_000, 30_000, 30_500, 45_000])
def test_sections_are_joined_by_a_crossfade_wherever_the_blocks_end(edge):
    surveyed = survey(Waveform(rehearsal(10, ()).sum(0), RATE), MicrophoneArray(2))
    fits = [section(0, edge, 1.0), section(edge, surveyed.n_samples, 3.0)]
    blocks = rendering.by_sections(surveyed, fits, lambda sound, fit: 0 * sound[0] + fit.filters, (30_000, 9000), None)
    gains = torch.cat([result for _, result in blocks])
    assert (len(gains), gains[0], gains[edge], gains[-1]) == (surveyed.n_samples, 1, 2, 3)
    assert gains.diff().abs().max() < 1e-3


@pytest.mark.parametrize("size", [20_000, 39_900])
def test_blocks_that_differ_meet_without_a_step(size):
    """The last block may be shorter than the crossfade."""
    surveyed, levels = (
        survey(Waveform(rehearsal(10, ()).sum(0)[:, :80_000], RATE), MicrophoneArray(2)),
        itertools.count(1),
    )
    whole = [section(0, surveyed.n_samples, None)]
    blocks = rendering.by_sections(surveyed, whole, lambda sound, _: 0 * sound[0] + next(levels), (size, 9000), None)
    gains = torch.cat([result for _, result in blocks])
    assert (len(gains), gains[0], gains[-1]) == (80_000, 1, math.ceil(80_000 / size))
    assert gains.diff().abs().max() < 0.01


def test_a_stem_that_fills_up_with_anothers_notes_while_its_source_rests_is_found():
    images = in_a_room(("vocals", "bass", "drums"), 14).clone()
    images[0, :, :56_000] = 0
    stft, stems = STFT(), images[:, 0].clone()
    assert movement.borrowed_places(stft(images.sum(0)), stft(stems)) == {}
    stems[0, :56_000] += 0.45 * stems[1, :56_000]
    stems[1, :56_000] *= 0.55
    assert movement.borrowed_places(stft(images.sum(0)), stft(stems)) == {0: 1}
