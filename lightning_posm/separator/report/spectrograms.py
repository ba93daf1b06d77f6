"""Spectrograms of a whole take at a fixed size, made as its blocks go by."""

import io

import numpy as np
import torch
from PIL import Image
from torch import Tensor

WIDTH, HEIGHT = 1000, 120  # pixels
FRAMES_PER_COLUMN = 4  # No more are computed, so that a long take costs no more than a short one.
WINDOW_SECONDS = 0.04
LOWEST, HIGHEST = 50.0, 20_000.0  # Hz
DYNAMIC_RANGE = 75.0  # dB
COLOURS = ((8, 8, 20), (60, 20, 110), (180, 55, 120), (250, 140, 60), (255, 250, 190))  # from silence up


class Spectrograms:
    """Power (signals, rows, columns) on a logarithmic frequency axis."""

    def __init__(self, n_signals: int, n_samples: int, sample_rate: int) -> None:
        self.size = 2 ** round(np.log2(WINDOW_SECONDS * sample_rate))
        self.window = torch.hann_window(self.size)
        self.top = min(HIGHEST, sample_rate / 2)
        per_column = int(np.clip(2 * n_samples // (WIDTH * self.size), 1, FRAMES_PER_COLUMN))
        self.starts = torch.linspace(0, max(0, n_samples - self.size), WIDTH * per_column, dtype=torch.float64).long()
        self.columns = torch.arange(WIDTH).repeat_interleave(per_column)
        centres = torch.from_numpy(np.geomspace(LOWEST, self.top, HEIGHT) * self.size / sample_rate)[:, None]
        widths = (centres * np.log(self.top / LOWEST) / HEIGHT).clamp(min=1)
        weights = (1 - (torch.arange(self.size // 2 + 1) - centres).abs() / widths).clamp(min=0)
        self.weights = weights / weights.sum(1, keepdim=True) * centres.sqrt()  # lifts the treble, as the ear does
        self.power = torch.zeros(n_signals, HEIGHT, WIDTH, dtype=torch.float64)
        self.tail, self.done = torch.zeros(n_signals, self.size), 0

    def add(self, block: Tensor) -> None:
        """The next (signals, samples)."""
        first = self.done - self.size
        self.done += block.shape[-1]
        due = (self.starts > first) & (self.starts + self.size <= self.done)
        for signal, tail, power in zip(block, self.tail, self.power, strict=True):  # one at a time, to save memory
            samples = torch.cat([tail, signal])
            tail.copy_(samples[-self.size :])
            if due.any():
                frames = samples.unfold(0, self.size, 1)[self.starts[due] - first]
                spectra = torch.fft.rfft(frames * self.window).abs().double().square()
                power.index_add_(1, self.columns[due], self.weights @ spectra.T)

    def picture(self, signal: int, reference: int) -> bytes:
        """A JPEG file, on the scale of the `reference` signal."""
        decibels = 10 * (self.power[signal] / (self.power[reference].max() + 1e-300) + 1e-20).log10()
        position = (1 + decibels / DYNAMIC_RANGE).clamp(0, 1).flip(0).numpy()
        pixels = [np.interp(position, np.linspace(0, 1, len(COLOURS)), each) for each in zip(*COLOURS, strict=True)]
        file = io.BytesIO()
        Image.fromarray(np.stack(pixels, -1).astype(np.uint8)).save(file, "JPEG", quality=80)
        return file.getvalue()

    def ticks(self) -> list[tuple[str, float]]:
        """Labels of the frequency axis, each with its height from 0 to 1."""
        labels = {100: "100 Hz", 1000: "1 kHz", 10_000: "10 kHz"}
        return [
            (label, np.log(hertz / LOWEST) / np.log(self.top / LOWEST))
            for hertz, label in labels.items()
            if hertz < self.top
        ]
