"""A study through its stages, in order."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._devices import own_torch_state
from .._planning import Job
from ._checks import Checks, barely_identified, check_population, outside_bounds
from ._confidence import Confidence, confidence_of
from ._design import Design
from ._first_fit import fit_working_model
from ._matching import MOST_ROUNDS, Matched, match
from ._scores import equations
from ._shrinkage import score_finely, shrink
from ._study import Study, Usable

_SECONDS_BEFORE_PROGRESS = 2.0
_MOST_ATTEMPTS = 4  # each without the outliers of the last; any later ones only lose weight


class Findings(NamedTuple):
    """For the D usable data sets, in float64 on the CPU."""

    design: Design
    matched: Matched
    confidence: Confidence
    checks: Checks
    outside: Tensor  # (q,) the share of the population beyond the bounds
    vague: Tensor  # (k,) whether an unknown is barely identified
    outlying: Tensor  # (D,) whether the population was fitted without a data set
    mode: Tensor  # (D, q) each data set's u
    error: Tensor  # (D, q) of that
    n_sim: int  # behind each data set's weights


@own_torch_state()
def fit_population(
    job: Job, usable: Usable, design: Design, alone: Tensor, rounds: int | None
) -> Findings:
    """`alone` (B, q) are the separate estimates of some data sets, NaN where they failed.

    It raises a MismatchError if the kernel is not the user's model at the answer.
    """
    settings, m = job.engine.settings, job.engine.plan.n_summaries
    with tqdm(
        desc="First fit",
        total=0,
        unit=" data sets",
        delay=0.0 if settings.progress else _SECONDS_BEFORE_PROGRESS,
        disable=None if settings.progress is None else not settings.progress,
    ) as bar:
        study = Study(job, usable, design, bar)
        for attempt in range(1, _MOST_ATTEMPTS + 1):
            eta, working, found = fit_working_model(study, alone.cpu().double())
            matched = match(study, eta, working, found, rounds or MOST_ROUNDS)
            if not matched.outlying.any() or attempt == _MOST_ATTEMPTS:
                break
            study.left_out |= matched.outlying
        outlying, study.left_out = study.left_out, torch.zeros_like(study.left_out)
        confidence = confidence_of(design, matched, m)
        bar.set_description("Shrinking", refresh=False)
        scored = score_finely(study, working, matched.eta)
        mode, error = shrink(study, scored, matched, confidence)
    study.audit(mode)
    checks, outside = check_population(design, matched), outside_bounds(design, matched.eta)
    vague = barely_identified(design, matched, equations(design, scored, m).information)
    return Findings(
        design, matched, confidence, checks, outside, vague, outlying, mode, error, working.n_sim
    )
