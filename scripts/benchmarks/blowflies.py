"""One fit of the blowflies with exact counts. Release 0.1.0 takes minutes, and is timed once."""

from report import Report

from .comparing import against_baseline, one_fit_row
from .targets import Target
from .workloads import BLOWFLIES


def run(report: Report, device: str) -> list[Target]:
    with against_baseline(device, report.quick) as compare:
        plain, refined = compare.singles(BLOWFLIES, 1, slow=True)
    report.table("blowflies", [one_fit_row(BLOWFLIES, plain, refined)])
    title = "One fit of the blowflies, unrefined: times quicker than the release"
    return [Target(title, plain.speed_up, 10, 40)]
