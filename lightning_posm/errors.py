"""The exception for mistakes that a user can put right."""


class InputError(ValueError):
    """Bad audio, data or settings. The message names the cause and the remedy; commands print it as it is."""


class UnusableSound(InputError):
    """A recording holds too little to separate: it is silent or too short, or too few of its microphones work."""


def require(condition: object, message: str, kind: type[InputError] = InputError) -> None:
    """Raise `kind(message)` unless `condition` is true."""
    if not condition:
        raise kind(message)
