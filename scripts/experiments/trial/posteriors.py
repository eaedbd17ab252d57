"""How far `sample(prior=...)` lies from a reference posterior."""

import math
import sys
import time

from benchmarks.targets import Target

import torchflimo

from .cases import Case, MissingDataError
from .rejection import largest_distance

_N_RESAMPLED = 100_000  # enough that resampling adds nothing to a distance
_MARKS = {
    "ma2": (0.06, None),
    "queue": (0.12, None),
    "slcp": (0.15, 0.06),
    "bernoulli-glm": (0.15, 0.06),
}  # must, aim


def compare(case: Case, n_draws: int, quick: bool) -> tuple[dict[str, object], list[Target]]:
    """A row of the table, and the case's target if it has one."""
    row: dict[str, object] = {"Model": case.name}
    distance = math.nan
    try:
        reference = case.reference(quick)
        start = time.process_time()
        prior = {} if case.prior is None else case.prior
        draws = torchflimo.sample(
            case.model, reference.observed, n_draws, prior=prior, progress=False, **case.options
        )
    except (MissingDataError, ValueError) as error:  # a refusal is a result too
        print(f"{case.name} has no posterior. {error}", file=sys.stderr)
        row["Method"] = "no data" if isinstance(error, MissingDataError) else "refused"
    else:
        seconds = time.process_time() - start
        distance = largest_distance(draws.resample(_N_RESAMPLED).cpu().numpy(), reference.draws)
        own_error = reference.own_error
        row |= {
            "Method": draws.method,
            "Draws": n_draws,
            "Effective size": round(float(draws.ess)),
            "Largest distance of a marginal": distance,
            "Reference": reference.source,
            "Between halves of the reference": "" if math.isnan(own_error) else own_error,
            "Processor seconds": seconds,
        }
    if case.name not in _MARKS:
        return row, []
    title = f"Posterior of {case.name}: largest distance of a marginal"
    return row, [Target(title, distance, *_MARKS[case.name], at_most=True)]
