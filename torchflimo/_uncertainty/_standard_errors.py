"""Standard errors.

With G the Jacobian of the mean summaries and W the weights, an estimate moves with the summaries
by the influence L = (G'WG)^-1 G'W. Its covariance is L (S + V) L', where S is the covariance of one
data set's summaries and V that of their mean or median over the fit's own simulations.
S is simulated, unless it came with the data. Everything is computed on summaries
whitened by S, so that their scales drop out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import (
    Linearisation,
    given_scatter,
    influence_matrix,
    linearise,
    median_of,
    ridge_inverse,
)
from .._importance import matrix_root
from .._landscape import Landscape, Scatter, UnitSimulations, centre
from .._planning import Engine
from ._bootstrap import stderr_ratio
from ._misfit import measure_misfit
from ._nonlinearity import Check, Probe, check_linear_model
from ._simulating import finite_mean

_MOST_LOST = 0.95  # share of the pilot; with more left out, too few remain for a covariance
_HALF_A_STEP = 0.5 / 1.96  # as the standard error that moves a 95% interval's end by so much
_LEAST_BLOCKS = 8  # of replicated simulations; by default they number half the pilot's
_MORE_BLOCKS_FOR_A_MEDIAN = 4  # its noise is a larger part of the whole


class Uncertainty(NamedTuple):
    covariance: Tensor  # (B, q, q), with infinite variance where a parameter is not identified
    simulation_variance: Tensor  # (B, q), the part that more simulations would remove
    misfit: Tensor  # (B,) chi-square statistic
    misfit_dof: Tensor  # (B,)
    probe: Probe
    check: Check
    lost: Tensor  # (B,) share of the simulations left out
    pull: Tensor  # (B,) the linear model's largest move without bounds, in standard errors
    worst: Tensor  # (B,) the summary that lies the most standard deviations from its mean


def assess(
    engine: Engine,
    landscape: Landscape,
    x: Tensor,
    n_restarts: Tensor,
    scatter: Scatter | None = None,
    interior: Tensor | None = None,
) -> Uncertainty:
    """For estimates x (B, q), each the median of `n_restarts` (B,) fits like the landscape's.

    `scatter` is that of the simulations at x, if it is at hand. `interior` (B,) marks the rows
    that no bound or constraint holds.
    """
    distance, pilot, given = engine.settings.distance, engine.pilot, given_scatter(landscape)
    if scatter is None:
        scatter = pilot.scatter(landscape, x, engine.plan.full_covariance)
    local = linearise(engine, landscape, x, scatter)
    influence, identified = influence_matrix(landscape, local, x)
    scale, mixing = local.whitening
    direct = influence if mixing is None else influence @ mixing  # on standardised summaries
    sampling, rank = _sampling_covariance(engine, landscape, local, direct, x)

    optimal_covariance = ridge_inverse(local.slopes @ local.slopes.mT)[0]
    probe = Probe(x, local, optimal_covariance @ local.slopes, optimal_covariance)
    noise = _simulation_noise(engine, landscape, local, x, scatter if given else None)
    if noise is None:
        simulation = sampling / (engine.plan.n_sim * (1 - scatter.lost))[:, None, None]
    else:
        simulation = (moves := noise @ influence.mT).mT @ moves
    misfit, dof = measure_misfit(engine, landscape, local, x, rank=rank, noise=noise)

    move = (influence @ local.residual[..., None])[..., 0] * (landscape.penalty is None)
    if engine.plan.rough and distance.squared and interior is not None:
        free = True if landscape.step_middle is None else landscape.step_middle.isnan()
        simulation = simulation + _roughness(move * interior[:, None] * free, sampling)
    simulation = simulation * _median_variance(n_restarts.to(x.dtype))[:, None, None]

    factor = torch.ones_like(x)
    if not pilot.matched and mixing is not None and given is None:
        # Weights fitted to the pilot flatter it, as in Hotelling's T^2.
        optimism = (pilot.n_cov - 1) / (pilot.n_cov - 1 - dof)
        misfit = misfit / optimism
        factor = factor * optimism[:, None] if distance.simulates_weights else factor
    if not distance.squared and 0 < x.shape[1] < scale.shape[1]:
        slopes = local.whitening.undo(local.slopes)
        factor = stderr_ratio(engine, landscape, x, slopes, direct * scale[:, None])

    if landscape.step_middle is not None:
        factor = factor * _rounding(sampling + simulation, ~landscape.step_middle.isnan())

    outer = factor[:, None] * factor[..., None]
    unreliable = ~(scatter.lost <= _MOST_LOST)
    covariance = _mark_unknown((sampling + simulation) * outer, identified, unreliable)
    pull = (move.abs() / covariance.diagonal(0, 1, 2).sqrt()).nan_to_num(0.0)
    return Uncertainty(
        covariance=covariance,
        simulation_variance=_mark_unknown(simulation * outer, identified, unreliable).diagonal(
            0, 1, 2
        ),
        misfit=misfit.masked_fill(unreliable | dof.isnan(), math.nan),
        misfit_dof=dof,
        probe=probe,
        check=check_linear_model(engine, landscape, probe),
        lost=scatter.lost,
        pull=torch.nn.functional.pad(pull, (0, 1)).amax(1),
        worst=(local.whitening.undo(local.residual[:, None])[:, 0] * scale).abs().argmax(1),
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


def _simulation_noise(
    engine: Engine, landscape: Landscape, local: Linearisation, x: Tensor, own: Scatter | None
) -> Tensor | None:
    """Whitened deviations (B, K, m) whose cross product is V; None if V is S / n_sim.

    `own` is the scatter of the simulations, where S was given with the data.
    """
    settings, n_sim = engine.settings, engine.plan.n_sim
    if isinstance(simulations := engine.objective.simulations, UnitSimulations):
        theta = engine.objective.space.to_theta(x)
        return local.whitening.apply(simulations.errors_of_mean(theta, landscape.context))
    if settings.reduce != "mean" or (settings.scheme != "independent" and n_sim > 1):
        return local.whitening.apply(_replicate_noise(engine, landscape, x))
    if own is None:
        return None
    if own.correlation is None:
        root = own.std.diag_embed()
    else:
        varies = own.correlation.diagonal(0, 1, 2) > 0
        root = matrix_root(own.correlation).mT * (own.std * varies)[:, None]
    return local.whitening.apply(root) / (n_sim * (1 - own.lost)).sqrt()[:, None, None]


def _roughness(move: Tensor, sampling: Tensor) -> Tensor:
    """The covariance (B, q, q) that a rough landscape adds to the simulation error.

    There, noisy secants stop a descent short of the minimum. Fresh ones show a `move` (B, q) that
    is left, and its length in standard errors measures by how much.
    """
    length = (move[:, None] @ ridge_inverse(sampling)[0] @ move[..., None]).nan_to_num(0.0)
    return sampling * length / max(1, move.shape[1])


def _rounding(covariance: Tensor, whole: Tensor) -> Tensor:
    """Factors (B, q) of the standard errors, since rounding moves an estimate by half a step.

    That is so for the `whole` numbers (q,). The others follow, unless the step is certain.
    """
    unit = covariance.diagonal(0, 1, 2).rsqrt()
    share = (_HALF_A_STEP * whole * unit).nan_to_num(0.0, 0.0)
    follows = (covariance * unit[:, None] * unit[..., None]).abs().nan_to_num(0.0)
    return 1 + share.maximum((follows * share.where(share < 1, 0.0)[:, None]).amax(2))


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
        return centre(_reduced(blocks, settings.reduce))[1]

    return engine.pilot.simulate(
        deviations, landscape.context, x, engine.plan.n_sim, n_blocks, settings.scheme
    )


def _reduced(blocks: Tensor, reduce: str) -> Tensor:
    """(B, blocks, n_sim, m) -> (B, blocks, m), over the finite simulations."""
    if reduce == "mean":
        return finite_mean(blocks)
    finite = blocks.sum(-1).isfinite()
    return median_of(blocks.flatten(0, 1), finite.flatten(0, 1)).unflatten(0, blocks.shape[:2])


def _median_variance(count: Tensor) -> Tensor:
    """The variance of the median of this many standard normals, to 3%."""
    return math.pi / torch.where(
        count % 2 == 1, 2 * count - 2 + math.pi, 2 * count - 4 + 2 * math.pi
    )
