"""Who sounded when, judged from the stems, and the label files that say so."""

import re
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

FILES = ("activity.rttm", "activity.txt")
STEPS_PER_SECOND = 20
RANGE, LEAKAGE = 10**-2.2, 1e-3  # A stem sounds down to this share of its loudest second, if that is no mere leak.
ABOVE_THE_NOISE = 3.0  # times the power of the recording's quiet moments
LONGEST_PAUSE, SHORTEST_SOUND = 21, 3  # steps

Spans = list[tuple[float, float]]  # starts and ends in seconds


class ActivityMeter:
    """Takes blocks (stems, samples) of any size.

    Args:
        close: Whether the stems are close microphones' tracks, which have no level in common.
    """

    def __init__(self, n_stems: int, sample_rate: int, close: bool = False) -> None:
        self.sample_rate, self.close, self.step = sample_rate, close, sample_rate // STEPS_PER_SECOND
        self.waiting, self.n_samples = torch.zeros(n_stems, 0, dtype=torch.float64), 0
        self.powers: list[list[float]] = [[] for _ in range(n_stems)]

    def add(self, block: Tensor) -> None:
        self.n_samples += block.shape[-1]
        joined = torch.cat([self.waiting, block.detach().cpu()], -1)
        whole, self.waiting = joined.tensor_split([joined.shape[-1] // self.step * self.step], -1)
        steps = whole.reshape(len(whole), -1, self.step)
        for powers, new in zip(self.powers, steps.square().mean(-1) - steps.mean(-1).square(), strict=True):
            powers += new.tolist()

    def spans(self) -> list[Spans]:
        """For each stem, when its source sounds. A pause for breath doesn't count."""
        powers = torch.tensor([[*each, each[-1] if each else 0.0] for each in self.powers], dtype=torch.float64)
        powers = avg_pool1d(pad(powers, (1, 1), mode="replicate"), 3, 1)
        total = powers if self.close else powers.sum(0, keepdim=True)
        loudest = avg_pool1d(powers, min(STEPS_PER_SECOND, powers.shape[1]), 1).amax(1, keepdim=True)
        quiet = total.where(total > 0, torch.nan).nanquantile(0.03, 1, keepdim=True).nan_to_num()
        is_loud = powers > RANGE * loudest
        if not self.close:
            is_loud = (is_loud | (powers > 0.5 * total)) & (loudest > LEAKAGE * loudest.max())
        is_heard = is_loud & (total > (ABOVE_THE_NOISE * quiet).minimum(0.05 * total.amax(1, keepdim=True)))
        return [self._spans_of(row) for row in is_heard.double()]

    def _spans_of(self, is_heard: Tensor) -> Spans:
        reach = LONGEST_PAUSE // 2
        bridged = -max_pool1d(
            -max_pool1d(pad(is_heard[None], (2 * reach, 2 * reach)), 2 * reach + 1, 1), 2 * reach + 1, 1
        )
        edges = pad(bridged[0], (1, 1)).diff().nonzero().view(-1, 2).tolist()
        return [
            (start * self.step / self.sample_rate, min(stop * self.step, self.n_samples) / self.sample_rate)
            for start, stop in edges
            if stop - start > SHORTEST_SOUND
        ]


def write_labels(folder: Path, title: str, names: Sequence[str], activity: Sequence[Spans]) -> None:
    """Write `FILES`: NIST's RTTM, whose fields can hold no space, and a label track for Audacity."""
    turns = sorted((start, stop, name) for name, spans in zip(names, activity, strict=True) for start, stop in spans)

    def field(text: str, space: str = "_") -> str:
        return re.sub(r"[\s\x00-\x1f]+", space, text) or "_"

    rttm = (f"SPEAKER {field(title)} 1 {a:.3f} {b - a:.3f} <NA> <NA> {field(name)} <NA> <NA>\n" for a, b, name in turns)
    track = (f"{start:.3f}\t{stop:.3f}\t{field(name, ' ')}\n" for start, stop, name in turns)
    for file, lines in zip(FILES, (rttm, track), strict=True):
        (folder / file).write_text("".join(lines), encoding="utf-8", errors="backslashreplace")
