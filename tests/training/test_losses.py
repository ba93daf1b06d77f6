import numpy as np
import pytest
import torch
from support import noise

from lightning_posm.networks import ConvNetwork, FullyConnectedNetwork
from lightning_posm.training import gradients, losses, optimizer


def test_the_papers_loss_by_hand():
    network, (mixture, target) = FullyConnectedNetwork(5, 8).eval(), noise(2, 5, 15).abs().float()
    norm = np.linalg.norm(mixture[:, 1::2].numpy())
    sigma, s = network(mixture)[:, 7].detach().numpy() / norm, target[:, 7].numpy() / norm
    q = (s**2 + 1e-5) / (sigma**2 + 1e-5)
    loss = losses.network_loss(network, mixture, target, 1e-5, centre_only=True)
    assert loss.item() == pytest.approx((q - np.log(q) - 1).sum(), rel=1e-4)


@pytest.mark.parametrize("kind", [ConvNetwork, FullyConnectedNetwork])
@pytest.mark.parametrize("mixture_level", [0, 1])
def test_silence_gives_finite_losses_and_gradients(kind, mixture_level):
    network, mixture = kind(33, 4), mixture_level * noise(2, 33, 20).abs().float()
    mixture[..., 3:] = 0
    loss = losses.network_loss(network, mixture, 0 * mixture, 1e-5, centre_only=False)
    (loss + losses.negative_snr(network(mixture), 0 * mixture).sum()).backward()
    assert loss.isfinite()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_the_loss_stays_in_single_precision_under_autocast():
    with torch.autocast("cpu", torch.bfloat16):
        loss = losses.network_loss(FullyConnectedNetwork(5, 8), *noise(2, 5, 15).abs().float(), 1e-5, False)
    assert loss.dtype == torch.float32


def test_negative_snr():
    references = noise(2, 1000, dtype=torch.float32)
    assert losses.negative_snr(0.9 * references, references, 200).tolist() == pytest.approx([-20, -20], abs=0.01)
    assert losses.negative_snr(references, references).tolist() == pytest.approx([-30, -30])


def test_muon_steps_as_torchs_does_on_each_of_many_matrices():
    shapes = [(6, 10), (6, 40), (10, 6), (12, 30), (20, 12), (6, 5, 3)]
    ours = [torch.nn.Parameter(torch.ones(shape)) for shape in (*shapes, (4, 4))]  # the last gets no gradient
    theirs = [torch.nn.Parameter(torch.ones(shape).flatten(1)) for shape in shapes]
    shared = {"lr": 0.1, "momentum": 0.9, "weight_decay": 0.1}
    steppers = optimizer.Muon(ours, **shared), torch.optim.Muon(theirs, **shared, adjust_lr_fn="match_rms_adamw")
    for seed in range(3):
        for n, (own, other) in enumerate(zip(ours, theirs, strict=False)):
            own.grad = 10**n * noise(*own.shape, seed=seed, dtype=torch.float32)
            other.grad = own.grad.flatten(1).clone()
        for stepper in steppers:
            stepper.step()
    assert all(
        (own.flatten(1) - other).norm() < 0.03 * (other - 1).norm() for own, other in zip(ours, theirs, strict=False)
    )
    assert (ours[-1] == 1).all()


def test_a_few_wild_bins_dont_take_over_the_gradient():
    gradient, deviation = torch.full((2, 200, 4), 1e-4), torch.full((2, 200, 4), 2.0)
    wild = gradient.index_fill(1, torch.tensor([3, 70]), 50.0)
    assert torch.allclose(gradients.clipped_per_bin(wild, deviation), gradient)
    assert (gradients.clipped_per_bin(1e3 * wild, deviation) * deviation)[0].norm() == pytest.approx(
        gradients.LARGEST_NORM
    )
