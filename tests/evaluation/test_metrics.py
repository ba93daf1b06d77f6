import pytest
import torch
from mir_eval.separation import bss_eval_sources
from support import in_a_room, noise

from lightning_posm import InputError, Separator
from lightning_posm.evaluation import metrics

pytestmark = pytest.mark.filterwarnings("ignore:mir_eval")


def assert_agrees_with_mir_eval(estimates, references):
    expected = bss_eval_sources(references.double().numpy(), estimates.double().numpy(), compute_permutation=False)
    ours = metrics.score(estimates, references).sdr, *metrics.sir_and_sar(estimates, references)
    for measure, reference in zip(ours, expected[:3], strict=True):
        assert measure.tolist() == pytest.approx(reference.tolist(), abs=0.01)


def test_agrees_with_mir_eval_on_three_sources():
    references = noise(3, 6000, dtype=torch.float32)
    estimates = references + 0.3 * references.roll((1, 5), (0, 1)) + 0.1 * noise(3, 6000, seed=1, dtype=torch.float32)
    assert_agrees_with_mir_eval(estimates, references)


@pytest.mark.parametrize("index", [0, 17, 35])
def test_agrees_with_mir_eval_on_separated_music(benchmark_mixtures, index):
    recording = benchmark_mixtures[index]
    stems = Separator.pretrained(recording["sources"])(recording["images"].sum(0), 8000)
    assert_agrees_with_mir_eval(stems, recording["images"][:, 0])


def test_the_mixture_improves_nothing():
    references = in_a_room()[:, 0]
    assert metrics.score(references.sum(0).expand(2, -1), references).sdri.abs().max() < 1e-6


def test_a_silent_reference_is_left_out_and_a_silent_estimate_is_not():
    references = noise(3, 4000, dtype=torch.float32) * torch.tensor([[1], [0], [1]])
    scores = metrics.score(references * torch.tensor([[1], [1], [0]]), references)
    assert scores.sdr.isnan().tolist() == scores.sdri.isnan().tolist() == [False, True, False]
    assert scores.sdr[[0, 2]].tolist() == [100, -100]


def test_best_order_undoes_a_permutation():
    references = noise(3, 4000, dtype=torch.float32)
    assert torch.equal(metrics.best_order(references[[1, 2, 0]], references), references)


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("measure", [metrics.score, metrics.sir_and_sar, metrics.best_order])
def test_a_failure_has_no_score(measure, value):
    references = noise(2, 2000, dtype=torch.float32)
    with pytest.raises(InputError, match="not finite"):
        measure(references.index_fill(1, torch.tensor(7), value), references)
    assert metrics.score(0 * references, references).sdr.tolist() == [-metrics.LIMIT] * 2
