"""Files in and out. Audio is float32 (channels, samples), and nothing here knows of separation."""

from lightning_posm.audio.blocks import BLOCK, reblock
from lightning_posm.audio.reading import SUFFIXES, AudioFile, list_audio
from lightning_posm.audio.writing import encode_flac, write_stems, write_wav
from lightning_posm.waveforms import resample

__all__ = [
    "BLOCK",
    "SUFFIXES",
    "AudioFile",
    "encode_flac",
    "list_audio",
    "reblock",
    "resample",
    "write_stems",
    "write_wav",
]
