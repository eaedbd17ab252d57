"""What default calls would ask of an 80 GB card, counted on a stand-in. Nothing is timed."""

from report import Report, show_progress

from . import baseline, stand_in
from .measuring import in_child
from .targets import Target
from .workloads import load

_BATCH = 2000
CALLS = {
    "GAndK(1000)": _BATCH,
    "WrightFisher, 45 generations": _BATCH,
    "examples/sir.py": 1,
}


def run(report: Report, device: str) -> list[Target]:
    calls = {"Normal(100)": 2} if report.quick else CALLS
    rows = []
    for name, n_datasets in calls.items():
        rows.append(in_child(_in_new_process, name, n_datasets))
        show_progress(rows[-1])
    report.table("gpu-launches", rows)
    most, least = max(row["Launches"] for row in rows), min(row["Chunk"] for row in rows)
    first = rows[0]["Launches"]
    return [
        Target("Launches of a first batch of g-and-k fits", first, 2000, 1000, at_most=True),
        Target("Launches of a first call, at most", most, 5000, 1000, at_most=True),
        Target("Data sets in a chunk, at least", least, 100_000),
    ]


def _in_new_process(name: str, n_datasets: int) -> dict[str, object]:
    stand_in.install()
    first, later = (count(name, n_datasets) for _ in range(2))
    return {**first, "Launches of a later call": later["Launches"]}


def count(name: str, n_datasets: int) -> dict[str, object]:
    """One default call, on the stand-in."""
    from torchflimo._planning import datasets_at_once

    workload, ledger, device = load(name, baseline.ROOT), stand_in.ledger, stand_in.NAME
    data = workload.simulate(n_datasets)
    if n_datasets == 1:
        call = workload.single_call(data[0], device)
    else:
        call = workload.batch_call(data, device)
    ledger.clear()
    fit = call()
    engine, inputs = fit._job
    return {
        "Model": name,
        "Data sets": n_datasets,
        "Chunk": min(engine.plan.rows_at_once, datasets_at_once(inputs, engine.settings)),
        "Peak memory, MB": round(ledger.peak / 1e6),
        "Waits for the card": ledger.reads,
        "Launches": ledger.launches,
    }
