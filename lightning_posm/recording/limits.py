"""What can be refused from a recording's header."""

from lightning_posm.errors import require
from lightning_posm.recording.protocol import Recording

MAX_CHANNELS, MAX_USED_CHANNELS, MAX_TRACKS = 64, 8, 32
MIN_RATE, MAX_RATE = 4_000, 384_000
MIN_SECONDS, MAX_HOURS = 1.0, 24
TICKS_PER_SECOND = 4  # at which everything is measured

NEEDS = "The method needs two or more separate microphones; for a mixed song, try Demucs."


def check_header(recording: Recording, channels: list[int], ref_mic: int | None) -> None:
    n_channels = recording.n_channels
    require(n_channels <= MAX_CHANNELS, f"{n_channels} channels are over the limit of {MAX_CHANNELS}. Export fewer.")
    for rate in (device.sample_rate for device in getattr(recording, "devices", [recording])):
        check_rate(rate)
    check_duration(recording.n_samples, recording.sample_rate)
    require(n_channels > 1, f"The recording is mono. {NEEDS} If each has its own file, give them all with --together.")
    for channel in channels:
        require(0 <= channel < n_channels, f"There is no channel {channel}. Choose from 0 to {n_channels - 1}.")
        require(channels.count(channel) == 1, f"Channel {channel} is chosen twice. Choose each once.")
    require(
        ref_mic is None or ref_mic in channels, f"The reference microphone {ref_mic} is not in channels {channels}."
    )


def check_rate(rate: int) -> None:
    require(
        MIN_RATE <= rate <= MAX_RATE, f"A sample rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE}. Resample it."
    )


def check_duration(n_samples: int, rate: int) -> None:
    require(n_samples <= MAX_HOURS * 3600 * rate, f"The recording is over the limit of {MAX_HOURS} hours. Split it.")


def check_sound(seconds: float, n_sounding_ticks: int) -> None:
    seconds = min(seconds, n_sounding_ticks / TICKS_PER_SECOND)
    require(seconds >= MIN_SECONDS, f"Too short: {seconds:.2f} s of sound. Give {MIN_SECONDS:g} s or more, best 20 s.")


def check_count(n_usable: int, n_sources: int, fewest: int, faults: list[str]) -> None:
    """Refuse fewer than the `fewest` channels that the separator can work with, and say where the others went."""
    kind = "usable channel" if faults else "channel"
    count = f"one {kind}" if n_usable == 1 else f"{n_usable} {kind}s"
    remedy = NEEDS if n_usable < 2 else "This model or method needs a microphone for each; the bundled model doesn't."
    why = f": {', '.join(faults[:3])}" if faults else ""
    require(n_usable >= fewest, f"{n_sources} sources, but only {count}{why}. {remedy}")
