import pytest
import torch
from support import band, noise, relative_error
from torch import nn

from lightning_posm.bss import STFT
from lightning_posm.networks import ConvNetwork, FullyConnectedNetwork, layers
from lightning_posm.training.losses import network_loss


def test_the_papers_network_has_the_papers_layers():
    with torch.device("meta"):
        layers = list(FullyConnectedNetwork().blocks)
    assert [type(layer) for layer in layers] == [nn.Linear, nn.ReLU, nn.Dropout] * 4 + [nn.Linear, nn.ReLU]
    assert [tuple(layer.weight.shape) for layer in layers[::3]] == [(2048, 7 * 2049), *[(2048, 2048)] * 3, (2049, 2048)]
    assert {layer.p for layer in layers[2::3]} == {0.3}


def test_its_context_is_three_frames_either_side_at_stride_two():
    magnitude = noise(5, 21).abs().float().requires_grad_()
    FullyConnectedNetwork(5, 16).eval()(magnitude)[:, 10].sum().backward()
    assert magnitude.grad.any(0).nonzero().flatten().tolist() == [4, 6, 8, 10, 12, 14, 16]


@pytest.mark.parametrize("n_bins", [33, 2049, 4097])
@pytest.mark.parametrize("kind", [ConvNetwork, FullyConnectedNetwork])
def test_output_keeps_the_shape_and_follows_the_level(kind, n_bins):
    network, magnitude = kind(n_bins, 4).eval(), noise(2, 2, n_bins, 5).abs().float()
    deviation = network(magnitude)
    assert deviation.shape == magnitude.shape
    assert deviation.min() >= 0
    assert relative_error(network(1e-4 * magnitude), 1e-4 * deviation) < 1e-4
    assert relative_error(network(magnitude[1, 0]), deviation[1, 0]) < 1e-4
    assert network(0 * magnitude).max() < 1e-20


def test_the_papers_optimiser_kills_no_output_of_a_network_that_starts_as_a_copy():
    torch.manual_seed(0)
    stems = STFT()(torch.stack([band(7, 8)[name] for name in ("vocals", "bass")]))
    mixture, target, network = stems.sum(0).abs(), stems[0].abs(), FullyConnectedNetwork(n_units=64, pass_through=True)
    optimizer, losses = torch.optim.Adadelta(network.parameters(), 1.0), []
    for _ in range(60):
        optimizer.zero_grad()
        losses.append(network_loss(network, mixture, target, 1e-5, False))
        losses[-1].backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 10)
        optimizer.step()
    assert losses[-1] < 0.5 * losses[0]
    heard = (target / network.inputs(mixture, slice(None))[1].T).square().mean(-1) > 1e-5  # above the loss's floor
    assert (network.eval()(mixture).amax(-1) > 0)[heard].float().mean() > 0.99


@pytest.mark.parametrize("has_bias", [True, False])
def test_a_large_linear_layer_gives_torchs_result_in_any_layout(has_bias):
    layer, features = layers.Linear(24, 9, has_bias), noise(3, 24, 1500, dtype=torch.float32).mT
    expected = nn.Linear.forward(layer, features)
    with torch.no_grad():
        assert features.numel() > layers.FEWEST_VALUES
        assert relative_error(layer(features), expected) < 1e-6
        assert relative_error(layer(features.contiguous()), expected) < 1e-6
