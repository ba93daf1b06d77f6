import re
import shutil
from statistics import fmean

import pytest
import scipy.stats
from support import cli, refusal, table

from lightning_posm import audio
from lightning_posm.evaluation import experiment
from lightning_posm.evaluation.results import Results

NAME = "=1+1 <script>$\\oops$ & é"


def test_evaluate_resumes_and_reports(corpus, trained, tmp_path, monkeypatch):
    data, out = shutil.copytree(corpus, tmp_path / "data"), tmp_path / "out"
    (data / "test/Band 4 - Song").rename(data / "test" / NAME)
    audio.write_wav(path := data / "test/Band 5 - Song/drums.wav", 0 * audio.AudioFile(path).read(), 8000)
    command = ["evaluate", "--data", data, "--out", out, "--model", trained / "checkpoints/last.ckpt"]
    command += ["--sources", "bass,drums", "--alphas", "0.01"]
    calls, score = [], experiment._score

    def interrupted_once(*args):
        calls.append(args)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return score(*args)

    monkeypatch.setattr(experiment, "_score", interrupted_once)
    cli(*command, status=130)
    cli(*command)
    assert len(calls) == 4 * 4 + 1  # mixtures times methods, and the one that was interrupted

    rows, summary = table(out / "results.csv"), table(out / "summary.csv")
    assert len(rows) == 4 * 4 * 2
    assert {row["track"] for row in rows} == {f"'{NAME}", "Band 5 - Song"}
    assert [cell["label"] for cell in summary if cell["pair"] == "all"] == ["ilrma", "idlma", "posm 0.01", "default"]
    scored = [float(row["sdri"]) for row in rows if row["label"] == "ilrma" and row["sdri"]]
    assert float(summary[0]["sdri"]) == pytest.approx(fmean(scored), abs=1e-3)
    assert (summary[0]["scored"], summary[0]["silent"]) == ("4", "4")

    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'src="([^;]*);', page) == ["data:image/png"] * 2 + ["data:audio/flac"] * 11
    assert "other mixtures" in refusal(*command, "--split", "valid")


def test_the_interval_is_students_over_tracks():
    common = {"label": "x", "method": "x", "alpha": None, "pair": "a-b", "seconds": 1.0}
    rows = [{**common, "track": track, "sdri": mean + d} for track, mean in enumerate([1, 2, 6]) for d in (-1, 1)]
    cell = Results({}, rows).summary()[0]
    assert (cell["low"], cell["high"]) == pytest.approx(scipy.stats.ttest_1samp([1, 2, 6], 0).confidence_interval())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--methods", "magic"], "magic"), (["--alphas", "2"], "--alphas"), (["--sources", "bass,harp"], "harp")],
)
def test_bad_options_are_named(corpus, tmp_path, arguments, cause):
    assert cause in refusal("evaluate", "--data", corpus, "--out", tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()
