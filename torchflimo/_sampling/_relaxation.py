"""Whether relaxed counts have changed the model.

A relaxation is a normal variable cut at the ends of the count's range. Near an end, the cut moves
its mean, and a sum of many small counts is then many standard deviations from the exact one.
"""

import torch
from torch import Tensor

from .._landscape import centre
from .._planning import N_DATASETS_PROBED, Job
from .._uniforms import Stream, probe_uniforms
from ..quantiles import unrelaxed

_N_POINTS, _N_SIM = 4, 128  # few, since they run eagerly
_SURE = 3.0  # standard errors of a mean difference
_MATTERS = 0.3  # standard deviations of a summary; 95% intervals then cover 94%


def relaxation_shift(job: Job, theta: Tensor) -> float:
    """The largest shift of a mean summary that matters, in standard deviations; else 0.

    It compares the simulator with its exact draws, at theta (D, p) of the first data sets.
    """
    engine, inputs = job
    settings, process = engine.settings, engine.objective.process
    n_sim = min(_N_SIM, engine.plan.simulations_at_once)
    first = inputs.part(0, N_DATASETS_PROBED).to(settings.device, settings.dtype)
    contexts, largest = engine.observe(first).context, 0.0
    for rows in theta[: len(first)].isfinite().all(1).nonzero()[:_N_POINTS]:
        point, context = theta[rows], {name: value[rows] for name, value in contexts.items()}
        R = probe_uniforms((1, n_sim, process.n_draw), theta, Stream.PILOT)
        with unrelaxed() as replaced:
            process.summaries(point, process.prepare(R[:, :1].clone()), context)
            if not replaced:
                break
            exact = process.summaries(point, process.prepare(R.clone()), context)
        relaxed = process.summaries(point, process.prepare(R), context)
        shift, deviations, _ = centre(relaxed - exact)
        sure = shift.abs() - _SURE * deviations.norm(dim=1) / n_sim**0.5
        std = torch.maximum(*(centre(each)[1].norm(dim=1) for each in (exact, relaxed)))
        largest = max(largest, float((shift.abs() / std).where(sure > _MATTERS * std, 0.0).max()))
    return largest
