"""`predict`: writing the stems of the test mixtures, or separating a folder of the user's recordings."""

import glob
import logging
from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

from lightning_posm import audio, files
from lightning_posm.audio import naming
from lightning_posm.data.mixtures import folder_of, heard
from lightning_posm.errors import InputError, require
from lightning_posm.recording import Recording
from lightning_posm.separator import Separator, separate_take, track_names

log = logging.getLogger(__name__)

FOLDER = "predictions"


class PredictionWriter(Callback):
    """Writes under `predictions/` in the run's folder.

    A test mixture gets `<track>/<sources> <condition>/`, with the mixture and a stem for each source. A recording gets
    `<its name>/`. It is skipped if there are stems of the same file, sources and model. If its folder holds other
    stems, it gets one with a digest of those three in its name.
    """

    def on_predict_start(self, trainer: Trainer, pl_module: Any) -> None:
        root = Path(trainer.default_root_dir)
        self.counts: Counter[str] = Counter()
        self.recordings = getattr(getattr(trainer, "datamodule", None), "recordings", None)
        self.model_digest = pl_module.model.digest() if self.recordings else ""
        taken = set() if self.recordings else {path.name for path in root.glob(f"{FOLDER}*") if any(path.glob("[!.]*"))}
        candidates = (FOLDER, *(f"{FOLDER}-{n + 2}" for n in range(len(taken))))
        self.folder = root / trainer.strategy.broadcast(next(name for name in candidates if name not in taken))
        if trainer.world_size > 1:  # The ranks' own group would time out while one waits for another's long file.
            self.patient_group: Any = torch.distributed.new_group(timeout=timedelta(days=20), backend="gloo")

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if "path" in batch:
            self.counts[self._separate(pl_module, Path(batch["path"]), batch["name"], batch["sources"])] += 1
        elif batch:
            with files.staged(self.folder / folder_of(batch)) as stage:
                for name, samples in {"mixture": heard(batch), **outputs}.items():
                    audio.write_wav(stage / f"{name}.wav", samples, pl_module.data_rate)

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not self.recordings:
            trainer.print(f"Wrote the stems to {self.folder}")
            return
        counts = torch.tensor([self.counts[key] for key in ("separated", "done", "failed")])
        if trainer.world_size > 1:
            torch.distributed.all_reduce(counts, group=self.patient_group)
        separated, done, failed = counts.tolist()
        trainer.print(f"Separated {separated} recording(s) into {self.folder}, and skipped {done} that were done.")
        require(not failed or not trainer.is_global_zero, f"{failed} recording(s) failed: see the errors above.")

    def _separate(self, module: Any, path: Path, name: str, sources: list[str]) -> str:
        """What became of the recording. A bad file doesn't stop the others."""
        try:
            run = files.digest([path.name, files.file_digest(path), sources, self.model_digest])
            stems = self.folder.glob(f"{glob.escape(naming.name_of(path))}*/*.wav")
            if any(files.run_that_wrote(stem) == run for stem in stems):
                return "done"
            is_taken = any((self.folder / name).glob("*"))
            folder = self.folder / (f"{name}-{run[:8]}" if is_taken else name)
            recording, model = Recording.open([path]), module.model
            if not sources:
                sources, recording = track_names.sources_named_in(recording, None, model.networks)
            with torch.autocast(module.device.type, enabled=False):
                separator = Separator.pretrained(sources or None, model=model, **module.own_models).to(module.device)
                separate_take(separator, recording, folder, run=run)
        except (InputError, OSError) as error:
            log.error("error: %s", error if str(error).startswith(str(path)) else f"{path}: {error}")
            return "failed"
        return "separated"
