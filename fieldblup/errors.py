"""The errors and the warning that fieldblup raises."""

import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way out.

    It names an option as Python does, in backticks, and a command shows the flag instead.
    """

    on_command_line: str | None = None
    """The message for a command, where the way out differs by more than the names of options."""


class SolverError(InputError):
    """A linear system that could not be solved to the stated accuracy."""


class FieldblupWarning(UserWarning):
    """A result that deserves a second look."""


def refusal(cause: str, *, python: str, command: str) -> InputError:
    """An error whose way out is another one on the command line than in Python."""
    error = InputError(f"{cause} {python}")
    error.on_command_line = f"{cause} {command}"
    return error


def warn(message: str) -> None:
    """Issue a `FieldblupWarning` that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FieldblupWarning, stacklevel=level)


def listed(names: Iterable[object]) -> str:
    """Names for a message: `'x', 'y'`."""
    return ", ".join(repr(name) for name in names) or "none"
