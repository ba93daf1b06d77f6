"""Quicker ways through the inner iterations: the C kernel, `torch.compile`, and keeping no gradient."""

from collections.abc import Callable
from functools import cache

import torch

from lightning_posm.bss.algorithm import Problem, State, inner_update
from lightning_posm.bss.settings import Settings
from lightning_posm.bss.tensors import detached, detached_for_now, kernel, products_are_rounded


class InnerShortcut:
    """An `algorithm.Shortcut`. It leaves to the plain loop the iterations that nothing here makes quicker."""

    def __init__(self, problem: Problem, n_inner: int, settings: Settings) -> None:
        self.problem, self.n_inner = problem, n_inner
        self.n_without_gradient = max(0, n_inner - (settings.backprop_inner or n_inner))
        self.compiled = settings.compiled and not products_are_rounded(problem.mixture.white.device.type)
        self.kernel = kernel("iterations").Fused(problem)

    def __call__(self, state: State) -> tuple[State, int]:
        if not self.compiled and self.kernel.takes(state):
            return self.kernel.run(state, self.n_inner), self.n_inner
        if self.n_without_gradient:
            sources, restore = detached_for_now(state.sources)
            state = self._run(State(sources, detached(state.spatial)), self.n_without_gradient)
            state = State(restore(state.sources), state.spatial)
        if self.compiled:
            return self._run(state, self.n_inner - self.n_without_gradient), self.n_inner
        return state, self.n_without_gradient

    def _run(self, state: State, count: int) -> State:
        if not self.compiled and self.kernel.takes(state):
            return self.kernel.run(state, count)
        update = _compiled_update() if self.compiled else inner_update
        for _ in range(count):
            state = update(self.problem, state)
        return state


@cache
def _compiled_update() -> Callable[[Problem, State], State]:
    return torch.compile(inner_update)
