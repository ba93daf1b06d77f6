"""On an accelerator, the iteration never waits for the device."""

import pytest
import torch
from support import Waits, noise

from lightning_posm import PoSMIDLMA
from lightning_posm.bss import Instrument
from lightning_posm.native import loading
from lightning_posm.networks import BandNetwork

JOINT = {"context": True, "consistency": True, "wiener_refit": True, "post_filter": 0.3, "nmf_warmup": 1}


def test_the_count_sees_each_kind_of_wait():
    values = torch.ones(2, 2) + torch.eye(2)
    with Waits() as waits:
        float(values.sum()), values[values > 1], torch.linalg.inv(values), values[[0, 1]]
    assert waits.calls == ["_local_scalar_dense", "index", "_linalg_check_errors", "lift_fresh"]


@pytest.mark.parametrize(
    ("names", "n_mics", "settings"),
    [
        ([None, None], 2, {}),
        ([None] * 3, 4, {"pairwise": True, "nu": 5.0}),
        ([None] * 2, 2, {"iva": True}),
        (["bass", "drums"], 2, JOINT),
        (["bass", "drums", None], 3, JOINT),
        (["bass", "drums", "bass"], 2, JOINT | {"spatial": "full_rank"}),
        (["bass", "drums", "bass", None], 3, JOINT | {"spatial": "full_rank"}),
    ],
)
def test_the_iteration_makes_no_call_that_waits(names, n_mics, settings, monkeypatch):
    monkeypatch.setattr(loading, "load", lambda: None)  # as on a GPU
    network, x = BandNetwork(["bass", "drums"], 33, 2), noise(n_mics, 33, 12, dtype=torch.complex64)
    separate = PoSMIDLMA([name and Instrument(network, name) for name in names], n_outer=3, n_inner=2, **settings)
    with Waits() as waits:
        separate(x).abs().sum().backward() if any(names) else separate(x)
    assert waits.calls == []
