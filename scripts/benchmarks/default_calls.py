"""Default calls, from raw data to intervals: in a batch, and one data set at a time."""

from report import Report, show_progress

from . import baseline, workloads
from .comparing import Task, time_batch, time_singles
from .targets import Target

BATCHES = {
    "Normal(100)": 5000,
    workloads.GAMMA: 250,
    "GAndK(1000)": 2500,
    "WrightFisher, 45 generations": 2000,
    "Ricker(50)": 100,
    "examples/pcr.py": 50,
    "examples/sir.py": 14,
    "examples/volatility.py": 5,
}
N_SINGLES = 3  # data sets behind the mean time of one fit, which varies with the data
_HARDER = {workloads.EPIDEMIC: 5, workloads.BLOWFLIES: 2}


def run(report: Report, device: str) -> list[Target]:
    rows = []
    for name, n_datasets in ({"Normal(100)": 3} if report.quick else BATCHES | _HARDER).items():
        data = workloads.load(name, baseline.ROOT).simulate(n_datasets)
        row: dict[str, object] = {"Model": name, "Batch": n_datasets}
        for title, options in (("", {}), (", unrefined", {"refine": False})):
            task = Task(name, baseline.ROOT, data, device, report.quick, options)
            batch, single = time_batch(task), time_singles(task.first(N_SINGLES))
            row["Backend"] = batch.backend
            row[f"In a batch{title}, ms per fit"] = 1e3 * batch.seconds
            row[f"Alone{title}, ms"] = 1e3 * single.seconds
        rows.append(row | {"Converged": f"{batch.converged:.1%}"})
        show_progress(rows[-1])
    report.table("default-calls", rows)
    n_eager = sum(row["Backend"] == "eager" for row in rows)
    return [Target("Default calls: models that ran eagerly", n_eager, 0, at_most=True)]
