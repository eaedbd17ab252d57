"""Running a command, and turning whatever stops it into a message and an exit status."""

import io
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import CycloptsError

from ._commands import app
from ._messages import as_options, note, say
from ._user_model import MODULE_PREFIX

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141
_OUT_OF_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and arguments is None:
        # Tables are UTF-8 in every locale, as files are.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _WarningsAsNotes()
            tokens = _resolve_dashes(sys.argv[1:] if arguments is None else arguments)
            command, bound, _ = app.parse_args(tokens, print_error=False, exit_on_error=False)
            status = command(*bound.args, **bound.kwargs)
            sys.stdout.flush()
            return status or 0
    except CycloptsError as error:
        say(f"Error: {str(error).strip()} See --help.")
        return BAD_INPUT
    except KeyboardInterrupt as interrupt:
        say(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
        return INTERRUPTED
    except BrokenPipeError:
        # Python would try once more to flush at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except Exception as error:
        message = _describe(error)
        if message is None or os.environ.get("TORCHFLIMO_TRACEBACK"):
            raise
        say(f"Error: {message}")
        return BAD_INPUT


def _resolve_dashes(arguments: Sequence[str]) -> list[str]:
    """The parser takes a lone - for an option. It is standard output or standard input."""
    tokens: list[str] = []
    for token in arguments:
        if token != "-":
            tokens.append(token)
        elif tokens and tokens[-1] in ("--out", "--draws", "--plot", "--save"):
            tokens[-1] += "=-"
        else:
            from ..io import STANDARD_INPUT  # slow to import, which help need not wait for

            tokens.append(STANDARD_INPUT)
    return tokens


def _describe(error: Exception) -> str | None:
    """None for a fault of ours, whose traceback should be seen."""
    cause: BaseException | None = error
    while cause is not None:
        for frame, line in reversed(list(traceback.walk_tb(cause.__traceback__))):
            if frame.f_globals.get("__name__", "").startswith(MODULE_PREFIX):
                return (
                    f"{frame.f_code.co_filename}, line {line}: {type(error).__name__}: {error}\n"
                    "Set TORCHFLIMO_TRACEBACK=1 for the whole traceback."
                )
        cause = cause.__cause__
    if isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error)):  # PyTorch's own
        error = MemoryError()
    if isinstance(error, MemoryError) and not str(error):
        return "The memory ran out. Ask for less at once, or split the file."
    if isinstance(error, ValueError | OSError | MemoryError | ImportError):
        return as_options(str(error)) or f"{type(error).__name__}."
    return None


class _WarningsAsNotes:
    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if (text := str(message)) not in self._seen:
            self._seen.add(text)
            note(text)
