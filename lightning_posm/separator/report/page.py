"""report.html: one file with spectrograms, notices and audio, which needs no network."""

import base64
import io
import math
from collections.abc import Sequence
from pathlib import Path

import soundfile
import torch
from jinja2 import Environment, PackageLoader
from torch import Tensor

from lightning_posm import files
from lightning_posm.audio.blocks import BLOCK, StreamResampler
from lightning_posm.separator.labels import Spans
from lightning_posm.separator.report.spectrograms import Spectrograms

FILE = "report.html"
AUDIO_SECONDS = 1000  # All of a page's signals last this long together, which keeps it near 15 MB.
EXCERPT_SECONDS = 15.0  # A take that is too long to hold whole is shown by excerpts of this length.
TIME_STEPS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 14400)  # seconds
MP3_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


class Audition:
    """Collects a take's blocks for its page. Its memory doesn't grow with the take's length.

    Args:
        names: Of the stems, or of the tracks.
        are_stems: Whether they are stems of one mixture, and not tracks that each had a microphone of their own.
        offset: The second of the recording at which the audio starts.
    """

    def __init__(
        self, title: str, names: Sequence[str], are_stems: bool, n_samples: int, sample_rate: int, offset: float = 0.0
    ) -> None:
        self.title, self.names, self.are_stems = title, list(names), are_stems
        self.n_samples, self.sample_rate, self.offset = n_samples, sample_rate, offset
        self.spectrograms = Spectrograms(3 * len(names), n_samples, sample_rate)
        n_signals = len(names) * (1 if are_stems else 2)
        self.excerpts = _excerpts(n_samples, sample_rate, n_signals)
        self.mp3_rate = sample_rate if sample_rate in MP3_RATES else MP3_RATES[-1]
        self.resamplers = [StreamResampler(n_signals, sample_rate, self.mp3_rate) for _ in self.excerpts]
        self.kept: list[list[Tensor]] = [[] for _ in self.excerpts]  # at that rate
        self.done = 0

    def add(self, before: Tensor, after: Tensor) -> None:
        """The next (names, samples) of the result, and of what each was made from."""
        before, after = before.cpu().expand_as(after), after.cpu()
        for pieces in zip(before.split(BLOCK, -1), after.split(BLOCK, -1), strict=True):
            self._add_piece(*pieces)

    def _add_piece(self, before: Tensor, after: Tensor) -> None:
        self.spectrograms.add(torch.cat([before, after, before - after]))
        for excerpt, resampler, kept in zip(self.excerpts, self.resamplers, self.kept, strict=True):
            part = slice(max(0, excerpt.start - self.done), max(0, excerpt.stop - self.done))
            if after[:, part].numel():
                heard = [after[:, part]] if self.are_stems else [after[:, part], (before - after)[:, part]]
                kept.append(resampler.push(torch.cat(heard)))
        self.done += after.shape[-1]

    def write(
        self,
        folder: Path,
        run: str,
        notices: Sequence[str],
        choices: Sequence[str],
        details: Sequence[str] = (),
        activity: Sequence[Spans] = (),
    ) -> None:
        """`choices` says what the fit chose. For each name, `details` has a few words and `activity` when it sounds."""
        count, seconds = len(self.names), self.n_samples / self.sample_rate
        signals = [torch.cat([*kept, each.finish()], -1) for kept, each in zip(self.kept, self.resamplers, strict=True)]
        loudest = max(float(each.sum(0).abs().max().maximum(each.abs().max())) for each in signals)
        rows = [
            {
                "name": name,
                "detail": details[n] if details else "",
                "spans": activity[n] if activity else [],
                "notices": [notice for notice in notices if _is_about(notice, name)],
                "pictures": {
                    view: _base64(self.spectrograms.picture(k * count + n, n))
                    for k, view in enumerate(("before", "after", "removed"))
                },
            }
            for n, name in enumerate(self.names)
        ]
        excerpts = [
            {
                "start": excerpt.start / self.sample_rate,
                "seconds": len(excerpt) / self.sample_rate,
                "sounds": [self._mp3(signal / (1.1 * loudest + 1e-30)) for signal in each],
            }
            for excerpt, each in zip(self.excerpts, signals, strict=True)
        ]
        template = Environment(loader=PackageLoader(__package__, "."), autoescape=True).get_template(FILE)
        take = {"seconds": seconds, "offset": self.offset, "areStems": self.are_stems, "excerpts": excerpts}
        page = template.render(
            title=self.title,
            mark=files.mark(run, FILE).decode(),
            rows=rows,
            notices=[notice for notice in notices if not any(_is_about(notice, name) for name in self.names)],
            times=_times(self.offset, seconds),
            choices=choices,
            ticks=self.spectrograms.ticks(),
            take=take,
        )
        (folder / FILE).write_text(page, encoding="utf-8", errors="xmlcharrefreplace")

    def _mp3(self, signal: Tensor) -> str:
        """Every browser decodes MP3, and all signals get the same delay from it."""
        file = io.BytesIO()
        soundfile.write(file, signal.numpy(), self.mp3_rate, format="MP3", compression_level=0.4)
        return _base64(file.getvalue())


def _is_about(notice: str, name: str) -> bool:
    return notice.startswith((f"The stem {name} is ", f"The track {name} is ")) or notice.endswith(f" {name} holds it.")


def _times(start: float, seconds: float) -> list[tuple[str, float]]:
    """Up to six labels for the time axis, each with its place from 0 to 1."""
    step = next((each for each in TIME_STEPS if seconds <= 6 * each), TIME_STEPS[-1])
    marks = range(math.ceil(start / step) * step, math.ceil(start + 0.95 * seconds), step)
    return [(f"{mark // 60}:{mark % 60:02d}", (mark - start) / seconds) for mark in marks]


def _excerpts(n_samples: int, sample_rate: int, n_signals: int) -> list[range]:
    """The whole take if the page can hold it, or else excerpts from all over it."""
    seconds = max(AUDIO_SECONDS / n_signals, EXCERPT_SECONDS)
    if n_samples <= seconds * sample_rate:
        return [range(n_samples)]
    count, length = math.floor(seconds / EXCERPT_SECONDS), round(EXCERPT_SECONDS * sample_rate)
    starts = (round((n + 0.5) / count * n_samples - length / 2) for n in range(count))
    return [range(start, start + length) for start in starts]


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
