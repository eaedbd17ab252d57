"""Unrefined default calls against the last release. Its tables are printed, and never written."""

from statistics import geometric_mean

from report import Report, show, show_progress

from .comparing import against_baseline
from .default_calls import BATCHES, N_SINGLES
from .targets import Target


def run(report: Report, device: str) -> list[Target]:
    sizes = dict.fromkeys(list(BATCHES)[:2], 3) if report.quick else BATCHES
    batch_rows, single_rows, gains, excesses = [], [], [], {}
    with against_baseline(device, report.quick) as compare:
        for name, n_datasets in sizes.items():
            batch = compare.batch(name, n_datasets)
            gains.append(batch.speed_up)
            share = {"Audit": f"{batch.new.auditing / batch.new.seconds:.1%}"}
            batch_rows.append({"Model": name, "Batch": n_datasets} | batch.cells() | share)
            show_progress(batch_rows[-1])
            single, eager = compare.singles(name, N_SINGLES), compare.eager_simulation(name)
            excesses[name] = (single.new.seconds - eager) / single.old.seconds
            single_rows.append(
                {"Model": name, **single.cells(), "Eager simulation, ms": 1e3 * eager}
            )
            show_progress(single_rows[-1])
    show("Batches", batch_rows)
    show("One fit", single_rows)
    worst = max(excesses, key=excesses.__getitem__)
    title = f"One fit less an eager simulation, over the release's time, at worst ({worst})"
    return [
        Target("Batches: times quicker than the release, geometric mean", geometric_mean(gains), 1),
        Target(title, excesses[worst], 1.5, at_most=True),
    ]
