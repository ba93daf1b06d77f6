"""Other microphones in other places, so that one recorded drum kit stands for many."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

CORNERS = np.geomspace(50, 20000, 18)  # Hz. A microphone's equalisation, its colour, is linear between these
TREBLE_DB = (-10, 8)  # the range of a treble shelf that all microphones of a set-up share
RINGING_SHARE = 0.4  # of the microphones, which stand near a drum that rings in sympathy
MODES = np.array([1.0, 1.59, 2.14, 2.3])  # of a circular membrane, as multiples of the lowest
LONGEST_DELAY = 0.0015  # seconds, or half a metre


@dataclass(frozen=True)
class SetUp:
    """The frequency responses of the microphones around a kit. Each array has a row for every microphone."""

    colours: np.ndarray  # dB at the `CORNERS`
    pitches: np.ndarray  # Hz, of each mode that it hears ringing
    widths: np.ndarray  # Hz, half of each mode's bandwidth
    peaks: np.ndarray  # gains, which are 0 for a microphone that hears no ringing

    @classmethod
    def draw(cls, n_mics: int, rng: np.random.Generator) -> "SetUp":
        shelf = np.interp(CORNERS, [rng.uniform(1000, 4000), 9000], [0, rng.uniform(*TREBLE_DB)])
        colours = shelf + rng.normal(0, 2.5, len(CORNERS)) + rng.normal(0, 2, (n_mics, len(CORNERS)))
        shape = (n_mics, len(MODES))
        pitches = 60 * 4 ** rng.random((n_mics, 1)) * MODES * rng.uniform(0.95, 1.05, shape)
        peaks = 10 ** (rng.uniform(-6, 20, shape) / 20) * (rng.random((n_mics, 1)) < RINGING_SHARE)
        return cls(colours, pitches, rng.uniform(1, 6, shape), peaks)

    def response(self, hertz: Tensor, rng: np.random.Generator) -> Tensor:
        """The transfer functions (mics, frequencies) from one drum or cymbal, at a random distance from each."""
        decibels = np.stack([np.interp(hertz.numpy(), CORNERS, colour) + rng.normal(0, 1.5) for colour in self.colours])
        delays = torch.from_numpy(rng.uniform(0, LONGEST_DELAY, (len(decibels), 1))).float()
        direct = torch.polar(10 ** (torch.from_numpy(decibels).float() / 20), -2 * torch.pi * hertz * delays)
        pitch, width, peak = (
            torch.from_numpy(each).float()[..., None] for each in (self.pitches, self.widths, self.peaks)
        )
        ringing = peak * 2j * width * hertz / (pitch.square() - hertz.square() + 2j * width * hertz)
        return direct * (1 + ringing.sum(1))
