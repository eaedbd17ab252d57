"""Refined estimates: draws from the synthetic likelihood, within the bounds and the constraint."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._estimation import median_of, ridge_inverse, take, where
from .._importance import (
    Mixture,
    Sample,
    Schedule,
    adapt,
    effective_size,
    matrix_root,
    systematic,
    weighted_moments,
)
from .._landscape import Landscape, Space, UnitSimulations, concatenate
from .._linear_algebra import solve_triangular
from .._planning import Engine
from ._cloud import Cloud
from ._discreteness import least_variance
from ._surrogate import n_coefficients, n_terms

FEW_DRAWS = 25  # effective ones, which leave an interval's end half a standard error off
_ENOUGH, _MOST_ROUNDS = 50, 8
# Effective draws of the flattened density. With spare summaries a ridge can dip and rise again.
_EXPLORED, _EXPLORED_WITH_SPARE = 20, 80
_LEAST_POINTS, _POINTS_A_TERM = 96, 4  # in a round
# At a point. Where the covariance is known, their noise counts on top of it, so there are more.
_LEAST_SIMULATIONS, _WITH_KNOWN_COVARIANCE = 8, 32
_MOST_SUMMARIES = 32  # beyond it, only the combinations that the estimate matches count
_FLATTENING = 3.0  # it makes the density that proposals follow 1.65 times as wide in 3 parameters
_N_COMPONENTS = 3
_NEAR, _WIDE, _FAR = 2.5, 5.0, 25.0  # standard errors, which a first proposal spans
_MOST_LOG = 2.0  # its reach in a logarithm
# Shares of the way from a bound to the median. An interval reaches the bound by the draws within
# 0.05 of it, but a few dozen points may leave none there by chance, and the wider part shows that.
_NEXT_TO_BOUND, _NEAR_BOUND = 0.04, 0.25
_NUMBERS_AT_ONCE = 2**23


class Start(NamedTuple):
    """What the linear model found for B rows."""

    x: Tensor  # (B, q)
    covariance: Tensor  # (B, q, q)
    slopes: Tensor  # (B, q, m) of the whitened summaries
    lost: Tensor  # (B,) share of the simulations left out
    keys: Tensor  # (B,)


class Refinement(NamedTuple):
    estimate: Tensor  # (B, q)
    draws: Tensor  # (B, n, q) equally weighted
    covariance: Tensor  # (B, q, q) of the draws
    simulation_variance: Tensor  # (B, q) of the estimate; 0 where it is still the minimum
    ess: Tensor  # (B,) the effective size; 0 where the draws left the minimum far behind


def refine(engine: Engine, landscape: Landscape, start: Start) -> Refinement:
    """For each row of a landscape that is whitened at its estimate."""
    space, (_, q, m) = landscape.objective.space, start.slopes.shape
    m = m if m <= _MOST_SUMMARIES else q
    schedule = Schedule(
        n_points=max(_LEAST_POINTS, _POINTS_A_TERM * n_terms(q)),
        enough=_ENOUGH,
        n_components=_N_COMPONENTS if q <= 2 * _N_COMPONENTS else 1,
        most_rounds=_MOST_ROUNDS,
        power=1 / (1 + _FLATTENING * _boldness(q) / math.sqrt(q)),
        logarithmic=space.logarithmic,
        explored=_EXPLORED_WITH_SPARE if m > q else _EXPLORED,
        deadline=engine.plan.stopping.deadline,
    )
    n_sim = _simulations_needed(engine, landscape, start, n_coefficients(q, m) // schedule.n_points)
    size = max(1, _NUMBERS_AT_ONCE // (_MOST_ROUNDS * schedule.n_points * (n_terms(q) + 3 * m * m)))
    parts, positions = [], []
    for count in n_sim.unique().tolist():
        for rows in where(n_sim == count).split(size):
            own = take(start, rows)
            cloud, first = _prepare(engine, landscape.take(rows), own, count)
            sample = adapt(cloud, first, own.keys, space.lower >= 0, schedule)
            parts.append(_summarise(own.x, cloud, sample))
            positions.append(rows)
    return take(concatenate(parts), torch.cat(positions).argsort())


def _prepare(
    engine: Engine, landscape: Landscape, start: Start, n_sim: int
) -> tuple[Cloud, Mixture]:
    """The density, and a first proposal.

    A count at its limit hardly varies at the estimate, whose weights and standard errors would
    then confine the draws. So both are given what it lacks of its least variance.
    """
    space, (scale, mixing) = landscape.objective.space, landscape.weights
    assert mixing is not None
    whitening, slopes = mixing * scale[:, None], start.slopes
    if scale.shape[1] > _MOST_SUMMARIES:
        basis = matrix_root(slopes @ slopes.mT)
        whitening, slopes = solve_triangular(basis, slopes, upper=False) @ whitening, basis
    least = _least_variance(engine, landscape, start)
    lacking = whitening * (least - scale.pow(-2)).clamp(min=0.0).sqrt()[:, None]  # (B, m', m)
    moves = ridge_inverse(slopes @ slopes.mT)[0] @ slopes @ lacking
    first = _first_proposal(space, start.x, start.covariance + (moves @ moves.mT).nan_to_num(0.0))
    wider = matrix_root(lacking @ lacking.mT + torch.ones_like(lacking[..., 0]).diag_embed())
    whitening = solve_triangular(wider, whitening, upper=False)
    return Cloud(engine, landscape, whitening, least, n_sim), first


def _least_variance(engine: Engine, landscape: Landscape, start: Start) -> Tensor:
    """(B, m), from simulations at the estimates and well to either side of each parameter."""
    if landscape.covariance is not None:
        return torch.zeros_like(landscape.observed)
    space, x = landscape.objective.space, start.x[:, None]
    stderr = start.covariance.diagonal(0, 1, 2).sqrt()
    moves = (_FAR**2 * stderr).fmin((space.upper - space.lower) / _FAR).diag_embed()
    points = torch.cat([x, x + moves, x - moves], 1).clamp(space.lower, space.upper)
    simulated = [
        engine.pilot.simulate(lambda s, _: s, landscape.context, point, 2 * _LEAST_SIMULATIONS)
        for point in space.pull_inside(points).unbind(1)
    ]
    return least_variance(torch.cat(simulated, 1), landscape.observed)


def _boldness(q: int) -> float:
    """It falls from 1, since in many dimensions a wider density no longer overlaps the true one."""
    return min(1, (3 / q) ** 2)


def _simulations_needed(engine: Engine, landscape: Landscape, start: Start, wanted: int) -> Tensor:
    """At each point of a row (B,). They are doubled to make up for those that are left out."""
    if isinstance(landscape.objective.simulations, UnitSimulations):
        return torch.full_like(start.keys, _WITH_KNOWN_COVARIANCE)
    least = _LEAST_SIMULATIONS if landscape.covariance is None else _WITH_KNOWN_COVARIANCE
    usual = max(least, wanted, (engine.settings.n_sim or 0) // _LEAST_SIMULATIONS)
    return usual * 2 ** (-(1 - start.lost).log2()).round().long()


def _first_proposal(space: Space, x: Tensor, covariance: Tensor) -> Mixture:
    """Around x (B, q), both as the parameters are written and in the logarithms of positive ones.

    A ridge may run on for many standard errors, and dip on the way. So each has a second component,
    which is drawn out along the direction that the data say least about.
    """
    (n_rows, q), positive, width = x.shape, space.lower >= 0, space.upper - space.lower
    variance = covariance.diagonal(0, 1, 2)
    covariance = covariance.nan_to_num(0.0, 0.0, 0.0)
    covariance.diagonal(0, 1, 2).copy_(variance.where(variance.isfinite(), width.square()))
    stderr = covariance.diagonal(0, 1, 2).sqrt().minimum(width)
    inside = x.maximum(stderr / _FAR).where(positive, 1.0)
    centre = torch.stack([x, inside.log().where(positive, x)], 1)  # (B, 2, q)
    both = torch.stack([covariance, covariance / inside[:, None] / inside[..., None]], 1)
    log_width = ((space.upper / space.lower).log() / 4).clamp(max=_MOST_LOG)
    box = torch.stack([width / 4, log_width.where(positive, width / 4)]).expand_as(centre)
    precision = ridge_inverse(both.flatten(0, 1))[0] + box.flatten(0, 1).pow(-2).diag_embed()
    both = ridge_inverse(precision)[0].view_as(both)

    reach = box.minimum(_FAR ** math.sqrt(_boldness(q)) * both.diagonal(0, 2, 3).sqrt())
    box = box.where(box.isfinite(), reach)
    ridge = (both / box[:, :, None].square()) @ both
    ridge = ridge / (ridge.diagonal(0, 2, 3) / reach.square()).amax(2)[..., None, None]
    near, wide = (factor ** (2 * _boldness(q)) * both for factor in (_NEAR, _WIDE))
    return Mixture(
        x.new_full((n_rows, 4), -math.log(4)),
        centre.repeat(1, 2, 1),
        matrix_root(torch.cat([near, wide + ridge], 1)),
        torch.stack([torch.zeros_like(positive), positive]).repeat(n_rows, 2, 1),
    )


def _summarise(minimum: Tensor, cloud: Cloud, sample: Sample) -> Refinement:
    space, n_draws = cloud.landscape.objective.space, cloud.engine.plan.n_refined_draws
    weights, q = sample.log_weight.softmax(1), space.n_free
    ess, chosen = effective_size(weights), systematic(weights.nan_to_num(1.0), n_draws)
    draws = _fill_to_bounds(space, sample.x.take_along_dim(chosen[..., None], 1))
    even = torch.full_like(draws[..., 0], 1 / n_draws)
    median, covariance = median_of(draws, even > 0), weighted_moments(draws, even)[1]

    # A median may lie between modes, or outside a curved constraint. Then the nearest draw serves.
    offsets = solve_triangular(matrix_root(covariance), (draws - median[:, None]).mT, upper=False)
    gap, nearest = offsets.square().sum(1).min(1)
    estimate = draws.take_along_dim(nearest[:, None, None], 1)[:, 0]
    estimate = median.where((space.feasible(median) & (gap < q / 2))[:, None], estimate)
    # A minimum in the middle half of the draws is sound, and owes nothing to the prior.
    below = (draws < minimum[:, None]).to(draws.dtype).mean(1)
    sound = ((below - 0.5).abs() <= 0.25).all(1, keepdim=True)
    estimate = minimum.where(sound, estimate)

    # A wrong model gains by moving to where its noise is larger. The distance then rises by far
    # more than its chi-square of q degrees, of which this is about the quantile 0.999.
    distance = torch.full_like(weights, math.inf)
    for rows, values in cloud.distances:
        distance[rows, : values.shape[1]] = values
    least = distance.where(weights > 0, math.inf).amin(1)
    ess = ess.where(distance.gather(1, chosen).median(1).values - least < 2 * q + 10, 0.0)
    # A median of n draws has pi / 2n of their variance.
    simulation = covariance.diagonal(0, 1, 2) * math.pi / 2 / ess[:, None]
    return Refinement(estimate, draws, covariance, simulation * ~sound, ess)


def _fill_to_bounds(space: Space, draws: Tensor) -> Tensor:
    """The draws (B, n, q), whose outermost move next to a bound at which they are still dense.

    A normal density that is cut at the end of its 95% interval has 4.6% of its draws near the
    bound, and 0.6% next to it. So a quarter of those beyond 2.5% belong there, up to 2% of all.
    """
    n, median, filled = draws.shape[1], draws.median(1, keepdim=True).values, draws
    positions = torch.arange(n, device=draws.device)[:, None].expand_as(draws)
    ranks = positions.scatter(1, draws.argsort(dim=1, stable=True), positions)
    for bound, sign, rank in ((space.lower, 1, ranks), (space.upper, -1, n - 1 - ranks)):
        end = space.to_scale(bound)
        way = (space.to_scale(draws) - end) / (space.to_scale(median) - end)
        share = ((way < _NEAR_BOUND).sum(1, keepdim=True) / n - 0.025).div(4).clamp(max=0.02)
        inside = bound + _NEXT_TO_BOUND * (median - bound)
        filled = inside.where((rank + 1 <= share * n) & (sign * draws > sign * inside), filled)
    return filled.where(space.feasible(filled)[..., None], draws)
