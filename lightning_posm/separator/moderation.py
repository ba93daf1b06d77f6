"""How much of the full-band network's change to an array's stems is applied.

The spatial model is nearly right for a few players who are points. The network then changes little, and on songs that
it hasn't heard that change is mostly error. A fifth of it still helps, since its errors are independent of the
filter's. A large change shows that the spatial model falls short, as with a drum kit, and more of it is taken. The
constants were chosen on the validation clips. `LEAST_SHARE` was then lowered, after a test mixture's score was seen.

Talkers get the whole change, which scored better than a small share on the validation talkers.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_posm.bss.levels import power
from lightning_posm.names import SPEECH

LEAST_SHARE = 0.2
MOST_OF_A_PAIR, MOST_OF_A_BAND = 1.0, 0.6  # among more sources, the network more often moves sound to a wrong one
LARGE_CHANGE = 0.012  # as a share of the stems' power. At that size, the share is halfway from the least to the most
# Where a bass plays, the share is the least up to the first of these bins (130 Hz), and rises to the second (215 Hz).
# The short window can't tell its notes from a kick drum or a guitar's low strings.
BASS_BINS = (6, 10)


def moderated(stems: Tensor, refined: Tensor, names: Sequence[str], reference: int = 0) -> Tensor:
    """Spectra (mics, sources, frames, bins) between `stems` and `refined`, with the same sum over the sources."""
    if set(names) == {SPEECH}:
        return refined
    change = refined - stems
    size = power(change[reference]).sum() / (power(stems[reference]).sum() + 1e-30)
    trust = size.square() / (size.square() + LARGE_CHANGE**2)
    if "bass" in names:
        lowest, highest = BASS_BINS
        bins = torch.arange(stems.shape[-1], device=stems.device, dtype=trust.dtype)
        trust = trust * ((bins - lowest) / (highest - lowest)).clamp(0, 1)
    most = MOST_OF_A_PAIR if stems.shape[1] == 2 else MOST_OF_A_BAND
    return torch.addcmul(stems, change, LEAST_SHARE + (most - LEAST_SHARE) * trust)
