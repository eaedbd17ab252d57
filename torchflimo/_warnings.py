"""Warnings that point at the user's own line, however deep in the package they arise."""

import sys
import warnings
from types import FrameType

# The others lend decorators and functions, whose frames lie between ours and the user's.
_NOT_THE_USER = ("torchflimo", "torch", "contextlib", "functools", "numpy", "scipy", "pyro")


def is_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in _NOT_THE_USER


def _users_frame() -> tuple[FrameType | None, int]:
    """The innermost one outside the package, and its level from the caller's."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame and not is_users(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str) -> None:
    """A UserWarning at the user's line."""
    warnings.warn(message, stacklevel=_users_frame()[1])


def user_line() -> str:
    """The user's line in brackets, to end a sentence."""
    frame = _users_frame()[0]
    return "" if frame is None else f" ({frame.f_code.co_filename}, line {frame.f_lineno})"
