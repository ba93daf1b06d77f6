"""The rules that turn trial stems into players and names."""

import pytest
import torch

from lightning_posm.separator.detection import names_of, players_among
from lightning_posm.separator.quality import QualityEstimate

KNOWN = ["vocals", "bass", "drums", "guitar", "piano"]
TRIED = ["vocals", "bass", "guitar"]


def estimate(named, holds, energy=(3.0, 2.0, 1.0), purity=(15.0, 15.0, 15.0), chance=0.9):
    chances = (1 - chance) / len(KNOWN) + chance * torch.eye(len(KNOWN))[[KNOWN.index(name) for name in holds]]
    return QualityEstimate(named, KNOWN, torch.tensor(energy), torch.tensor(purity), chances)


@pytest.mark.parametrize(
    ("changes", "likeness", "players"),
    [
        ({}, -0.5, [[0], [1], [2]]),
        ({"energy": (3.0, 2.0, 0.1)}, -0.5, [[0], [1], [2]]),
        ({"energy": (3.0, 2.0, 1e-3)}, -0.5, [[0], [1]]),
        ({"energy": (3.0, 2.0, 0.1), "holds": ["vocals", "bass", "piano"]}, -0.5, [[0], [1]]),
        ({"purity": (15.0, 15.0, 0.0)}, -0.5, [[0], [1]]),
        ({}, 0.8, [[0], [1, 2]]),
        ({"holds": ["vocals", "bass", "vocals"]}, -0.5, [[0, 2], [1]]),
    ],
    ids=["trio", "quiet", "faint", "quiet and unlike its name", "scraps", "one direction", "moved"],
)
def test_which_stems_hold_a_player(changes, likeness, players):
    between = torch.tensor([[1, -0.5, -0.5], [-0.5, 1, likeness], [-0.5, likeness, 1]])
    assert players_among(estimate(TRIED, **{"holds": TRIED} | changes), between) == players


def test_a_clear_sound_corrects_a_name_and_an_unclear_one_does_not():
    holds = ["vocals", "bass", "drums"]
    assert names_of(estimate(TRIED, holds), KNOWN) == holds
    assert names_of(estimate(TRIED, holds, chance=0.3), KNOWN) == TRIED


def test_two_players_never_get_one_name():
    assert names_of(estimate(["guitar", "piano"], ["piano", "piano"]), KNOWN) == ["guitar", "piano"]
