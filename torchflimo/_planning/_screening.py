"""A look at all the data before a fit: for gaps, and for data sets that `given` rules out.

A summary that skips missing values varies more for having fewer of them, so the simulations must
lack the same ones. Data without gaps, and a call without `given`, cost no simulation here.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._hooks import GAPS
from .._landscape import Model, Space
from .._uniforms import Stream, probe_uniforms
from .._warnings import warn
from ._engine import Engine, Job
from ._inputs import Inputs
from ._probing import N_DATASETS_PROBED, context_and_start
from ._ragged import lengthened
from ._settings import Settings
from ._sizes import data_at_once

_N_SIM = 32  # for each data set probed: enough to meet a NaN that is one of the model's outcomes
_MOST_INDICES = 5


def datasets_at_once(inputs: Inputs, settings: Settings) -> int:
    return max(1, data_at_once(settings) // inputs.data[0].numel())


def screen(job: Job, *, single: bool) -> Job:
    """The job with the data's gaps in its context, if the simulations must be given them.

    A data set that cannot be used will get a status in a batch. A `single` one is an error.
    """
    engine, inputs = job
    model, settings = engine.model, engine.settings
    if settings.distance.divides_by_observed:
        _refuse_zero_summaries(job)
    if model.observed:
        if single and not inputs.data.isfinite().all():
            raise ValueError(
                "Observed.summaries holds NaN or infinity. Leave a missing summary out, both "
                "there and in the simulator's summary."
            )
        return job
    if model.units:
        if single and not engine.observe(next(_parts(*job))).summaries.isfinite().all():
            raise ValueError(
                "These units cannot be fitted: there is none, or the features of one are not "
                "finite, or given does not hold for it. Put NaN in the place of a unit to leave "
                "it out."
            )
        return job
    if (axis := inputs.padded_axis) is not None and model.fitted is model.raw:
        data = lengthened(inputs.data, 1 + axis, engine.plan.dry_run.event[axis])
        job = Job(engine, inputs := replace(inputs, data=data))
    missing = inputs.data.isnan()
    if missing.any():
        inputs = replace(inputs, context={**inputs.context, GAPS: missing})
    elif settings.given is None:
        return job
    flat = missing.reshape(len(inputs), -1).to(settings.device)
    gappy = flat.any(1) & ~flat.all(1)
    usable, held = (torch.cat(each) for each in zip(*_judged(engine, inputs), strict=True))
    if single and (gappy & ~usable).any():
        raise ValueError(
            "The data have missing values (NaN), and so their summaries are NaN. Write the summary "
            "so that it skips NaN, as torch.nanmean and torchflimo.summaries do: the same gaps "
            "are then made in every simulation."
        )
    if (excluded := usable & ~held).any():
        _report_excluded(excluded, gappy, single=single)
    rows = (gappy & usable & held).nonzero()[:, 0].to(missing.device)
    if not len(rows):
        return job
    spread = rows[:: -(-len(rows) // N_DATASETS_PROBED)]
    some = replace(inputs, R=None).map(lambda tensor: tensor[spread.to(tensor.device)])
    if not _gaps_matter(model, engine.objective.space, some.to(settings.device, settings.dtype)):
        return job
    return Job(engine, inputs)


def _parts(engine: Engine, inputs: Inputs) -> Iterator[Inputs]:
    size = datasets_at_once(inputs, engine.settings)
    for start in range(0, len(inputs), size):
        yield inputs.part(start, start + size).to(engine.settings.device, engine.settings.dtype)


def _judged(engine: Engine, inputs: Inputs) -> Iterator[tuple[Tensor, Tensor]]:
    """For each part (B,): whether the summaries are finite, and whether `given` holds."""
    model = engine.model
    for part in _parts(engine, inputs):
        y, context = part.data[:, None], model.full_context(part.data, part.context)
        finite = model.raw.summarise(y, context).isfinite().all(-1)
        yield finite[:, 0], model.raw.holds(y, context)[:, 0]


def _report_excluded(excluded: Tensor, gappy: Tensor, *, single: bool) -> None:
    """From flags (D,)."""
    rows = excluded.nonzero()[:, 0].tolist()
    which = f"{len(rows):,} of the data sets {rows[:_MOST_INDICES]}"
    text = (
        f"given does not hold for {'the observed data' if single else which}. It must be a "
        "condition that the data had to meet to be studied at all."
    )
    if (excluded & gappy).any():
        text += " They have missing values, which it must skip, as torch.nansum does."
    if single:
        raise ValueError(text)
    warn(f"{text} Those get the status invalid_data.")


def _gaps_matter(model: Model, space: Space, inputs: Inputs) -> bool:
    """Whether the gaps of these data sets change simulated summaries.

    They do not if the simulator sees to them itself. Nor are they gaps if it returns NaN as an
    outcome that the summary counts, such as a death before the end of a study.
    """
    context, start = context_and_start(model, space, inputs)
    x = space.interior.expand(len(inputs), -1)
    x = x if start is None else space.pull_inside(start.where(~start.isnan(), x))
    process = model.raw
    R = probe_uniforms((len(x), _N_SIM, process.n_draw), x, Stream.DATA)
    without = {name: value for name, value in context.items() if name != GAPS}
    y = process.simulate(space.to_theta(x), process.prepare(R), without)
    whole = process.summarise(y, without)
    own = y.isnan().flatten(2)
    if (own.any(-1) & ~own.all(-1) & whole.isfinite().all(-1)).any():
        return False
    gapped = process.summarise(y.masked_fill(inputs.data.isnan()[:, None], torch.nan), context)
    return not torch.allclose(whole, gapped, rtol=0.0, atol=0.0, equal_nan=True)


def _refuse_zero_summaries(job: Job) -> None:
    for part in _parts(*job):
        zeros = (job.engine.observe(part).summaries == 0).nonzero()
        if len(zeros):
            dataset, summary = zeros[0].tolist()
            raise ValueError(
                f"The relative distance divides by the observed summaries, and summary {summary} "
                f"of data set {part.offset + dataset} is zero (0). Use distance='optimal', or drop "
                "that summary."
            )
