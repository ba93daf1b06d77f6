"""Every option of the separation, defined and checked once."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from lightning_posm.errors import require

ONLY_FOR_IP = ("nu", "pairwise", "iva")
AUTO = "auto"
FIRST_ALPHA = {"ip": 0.5, "full_rank": 0.3}  # under "auto", while the networks lead


@dataclass(frozen=True)
class Settings:
    """Options of `PoSMIDLMA`. The defaults are the paper's Algorithm 1.

    Args:
        alpha: Weight of the NMF in the product of source models. 0 is IDLMA and 1 is ILRMA. "auto" lets the networks
            lead, and the NMF instead where the recording shows that they have gone wrong.
        n_bases: K, the NMF's bases for each source.
        n_outer: L, the number of network updates.
        n_inner: L', the NMF and demixing updates after each network update.
        epsilon: Floor of the networks' variance.
        relative_floor: Take `epsilon` relative to that variance's mean, so that level changes nothing.
        beta: Weight of the networks. By default 1 - alpha.
        ref_mic: The microphone that the stems sum to, counted from 0.
        seed: Seed of the NMF's random start.
        nmf_warmup: Hold the NMF back for this many network updates.
        consistency: Give the networks the nearest spectrogram that a waveform can have.
        unscaled_nmf: Fit the NMF to W x rather than to the stems as projected back.
        context: Show each `ContextNetwork` the rest of the mixture beside its own stem.
        wiener_refit: In the last network update, take R_dnn from the Wiener-filtered stems, so that the result
            gains from that filter and stays linear.
        post_filter: Strength of the Wiener filter on the result, from 0 (off) to 1.
        wiener_leak: Share of a source's power that the Wiener filter expects in another stem.
        backprop_outer: Let gradients through only this many of the last network updates, which bounds
            memory. By default, through all.
        compiled: Run the inner iteration through `torch.compile`.
        spatial: "ip", the paper's demixing matrices, or "full_rank", which also takes more sources than microphones.
        floor_by_bin: Add `epsilon` times each bin's own mean to the networks' variance, in place of the floor.
        backprop_inner: Let gradients through only this many of the last iterations after each network update.
        nu: Model the sources by Student's t with so many degrees of freedom, as t-IDLMA and t-ILRMA do.
        pairwise: Update two rows of W at once (IP2).
        iva: Give every source the spherical Laplace model, renewed in place of a network update. With `n_inner=1`
            that is AuxIVA.
    """

    alpha: float | Literal["auto"] = 0.5
    n_bases: int = 20
    n_outer: int = 10
    n_inner: int = 10
    epsilon: float = 0.1
    relative_floor: bool = True
    beta: float | None = None
    ref_mic: int = 0
    seed: int = 0
    nmf_warmup: int = 0
    consistency: bool = False
    unscaled_nmf: bool = False
    context: bool = False
    wiener_refit: bool = False
    post_filter: float = 0.0
    wiener_leak: float = 0.1
    backprop_outer: int | None = None
    compiled: bool = False
    spatial: Literal["ip", "full_rank"] = "ip"
    floor_by_bin: bool = False
    backprop_inner: int | None = None
    nu: float | None = None
    pairwise: bool = False
    iva: bool = False

    def __post_init__(self) -> None:
        is_alpha = self.alpha == AUTO or (not isinstance(self.alpha, str) and 0 <= self.alpha <= 1)
        require(is_alpha, f'alpha must be from 0 to 1 or "auto", not {self.alpha!r}.')
        for name in ("beta", "post_filter", "wiener_leak"):
            value = getattr(self, name)
            require(value is None or 0 <= value <= 1, f"{name} must be from 0 to 1, not {value}.")
        least = dict.fromkeys(("n_bases", "n_outer", "n_inner", "backprop_outer", "backprop_inner"), 1)
        least |= {"ref_mic": 0, "nmf_warmup": 0}
        for name, lowest in least.items():
            value = getattr(self, name)
            require(value is None or value >= lowest, f"{name} must be {lowest} or more, not {value}.")
        require(self.spatial in ("ip", "full_rank"), f"spatial must be ip or full_rank, not {self.spatial!r}.")
        require(0 < self.epsilon < math.inf, f"epsilon must be above 0, not {self.epsilon}.")
        require(self.nu is None or 0 < self.nu < math.inf, f"nu must be above 0, not {self.nu}.")
        for name in ONLY_FOR_IP:
            require(self.spatial == "ip" or not getattr(self, name), f'{name} needs spatial="ip".')
        require(self.alpha or self.network_weight, "alpha and beta are both 0: give a source model some weight.")

    @property
    def network_weight(self) -> float:
        """The paper's beta."""
        return 1 - self.nmf_weight if self.beta is None else self.beta

    @property
    def nmf_weight(self) -> float:
        """alpha as a number."""
        return FIRST_ALPHA[self.spatial] if isinstance(self.alpha, str) else self.alpha

    @property
    def networks_leading(self) -> dict[str, Any]:
        """The changes that turn "auto" into its first separation. By default the NMF joins for the last update."""
        if self.alpha != AUTO:
            return {}
        return {"alpha": self.nmf_weight, "nmf_warmup": self.nmf_warmup or self.n_outer - 1}
