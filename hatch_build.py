"""Compiles the fused kernel when the package is installed. Without a C compiler, it installs without the kernel."""

import os
import platform
import runpy
import shlex
import subprocess
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# No -ffast-math: in a shared library, it can change how the whole process treats denormals.
FLAGS = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast", "-w"]
THREADING = [["-fopenmp"], ["-fopenmp-simd"]]  # Apple's compiler has no OpenMP runtime, and gets one thread


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        kernel = runpy.run_path(str(Path(self.root, "lightning_posm/native/__init__.py")))
        is_x86 = platform.machine().lower() in ("x86_64", "amd64")
        for stale in set(kernel["FOLDER"].glob("*.so")) - set(map(kernel["library"], kernel["VARIANTS"])):
            stale.unlink()
        for lanes, flags in kernel["VARIANTS"].items():
            library = kernel["library"](lanes)
            if (is_x86 or not flags) and _compile(library, [f"-DLANES={lanes}", *flags]):
                build_data["artifacts"].append(library.relative_to(self.root).as_posix())
                build_data.update(pure_python=False, infer_tag=True)


def _compile(library: Path, flags: list[str]) -> bool:
    compiler, partial = shlex.split(os.environ.get("CC") or "cc"), library.with_name(f"{os.getpid()}.partial")
    for threading in THREADING:
        try:
            subprocess.run(
                [*compiler, *FLAGS, *flags, *threading, library.with_name("kernel.c"), "-o", partial], check=True
            )
        except (OSError, subprocess.CalledProcessError):
            continue
        partial.replace(library)  # a running program may have the old one open
        return True
    return False
