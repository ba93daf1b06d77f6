"""`--metrics`, `--save-stems`, and a user's model in the paper's protocol."""

import math

import pesq
import pystoi
import pytest
import soxr
import torch
from support import cli, hiss, in_a_room, read, refusal, table
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio, signal_noise_ratio

from lightning_posm import audio
from lightning_posm.bss.sources import NMF
from lightning_posm.evaluation.chosen_metrics import choose_metrics


class RateSpy(NMF):
    """A user's source model, which is ILRMA's."""

    rates: list = []  # noqa: RUF012

    def start(self, mixture, networks, **factors):
        self.rates.append(mixture.sample_rate)
        return super().start(mixture, networks, **factors)


@pytest.mark.parametrize(("rate", "mode"), [(8000, "nb"), (16000, "wb"), (44100, "wb")])
def test_pesq_and_stoi_agree_with_their_reference_packages(real_data, rate, mode):
    file = audio.AudioFile(sorted(real_data.glob("speech/valid/*/speech.*"))[0])
    clean = audio.resample(file.read()[0], file.sample_rate, rate)[: 5 * rate]
    noisy = clean + hiss(clean, -15) * clean.std()
    scores = {
        key: value for each in choose_metrics(["PESQ", "stoi"]) for key, value in each(noisy, clean, rate).items()
    }
    assert scores["stoi"] == pytest.approx(pystoi.stoi(clean.numpy(), noisy.numpy(), rate), abs=1e-4)
    signals = (soxr.resample(each.numpy(), rate, min(rate, 16000)) for each in (clean, noisy))
    assert scores["pesq"] == pytest.approx(pesq.pesq(min(rate, 16000), *signals, mode), abs=1e-3)
    assert 1.05 < scores["pesq"] < 4


def test_pesq_leaves_out_what_it_cannot_score():
    [metric], signal = choose_metrics(["pesq"]), in_a_room()[0, 0]
    assert math.isnan(metric(signal[:100], signal[:100], 8000)["pesq"])
    assert math.isnan(metric(0 * signal, signal, 8000)["pesq"])


@pytest.mark.parametrize(
    ("word", "cause"), [("pseq", "Unknown metric"), ("no.Such", "Can't import"), ("torch.nn.ReLU", "no torchmetrics")]
)
def test_a_metric_of_no_use_is_refused_before_the_work(recorded, tmp_path, word, cause):
    assert cause in refusal("evaluate", "--data", recorded, "--images", "--metrics", word, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_metrics_and_stems_can_be_added_later_and_the_stems_score_as_estimates(recorded, tmp_path):
    command = ["evaluate", "--data", recorded, "--images", "--methods=blind", "--out", tmp_path / "out"]
    cli(*command, "--metrics=stoi")
    assert "STOI" in cli(*command, "--metrics=torchmetrics.audio.SignalNoiseRatio", "--save-stems")
    cli(*command, "--estimates", f"kept={tmp_path}/out/stems/blind")
    first, second, *kept = table(tmp_path / "out/results.csv")
    assert [row["sdr"] for row in kept] == [first["sdr"], second["sdr"]]

    stem, reference = read(tmp_path / "out" / first["stems"])[0], read(recorded / "test/Take/drums.wav")[0]
    mixture = reference + read(recorded / "test/Take/vocals.wav")[0]
    after, before = scale_invariant_signal_distortion_ratio(torch.stack([stem, mixture]), reference.expand(2, -1))
    assert float(first["si_sdri"]) == pytest.approx(float(after - before), abs=1e-3)
    assert float(first["signalnoiseratio"]) == pytest.approx(float(signal_noise_ratio(stem, reference)), abs=1e-3)
    assert first["stoi"]
    assert "signalnoiseratio" in table(tmp_path / "out/summary.csv")[0]


def test_an_own_source_model_runs_in_the_papers_protocol_and_is_told_its_rate(recorded, tmp_path):
    methods = f"--methods=ilrma,paper:{__name__}.RateSpy"
    cli("evaluate", "--data", recorded, "--images", methods, "--out", tmp_path)
    scores = {(row["label"], row["source"]): float(row["sdr"]) for row in table(tmp_path / "results.csv")}
    assert scores["paper-RateSpy", "drums"] == pytest.approx(scores["ilrma", "drums"], abs=0.1)
    assert set(RateSpy.rates) == {8000}
