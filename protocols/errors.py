"""How a user's mistake is reported."""

import warnings


class InputError(Exception):
    """A mistake that the user can mend. The message names the file, the value and the fix."""


class InputWarning(UserWarning):
    """Input that is usable, but perhaps not what the user meant."""


def warn(message: str) -> None:
    """Tell the user about doubtful input; the command line prints it as one plain line."""
    warnings.warn(message, InputWarning, stacklevel=3)


def missing_extra(extra: str, purpose: str) -> InputError:
    """The error for a feature whose optional dependency is not installed."""
    return InputError(
        f"{purpose} needs the '{extra}' extra. "
        f'Install it from the rtdecode folder with: python -m pip install ".[{extra}]"'
    )
