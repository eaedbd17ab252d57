"""Where results go. Paths are checked before the work, so that none is lost at its end."""

import os
import sys
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..io import STANDARD_INPUT, choose_format, replacing
from ._messages import say

_PLOT_FORMATS = ("png", "pdf", "svg")


def check_outputs(
    outputs: Mapping[str, Any], inputs: Iterable[Any] = (), checkpoint: Path | None = None
) -> None:
    """`outputs` are paths by option. None of them may be an input, another output or the folder of
    the checkpoint.
    """
    taken = {_identity(Path(path)): "an input" for path in inputs if path is not None}
    if checkpoint is not None:
        folder = checkpoint.expanduser().resolve()
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"--checkpoint {checkpoint} is a file. Name a folder.")
        taken |= {
            _identity(each): "the folder of --checkpoint" for each in (folder, *folder.parents)
        }
    on_stdout = [option for option, path in outputs.items() if str(path) == "-"]
    if len(on_stdout) > 1 or {"--plot", "--save"}.intersection(on_stdout):
        raise ValueError(f"Standard output takes one table. Give {on_stdout[-1]} a file.")
    for option, given in outputs.items():
        if given is None or option in on_stdout:
            continue
        path = Path(given).expanduser()
        if option == "--plot" and path.suffix[1:].lower() not in _PLOT_FORMATS:
            raise ValueError(f"--plot {given} names no format. End it in .png, .pdf or .svg.")
        if option in ("--out", "--draws"):
            choose_format(given, None)
        if path.is_dir() or str(given).endswith(("/", os.sep)):
            raise ValueError(f"{option} {given} is a folder. Name a file in it.")
        if path.exists() and not path.is_file():  # A device or a pipe.
            continue
        if (identity := _identity(path)) in taken:
            raise ValueError(f"{option} {given} would overwrite {taken[identity]}. Rename it.")
        taken[identity] = f"the file of {option}"
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{option} {given} is read-only. Choose another name.")
        try:
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise ValueError(
                f"{option} {given} cannot be written: {error.strerror}. Choose a folder that "
                "exists and that you may write in."
            ) from None


def _identity(path: Path) -> object:
    """The same for all the names of one file: links, and letter case where it is ignored."""
    if str(path) == STANDARD_INPUT:  # which the shell may have taken from a file
        try:
            status = os.fstat(sys.stdin.fileno())
        except (OSError, AttributeError):
            return path
        return status.st_dev, status.st_ino
    path = path.expanduser()
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()


def use_file_backend() -> None:
    """Plots only go to files, so no display is needed."""
    import matplotlib

    matplotlib.use("Agg")


def save_plot(axes: Any, path: Path) -> None:
    from matplotlib import pyplot

    figure = np.ravel(axes)[0].figure
    try:
        with replacing(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=150, bbox_inches="tight")
    finally:
        pyplot.close(figure)
    say(f"Saved the plot as {path}.")
