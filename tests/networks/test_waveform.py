"""Separators of waveforms as DNN_n."""

import sys
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from support import in_a_room, noise, refusal, relative_error, skip
from torch import nn

from lightning_posm import BleedRemover, InputError, Separator
from lightning_posm.networks.waveform import WaveformSeparator
from lightning_posm.weights import waveform_model


class Shares(nn.Module):
    def __init__(self):
        super().__init__()
        self.shapes = []

    def forward(self, waveform):
        self.shapes.append(tuple(waveform.shape))
        return torch.stack([0.25 * waveform, 0.75 * waveform], 1)


def test_the_module_hears_segments_at_its_own_rate_and_channels():
    tone = torch.sin(torch.arange(20000) / 10)[None]
    stems = WaveformSeparator(module := Shares(), ["a", "b"], 16000, channels=2, segment_seconds=1)(1e-4 * tone, 8000)
    assert module.shapes == [(1, 2, 16000)] * 3
    assert relative_error(stems[0], 1e-4 * torch.cat([0.25 * tone, 0.75 * tone])) < 0.01


def test_its_own_names_choose_its_outputs():
    model = waveform_model(Shares(), ["Kazoo", "Harp"], 8000)
    stem = model.info.stft(noise(1, 20000, dtype=torch.float32))
    assert relative_error(model.networks["harp"](stem), 0.75 * stem.abs()) < 1e-3
    mixture = in_a_room(seconds=2).sum(0)
    assert BleedRemover.pretrained(["harp", "kazoo"], model)(mixture, 8000).isfinite().all()
    with pytest.raises(InputError, match="Choose from harp, kazoo"):
        Separator.pretrained(["harp", "vocals"], model=model)


def test_a_torchaudio_that_doesnt_fit_torch_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio.pipelines", None)
    error = refusal("separate", "take.wav", "--sources=vocals,drums", "--model=hdemucs", "--out", tmp_path)
    assert f"built for this torch, {torch.__version__}" in error


def test_hdemucs_is_loaded_from_torchaudios_own_file(tmp_path, monkeypatch):
    """Its weights are random here. The architecture, the file and the loading code are the real ones."""
    try:
        from torchaudio.models import hdemucs_high
    except OSError:
        skip("torchaudio is built for another torch")
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    (folder := tmp_path / "hub/torchaudio/models").mkdir(parents=True)
    weights = hdemucs_high(["drums", "bass", "other", "vocals"]).half().state_dict()
    torch.save(weights, folder / "hdemucs_high_trained.pt")

    separator = Separator.pretrained(["vocals", "gtr"], model="hdemucs", n_outer=1, n_inner=1, post_filter=0)
    first, second = separator.core.networks
    assert (first.outputs, second.outputs, separator.sample_rate) == ([3], [2], 44100)
    assert all(torch.equal(value.half(), weights[key]) for key, value in first.separator.module.state_dict().items())
    mixture = in_a_room(seconds=2).sum(0)[:, :9000]
    assert relative_error(separator(mixture, 8000).sum(0), mixture[0]) < 1e-4


def test_evaluate_takes_the_hdemucs_that_has_not_heard_the_test_songs(corpus, tmp_path, monkeypatch):
    def bundle(name):
        return SimpleNamespace(get_model=Mock(side_effect=OSError(f"asked for {name}")))

    bundles = SimpleNamespace(HDEMUCS_HIGH_MUSDB=bundle("training songs"), HDEMUCS_HIGH_MUSDB_PLUS=bundle("all songs"))
    monkeypatch.setitem(sys.modules, "torchaudio.pipelines", bundles)
    assert "asked for training songs" in refusal("evaluate", "--data", corpus, "--model=hdemucs", "--out", tmp_path)
