"""`load`: reading back what `.save` wrote."""

import os
from typing import Any

import torch

from .._archive import damaged, read_archive
from .._devices import resolve_device, resolve_dtype
from .._results import Draws, Fit, Population
from ..summaries import SampleNetwork, SeriesNetwork

_KINDS: dict[str, Any] = {
    "fit": Fit,
    "draws": Draws,
    "population": Population,
    "sample-network": SampleNetwork,
    "series-network": SeriesNetwork,
}


def load(path: str | os.PathLike, *, device: torch.device | str | None = None) -> Any:
    """Read a `Fit`, `Draws`, `Population` or summary network from the file of its `.save`.

    No code in the file is run. A truncated, corrupt, foreign or newer file raises a ValueError.

    Args:
        path: the file.
        device: where to put the tensors; by default the CPU.
    """
    archive, device = read_archive(path), resolve_device(device)
    if archive.kind in ("checkpoint", "chunk"):
        raise ValueError(
            f"{path} is part of a checkpoint, not a result. Repeat the call that wrote it, with "
            "checkpoint= naming its folder."
        )
    if archive.kind not in _KINDS:
        raise ValueError(
            f"{path} holds a {archive.kind!r}, which this torchflimo does not know. Upgrade it."
        )
    double = any(tensor.dtype == torch.float64 for tensor in archive.tensors.values())
    resolve_dtype(torch.float64 if double else torch.float32, device)
    tensors = {name: tensor.to(device) for name, tensor in archive.tensors.items()}
    try:
        return _KINDS[archive.kind]._from_archive(archive._replace(tensors=tensors))
    except (KeyError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
