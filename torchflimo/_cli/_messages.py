"""Notes and errors on standard error."""

import re
import sys

_OPTION = re.compile(r"`(\w+)=([^`]*)`")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def note(text: str) -> None:
    say("Note: " + as_options(text))


def as_options(text: str) -> str:
    """The library's `name=value` as --name value."""
    text = text.replace("Give ne.", "Give `ne=N`, in gene copies.")
    text = text.replace("gradients=False", "--no-gradients")
    return _OPTION.sub(_as_option, text)


def _as_option(match: re.Match[str]) -> str:
    name, value = match[1].replace("_", "-"), match[2]
    return {"True": f"--{name}", "False": f"--no-{name}"}.get(value, f"--{name} {value}")


def printable(text: str) -> str:
    """Names from a file may hold codes that a terminal would obey."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
