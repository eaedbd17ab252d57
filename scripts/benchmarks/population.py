"""A study against the separate fits of its data sets, and its growth up to 100,000 of them."""

import warnings

from experiments.population.models import COUNTS, DRUG, EPIDEMICS, GROUPS, RESPONSES, Case
from report import Report, show_progress

import torchflimo

from .measuring import in_child, median_timed, peak_memory, timed
from .targets import Target

_PATIENCE = 1.0  # seconds of repeated calls
_MOST_TIMES_AS_LONG = 5
_ABOUT_LINEAR = 12  # times the time, for ten times the data sets


def run(report: Report, device: str) -> list[Target]:
    rows, targets = [], []
    for case in (COUNTS,) if report.quick else (GROUPS, COUNTS, RESPONSES, DRUG, EPIDEMICS):
        together, alone = _both_ways(case, device, 0.0 if report.quick else _PATIENCE)
        times = {"Seconds": together, "Separate fits": alone, "Ratio": together / alone}
        rows.append({"Study": case.title, "Data sets": case.n_datasets, **times})
        show_progress(rows[-1])
        title = f"{case.title}: time over that of separate fits"
        targets.append(Target(title, together / alone, _MOST_TIMES_AS_LONG, at_most=True))
    report.table("population-time", rows)

    sizes = (20, 200) if report.quick else (10_000, 100_000)
    laps = [in_child(_large_study, size, device) for size in sizes]
    rows = [
        {"Epidemics": size, "Seconds": seconds, "Peak MB": round(peak / 1e6)}
        for size, (seconds, peak) in zip(sizes, laps, strict=True)
    ]
    report.table("population-scaling", rows)
    title, growth = f"A study of {sizes[1]:,} epidemics", laps[1][0] / laps[0][0]
    return [
        *targets,
        Target(f"{title}: time over that of a tenth", growth, _ABOUT_LINEAR, at_most=True),
        Target(f"{title}: peak GB", laps[1][1] / 1e9, 2, at_most=True),
    ]


def _both_ways(case: Case, device: str, patience: float) -> tuple[float, float]:
    """Seconds together and alone, with the kernels compiled."""
    study = case.study(0)
    given = case.options | study.given
    options = {name: given[name] for name in given.keys() & {"context", "summary"}}

    def alone() -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # many a data set is too small to be fitted alone
            return torchflimo.batch_infer(
                case.simulator, study.data, refine=False, device=device, **options
            )

    calls = (lambda: case.fit(study, device=device), alone)
    for call in calls:
        call()
    return median_timed(calls[0], patience).seconds, median_timed(calls[1], patience).seconds


def _large_study(n_datasets: int, device: str) -> tuple[float, int]:
    """Seconds, and the process's peak bytes."""
    EPIDEMICS.fit(EPIDEMICS.study(0), device=device)
    study = EPIDEMICS.study(0, n_datasets)
    with peak_memory() as peak:
        timing = timed(lambda: EPIDEMICS.fit(study, device=device, progress=False))
    if not timing.result.converged:
        raise RuntimeError(f"The study did not converge:\n{timing.result}")
    return timing.seconds, peak()
