"""Devices and precisions that this machine lacks, simulated."""

from argparse import Namespace
from types import SimpleNamespace

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.plugins import MixedPrecision
from support import in_a_room, logged, noise, refusal, relative_error
from torch.utils._python_dispatch import TorchDispatchMode

from lightning_posm import PoSMIDLMA, Separator
from lightning_posm.bss import STFT, Settings
from lightning_posm.bss.tensors import map_tensors
from lightning_posm.data.datamodule import StemDataModule
from lightning_posm.data.sampling import Augmentation
from lightning_posm.data.scenes import Scenes
from lightning_posm.data.training_batches import Mixer
from lightning_posm.recording import Waveform
from lightning_posm.separator import pipeline
from lightning_posm.separator.quality import QualityEstimator
from lightning_posm.training import FineTuning, hardware
from lightning_posm.weights import storage


def test_a_mac_trains_on_its_cpu(fit, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert len(logged(fit("--trainer.accelerator=auto", "--trainer.limit_val_batches=1"), "val/sdri")) == 1
    assert "Apple's GPU" in caplog.text


@pytest.mark.parametrize(("has_it", "expected"), [(True, "bf16-mixed"), (False, "32-true")])
def test_bfloat16_is_used_only_where_the_cpu_has_it(monkeypatch, has_it, expected):
    monkeypatch.setattr(hardware, "cpu_has_bfloat16", lambda: has_it)
    hardware.fit_to_machine(trainer := Namespace(accelerator="cpu", precision="bf16-mixed", num_nodes=1), True)
    assert trainer.precision == expected


def test_nodes_that_will_never_come_are_not_waited_for(fit, trained, tmp_path, monkeypatch):
    monkeypatch.setenv(hardware.NODES, "")  # so that it is put back
    assert "--trainer.num_nodes 1" in fit("--trainer.num_nodes=2", run=refusal)
    trainer = Namespace(accelerator="cpu", precision=None, num_nodes=2)
    hardware.fit_to_machine(trainer, is_training=False)
    assert trainer.num_nodes == 1


class TF32(TorchDispatchMode):
    """Rounds the factors of single-precision matrix products to 10 bits, as a GPU does with TF32."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
            args = [self.rounded(each.resolve_conj()) for each in args]
        return function(*args, **kwargs or {})

    def rounded(self, values):
        if values.dtype == torch.complex64:
            return torch.complex(self.rounded(values.real), self.rounded(values.imag))
        if values.dtype == torch.float32:
            return ((values.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
        return values


@pytest.mark.parametrize("spatial", ["ip", "full_rank"])
def test_the_separator_holds_its_precision_under_tf32(spatial):
    def separate():
        x = STFT(512, 256)(in_a_room(seconds=2).sum(0)).requires_grad_()
        stems = PoSMIDLMA([None, None], n_outer=1, n_inner=6, spatial=spatial)(x)
        return stems, torch.autograd.grad(stems[0].abs().sum(), x)[0]

    exact, before = separate(), torch.get_float32_matmul_precision()
    with TF32():
        rounded = separate()
        torch.set_float32_matmul_precision("high")
        try:
            held = separate()
        finally:
            torch.set_float32_matmul_precision(before)
    assert relative_error(held[0], exact[0]) < 0.1 * relative_error(rounded[0], exact[0])
    assert relative_error(held[1], exact[1]) < 0.1 * relative_error(rounded[1], exact[1])


@pytest.mark.parametrize("fused", [False, True])
def test_gradients_are_clipped_alike_whatever_the_loss_is_scaled_by(corpus, fused):
    class OnlyScaling(MixedPrecision):
        def autocast_context_manager(self):
            return torch.autocast("cpu", enabled=False)

    def step(**options):
        torch.manual_seed(0)
        model = FineTuning(
            (2, 2),
            network={"class_path": "support.SmallNetwork"},
            separation=Settings(n_inner=1),
            optimizer=lambda parameters: torch.optim.SGD(parameters, lr=1, fused=fused),
        )
        start = torch.nn.utils.parameters_to_vector(model.parameters())
        data = StemDataModule(corpus, multichannel=True, batch_size=1, segment_seconds=2, simulated_rooms=2)
        Trainer(
            accelerator="cpu", max_steps=1, limit_val_batches=0, barebones=True, gradient_clip_val=0.01, **options
        ).fit(model, data)
        return torch.nn.utils.parameters_to_vector(model.parameters()) - start

    scaled = step(plugins=OnlyScaling("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=1024)))
    assert relative_error(scaled, step()) < 1e-3
    overflowing = torch.amp.GradScaler("cpu", init_scale=torch.finfo().max)
    assert not step(plugins=OnlyScaling("16-mixed", "cpu", overflowing)).any()
    assert overflowing.get_scale() < torch.finfo().max


def test_a_gpu_that_only_imitates_bfloat16_gets_32_bits(monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation=True: including_emulation)
    hardware.fit_to_machine(trainer := SimpleNamespace(accelerator="gpu", precision="bf16-mixed", num_nodes=1), True)
    assert (trainer.precision, "no bfloat16" in caplog.text) == ("32-true", True)


def test_the_quality_estimator_runs_where_the_stems_are_and_the_shared_one_stays():
    estimator = QualityEstimator(["vocals", "drums"], 8000, network=(shared := storage.bundled_estimator()))
    estimator.run_on(torch.device("meta"))
    assert (estimator.network.position.is_meta, shared.position.is_cpu) == (True, True)


@pytest.mark.parametrize("make", [Separator.blind, lambda: Separator.pretrained(["vocals", "drums"])])
def test_a_stream_goes_to_the_separators_device(make, monkeypatch):
    monkeypatch.setattr(pipeline, "fit_sections", lambda survey, plan, device, *_: (device, False))
    monkeypatch.setattr(pipeline.rendering, "render", lambda fit, *_: [torch.empty(1, 2, 9, device=fit.sections)])
    separator = make().to("meta")
    separator.checks_quality = False  # which needs real samples
    block = next(separator.stream(Waveform(noise(2, 16000, dtype=torch.float32), 8000)))
    assert block.is_meta


def test_workers_last_from_epoch_to_epoch(corpus):
    data = StemDataModule(corpus, batch_size=1, batches_per_epoch=1, segment_seconds=1, num_workers=1)
    data.setup("fit")
    loader = data.train_dataloader()
    workers = [[worker.pid for worker in loader._iterator._workers] for _ in range(2) for _ in loader]
    assert workers[0] == workers[1]


@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("multichannel", [False, True])
def test_mixtures_are_made_on_the_training_device(corpus, kits, device, multichannel):
    scenes = Scenes(((3, 2),), (3,), split_kits=(1,), **dict.fromkeys(["wide", "kits", "noise", "lossy"], 0.5))
    varied = Augmentation(pitch=2, equalisation=3, reverb=0.5, studio=0.5, normalise=True)
    options = {"scenes": scenes, "augmentation": varied, "kits": [kits], "multichannel": multichannel}
    data = StemDataModule(corpus, batch_size=3, segment_seconds=1, simulated_rooms=2, **options)
    data.setup("fit")
    for data.batches.is_resident in (False, True):
        mixer = Mixer(data.batches, torch.device(device))
        for number in range(6):
            tensors = []
            map_tensors(tensors.append, mixer(data.batches[number]))
            assert {each.device.type for each in tensors} == {device}
            assert device == "meta" or all(each.isfinite().all() for each in tensors)
