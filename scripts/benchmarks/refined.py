"""One refined fit of the three-rate epidemic, against a default fit of release 0.1.0."""

from report import Report

from .comparing import against_baseline, one_fit_row
from .targets import Target
from .workloads import EPIDEMIC

_N_DATASETS = 5  # only some fits call for refinement, so the time is a mean over several


def run(report: Report, device: str) -> list[Target]:
    with against_baseline(device, report.quick) as compare:
        plain, refined = compare.singles(EPIDEMIC, 1 if report.quick else _N_DATASETS)
    report.table("refined-fit", [one_fit_row(EPIDEMIC, plain, refined)])
    title = "One refined fit of the three-rate epidemic: times quicker than the release's default"
    return [Target(title, refined.speed_up if refined else float("nan"), 1, 4)]
