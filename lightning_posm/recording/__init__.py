"""The survey stage: what the channels hold. Clocks, damage and channels of no use, with no files or networks."""

from lightning_posm.aliases import moved_from
from lightning_posm.recording.channels import DEAD
from lightning_posm.recording.damage import OFFSET
from lightning_posm.recording.limits import MAX_CHANNELS, MAX_HOURS, MAX_RATE, MAX_USED_CHANNELS, MIN_RATE, MIN_SECONDS
from lightning_posm.recording.protocol import Recording, Waveform
from lightning_posm.recording.result import STRETCH_TICKS, Survey
from lightning_posm.recording.statistics import SILENT, TICKS_PER_SECOND, sounding
from lightning_posm.recording.surveying import survey
from lightning_posm.recording.tracks import survey_tracks

__all__ = [
    "DEAD",
    "DUPLICATE",
    "MAX_CHANNELS",
    "MAX_HOURS",
    "MAX_RATE",
    "MAX_USED_CHANNELS",
    "MIN_RATE",
    "MIN_SECONDS",
    "OFFSET",
    "SILENT",
    "STRETCH_TICKS",
    "TICKS_PER_SECOND",
    "Recording",
    "Survey",
    "Usable",
    "Waveform",
    "sounding",
    "survey",
    "survey_tracks",
]

__getattr__ = moved_from(__name__)
