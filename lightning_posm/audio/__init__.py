"""Files in and out. Audio is float32 (channels, samples), and nothing here knows of separation."""

from lightning_posm.audio.blocks import BLOCK, reblock, resample
from lightning_posm.audio.reading import SUFFIXES, AudioFile, MicrophoneFiles, list_audio
from lightning_posm.audio.writing import encode_flac, wav_writer, write_stems, write_wav

__all__ = [
    "BLOCK",
    "SUFFIXES",
    "AudioFile",
    "MicrophoneFiles",
    "encode_flac",
    "list_audio",
    "reblock",
    "resample",
    "wav_writer",
    "write_stems",
    "write_wav",
]
