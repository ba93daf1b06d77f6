"""The rules that turn trial stems into players and names."""

import pytest
import torch

from lightning_posm.separator.detection import names_of, peak_levels, players_among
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
        ({"energy": (3.0, 2.0, 0.8)}, -0.5, [[0], [1], [2]]),
        ({"energy": (3.0, 2.0, 1e-3)}, -0.5, [[0], [1]]),
        ({"energy": (3.0, 2.0, 0.8), "holds": ["vocals", "bass", "piano"]}, -0.5, [[0], [1]]),
        (
            {"energy": (3.0, 2.0, 1.9), "purity": (15.0, 15.0, 0.0), "holds": ["vocals", "bass", "piano"]},
            -0.5,
            [[0], [1]],
        ),
        ({"holds": ["vocals", "bass", "piano"]}, 0.8, [[0], [1, 2]]),
        ({}, 0.8, [[0], [1], [2]]),
        ({"holds": ["vocals", "bass", "vocals"]}, -0.5, [[0, 2], [1]]),
    ],
    ids=["trio", "quiet", "faint", "quiet and unlike its name", "scraps", "one place", "two in one place", "moved"],
)
def test_which_stems_hold_a_player(changes, likeness, players):
    between = torch.tensor([[1, -0.5, -0.5], [-0.5, 1, likeness], [-0.5, likeness, 1]])
    found = estimate(TRIED, **{"holds": TRIED} | changes)
    assert players_among(found, between, found.level) == players


def test_a_player_who_comes_in_at_the_end_is_as_loud_as_one_who_plays_throughout():
    stems = torch.ones(3, 3000)
    stems[1, :2700], stems[2] = 0, 0.01
    assert peak_levels(stems, 100).tolist() == pytest.approx([14.8, 0, -40], abs=0.3)


def test_a_clear_sound_corrects_a_name_and_an_unclear_one_does_not():
    holds = ["vocals", "bass", "drums"]
    assert names_of(estimate(TRIED, holds), KNOWN) == holds
    assert names_of(estimate(TRIED, holds, chance=0.3), KNOWN) == TRIED


def test_two_players_never_get_one_name():
    assert names_of(estimate(["guitar", "piano"], ["piano", "piano"]), KNOWN) == ["guitar", "piano"]
