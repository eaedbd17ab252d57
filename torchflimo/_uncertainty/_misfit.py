"""The misfit test: Hansen's (1982) J statistic, on the residual that no move can explain."""

from dataclasses import replace

import torch
from torch import Tensor

from .._estimation import Linearisation, given_scatter, linearise, ridge_inverse
from .._importance import matrix_root
from .._landscape import Landscape
from .._linear_algebra import solve_triangular
from .._planning import Engine


def measure_misfit(
    engine: Engine,
    landscape: Landscape,
    local: Linearisation,
    x: Tensor,
    *,
    rank: Tensor,
    noise: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The statistic (B,) at x (B, q), and its degrees of freedom (B,).

    `rank` (B,) is that of the summaries' covariance. The cross product of `noise` (B, K, m) is
    that of the whitened residual's simulation error, which is 1 / n_sim if it is None.
    """
    if landscape.objective.reduce == "median":
        # Medians of skewed summaries lie off their means, which alone the data scatter around.
        of_means = replace(landscape.objective, reduce="mean")
        local = linearise(engine, replace(landscape, objective=of_means), x, local.scatter)
        noise = None
    residual, slopes = local.residual[:, None], local.slopes
    if noise is None:
        inflation = 1 + 1 / (engine.plan.n_sim * (1 - local.scatter.lost))
    elif given_scatter(landscape) is None:
        inflation = 1 + noise.square().sum((1, 2)) / rank
    else:
        # The simulations need not be shaped like the given covariance, so whiten by their sum.
        root = matrix_root(noise.mT @ noise + torch.ones_like(local.residual).diag_embed()).mT
        both = torch.cat([residual, slopes], 1)
        both = solve_triangular(root, both, upper=True, left=False)
        residual, slopes, inflation = both[:, :1], both[:, 1:], torch.ones_like(rank)
    influence = ridge_inverse(slopes @ slopes.mT)[0] @ slopes
    unexplained = residual - residual @ influence.mT @ slopes
    dof = (rank - (influence * slopes).sum((1, 2))).round().clamp(min=0.0)
    # Without spare summaries there is no test, but what remains still shows a model out of reach.
    statistic = unexplained.where((dof > 0)[:, None, None], residual).square().sum((1, 2))
    return statistic / inflation, dof
