"""One timeline for a recording's files, and one survey of what its channels hold. Nothing here knows of networks."""

from lightning_posm.recording.choosing import CloseTracks, MicrophoneArray
from lightning_posm.recording.surveying import Survey, survey
from lightning_posm.recording.timeline import Recording, Waveform

__all__ = ["CloseTracks", "MicrophoneArray", "Recording", "Survey", "Waveform", "survey"]
