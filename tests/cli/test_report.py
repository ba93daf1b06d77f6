"""--report, in a real browser."""

import json
import shutil

import pytest
import torch
from support import cli, few_iterations, in_a_room, on_stage, skip

from lightning_posm import __version__, audio
from lightning_posm.separator.report.page import Audition

NAME = "<img src=x onerror=alert(1)> & vox"
LEVELS = "gains.map((each) => Math.round(each.gain.value))"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        skip("chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])


@pytest.fixture
def playing(browser):
    """Opens a report with no network and presses Play. The page may raise no error, and fetch nothing."""
    page, problems = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", problems.append)
    page.on("dialog", problems.append)
    page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))

    def open_and_play(folder):
        page.goto((folder / "report.html").as_uri())
        page.click("#play")
        page.wait_for_function("playing && playing.sources.length && now() > 0.1")
        return page

    yield open_and_play
    assert not problems


def wait_for_levels(page, expected):
    page.wait_for_function(f"String({LEVELS}) === '{','.join(map(str, expected))}'")


def test_tracks_are_soloed_muted_and_switched(playing, tmp_path):
    (folder := tmp_path / "take").mkdir()
    tracks = on_stage(seconds=8)[0]
    for name, track in zip((NAME, "drums"), (tracks[0].clamp(-0.1, 0.1), tracks[2]), strict=True):
        audio.write_wav(folder / f"{name}.wav", track, 8000)
    cli("debleed", folder, "--tracks=vocals,drums", "--report", "--out", tmp_path / "out")
    page = playing(tmp_path / "out")
    assert "is clipped" in page.inner_text("#notices")
    assert "dBFS before" in page.inner_text(".row small >> nth=0")
    assert page.evaluate("new Set(playing.sources.map((each) => each.buffer.length)).size") == 1
    wait_for_levels(page, [1, 1, 0, 0])
    page.click(".solo >> nth=1")
    page.click("text=Before")
    wait_for_levels(page, [0, 1, 0, 1])
    page.click(".solo >> nth=1")
    page.click(".mute >> nth=1")
    page.click("button[value=removed]")
    wait_for_levels(page, [0, 0, 1, 0])
    assert (
        page.locator("img:visible").evaluate_all("(each) => each.map((one) => [one.className, one.naturalWidth])")
        == [["removed", 1000]] * 2
    )


def test_removed_is_the_mixture_without_the_one_stem_that_is_shown(playing, tmp_path):
    audio.write_wav(tmp_path / "take.wav", in_a_room(seconds=6).sum(0), 8000)
    cli("separate", tmp_path / "take.wav", "--sources=vocals,drums", "--report", "--out", tmp_path)
    page = playing(tmp_path / "take")
    assert "IterativeProjection on the channels 0, 1" in page.text_content("#choices")
    page.click("button[value=removed]")
    wait_for_levels(page, [0, 1])
    assert page.locator(".row:not(.silent) h2").all_inner_texts() == ["vocals"]
    page.click(".solo >> nth=1")
    wait_for_levels(page, [1, 0])
    assert page.locator(".row:not(.silent) h2").all_inner_texts() == ["drums"]
    page.click("button[value=before]")
    wait_for_levels(page, [1, 1])
    assert page.locator(".silent").count() == 0


def test_the_page_shows_activity_and_notices_by_row_and_works_by_keyboard_and_dragging(playing, tmp_path):
    audition, doubt = Audition("Take", ["bass", "drums"], True, 320_000, 8000, offset=60), "The stem drums is doubtful."
    audition.add(*[0.1 * torch.randn(2, 320_000)] * 2)
    audition.write(tmp_path, "0" * 16, [doubt], [], activity=[[(10, 30)], []])
    page = playing(tmp_path)
    view, bar = (page.locator(name).first.bounding_box() for name in (".view", ".sounding"))
    assert [bar["x"] - view["x"], bar["width"]] == pytest.approx([view["width"] / 4, view["width"] / 2], abs=1)
    assert [row.locator(".notice").all_inner_texts() for row in page.locator(".row").all()] == [[], [doubt]]
    assert page.locator(".time").all_inner_texts() == ["1:00", "1:10", "1:20", "1:30"]

    page.locator(".mute").first.press("Space")
    wait_for_levels(page, [0, 1])
    assert page.inner_text("#play") == "Pause"
    page.press("#seek", "Space")
    assert page.inner_text("#play") == "Play"
    for key in ("Home", "ArrowRight", "ArrowRight", "ArrowRight", "ArrowLeft"):
        page.press("#seek", key)
    assert page.inner_text("#time").startswith("1:04")
    page.mouse.move(view["x"] + 5, view["y"] + 50)
    page.mouse.down()
    page.mouse.move(view["x"] + 0.76 * view["width"], view["y"] + 50, steps=3)
    assert page.inner_text("#time").startswith("1:30")


@few_iterations()
def test_the_evaluation_page_fits_a_phone_and_shows_only_what_there_is(browser, recorded, tmp_path):
    cli("evaluate", "--data", recorded, "--images", "--methods=auxiva,activity,default", "--out", tmp_path)
    page = browser.new_context(offline=True, viewport={"width": 360, "height": 700}).new_page()
    page.goto((tmp_path / "report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    text = page.inner_text("body")
    assert f"lightning-posm {__version__}" in text
    assert not any(words in text for words in ("Against alpha", "Intervals", "By song"))
    curves = json.loads((tmp_path / "experiment.json").read_text())["curves"]
    assert [curve["label"] for curve in curves] == ["auxiva", "activity", "default"]


def test_an_hours_page_is_small_plays_excerpts_and_keeps_names_as_text(playing, tmp_path, monkeypatch):
    monkeypatch.setattr("lightning_posm.separator.report.page.AUDIO_SECONDS", 120)
    minute = 0.1 * torch.randn(2, 60 * 8000)
    audition = Audition("</title></script>", [NAME, "drums"], True, 60 * minute.shape[1], 8000)
    for _ in range(60):
        audition.add(minute.sum(0), minute)
    audition.write(tmp_path, "0" * 16, [NAME], [NAME])
    assert (tmp_path / "report.html").stat().st_size < 2e6
    page = playing(tmp_path)
    assert page.inner_text(".row h2 >> nth=0") == page.inner_text("#notices") == NAME
    page.click(".view >> nth=0", position={"x": page.locator(".view").first.bounding_box()["width"] - 5, "y": 20})
    page.wait_for_function("document.getElementById('time').textContent.startsWith('52:2')")
