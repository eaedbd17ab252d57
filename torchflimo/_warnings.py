"""Warnings that point at the user's own line, however deep in the package they arise."""

import sys
import warnings
from types import FrameType

# The others lend decorators, whose frames lie between ours.
_NOT_THE_USER = ("torchflimo", "torch", "contextlib", "functools")


def warn(message: str) -> None:
    """A UserWarning at the innermost line outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
