"""The octile race on one data set and on 100, where the fixed cost of a call counts."""

from report import Report

from .octiles import EAGER, JAX, NUMBA, OURS, SCIPY
from .racing import race


def run(report: Report, device: str) -> None:
    few = 4 if report.quick else 100
    entries = race("octiles", [OURS, EAGER, JAX, NUMBA, SCIPY], (1, few), device, cold=False)
    rows = [
        {
            "Contestant": name,
            "One fit, ms": 1e3 * entry.laps[1].seconds,
            "Solved": f"{entry.laps[1].solved:.0%}",
            f"{few} fits, ms": 1e3 * entry.laps[few].seconds,
            f"Solved of {few}": f"{entry.laps[few].solved:.0%}",
        }
        for name, entry in entries.items()
    ]
    report.table("octiles-small", rows)
