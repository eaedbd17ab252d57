"""Newton, L-BFGS, many parameters, a network and one small fit, against the last release."""

from report import Report, show, show_progress

from .comparing import against_baseline
from .targets import Target
from .workloads import CONVOLVED, OCTILES, REGRESSION

_BY_GRADIENT = {"distance": "relative", "uncertainty": False, "init": [5.0] * 4}


def run(report: Report, device: str) -> list[Target]:
    rows, targets = [], []
    with against_baseline(device, report.quick) as compare:
        n_batch, n_singles = (3, 1) if report.quick else (1000, 3)
        cases = {
            "Newton on octiles": lambda: compare.batch(
                OCTILES, n_batch, method="newton", **_BY_GRADIENT
            ),
            "L-BFGS on octiles": lambda: compare.batch(
                OCTILES, n_batch, method="l-bfgs", **_BY_GRADIENT
            ),
            REGRESSION: lambda: compare.singles(REGRESSION, n_singles),
            CONVOLVED: lambda: compare.singles(CONVOLVED, n_singles),
        }
        for (name, measure), aim in zip(cases.items(), (6, 6, 8, 8), strict=True):
            pair = measure()
            rows.append({"Case": name} | pair.cells())
            show_progress(rows[-1])
            targets.append(Target(f"{name}: times quicker than the release", pair.speed_up, 3, aim))
        pair = compare.race_fit()
    rows.append({"Case": "One fit of the octile race"} | pair.cells())
    show("Against the release", rows)
    gain = pair.old.seconds / (pair.new.seconds - pair.new.auditing)
    return [*targets, Target("One octile fit less its audit: times quicker", gain, 1.5, 4)]
