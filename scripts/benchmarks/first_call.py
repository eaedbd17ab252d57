"""What a first `infer` costs beyond a later one, in a new process with an empty cache."""

import runpy
from pathlib import Path

import numpy as np
from report import Report, show_progress

from . import baseline
from .measuring import in_child, median_timed, timed
from .targets import Target
from .workloads import BUNDLED, GAMMA, load

_PATIENCE = 0.5  # seconds of later calls


def run(report: Report, device: str) -> list[Target]:
    sources = dict.fromkeys(BUNDLED, baseline.ROOT)
    if report.quick:
        sources = {"Normal(100)": baseline.ROOT}
    else:
        sources[GAMMA] = baseline.ROOT
        for path in sorted((baseline.ROOT / "examples").glob("*.py")):
            if "TRUTH" in runpy.run_path(str(path)):
                sources[f"examples/{path.name}"] = baseline.ROOT
            else:
                print(f"examples/{path.name} is not timed: it has no TRUTH to simulate from.")
    rows = []
    for name, source in sources.items():
        data = load(name, source).simulate(1)[0]  # here, since simulating may compile too
        rows.append(in_child(_measure, name, source, data, device, cold=True))
        show_progress(rows[-1])
    report.table("first-call", rows)
    slowest = max(rows, key=lambda row: row["Extra, s"])
    title = f"First call: extra seconds, at worst ({slowest['Model']})"
    return [Target(title, slowest["Extra, s"], 3, 1, at_most=True)]


def _measure(name: str, source: Path, data: np.ndarray, device: str) -> dict[str, object]:
    call = load(name, source).single_call(data, device)
    first, later = timed(call), median_timed(call, _PATIENCE)
    return {
        "Model": name,
        "Backend": first.result.settings["backend"],
        "First call, s": first.seconds,
        "Later call, s": later.seconds,
        "Extra, s": first.seconds - later.seconds,
    }
