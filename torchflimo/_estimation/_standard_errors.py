"""Standard errors and the misfit test.

With G the Jacobian of the mean summaries and W the weights, an estimate moves with the summaries
by the influence L = (G'WG)^-1 G'W. Its covariance is L (S + V) L', where S is the covariance of one
data set's summaries and V that of their mean or median over the fit's own simulations.
Everything is computed on summaries whitened by S, so that their scales drop out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._landscape import Landscape, centre
from .._planning import Engine
from ..summaries import median
from ._bootstrap import stderr_ratio
from ._linearisation import Linearisation, influence_matrix, linearise, ridge_inverse
from ._nonlinearity import measure_nonlinearity

_MOST_LOST = 0.1  # share of the pilot that may be non-finite before the rest misleads
_LEAST_BLOCKS = 8  # of replicated simulations; by default they number half the pilot's
_MORE_BLOCKS_FOR_A_MEDIAN = 4  # its noise is a larger part of the whole


class Uncertainty(NamedTuple):
    covariance: Tensor  # (B, q, q), with infinite variance where a parameter is not identified
    simulation_variance: Tensor  # (B, q), the part that more simulations would remove
    misfit: Tensor  # (B,) chi-square statistic
    misfit_dof: Tensor  # (B,)
    nonlinearity: Tensor  # (B, q)


def assess(engine: Engine, landscape: Landscape, x: Tensor, n_restarts: Tensor) -> Uncertainty:
    """For estimates x (B, q), each the median of `n_restarts` (B,) fits like the landscape's."""
    distance, pilot = engine.settings.distance, engine.pilot
    local = linearise(engine, landscape, x)
    influence, identified = influence_matrix(landscape, local, x)
    scale, mixing = local.whitening
    direct = influence if mixing is None else influence @ mixing  # on standardised summaries
    sampling, rank = _sampling_covariance(engine, landscape, local, direct, x)
    simulation, inflation = _simulation_covariance(
        engine, landscape, local, x, influence=influence, sampling=sampling, rank=rank
    )
    simulation = simulation * _median_variance(n_restarts.to(x.dtype))[:, None, None]

    optimal_covariance = ridge_inverse(local.slopes @ local.slopes.mT)[0]
    optimal_influence = optimal_covariance @ local.slopes  # (B, q, m)
    misfit, dof = _overidentification(local, optimal_influence, rank)
    misfit = misfit / inflation
    factor = torch.ones_like(x)
    if not pilot.matched and mixing is not None:
        # Weights fitted to the pilot flatter it, as in Hotelling's T^2.
        optimism = (pilot.n_cov - 1) / (pilot.n_cov - 1 - dof)
        misfit = misfit / optimism
        factor = factor * optimism[:, None] if distance.simulates_weights else factor
    if not distance.squared and 0 < x.shape[1] < scale.shape[1]:
        slopes = local.whitening.undo(local.slopes)
        factor = stderr_ratio(engine, landscape, x, slopes, direct * scale[:, None])

    outer = factor[:, None] * factor[..., None]
    unreliable = ~(local.scatter.lost <= _MOST_LOST)
    whitened = landscape.whitened(local.whitening)
    return Uncertainty(
        covariance=_mark_unknown((sampling + simulation) * outer, identified, unreliable),
        simulation_variance=_mark_unknown(simulation * outer, identified, unreliable).diagonal(
            0, 1, 2
        ),
        misfit=misfit.masked_fill(unreliable | dof.isnan(), math.nan),
        misfit_dof=dof,
        nonlinearity=measure_nonlinearity(
            whitened, local, optimal_influence, optimal_covariance, x
        ),
    )


def _sampling_covariance(
    engine: Engine, landscape: Landscape, local: Linearisation, direct: Tensor, x: Tensor
) -> tuple[Tensor, Tensor]:
    """L S L' (B, q, q), from the influence `direct` (B, q, m) of standardised summaries.

    Also the rank (B,) of S, which is NaN if its correlations were not estimated.
    """
    (scale, mixing), correlation = local.whitening, local.scatter.correlation
    if correlation is not None and mixing is not None:
        return direct @ correlation @ direct.mT, (mixing @ correlation * mixing).sum((1, 2))
    sampling = engine.pilot.simulate(
        lambda summaries, rows: _covariance(summaries * scale[rows, None] @ direct[rows].mT),
        context=landscape.context,
        x=x,
        n_sim=engine.plan.n_cov,
    )
    return sampling, torch.full_like(local.scatter.lost, math.nan)


def _simulation_covariance(
    engine: Engine,
    landscape: Landscape,
    local: Linearisation,
    x: Tensor,
    *,
    influence: Tensor,
    sampling: Tensor,
    rank: Tensor,
) -> tuple[Tensor, Tensor]:
    """L V L' (B, q, q), and the factor (B,) by which V inflates the misfit."""
    settings, n_sim = engine.settings, engine.plan.n_sim
    if settings.reduce == "mean" and (settings.scheme == "independent" or n_sim == 1):
        return sampling / n_sim, torch.full_like(rank, 1 + 1 / n_sim)
    noise = local.whitening.apply(_replicate_noise(engine, landscape, x))  # (B, blocks, m)
    moves = noise @ influence.mT
    return moves.mT @ moves, 1 + noise.square().sum((1, 2)) / rank


def _overidentification(
    local: Linearisation, influence: Tensor, rank: Tensor
) -> tuple[Tensor, Tensor]:
    """Hansen's (1982) J statistic (B,), and its degrees of freedom (B,)."""
    unexplained = local.residual[:, None] - local.residual[:, None] @ influence.mT @ local.slopes
    dof = (rank - (influence * local.slopes).sum((1, 2))).round().clamp(min=0.0)
    # Without spare summaries there is no test, but what remains still shows a model out of reach.
    return unexplained[:, 0].where((dof > 0)[:, None], local.residual).square().sum(-1), dof


def _mark_unknown(covariance: Tensor, identified: Tensor, unreliable: Tensor) -> Tensor:
    """(B, q, q) with infinite variances where not identified (B, q), and NaN in such rows (B,)."""
    covariance = covariance.masked_fill(~identified[:, None] | ~identified[..., None], math.nan)
    covariance.diagonal(0, 1, 2).masked_fill_(~identified, math.inf)
    return covariance.masked_fill(unreliable[:, None, None], math.nan)


def _covariance(values: Tensor) -> Tensor:
    """(B, n, q) -> (B, q, q)."""
    deviations = centre(values)[1]
    return deviations.mT @ deviations


def _replicate_noise(engine: Engine, landscape: Landscape, x: Tensor) -> Tensor:
    """Deviations (B, blocks, m) whose cross product is V, from other slices drawn as R is."""
    settings = engine.settings
    n_blocks = max(_LEAST_BLOCKS, engine.plan.n_cov // (2 * engine.plan.n_sim))
    if settings.reduce == "median":
        n_blocks *= _MORE_BLOCKS_FOR_A_MEDIAN

    def deviations(summaries: Tensor, rows: slice) -> Tensor:
        blocks = summaries.unflatten(1, (n_blocks, engine.plan.n_sim))
        return centre(blocks.mean(2) if settings.reduce == "mean" else median(blocks.mT))[1]

    return engine.pilot.simulate(
        deviations, landscape.context, x, engine.plan.n_sim, n_blocks, settings.scheme
    )


def _median_variance(count: Tensor) -> Tensor:
    """The variance of the median of this many standard normals, to 3%."""
    return math.pi / torch.where(
        count % 2 == 1, 2 * count - 2 + math.pi, 2 * count - 4 + 2 * math.pi
    )
