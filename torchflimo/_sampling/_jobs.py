"""Running either sampler over all the draws of a call, in chunks."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._planning import Job, plan_synthetic
from .._priors import Prior
from .._running import ChunkedJob, Results, recorded_facts, run_chunks
from ._sampler import Sampler, blank_draws, drawing_engine
from ._synthetic import SyntheticSampler, blank_synthetic

_SYNTHETIC_UNIT = "synthetic-likelihood draws"
_SECOND_PASS = "synthetic-likelihood"  # a folder inside the checkpoint of the first


def draw_by_fits(job: Job, prior: Prior | None, n_samples: int) -> Results:
    """Arrays (D, n_samples, ...)."""
    engine, inputs = job
    size = drawing_engine(engine).plan.rows_at_once
    # Whole data sets where they fit, and no more of them than a point fit would take.
    size = min(size // n_samples, max(1, engine.plan.rows_at_once)) * n_samples or size

    def arguments(start: int, stop: int) -> tuple[Any, ...]:
        return inputs.part(start // n_samples, (stop - 1) // n_samples + 1), start, stop

    chunked = ChunkedJob(
        engine=engine,
        inputs=inputs,
        runner=partial(Sampler, prior=prior, n_samples=n_samples),
        blank=partial(blank_draws, engine),
        arguments=arguments,
        total=len(inputs) * n_samples,
        size=size,
        unit="draws",
        prior=prior,
    )
    return _by_dataset(run_chunks(chunked), n_samples)


def draw_from_synthetic_likelihood(
    job: Job, prior: Prior | None, typical: Tensor, n_samples: int, only: Tensor | None = None
) -> Results:
    """Arrays (D, n_samples, ...), for all data sets, or in a second pass for `only` these (D,)."""
    engine, inputs = job
    positions = torch.arange(len(inputs), device="cpu") if only is None else only.cpu()
    if only is not None:
        inputs = inputs.map(lambda tensor: tensor[positions.to(tensor.device)])
        if (folder := engine.settings.checkpoint) is not None:
            settings = replace(engine.settings, checkpoint=Path(folder, _SECOND_PASS))
            engine = replace(engine, settings=settings)
    plan = plan_synthetic(job, n_samples)

    def arguments(start: int, stop: int) -> tuple[Any, ...]:
        first, last = start // n_samples, (stop - 1) // n_samples + 1
        return inputs.part(first, last), positions[first:last].clone(), start, stop

    chunked = ChunkedJob(
        engine=engine,
        inputs=inputs,
        runner=partial(
            SyntheticSampler, prior=prior, typical=typical.cpu(), plan=plan, n_samples=n_samples
        ),
        blank=partial(blank_synthetic, engine),
        arguments=arguments,
        total=len(inputs) * n_samples,
        size=plan.draws_at_once,
        unit=_SYNTHETIC_UNIT,
        prior=prior,
    )
    return _by_dataset(run_chunks(chunked), n_samples)


def began_synthetic(job: Job, n_samples: int) -> bool | None:
    """Whether the checkpoint holds such draws, or fits; None if it holds neither of this call."""
    facts, total = recorded_facts(job.engine.settings.checkpoint), len(job.inputs) * n_samples
    began = {f"{total} draws": False, f"{total} {_SYNTHETIC_UNIT}": True}
    return None if facts is None else began.get(facts["the job"])


def _by_dataset(flat: Results, n_samples: int) -> Results:
    return {name: values.unflatten(0, (-1, n_samples)) for name, values in flat.items()}
