"""Default calls, from raw data to standard errors, against release 0.1.0: batches and one fit."""

from statistics import geometric_mean

from report import Report, show_progress

from .comparing import against_baseline, one_fit_row
from .targets import Target
from .workloads import README

# Each batch is about as large as the release can fit in ten seconds on two cores.
BATCHES = {
    "Normal(100)": 5000,
    README: 250,
    "GAndK(1000)": 5000,
    "WrightFisher, 45 generations": 4000,
    "Ricker(50)": 100,
    "examples/pcr.py": 50,
    "examples/sir.py": 14,
    "examples/volatility.py": 5,
}
_N_SINGLES = 3  # data sets behind the mean time of one fit, which varies with the data
_ONE_FIT_MARKS = {"Normal(100)": (1, 3), "examples/sir.py": (10, 40)}  # must and aim


def run(report: Report, device: str) -> list[Target]:
    sizes = dict.fromkeys(list(BATCHES)[:2], 3) if report.quick else BATCHES
    batches, batch_rows, single_rows, single_targets = [], [], [], []
    with against_baseline(device, report.quick) as compare:
        for name, n_datasets in sizes.items():
            batches.append(compare.batch(name, n_datasets))
            batch_rows.append({"Model": name, "Batch": n_datasets} | batches[-1].cells())
            show_progress(batch_rows[-1])
            plain, refined = compare.singles(name, 1 if report.quick else _N_SINGLES)
            single_rows.append(one_fit_row(name, plain, refined))
            show_progress(single_rows[-1])
            if name in _ONE_FIT_MARKS:
                title = f"One fit of {name}, unrefined: times quicker than the release"
                single_targets.append(Target(title, plain.speed_up, *_ONE_FIT_MARKS[name]))
    report.table("default-rates", batch_rows)
    report.table("one-fit", single_rows)

    gains = [pair.speed_up for pair in batches]
    n_eager = sum("eager" in pair.new.backend for pair in batches)
    title = "Default batches: times quicker than the release"
    return [
        Target(f"{title}, geometric mean", geometric_mean(gains), 8, 25),
        Target(f"{title}, the least", min(gains), 3),
        Target("Default batches: models that ran eagerly", n_eager, 0, at_most=True),
        *single_targets,
    ]
