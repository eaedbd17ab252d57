"""The curves along which data that vary by position are summed."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._hooks import is_private
from .._landscape import Context
from ._auxiliary import standardise
from ._pool import DESIGN
from ._structure import Structure, centred_ranks
from ._summaries import BROAD_DESIGN

_MOST_HATS = 6  # with the mean, they follow a rise and a fall
_MOST_COVARIATES = 64  # a wider table is no design matrix, and the simulated curves stand for it


def designs(
    structure: Structure, context: Context, like: Tensor, q: int, scouted: Callable[[], Tensor]
) -> dict[str, Tensor]:
    """The entries (D, k, n) for data `like` (D, *event), with q free parameters.

    Where covariates are too few to show them all, the simulator may keep some to itself. Then
    `scouted()` gives the `main_curves` (D or 1, k, n) of its simulations.
    """
    if not structure.varying or structure.few:
        return {}
    known = [each.to(like) for each in _covariates(structure, context)]
    in_time = [hats(structure.n, like)[None]]
    own = known + in_time * structure.serial
    broad = own
    if not structure.serial and sum(each.shape[1] for each in known) < max(1, q - 1):
        broad = known + in_time + [scouted()]
    joined = {}
    for name, parts in ((DESIGN, own), (BROAD_DESIGN, broad)):
        if parts:
            n_rows = max(map(len, parts))
            curves = torch.cat([each.expand(n_rows, -1, -1) for each in parts], 1)
            joined[name] = standardise(curves).expand(len(like), -1, -1)
    return joined


def hats(n: int, like: Tensor) -> Tensor:
    """(k, n) triangles that span, with a constant, the broken lines over n positions."""
    count = min(_MOST_HATS, n - 1)
    places = torch.linspace(0, count, n).to(like)
    return (1 - (places - torch.arange(1, count + 1).to(like)[:, None]).abs()).clamp(min=0.0)


def main_curves(structure: Structure, y: Tensor, count: int) -> Tensor:
    """(count, n) or fewer: the principal shapes of the mean, in simulations (K, S, *event)."""
    curves = centred_ranks(structure.table(y)).mean(1).flatten(0, 1)
    shapes = torch.linalg.svd(curves, full_matrices=False).Vh[:count]
    return shapes * shapes.gather(1, shapes.abs().argmax(1, keepdim=True)).sign()


def _covariates(structure: Structure, context: Context) -> list[Tensor]:
    """The entries of the context with values for each position, as (D, k, n)."""
    found = []
    for name, value in context.items():
        axes = [axis for axis in range(1, value.ndim) if value.shape[axis] == structure.n]
        if axes and not is_private(name):
            found.append(value.movedim(axes[0], -1).reshape(len(value), -1, structure.n))
    return [each for each in found if each.shape[1] <= _MOST_COVARIATES]
