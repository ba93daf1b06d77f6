"""The steps of scripts/build_pretrained.sh that aren't training."""

import runpy
import sys

import torch
from support import REPO, noise, relative_error

from lightning_posm.training import UnrolledTraining
from lightning_posm.weights import storage


@torch.no_grad()
def test_a_network_whose_inner_levels_died_gives_the_same_without_them(tmp_path, monkeypatch):
    band = {"class_path": "lightning_posm.networks.BandNetwork", "init_args": {"width": 2}}
    model = UnrolledTraining(sources=["vocals", "bass"], network=band).model
    *_, last_block, _, up = model.networks["bass"].network.body[3].layers[3].layers
    last_block.conv.bias.fill_(-1e4)
    up.bias.copy_(torch.tensor([3.0, -2.0, 1.0, 4.0]).repeat(4))
    storage.save_model(model, tmp_path / "dead")

    monkeypatch.setattr(sys, "argv", ["script", str(tmp_path / "dead"), str(tmp_path / "smaller")])
    runpy.run_path(str(REPO / "scripts/drop_inner_levels.py"), run_name="__main__")

    dead, smaller = (storage.load_model(tmp_path / name).networks["bass"] for name in ("dead", "smaller"))
    magnitude = noise(1, 2049, 12).abs().float()
    assert relative_error(smaller(magnitude), dead(magnitude)) < 1e-6
    assert not any(len(getattr(module, "layers", ())) for module in smaller.network.body[3].layers)
