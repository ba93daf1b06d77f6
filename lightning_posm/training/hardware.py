"""Fitting a trainer's settings to the machine that it is started on."""

import logging
import os
from typing import Any

import torch

from lightning_posm.errors import require
from lightning_posm.networks.layers import cpu_has_bfloat16

log = logging.getLogger(__name__)

NODES = "LIGHTNING_POSM_NODES"  # This variable passes the first process's finding on to those that Lightning starts.
_OTHER_LAUNCHERS = ("NODE_RANK", "WORLD_SIZE", "MASTER_ADDR", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "JSM_NAMESPACE_SIZE")


def fit_to_machine(trainer: Any, is_training: bool) -> None:
    """Change `trainer`, a namespace of `Trainer`'s arguments, where it would crash, crawl or hang here."""
    has_cuda, chooses = torch.cuda.is_available(), trainer.accelerator in ("auto", "gpu")
    if trainer.accelerator == "mps" or (chooses and not has_cuda and _has_mps()):
        log.warning("Using the CPU: Apple's GPU lacks the double precision that the separator needs.")
        trainer.accelerator, trainer.devices = "cpu", 1
    on_cpu = trainer.accelerator == "cpu" or (trainer.accelerator == "auto" and not has_cuda)
    if on_cpu and str(trainer.precision) in ("bf16-mixed", "bf16", "16-mixed", "16") and not cpu_has_bfloat16():
        log.warning("Using precision 32: this CPU has no bfloat16, and would imitate it several times slower.")
        trainer.precision = "32-true"
    if has_cuda and not on_cpu and str(trainer.precision).startswith("bf16") and not _gpu_has_bfloat16():
        log.warning("Using precision 32: this GPU has no bfloat16, and would imitate it. 16-mixed is its fast one.")
        trainer.precision = "32-true"
    if trainer.num_nodes > 1 and (nodes := _launched_nodes()) not in (None, trainer.num_nodes):
        require(
            not is_training,
            f"trainer.num_nodes is {trainer.num_nodes}, but this job has {nodes}: the others would never come. "
            f"Give --trainer.num_nodes {nodes}, or start it on each node with torchrun or srun.",
        )
        log.warning("Running on %d node(s), not on the config's %d.", nodes, trainer.num_nodes)
        trainer.num_nodes, os.environ[NODES] = nodes, str(nodes)


def _gpu_has_bfloat16() -> bool:
    return torch.cuda.is_bf16_supported(including_emulation=False)


def _has_mps() -> bool:
    from lightning.pytorch.accelerators import MPSAccelerator

    return MPSAccelerator.is_available() or torch.backends.mps.is_available()


def _launched_nodes() -> int | None:
    """How many nodes run this command, or None if a launcher is at work that doesn't say."""
    environment = os.environ
    if "WORLD_SIZE" in environment and "LOCAL_WORLD_SIZE" in environment:  # torchrun
        return int(environment["WORLD_SIZE"]) // int(environment["LOCAL_WORLD_SIZE"])
    if NODES in environment and "LOCAL_RANK" in environment:
        return int(environment[NODES])
    if "SLURM_STEP_NUM_NODES" in environment:
        return int(environment["SLURM_STEP_NUM_NODES"])
    return None if any(name in environment for name in (*_OTHER_LAUNCHERS, "SLURM_STEP_ID")) else 1
