"""`Result.transform`: a result for quantities that are derived from the parameters.

Draws are mapped one by one. A fit's covariance follows by the delta method, and its intervals
from `_profile`; a refined data set's both come from its mapped draws.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._devices import own_torch_state
from .._landscape import concatenate
from .._warnings import warn
from ._profile import N_POINTS, Ellipsoids, profile
from ._quantities import Quantities

_NUMBERS_AT_ONCE = 2**20
# A quantity inherits "not identified" from a parameter whose part in its standard error is within
# this factor of the whole: no less, or it hardly matters, and no more, or it cancels.
_DOMINANT = 2.0

# The classes of results call this module, which therefore cannot name them.
Result = Any
Estimates = Any


@own_torch_state()
def transform(result: Result, functions: Mapping[str, Callable]) -> Result:
    whole = result._batched()
    points = whole.theta.flatten(0, 1)
    points = points[whole.converged.flatten() & points.isfinite().all(1)]
    typical = points[0] if len(points) else points.new_ones(len(result.names))
    quantities = Quantities(functions, result.names, typical)
    changes: dict[str, Any] = {"theta": quantities(whole.theta)}
    if hasattr(whole, "estimate"):
        changes |= _mapped(whole, quantities)
        if whole.covariance is not None:
            changes |= _uncertainty(whole, quantities, changes)
        lost = changes["estimate"].isnan() & whole.converged.any(1)[:, None]
        if whole.refined is not None and whole.refined_theta is not None:
            lost |= changes["refined_theta"].isnan().any(1) & whole.refined[:, None]
    else:
        lost = (changes["theta"].isnan() & (whole.weights > 0)[..., None]).any(1)
    if names := [name for name, bad in zip(quantities.names, lost.any(0), strict=True) if bad]:
        warn(
            f"{', '.join(names[:5])} is NaN at some of the estimates or draws, whose intervals "
            "then mean nothing. Look for a logarithm or a root of a negative number."
        )
    derived = replace(
        whole,
        names=quantities.names,
        bounds=dict.fromkeys(quantities.names, (-math.inf, math.inf)),
        settings={**result.settings, "derived_from": list(result.names)},
        _job=None,
        **changes,
    )
    return derived if whole is result else derived[0]


def _mapped(fit: Estimates, quantities: Quantities) -> dict[str, Tensor | None]:
    """The fields that hold a value for each parameter, other than its uncertainty."""
    changes: dict[str, Tensor | None] = {"limits": None}
    for name in ("estimate", "refined_theta", "rival"):
        if (theta := getattr(fit, name)) is not None:
            changes[name] = quantities(theta)
    if fit.trace is not None:
        changes["trace"] = torch.cat([quantities(fit.trace[..., :-1]), fit.trace[..., -1:]], -1)
    return changes


def _uncertainty(
    fit: Estimates, quantities: Quantities, mapped: Mapping[str, Any]
) -> dict[str, Tensor]:
    k, p = len(quantities.names), len(fit.names)
    size = max(1, _NUMBERS_AT_ONCE // (k * N_POINTS * (k + p * min(2 * p, N_POINTS))))
    parts = [
        _propagate(fit._map(lambda tensor, start=start: tensor[start : start + size]), quantities)
        for start in range(0, len(fit.estimate), size)
    ]
    found = concatenate(parts)
    if fit.refined is not None and fit.refined_theta is not None:
        draws = mapped["refined_theta"][fit.refined]  # (B, n, k)
        deviations = draws - draws.mean(1, keepdim=True)
        found["covariance"][fit.refined] = deviations.mT @ deviations / (draws.shape[1] - 1)
    return found


def _propagate(fit: Estimates, quantities: Quantities) -> dict[str, Tensor]:
    """For a few data sets. What rests on an infinite or unknown standard error is so too."""
    stderr = fit.stderr  # (B, p)
    known = stderr.isfinite()
    covariance = fit.covariance.where(known[:, None] & known[..., None], 0.0)
    lower, upper = fit._box()
    region = Ellipsoids(fit.estimate[:, None], covariance, lower, upper, _constraint(fit))
    slopes = region.jacobian(quantities, region.centre)[:, 0]  # (B, k, p)
    used = slopes != 0
    endless = (used & stderr.isinf()[:, None]).any(-1)  # (B, k)
    unknown = (used & stderr.isnan()[:, None]).any(-1) | slopes.isnan().any(-1)

    propagated = slopes @ covariance @ slopes.mT
    bad = endless | unknown
    propagated = propagated.masked_fill(bad[:, None] | bad[..., None], math.nan)
    propagated.diagonal(0, 1, 2).masked_fill_(endless & ~unknown, math.inf)
    ends = profile(quantities, region, slopes)
    ends = ends.where(~endless[..., None, None], ends.new_tensor([-math.inf, math.inf]))
    own = propagated.diagonal(0, 1, 2).sqrt()[..., None]
    part = slopes.abs() * stderr[:, None]
    inherited = ~fit.identified[:, None] & (part * _DOMINANT > own) & (part < _DOMINANT * own)
    found = {
        "covariance": propagated,
        "_profile": ends.masked_fill(unknown[..., None, None], math.nan),
        "_identified": ~(endless | inherited.any(-1)),
    }
    if fit.simulation_stderr is not None:
        # Simulation error is taken to have the correlations of the whole error.
        scaled = slopes * (fit.simulation_stderr / stderr).nan_to_num(0.0, 0.0)[:, None]
        found["simulation_stderr"] = region.length(scaled)[..., 0].masked_fill(bad, math.nan)
    if fit.nonlinearity is not None:
        found["nonlinearity"] = fit.nonlinearity[:, None].where(used, 1.0).amax(-1)
    return found


def _constraint(fit: Estimates) -> Callable[[Tensor], Tensor] | None:
    """As a function of theta (..., p). A saved fit does not keep it."""
    if fit._job is None or not (space := fit._job.engine.objective.space).constrained:
        return None
    return lambda theta: space.margins(space.to_free(theta))
