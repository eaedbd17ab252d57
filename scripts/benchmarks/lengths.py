"""One default fit against the length of a sample or a series, and the size of a table."""

from itertools import pairwise
from typing import Any

import numpy as np
from report import Report, show_progress

from . import models
from .measuring import in_child, median_timed, peak_memory, resident_bytes, timed
from .targets import Target
from .workloads import Workload

_KINDS = {
    "Weibull sample": (models.WeibullSample, [3.0, 1.5]),
    "Autoregressive series": (models.Autoregression, [0.6, 1.0]),
    "Table of residuals": (models.Resampled, [1.0, 2.0]),
}
_PATIENCE = 1.0  # seconds of later calls


def run(report: Report, device: str) -> list[Target]:
    lengths = (100, 1000) if report.quick else (1000, 10_000, 100_000)
    rows, growths = [], []
    for kind in _KINDS:
        first = len(rows)
        for length in lengths[-1:] if kind.startswith("Table") else lengths:
            data = _workload(kind, length).simulate(1)[0]
            rows.append(in_child(_measure, kind, length, data, device, cold=True))
            show_progress(rows[-1])
        times = [row["Later call, s"] for row in rows[first:]]
        growths += [longer / shorter for shorter, longer in pairwise(times)]
    report.table("lengths", rows)
    memory, extra = (
        max(row[name] for row in rows) for name in ("Working MB", "First call, extra s")
    )
    return [
        Target("Time for ten times the length, at worst", max(growths), 13, at_most=True),
        Target("Working GB, at worst", memory / 1e3, 1, at_most=True),
        Target("First call: extra seconds, at worst", extra, 3, at_most=True),
    ]


def _workload(kind: str, length: int) -> Workload:
    make, truth = _KINDS[kind]
    return Workload(make(length), truth)


def _measure(kind: str, length: int, data: np.ndarray, device: str) -> dict[str, Any]:
    call, before = _workload(kind, length).single_call(data, device), resident_bytes()
    with peak_memory() as peak:
        first, later = timed(call), median_timed(call, _PATIENCE)
    return {
        "Model": kind,
        "Length": length,
        "Backend": first.result.settings["backend"],
        "Later call, s": later.seconds,
        "First call, extra s": first.seconds - later.seconds,
        "Working MB": round((peak() - before) / 1e6),
    }
