"""Notices about stems that may have failed."""

from collections.abc import Iterator, Sequence

from lightning_posm.names import OTHER, REST
from lightning_posm.quality.estimator import QualityEstimate

SILENT = -35.0  # dB above the other stems
LEAST_GAIN = 1.5  # dB, for a stem that isn't `GOOD` anyway
GOOD = 9.0
LEAST_OF_A_TRACK = 3.0  # dB of SDR
ONE_DIRECTION = 0.99  # coherence between the microphones
SAME_DIRECTION = "the players seem to be in one direction. Record them further apart, or with wider microphones."


def of_stems(estimate: QualityEstimate, sources: Sequence[str], coherence: float) -> Iterator[str]:
    """Where the microphones hear nearly the same, that is the cause of any doubt, and the names aren't to blame."""
    for n, name in enumerate(sources):
        sdr = float(estimate.purity[n])
        if estimate.level[n] < SILENT:
            how, cause = "", "it is nearly silent. If nobody plays that, leave out its name."
        elif estimate.is_misnamed(n):
            how, cause = "", _better_name(estimate, n)
        elif sdr < GOOD and estimate.gain[n] < LEAST_GAIN:
            advice = "Name more of them" if REST in sources else f"Name them all, or add {REST}"
            how, cause = f", with an estimated SDR of {sdr:.0f} dB", f"there may be more players than names. {advice}."
        else:
            yield from _unchecked(estimate, n, name)
            continue
        yield f"The stem {name} is doubtful{how}: {SAME_DIRECTION if coherence > ONE_DIRECTION else cause}"


def of_tracks(estimate: QualityEstimate, tracks: Sequence[str], cleaned: Sequence[int]) -> Iterator[str]:
    """About the `cleaned` ones. A silent track has had its notice from the survey."""
    for n, name in enumerate(tracks):
        if n not in cleaned or not estimate.energy[n]:
            continue
        if estimate.is_misnamed(n):
            yield f"The track {name} is doubtful: {_better_name(estimate, n)}"
        elif (sdr := float(estimate.purity[n])) < LEAST_OF_A_TRACK:
            cause = "there may be more players than tracks. Only what has a microphone of its own can be taken out."
            yield f"The track {name} is doubtful, with an estimated SDR of {sdr:.0f} dB: {cause}"
        else:
            yield from _unchecked(estimate, n, name)


def _unchecked(estimate: QualityEstimate, n: int, name: str) -> Iterator[str]:
    if estimate.is_unknown(n):
        yield f"The quality estimator doesn't know {estimate.named[n]}, and can't tell whether {name} holds it."


def _better_name(estimate: QualityEstimate, n: int) -> str:
    heard, named = estimate.likeliest(n), estimate.named[n]
    advice = "Leave out the name, or correct it" if heard in estimate.named else f"Try the name {heard}"
    what = "another instrument" if heard == OTHER else heard
    return f"it sounds like {what}, and {named} may not be playing. {advice}."
