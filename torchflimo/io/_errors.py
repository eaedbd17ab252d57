"""The one error of the readers and the writer, and the wording that messages share.

A remedy spells an option as `name=value` in backticks; the command line turns that into
--name value.
"""

import os
from collections.abc import Sequence

PathLike = str | os.PathLike[str]


class DataFileError(ValueError):
    """A file that is wrong, ambiguous or out of reach.

    The message names `path`, `line` (None where no single line is at fault), `cause` and `remedy`.
    """

    def __init__(self, path: PathLike, line: int | None, cause: str, remedy: str) -> None:
        super().__init__(path, line, cause, remedy)
        self.path = os.fspath(path)
        self.line = None if line is None else int(line)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        place = self.path if self.line is None else f"{self.path}, line {self.line}"
        return f"{place}: {self.cause}. {self.remedy}."


def quoted(text: str, longest: int = 50) -> str:
    return repr(text if len(text) <= longest else text[:longest] + "...")


def listed(names: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
