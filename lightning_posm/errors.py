"""The exception for mistakes that a user can put right, and the log of notices about a recording."""

import logging

notice_log = logging.getLogger("lightning_posm.recording")


class InputError(ValueError):
    """Bad audio, data or settings. The message names the cause and the remedy; commands print it as it is."""


class UnusableSound(InputError):
    """A recording holds too little to separate: it is silent or too short, or too few of its microphones work."""


def require(condition: object, message: str, kind: type[InputError] = InputError) -> None:
    """Raise `kind(message)` unless `condition` is true."""
    if not condition:
        raise kind(message)
