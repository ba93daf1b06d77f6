"""The one exception for mistakes that a user can put right."""


class InputError(ValueError):
    """Bad audio, data or settings. The message names the cause and the remedy; commands print it as it is."""


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless `condition` is true."""
    if not condition:
        raise InputError(message)
