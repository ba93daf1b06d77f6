"""Another program's stems, read from a folder and scored as a method."""

from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_posm import audio, files, names
from lightning_posm.data.mixtures import KnownMixture, folder_of
from lightning_posm.errors import require
from lightning_posm.evaluation.methods import Method, digest
from lightning_posm.weights.storage import Model

LENGTH_TOLERANCE = 1.0  # An STFT's padding or its last frame may account for so many seconds.


@dataclass(frozen=True)
class Estimates(Method):
    """Each mixture has a subfolder with a file for each source, at the first microphone. A `mixture` file is ignored.

    Files that are named after the sources are scored as named. Any others count as blind, and get their best order.
    """

    folder: Path = field(kw_only=True)

    @property
    def uses_networks(self) -> bool:
        return False

    def separate(self, model: Model, mixture: KnownMixture, device: torch.device) -> tuple[Tensor, bool]:
        folder, wanted = self.folder / folder_of(mixture), names.numbered(mixture["sources"])
        require(
            folder.is_dir(), f"{folder}: no such folder of estimates. It needs a file for each of {', '.join(wanted)}."
        )
        found = {path.stem.lower(): path for path in audio.list_audio(folder) if path.stem.lower() != "mixture"}
        is_named = set(wanted) <= set(found)
        require(
            is_named or len(found) == len(wanted),
            f"{folder} has {len(found)} estimates for {len(wanted)} sources. Give one for each.",
        )
        paths = [found[name] for name in wanted] if is_named else list(found.values())
        return torch.stack([_read(path, mixture) for path in paths]), is_named

    def fingerprint(self, model: Model) -> str:
        require(self.folder.is_dir(), f"{self.folder}: no such folder of estimates. Check the path.")
        paths = sorted(path for path in self.folder.rglob("*") if path.suffix.lower() in audio.SUFFIXES)
        return digest(
            part for path in paths for part in (path.relative_to(self.folder).as_posix(), files.file_digest(path))
        )


def _read(path: Path, mixture: KnownMixture) -> Tensor:
    file, rate, length = audio.AudioFile(path), mixture["sample_rate"], mixture["images"].shape[-1]
    samples = audio.resample(file.read()[0], file.sample_rate, rate)
    require(
        abs(len(samples) - length) <= LENGTH_TOLERANCE * rate,
        f"{path} lasts {len(samples) / rate:.1f} s, and its mixture {length / rate:.1f} s. Separate the same excerpt.",
    )
    return pad(samples, (0, length - len(samples)))
