"""The kernel's form of `spatial.close.CleanedTracks`, which defines it."""

import ctypes

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm.bss.tensors import are_plain
from lightning_posm.native import loading


class _Job(ctypes.Structure):
    _fields_ = loading.fields(
        counts="n_blocks n_tracks n_frames n_first track n_others n_threads",
        guards="load tiny",
        arrays="others x y cleaned weights is_used ridge filter shared whole",
    )


def takes(x: Tensor, *others: Tensor | None) -> bool:
    is_plain = are_plain(x, *(each for each in others if each is not None))
    return x.dtype == torch.complex64 and is_plain and loading.load() is not None


class FusedTracks:
    """`guards` are the `load` and the `tiny` of close.h."""

    def __init__(
        self,
        x: Tensor,
        weights: Tensor,
        demixing: Tensor | None,
        order: Tensor,
        n_first: int,
        unmuted: Tensor | None,
        **guards: float,
    ) -> None:
        kernel = loading.load()
        assert kernel
        self.library, self.lanes = kernel
        n_tracks, self.n_bins, n_frames = x.shape
        self.x, self.weights = (self._blocked(each.transpose(0, 1)).index_select(2, order) for each in (x, weights))
        self.cleaned = self.x.clone()
        self.unmuted = None if unmuted is None else unmuted[:, order, None, None].float()
        self.sizes = {"n_blocks": len(self.x), "n_tracks": n_tracks, "n_frames": n_frames, "n_first": n_first, **guards}
        if demixing is not None:
            bleed = torch.eye(n_tracks, device="cpu") - demixing
            for track in range(n_tracks):
                self._run("subtract_bleed", track, list(range(n_tracks)), self.x, filter=self._blocked(bleed[:, track]))

    def fit(self, track: int, others: list[int], is_used: Tensor | None, ridge: Tensor) -> tuple[Tensor, ...]:
        h = torch.empty(len(self.x), len(others), 2, self.lanes, **loading.FLOATS)
        shared, whole = torch.empty(2, len(self.x) * self.lanes, **loading.FLOATS)
        is_used = torch.ones_like(ridge) if is_used is None else is_used
        given = {"is_used": self._blocked(is_used), "ridge": self._blocked(ridge), "weights": self.weights}
        self._run("fit_bleed", track, others, self.cleaned, filter=h, shared=shared, whole=whole, **given)
        h = torch.complex(*h.unbind(2)).mT.flatten(0, 1)
        return h[: self.n_bins].to(torch.complex128), shared[: self.n_bins], whole[: self.n_bins]

    def clean(self, track: int, others: list[int], h: Tensor) -> None:
        self._run("subtract_bleed", track, others, self.cleaned, filter=self._blocked(h))

    def _run(self, function: str, track: int, others: list[int], y: Tensor, **arrays: Tensor) -> None:
        arrays |= {"others": torch.tensor(others, device="cpu"), "x": self.x, "y": y, "cleaned": self.cleaned}
        pointers = {name: array.data_ptr() for name, array in arrays.items()}
        job = _Job(track=track, n_others=len(others), n_threads=torch.get_num_threads(), **self.sizes, **pointers)
        getattr(self.library, function)(ctypes.byref(job))
        if function == "subtract_bleed" and self.unmuted is not None:
            self.cleaned[:, track] = torch.lerp(self.x[:, track], self.cleaned[:, track], self.unmuted[track])

    def _blocked(self, values: Tensor) -> Tensor:
        """(bins, ...) -> (blocks, ..., lanes) in single precision. Complex values become (..., 2, lanes)."""
        values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
        n_whole, n_left = divmod(self.n_bins, self.lanes)
        whole, left = values.split([n_whole * self.lanes, n_left])
        blocks = torch.empty(n_whole + bool(n_left), *values.shape[1:], self.lanes, **loading.FLOATS)
        blocks[:n_whole] = whole.unflatten(0, (n_whole, self.lanes)).movedim(1, -1)
        blocks[n_whole:] = pad(left.movedim(0, -1), (0, self.lanes - n_left))
        return blocks
