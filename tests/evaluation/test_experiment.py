import re
import shutil
from statistics import fmean

import pytest
import scipy.stats
from support import cli, few_iterations, refusal, table

from lightning_posm import audio
from lightning_posm.evaluation import experiment, paired
from lightning_posm.evaluation.methods import RELATED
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
    assert re.findall(r'src="([^;]*);', page) == ["data:image/png"] * 3 + ["data:audio/flac"] * 11
    assert "other mixtures" in refusal(*command, "--split", "valid")


def test_the_interval_is_students_over_tracks():
    common = {"label": "x", "method": "x", "alpha": None, "pair": "a-b", "seconds": 1.0}
    rows = [{**common, "track": track, "sdri": mean + d} for track, mean in enumerate([1, 2, 6]) for d in (-1, 1)]
    cell = Results({}, rows).summary()[0]
    assert (cell["low"], cell["high"]) == pytest.approx(scipy.stats.ttest_1samp([1, 2, 6], 0).confidence_interval())


def test_differences_are_paired_and_count_a_songs_clips_once():
    tracks = {"A - One 010s": 1.0, "A - One 040s": 3.0, "B - Two": 1.0, "C - Three": 0.5}
    rows = [
        {
            "mixture": n,
            "track": track,
            "pair": "a-b",
            "source": "a",
            "seed": seed,
            "label": label,
            "sdri": 10.0 * n + lead,
        }
        for n, (track, gain) in enumerate(tracks.items())
        for seed in range(3)
        for label, lead in (("new", gain + 0.1 * seed), ("old", 0))
    ]
    unmatched = rows[0] | {"mixture": 9, "sdri": 99.0}
    row = paired.differences([*rows, unmatched])[0]
    assert (row["label"], row["against"], row["pair"], row["lead"]) == ("new", "old", "all", pytest.approx(1.475))
    for kind, means in (("song", [2.1, 1.1, 0.6]), ("seed", [1.375, 1.475, 1.575])):
        low, high = scipy.stats.ttest_1samp(means, 0).confidence_interval()
        assert row[f"{kind}_high"] - row[f"{kind}_low"] == pytest.approx(high - low)


@few_iterations()
def test_more_seeds_and_methods_add_rows_under_labels_of_their_own(corpus, trained, tmp_path):
    command = ["evaluate", "--data", corpus, "--out", tmp_path, "--model", trained / "checkpoints/last.ckpt"]
    command += ["--sources", "bass,drums", "--alphas", "0.5", "--split", "valid"]
    cli(*command, "--methods", "posm-listing,related")
    cli(*command, "--methods", "posm,posm-listing", "--seeds", "2")
    rows = [row for row in table(tmp_path / "results.csv") if (row["mixture"], row["source"]) == ("0", "bass")]
    assert len(rows) == len({row["sdri"] for row in rows}) == len(RELATED) + 4
    assert {row["label"] for row in rows} == {*RELATED, "posm-listing 0.5", "posm 0.5"}
    leads = {(row["label"], row["against"]): row for row in table(tmp_path / "differences.csv")}
    assert float(leads["posm 0.5", "posm-listing 0.5"]["seed_low"]) < float(
        leads["posm 0.5", "posm-listing 0.5"]["lead"]
    )
    assert "Lead over posm-listing 0.5" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--methods", "magic"], "magic"), (["--alphas", "2"], "--alphas"), (["--sources", "bass,harp"], "harp")],
)
def test_bad_options_are_named(corpus, tmp_path, arguments, cause):
    assert cause in refusal("evaluate", "--data", corpus, "--out", tmp_path / "out", *arguments)
    assert not (tmp_path / "out").exists()
