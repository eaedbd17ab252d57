"""Whether simulations fall into two groups, as epidemics that take off and that die out do."""

import torch
from torch import Tensor

from .._estimation import where
from .._landscape import Landscape, centre
from .._otsu import best_cut
from .._planning import Engine

_POWER_STEPS = 3  # two distant groups dominate the variance, so few steps find their direction
_LEAST_GROUP = 2
_SUSPECT = 0.82  # a separation among a landscape's few simulations that calls for a closer look
_N_SIM_TO_CONFIRM = 256


def measure_split(engine: Engine, landscape: Landscape, x: Tensor, scale: Tensor) -> Tensor:
    """The separation (B,) of the simulations at x (B, q). `scale` (B, m) standardises them."""
    objective = landscape.objective
    own = objective.simulations.each(
        objective.space.to_theta(x), landscape.noise, landscape.context
    )
    split = separation(own * scale[:, None])
    if not len(rows := where(split > _SUSPECT)):
        return split
    closer = engine.pilot.simulate(
        lambda summaries, at: separation(summaries * scale[rows[at], None]),
        {name: value[rows] for name, value in landscape.context.items()},
        x[rows],
        _N_SIM_TO_CONFIRM,
    )
    return split.index_copy(0, rows, closer)


def separation(summaries: Tensor) -> Tensor:
    """The share (B,) of the variance that the best cut in two explains (Otsu 1979).

    The summaries (B, n, m) are standardised, and are cut along their first principal component.
    The share is 0.64 for a normal variable and 0.75 for a uniform one. It is 0 if the groups are
    two single values, as of a coin, where there is nothing to condition on.
    """
    finite = summaries.sum(-1, keepdim=True).isfinite()
    centred = centre(summaries)[1]
    farthest = torch.linalg.vector_norm(centred, dim=-1).argmax(1)[:, None, None]
    scores = centred.take_along_dim(farthest, 1) @ centred.mT  # (B, 1, n)
    for _ in range(_POWER_STEPS):
        scores = torch.nn.functional.normalize(scores, dim=2) @ centred @ centred.mT
    return best_cut(scores[:, 0].where(finite[..., 0], torch.nan), _LEAST_GROUP)
