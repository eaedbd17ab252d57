"""The octile task from 100,000 to 1,000,000 data sets: growth of time, and memory."""

from report import Report

from .octiles import OURS
from .racing import race
from .targets import Target

_ABOUT_LINEAR = 12  # times the time, for ten times the data sets


def run(report: Report, device: str) -> list[Target]:
    sizes = (4, 20, 200) if report.quick else (1000, 100_000, 1_000_000)  # the first warms up
    entry = race("octiles", [OURS], sizes, device, cold=False)[OURS.name]
    large, largest = (entry.laps[size] for size in sizes[1:])
    rows = [
        {
            "Data sets": lap.n_datasets,
            "Backend": lap.backend,
            "Seconds": lap.seconds,
            "µs per fit": lap.microseconds,
            "Solved": f"{lap.solved:.3%}",
            "Peak MB": round(lap.peak_bytes / 1e6),
            "Working MB": round(lap.working_bytes / 1e6),
        }
        for lap in (large, largest)
    ]
    report.table("octiles-scaling", rows)
    title, growth = f"{largest.n_datasets:,} data sets", largest.seconds / large.seconds
    return [
        Target(f"{title}: time over that of a tenth", growth, _ABOUT_LINEAR, at_most=True),
        Target(f"{title}: peak GB, inputs included", largest.peak_bytes / 1e9, 2, at_most=True),
    ]
