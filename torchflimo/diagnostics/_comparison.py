"""Comparing models of the same summaries.

A model's own loss is weighed by its own covariance S, so the vaguer it is, the lower its loss.
Here all models are fitted again under one S^-1: that of the model under which the observed
summaries are most probable, by the least r'S^-1 r + log det S. The score adds 2 for each free
parameter, which is what fitting one gains on the data at hand and loses on new data.
"""

import math
from collections.abc import Mapping

import pandas
import torch
from torch import Tensor

from .._devices import own_torch_state
from .._estimation import given_scatter, search
from .._landscape import Weights, find_distance, inverse_covariance
from .._planning import Engine
from .._results import Fit, chunks, free_columns, job_of, require_fit, rerun
from .._solvers import succeeded
from .._uniforms import Stream, row_keys
from ._around import Site, measure, with_uncertainty
from ._frames import frame

_N_SIM = 256  # so that a vague model loses little to its own simulation noise


@own_torch_state()
def compare(fits: Mapping[str, Fit]) -> pandas.DataFrame:
    """Compare models fitted to the same data through the same summaries: a line a model.

    It compares how near their mean summaries come to the observed ones. Penalties play no part.

    Columns:
        n_parameters: free ones.
        loss: the least squared distance under the common weights.
        score: loss + 2 n_parameters. As with Akaike's criterion, lower is better.
        excess: over the best score. Under 2 is a tie; over 10 is clear.
        pvalue: of the model's own misfit test. The best of several models may still be wrong.
        weights: whether the common weights are this model's.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError("compare takes a dictionary of at least two fits: {'name': fit, ...}.")
    for fit in fits.values():
        require_fit(fit)
    _check_alike(fits)
    engines = [_refitter(job_of(fit).engine) for fit in fits.values()]
    full = all(engine.plan.full_covariance for engine in engines)
    m = engines[0].plan.n_summaries

    def own_weights(site: Site) -> tuple[Tensor, ...]:
        scatter = given_scatter(site.landscape)
        scatter = scatter or site.engine.pilot.scatter(site.landscape, site.x, full)
        weights = inverse_covariance(scatter if full else scatter._replace(correlation=None))
        surprise = site.landscape.whitened(weights).loss(site.x) - weights.log_determinant()
        return surprise, *(part for part in weights if part is not None)

    shapes = [(), (m,), (m, m)][: 2 + full]
    pairs = list(zip(fits.values(), engines, strict=True))
    each = [measure(fit, own_weights, shapes, engine) for fit, engine in pairs]
    surprise, *parts = (torch.stack(values, 1) for values in zip(*each, strict=True))
    best = surprise.nan_to_num(nan=math.inf).argmin(1)  # (D,)
    datasets = torch.arange(len(best), device=best.device)
    common = Weights(*(part[datasets, best] for part in parts))

    def least_loss(site: Site) -> tuple[Tensor]:
        landscape = site.landscape.whitened(common.take(site.datasets))
        keys = row_keys(site.engine.settings.seed, Stream.STARTS, site.datasets)
        found = search(site.engine, landscape, site.x, keys, reweigh=False)
        return (found.loss.where(succeeded(found.status), math.nan),)

    loss = torch.stack([measure(fit, least_loss, [()], engine)[0] for fit, engine in pairs], 1)
    counts = loss.new_tensor([len(free_columns(fit)) for fit in fits.values()]).expand_as(loss)
    score = loss + 2 * counts
    models = torch.arange(len(fits), device=best.device)
    columns = {
        "n_parameters": counts,
        "loss": loss,
        "score": score,
        "excess": score - score.nan_to_num(nan=math.inf).amin(1, keepdim=True),
        "pvalue": torch.stack([with_uncertainty(fit).misfit_pvalue for fit in fits.values()], 1),
        "weights": (best[:, None] == models) & surprise.isfinite(),
    }
    return frame(pairs[0][0], "model", list(fits), columns, n_parameters="int64", weights="bool")


def _fingerprint(fit: Fit) -> Tensor:
    """The summaries (D, 2, m) of the data, and of the data shifted by one place.

    Summaries that are tuned to the data can be 0 for them in any model.
    """
    job, parts = job_of(fit), []
    for _, inputs in chunks(job):
        model, data = job.engine.model, inputs.data
        if model.observed:
            parts.append(data[:, None].expand(-1, 2, -1))
            continue
        if model.units:  # automatic features take their knots from the data alone
            means = model.observe(data, model.full_context(data, inputs.context))
            parts.append(means[:, None].expand(-1, 2, -1))
            continue
        shifted = data.roll(1, -1) if data.ndim > 1 else data
        context = model.full_context(data, inputs.context)
        parts.append(model.raw.summarise(torch.stack([data, shifted], 1), context))
    return torch.cat(parts).nan_to_num(0.0, 0.0, 0.0)


def _check_alike(fits: Mapping[str, Fit]) -> None:
    (first, reference), *others = ((name, _fingerprint(fit)) for name, fit in fits.items())
    size, eps = reference.abs().amax(1, keepdim=True), torch.finfo(reference.dtype).eps
    tolerance = eps**0.5 * size + 100 * eps * size.amax(2, keepdim=True)
    for name, summaries in others:
        if (summaries.device, summaries.dtype) != (reference.device, reference.dtype):
            raise ValueError(f"Fit {first!r} and {name!r} with the same device and dtype.")
        if summaries.shape != reference.shape or ((summaries - reference).abs() > tolerance).any():
            raise ValueError(
                f"{first!r} and {name!r} differ in their data or summaries, so their losses cannot "
                "be compared. Fit both to the same data, with the same summary=."
            )


def _refitter(engine: Engine) -> Engine:
    """For plain least squares on the mean of many simulations."""
    plan = engine.plan
    n_sim = max(_N_SIM, plan.n_sim)
    rows = max(1, plan.rows_at_once * plan.n_sim // n_sim)
    return rerun(
        engine,
        {"method": plan.strategy.least_squares, "n_sim": n_sim, "rows_at_once": rows},
        distance=find_distance("optimal"),
        reduce="mean",
        penalty=None,
        method="auto",
        max_iter=None,
        scheme="antithetic",
    )
