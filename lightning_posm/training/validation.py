"""Validation and test: separating known mixtures, and logging their scores over all ranks."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

import torch
from torch import Tensor

from lightning_posm.bss import STFT, PoSMIDLMA, Settings
from lightning_posm.data.mixtures import KnownMixture, heard
from lightning_posm.evaluation import metrics
from lightning_posm.evaluation.known import PaperSystem, separate_known
from lightning_posm.names import numbered
from lightning_posm.training.steps import TrainingSteps

LABELS = ("track", "condition", "pair", "source")  # of a row of scores


class ValidationSteps(TrainingSteps):
    """The validation and test steps of `TrainingStage`. That class provides `separate` and `score`."""

    sample_rate: int
    stft: STFT
    separation: Settings
    sdri_at_start = math.nan  # If a stage sets this before it trains, its start is the first best.ckpt.

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.rows: list[dict[str, Any]] = []  # of the latest validation or test, one for each mixture and source
        self.scores_by_step: dict[int, dict[str, float]] = {}  # of the latest validation

    @property
    def data_rate(self) -> int:
        """The sample rate of the batches."""
        return self.sample_rate

    def separate(self, mixture: KnownMixture) -> Tensor:
        raise NotImplementedError

    def score(self, mixture: KnownMixture, stems: Tensor) -> list[dict[str, float]]:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        self.baselines: dict[int, list[dict[str, float]]] = {}  # by validation batch, since they never change

    def on_validation_epoch_start(self) -> None:
        self.rows = []

    def validation_step(self, batch: KnownMixture, batch_idx: int) -> None:
        if not batch:  # padding, on a rank that has run out of mixtures
            return
        batch = {"sample_rate": self.data_rate} | batch  # type: ignore[assignment]  # a user's own loader may leave it out
        sources = batch["sources"]
        stems = metrics.best_order(self.separate(batch), batch["images"][:, self.separation.ref_mic], sources)
        labels = {"track": batch["track"], "condition": batch["condition"], "pair": "-".join(sources)}
        if batch_idx not in self.baselines and not self.trainer.testing:
            self.baselines[batch_idx] = self._ilrma_scores(batch)
        baselines = [{}] * len(sources) if self.trainer.testing else self.baselines[batch_idx]
        for source, values, baseline in zip(sources, self.score(batch, stems), baselines, strict=True):
            self.rows.append({**labels, "source": source, **values, **baseline})

    def _ilrma_scores(self, mixture: KnownMixture) -> list[dict[str, float]]:
        """Each source's scores for plain ILRMA in its best order, if there is a microphone for each source."""
        n_sources, n_mics, _ = mixture["images"].shape
        if n_mics < n_sources:
            return [{}] * n_sources
        ilrma = PaperSystem(PoSMIDLMA([None] * n_sources, stft=self.stft), self.sample_rate)
        references = mixture["images"][:, self.separation.ref_mic]
        with torch.autocast(self.device.type, enabled=False):
            stems = metrics.best_order(separate_known(ilrma, mixture, self.separation.ref_mic), references)
        scores = torch.stack(metrics.score(stems, references, heard(mixture)[self.separation.ref_mic]), 1).tolist()
        return [{"ilrma/sdr": sdr, "ilrma/sdri": sdri} for sdr, sdri in scores]

    def on_validation_epoch_end(self) -> None:
        self._log_rows("val")

    def on_test_epoch_start(self) -> None:
        self.rows = []

    def test_step(self, batch: KnownMixture, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self._log_rows("test")

    def predict_step(self, batch: KnownMixture, batch_idx: int) -> dict[str, Tensor]:
        """A known mixture's stems by name. A recording's are too long to hold, and `PredictionWriter` streams them."""
        return dict(zip(numbered(batch["sources"]), self.separate(batch), strict=True)) if "images" in batch else {}

    def _log_rows(self, prefix: str) -> None:
        """Log means over all ranks' rows: overall, by pair and by source."""
        if self.trainer.world_size > 1:
            gathered: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(gathered, self.rows)
            self.rows = [row for rows in gathered for row in rows]
        means = mean_scores(self.rows, prefix)
        if prefix == "val" and not self.trainer.sanity_checking:
            overall = {name: round(mean, 3) for name, mean in means.items() if "/sdri/" in name or name.count("/") == 1}
            self.scores_by_step = {self.global_step: overall}
        self.log(f"{prefix}/sdri", means.pop(f"{prefix}/sdri", math.nan), prog_bar=True, sync_dist=True)
        self.log_dict(means, sync_dist=True)


def mean_scores(rows: Sequence[dict[str, Any]], prefix: str) -> dict[str, float]:
    """Average rows for each mixture and source: overall, by pair and by source. NaN is left out, and counted."""
    values = defaultdict(list)
    for row in rows:
        for measure in row.keys() - set(LABELS):
            if not math.isnan(row[measure]):
                for part in ("", f"/{row['pair']}", f"/{row['source']}"):
                    values[f"{prefix}/{measure}{part}"].append(row[measure])
    means = {name: fmean(numbers) for name, numbers in values.items()}
    means |= {f"{name}_median": median(values[name]) for name in (f"{prefix}/sdr", f"{prefix}/sdri") if name in means}
    means[f"{prefix}/scored_references"] = float(len(values[f"{prefix}/sdr"]))
    means[f"{prefix}/silent_references"] = float(len(rows) - len(values[f"{prefix}/sdr"]))
    return dict(sorted(means.items()))
