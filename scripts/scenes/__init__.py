"""The benchmarks' takes. `field`, `full_band` and `everyday` build their scenes from what is here."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_posm.data import simulation
from lightning_posm.evaluation import metrics

BAND = ("vocals", "bass", "drums", "other")
PAIRS = (("vocals", "bass"), ("bass", "drums"), ("vocals", "drums"))
SEATS = (90, 30, 150, 70)  # degrees
GARAGE, RT60, ARRAY_AT = (6.1, 4.7, 2.6), 0.4, np.array([2.9, 1.3, 1.3])
ARRAYS: dict[str, list[tuple[float, float | None]]] = {  # each microphone's offset in metres, and a cardioid's aim
    "xy": [(0, 135), (0, 45)],
    "ortf": [(-0.085, 145), (0.085, 35)],
    "spaced": [(-0.3, None), (0.3, None)],
    "line": [(offset, None) for offset in (-0.15, -0.05, 0.05, 0.15)],
}
TREBLE = 4000  # Hz
WITH_TREBLE = ("vocals", "drums", "snare", "speech")  # the stems that are also scored above it


@dataclass(frozen=True)
class Take:
    names: list[str]
    mixture: Tensor  # (mics, samples)
    truth: Tensor  # (stems, samples): at the first microphone, or with `close` each at its own
    rate: int = 8000
    close: bool = False
    scored: Sequence[int] = ()  # by default, all stems
    dry: Tensor | None = None  # (stems, samples): what each source played, which is 0 where it rests

    def untouched(self) -> Tensor:
        return self.mixture if self.close else self.mixture[:1].expand_as(self.truth)

    def sdr(self, stems: Tensor) -> Tensor:
        return metrics.sdr(stems, self.truth)

    def improvement(self, stems: Tensor) -> Tensor:
        """Each stem's SDR above that of its untouched microphone."""
        return self.sdr(stems) - self.sdr(self.untouched())

    def snr_of_each(self, stems: Tensor) -> Tensor:
        """In the order of the `stems`, though that of players with one name may differ from the truth's."""
        return metrics.snr(stems, self.truth if self.close else metrics.best_order(self.truth, stems, self.names))

    def snr(self, stems: Tensor) -> tuple[Tensor, Tensor]:
        """The SNR of each scored stem over the whole band, and that of those `WITH_TREBLE` above 4 kHz."""
        stems = stems if self.close else metrics.best_order(stems, self.truth, self.names)
        scored = list(self.scored or range(len(stems)))
        bright = [n for n in scored if self.names[n] in WITH_TREBLE]
        first = self.truth.shape[1] * TREBLE // self.rate
        signal, error = (torch.fft.rfft(each)[:, first:].norm(dim=1) for each in (self.truth, stems - self.truth))
        return metrics.snr(stems, self.truth)[scored], 20 * (signal / error).log10()[bright]


def levelled(
    names: Sequence[str], mixture: Tensor, truth: Tensor, rate: int, close: bool = False, scored: Sequence[int] = ()
) -> Take:
    """A take whose mixture peaks at half of full scale."""
    gain = 0.5 / mixture.abs().max()
    return Take(list(names), gain * mixture, gain * truth, rate, close, scored)


def on_an_array(names: Sequence[str], images: Tensor, rate: int, noise: Tensor | float = 0.0) -> Take:
    return levelled(names, images.sum(0) + noise, images[:, 0], rate)


@cache
def garage(array: str, angles: tuple[int, ...], rate: int, distance: float = 2.0, **acoustics: int) -> Tensor:
    """Responses (players, mics, taps) of one of `ARRAYS` in the simulated garage."""
    microphones = [(ARRAY_AT + offset * simulation.towards(0), aim) for offset, aim in ARRAYS[array]]
    players = [ARRAY_AT + distance * simulation.towards(angle) - (0, 0, 0.1) for angle in angles]
    return simulation.simulate(GARAGE, RT60, microphones, players, rate, **acoustics)  # type: ignore[arg-type]
