"""The errors and the warning that fieldblup raises."""

import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the way out."""


class SolverError(InputError):
    """A linear system that could not be solved to the stated accuracy."""


class FieldblupWarning(UserWarning):
    """A result that deserves a second look."""


def warn(message: str) -> None:
    """Issue a `FieldblupWarning` that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FieldblupWarning, stacklevel=level)


def listed(names: Iterable[object]) -> str:
    """Names for a message: `'x', 'y'`."""
    return ", ".join(repr(name) for name in names) or "none"
