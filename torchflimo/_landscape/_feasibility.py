"""Finding a point that keeps a constraint, from the constraint's values alone.

It is the cross-entropy method (Rubinstein 1999) on the summed violations: a normal cloud moves
to its least violating points until many are feasible. The first cloud covers the bounds, which is
enough unless the feasible set is a sliver of them, as that of ten ordered means is.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._uniforms import Stream, inside_unit, row_keys, uniforms

_N_POINTS, _N_ELITE = 512, 64
_MOST_ROUNDS = 200
_MEMORY = 0.5  # the share of its covariance that a cloud keeps, so that it does not collapse


def find_interior(
    margins: Callable[[Tensor], Tensor], quantile: Callable[[Tensor], Tensor], like: Tensor
) -> Tensor:
    """A point (q,) well inside the feasible set, or else the least violating one that was found.

    `margins` maps points (N, q) to (N, k), and `quantile` maps uniforms (N, q) to points.
    """
    q = len(like)
    keys = row_keys(0, Stream.STARTS, torch.arange(_MOST_ROUNDS, device=like.device))
    mean, covariance = torch.zeros_like(like), torch.ones_like(like).diag()
    for round_, key in enumerate(keys.split(1)):
        values, vectors = torch.linalg.eigh(covariance)
        normal = torch.special.ndtri(uniforms(key, _N_POINTS, q, like.dtype)[0])
        scores = mean + normal @ (vectors * values.clamp(min=0.0).sqrt()).T
        points = quantile(inside_unit(torch.special.ndtr(scores)))
        found = margins(points).nan_to_num(nan=-math.inf, neginf=-math.inf)
        if round_ == 0:  # so that no constraint counts for more because of its units
            scale = found.abs().median(0).values
            scale = scale.where((scale > 0) & scale.isfinite(), 1.0)
        violation = (-found / scale).clamp(min=0.0).sum(1)
        elite = violation.argsort(stable=True)[:_N_ELITE]
        if violation[elite[-1]] == 0:
            break
        # Steps from the old mean stretch the cloud along the way that it is going.
        steps = scores[elite] - mean
        covariance = _MEMORY * covariance + (1 - _MEMORY) * steps.T @ steps / _N_ELITE
        mean = scores[elite].mean(0)
    feasible = violation == 0
    if not feasible.any():
        return points[elite[0]]
    middle = quantile(inside_unit(torch.special.ndtr(scores[feasible].mean(0, keepdim=True))))
    if (margins(middle) > 0).all():
        return middle[0]
    # The set is not convex, and its middle lies outside it.
    return points[feasible][(found[feasible] / scale).amin(1).argmax()]
