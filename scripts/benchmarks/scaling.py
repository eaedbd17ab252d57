"""The octile task from 100,000 to 1,000,000 data sets: growth of time, and working memory."""

from report import Report

from .octiles import COMPILED, EAGER
from .racing import race
from .targets import Target


def run(report: Report, device: str) -> list[Target]:
    warm_up, large, largest = (4, 20, 200) if report.quick else (1000, 100_000, 1_000_000)
    entries = race("octiles", [EAGER, COMPILED], (warm_up, large, largest), device, cold=False)
    rows = [
        {
            "Contestant": name,
            "Data sets": lap.n_datasets,
            "Seconds": lap.seconds,
            "µs a fit": lap.microseconds,
            "Solved": f"{lap.solved:.3%}",
            "Peak MB": round(lap.peak_bytes / 1e6),
            "Working MB": round(lap.working_bytes / 1e6),
        }
        for name, entry in entries.items()
        for lap in (entry.laps[large], entry.laps[largest])
    ]
    report.table("octiles-scaling", rows)
    growth = max(e.laps[largest].seconds / e.laps[large].seconds for e in entries.values())
    memory = max(e.laps[largest].working_bytes for e in entries.values()) / 1e9
    return [
        Target("From 100,000 to 1,000,000 sets: growth of time", growth, 12, at_most=True),
        Target("1,000,000 sets: GB of working memory", memory, 2, at_most=True),
    ]
